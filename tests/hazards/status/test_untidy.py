"""Simulated transitions in any order, with a hold-out, and with levels that separate."""

import numpy as np
import pandas as pd
import pytest

from hazards import InputError, fit_multinomial, fit_ordered_logit
from hazards.fitting.holdout import Holdout


@pytest.fixture(scope="module")
def moves():
    rng, loans = np.random.default_rng(0), 300
    loan, number = np.arange(loans).repeat(12), np.tile(np.arange(1, 13), loans)
    x = rng.normal(size=loans)[loan]
    late = rng.random(len(x)) < 1 / (1 + np.exp(2 - x - number / 6))
    state = pd.Series(np.where(late, "late", "current"))
    previous = state.groupby(loan).shift(fill_value="current")
    columns = {"loan_id": loan, "number": number, "previous": previous, "state": state, "x": x}
    return pd.DataFrame(columns).assign(kind=np.where(loan % 2, "b", "c"))


@pytest.mark.parametrize("label", ["2010-{:02d}".format, "{}/1/2010".format, int, str])
def test_the_projection_starts_from_the_last_month_in_any_row_order(moves, label):
    shuffled = moves.assign(month=moves["number"].map(label)).sample(frac=1, random_state=1)
    projection = fit_multinomial(shuffled, formula="x").details["status_projection"]
    late = moves.query("number == 12")["state"] == "late"
    assert projection["late"][0] == pytest.approx(late.mean())


def test_held_out_loans_do_not_move_the_ordered_logit(moves):
    held = Holdout(0.25, 0).held(moves)
    new = held & (moves["loan_id"] == moves["loan_id"][held].min())
    changed = moves.assign(x=moves["x"] + 3 * held, kind=moves["kind"].mask(new, "a"))
    options = {"formula": "bs(x, df=4) + kind", "marginal_effects": False}
    fit, other = (fit_ordered_logit(frame, **options) for frame in (moves, changed))
    pd.testing.assert_series_equal(fit.params, other.params)
    lost = held & (new | ~changed["x"].between(moves["x"][~held].min(), moves["x"][~held].max()))
    assert f"{lost.sum():,} held-out rows are not classified" in other.notes[-1]


def test_a_base_level_that_separates_is_named(moves):
    worse = (moves["previous"] == "current") & (moves["state"] == "late")
    rows = moves.assign(kind=moves["kind"].mask(worse & (moves["loan_id"] < 30), "a"))
    with pytest.raises(InputError, match="kind = a has the outcome worse on every row"):
        fit_ordered_logit(rows, formula="x + kind")
    rows = moves.assign(kind=moves["kind"].mask(~worse & (moves["loan_id"] < 30), "a"))
    with pytest.raises(InputError, match=r"kind = a has no move from current to late\."):
        fit_multinomial(rows, formula="x + kind")
