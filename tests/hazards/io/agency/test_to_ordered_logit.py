"""Simulated histories in the agencies' layouts, through `transitions` to an ordered logit."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

from benchmarks.agency_writer import agency_ids, write_agency
from tests.hazards.io.agency.made_up import JANUARY

LOANS, MONTHS = 1500, 12
TRUTH = {"ltv": 2.0, "fico": -0.008}
CUTS = (-5.5, -3.0)
STUDY = """
[loans]
path = "in"
format = "{}"
partition_size = 800
[models.m]
estimator = "ordered_logit"
formula = "ltv + fico"
holdout = 0
marginal_effects = false
"""


@pytest.fixture(scope="module")
def book():
    """Each loan is late in every third month, and then moves by the true ordered logit.

    The months between are of unknown status, so that no other pair is a transition.
    """
    rng = np.random.default_rng(3)
    loans = pd.DataFrame(
        {"ltv": rng.integers(50, 100, LOANS) / 100, "fico": rng.integers(600, 800, LOANS)}
    )
    loans["origination_date"] = pd.Timestamp("2010-01")
    index = (loans[list(TRUTH)] @ pd.Series(TRUTH)).to_numpy()[:, None]
    draws = rng.random((LOANS, MONTHS // 3))
    outcome = sum(draws > expit(cut - index) for cut in CUTS)
    status = np.full((LOANS, MONTHS), "XX")
    status[:, 0::3], status[:, 1::3] = "2", np.array(["0", "2", "3"])[outcome]
    loan, age = np.divmod(np.arange(status.size), MONTHS)
    records = {"loan": loan, "month": JANUARY + age, "delinquency": status.ravel()}
    return loans, pd.DataFrame(records | {"balance": 1e5, "code": 0}), outcome


@pytest.mark.parametrize("layout", ["freddie-2026", "fannie-113"])
def test_the_fit_is_that_of_the_simulated_moves(tmp_path, command, book, layout):
    loans, records, outcome = book
    write_agency(tmp_path / "in", layout, loans.assign(loan_id=agency_ids(LOANS, layout)), records)
    (tmp_path / "s.toml").write_text(STUDY.format(layout.split("-")[0]))
    done = command("estimate", tmp_path / "s.toml", "--out", tmp_path)
    assert f"{outcome.size:,} monthly transitions" in done.out, done.err
    fit = pd.read_csv(tmp_path / "reports/s/estimates.csv").set_index("term")
    for term, true in TRUTH.items():
        assert abs(fit["estimate"][term] - true) < 3 * fit["std_error"][term] < abs(true) / 2
