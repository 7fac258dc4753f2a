"""The study's ordered logit is the library's, on the moves in a simulated history."""

import numpy as np
import pandas as pd
from numpy.testing import assert_allclose

from hazards.status.ordered import fit_ordered_logit

STUDY = """seed = 4
[loans]
path = "loans.csv"
history = "history.csv"
[models.status]
estimator = "ordered_logit"
formula = "ltv"
by = "vintage"
expected_signs = { ltv = "+" }
pooled = { both = ["ltv"] }
what_if.reduction = { add = { ltv = -0.1 }, previous = "late" }
"""


def test_study_fits_and_tabulates(tmp_path, command):
    random, ids = np.random.default_rng(0), [f"L{k}" for k in range(400)]
    ltv, missed = random.uniform(0.6, 1, 400).round(2), random.integers(0, 2, (400, 6))
    loans = {"loan_id": ids, "origination_date": ["2008-12", "2009-01"] * 200, "ltv": ltv}
    loans |= {"end_date": "2010-06", "note_rate": 0.06, "term_months": 360, "status": "censored"}
    pd.DataFrame(loans).to_csv(tmp_path / "loans.csv", index=False)
    history = {"loan_id": np.repeat(ids, 6), "month": [f"2010-0{m}" for m in range(1, 7)] * 400}
    history["delinquency"] = missed.ravel()
    pd.DataFrame(history).to_csv(tmp_path / "history.csv", index=False)
    (tmp_path / "s.toml").write_text(STUDY)
    outcome = command("run", tmp_path / "s.toml", "--out", tmp_path)
    assert outcome.status == 0, outcome.err

    states = np.array(["current", "late"])[missed]
    moves = {"loan_id": np.repeat(ids, 5), "ltv": np.repeat(ltv, 5)}
    moves |= {"previous": states[:, :-1].ravel(), "state": states[:, 1:].ravel()}
    expected = fit_ordered_logit(pd.DataFrame(moves), formula="ltv", seed=4)
    reports = tmp_path / "reports" / "s"
    assert_allclose(pd.read_csv(reports / "estimates.csv").estimate, expected.params, rtol=1e-6)
    assert set(pd.read_csv(reports / "status_what_if.csv").group) == {"(all)", "2008", "2009"}
    assert "Always unchanged" in (reports / "report.html").read_text()
