"""A formula means what it looks like, or is refused with what to write."""

import json
import re

import numpy as np
import pandas as pd
import pytest

import hazards
from hazards import InputError
from hazards.formulas.conditions import rows_meeting
from hazards.formulas.design import Design
from tests.conftest import needs_lightgbm

ROWS = pd.DataFrame(
    {
        "ltv": [0.6, 0.85, 0.9, 0.7],
        "year": [1984, 1986, 1985, 1987],
        "flag": [True, False, True, False],
        "state": ["CA", "TX", "NY", "CA"],
        "quarter": pd.Categorical(["1984Q1", "1986Q1", "1985Q4", "1987Q2"]),
        "day": pd.to_datetime(["1984-01-01", "1986-01-01", "1985-12-31", "1987-04-01"]),
    }
)


@pytest.mark.parametrize(
    ("formula", "advice"),
    [
        ("ltv + ltv**2", "I(ltv**2)"),
        ("state + ltv^2", "I(ltv**2)"),
        ("I(ltv^2)", "I(ltv**2)"),
        ("log(ltv)**2", "I(log(ltv)**2)"),
        ("(ltv - 0.8)**2", "I((ltv - 0.8)**2)"),
        ("ltv + ltv:ltv", "I(ltv*ltv)"),
        ("ltv*year*ltv", "I(ltv*year*ltv)"),
        ("year/100", "I(year/100)"),
        ("100*ltv", "I(100*ltv)"),
        ("1/ltv", "I(1/ltv)"),
        ("ltv/year", "I(ltv/year)"),
        ("state + log(ltv)/(year + ltv)", "I(log(ltv)/(year + ltv))"),
        ("state + ltv - year", "I(ltv - year)"),
        ("year:(1 - ltv)", "I(1 - ltv)"),
        ("ltv > 0.8", "inside I()"),
        ("I((ltv > 0.8) + (year > 1985))", "1*(...)"),
        ("I(ltv > 0.8 & year > 1985)", "Write and, or"),
        ("I(state == 6 or flag)", "Compare numbers with numbers"),
    ],
)
def test_what_only_looks_like_arithmetic_is_refused(formula, advice):
    with pytest.raises(InputError, match=re.escape(advice)):
        Design.learn(formula, ROWS)


@pytest.mark.parametrize(
    ("formula", "terms"),
    [
        ("(ltv + year)**2", "ltv year ltv:year"),
        ("ltv*year - ltv - 1", "year ltv:year"),
        ("state/ltv", "state[T.NY] state[T.TX] state[CA]:ltv state[NY]:ltv state[TX]:ltv"),
    ],
)
def test_the_algebra_of_terms_remains(formula, terms):
    assert Design.learn(formula, ROWS).terms == tuple(terms.split())


@pytest.mark.parametrize(
    ("written", "meant"),
    [("ltv + ltv**2", "ltv"), ("ltv/pneq", "ltv + ltv:pneq"), ("ltv - pneq", "ltv")],
)
def test_a_fit_saved_with_such_a_formula_predicts_as_it_did(panel, written, meant):
    fit = hazards.fit_mle(panel[:20_000], prepay=meant)
    saved = fit.to_dict()
    saved["designs"]["prepay"]["formula"] = saved["options"]["prepay"] = written
    assert hazards.Fit.from_dict(saved).predict(panel[:99]).equals(fit.predict(panel[:99]))


@pytest.mark.parametrize(
    ("condition", "met"),
    [
        ("quarter >= '1986Q1'", [0, 1, 0, 1]),
        ("day <= '1986-01-01'", [1, 1, 1, 0]),
        ("state in ['CA', 'NY']", [1, 0, 1, 1]),
        ("year not in (1984, 1987)", [0, 1, 1, 0]),
        ("ltv > 0.8 and year > 1985", [0, 1, 0, 0]),
        ("not flag or state == 'NY'", [0, 1, 1, 1]),
        ("~flag & (ltv < 0.8)", [0, 0, 0, 1]),
        ("0.6 < ltv <= 0.85", [0, 1, 0, 1]),
    ],
)
def test_a_condition_is_the_same_in_a_formula_and_in_where(condition, met):
    assert rows_meeting(condition, ROWS, "where").tolist() == met
    expected = {
        f"I({condition})": met,
        f"C({condition})": met,
        f"center({condition})": met - np.mean(met),
        f"I(({condition}) * ltv) + C(state, Sum())": met * ROWS["ltv"],
    }
    for formula, values in expected.items():
        np.testing.assert_allclose(Design.learn(formula, ROWS).matrix(ROWS)[:, 0], values)


@pytest.mark.parametrize("condition", ["state != 6", "state in ('CA', 2)", "flag & ltv == '0.6'"])
def test_text_is_never_compared_with_a_number(condition):
    with pytest.raises(InputError, match=r"where compares .* Compare numbers with numbers"):
        rows_meeting(condition, ROWS, "where")


def test_a_quantity_held_as_text_is_refused():
    rows = pd.DataFrame({"ltv": [*np.linspace(0.5, 0.9, 20), "n/a"]})
    for given in (rows, rows.astype(str)):
        with pytest.raises(InputError, match="looks like numbers, but holds text, such as 'n/a'"):
            Design.learn("ltv", given)
    assert len(Design.learn("C(ltv)", rows.astype(str)).terms) == 20


@pytest.fixture(scope="module")
def banded(panel):
    rows = panel[:30_000]
    year = pd.PeriodIndex(rows["year"].clip(1984, 1986).astype(str), freq="Y")
    bands = pd.cut(rows["ltv"], [0, 0.8, 0.9, 2])
    return rows.assign(band=bands, period=year, day=year.to_timestamp(), high=rows["ltv"] > 0.8)


@pytest.mark.parametrize(
    ("estimator", "options"),
    [
        ("fit_mle", {"absorb": "band", "cluster": "period"}),
        ("fit_mle", {"default": "C(band, Sum()) + C(period, Treatment('1985'))"}),
        ("fit_cox", {"default": "band:pneq"}),
        ("fit_spe", {"default": "pneq", "cells": ["band"]}),
        pytest.param("fit_boosted", {"default": "band + period", "trees": 2}, marks=needs_lightgbm),
    ],
)
def test_bands_and_dates_are_saved_and_predict_as_their_text_does(banded, estimator, options):
    fit = getattr(hazards, estimator)(banded, prepay="poption + day", **options)
    again = hazards.Fit.from_dict(json.loads(json.dumps(fit.to_dict())))
    as_text = banded.assign(**{name: banded[name].map(str) for name in ("band", "period", "day")})
    expected = getattr(hazards, estimator)(as_text, prepay="poption + day", **options)
    pd.testing.assert_frame_equal(again.predict(banded), expected.predict(as_text))


@pytest.mark.parametrize("dtype", [object, "category", "bool[pyarrow]", "boolean"])
def test_a_flag_of_any_type_has_its_marginal_effect(banded, dtype):
    rows = banded.astype({"high": dtype})
    fit = hazards.fit_mle(rows, prepay="high")
    on, off = (fit.predict(rows.assign(high=value))["prepay"].mean() for value in (True, False))
    assert hazards.marginal_effects(fit, rows)["estimate"].tolist() == pytest.approx([on - off])
