"""Simulated loans whose spread rises by exactly 0.1 points a bucket, and their margin by 0.2."""

import numpy as np
import pandas as pd

import hazards
from hazards.spreads.plots import spread_figures
from hazards.spreads.tables import spread_tables

STUDY = """
[loans]
path = "loans.csv"
[market.series.gs10]
path = "gs10.csv"
[models.frm]
estimator = "spread"
[models.arm]
estimator = "spread"
product = "adjustable"
"""


def test_each_product_recovers_its_own_steps(tmp_path, command):
    random, n = np.random.default_rng(2), 400
    months = pd.date_range("2004-01", periods=24, freq="MS")
    yields, month, step = random.uniform(3, 5, 24), random.integers(1, 24, n), np.arange(n) % 3
    pd.DataFrame({"date": months, "value": yields / 100}).to_csv(tmp_path / "gs10.csv", index=False)
    pd.DataFrame(
        {
            "loan_id": range(n),
            "origination_date": months[month],
            "amount": 100_000,
            "note_rate": yields[month - 1] + 1.5 + 0.1 * step,
            "margin": np.where(np.arange(n) < 150, 2 + 0.2 * step, np.nan),
            "term_months": 360,
            "ltv": 50 + 5 * step,
            "end_date": "2009-01-01",
            "status": random.choice(["prepaid", "defaulted"], n),
            "state": random.choice(["CA", "TX"], n),
        }
    ).to_csv(tmp_path / "loans.csv", index=False)
    (tmp_path / "study.toml").write_text(STUDY)
    outcome = command("estimate", tmp_path / "study.toml", "--out", tmp_path)
    assert outcome.status == 0, outcome.err
    found = pd.read_csv(tmp_path / "reports" / "study" / "spread_buckets.csv").set_index("model")
    np.testing.assert_allclose(found["estimate"]["frm"], [0, 0.1, 0.2], atol=1e-6)
    np.testing.assert_allclose(found["estimate"]["arm"], [0, 0.2, 0.4], atol=1e-6)
    assert found.groupby("model")["loans"].sum().to_dict() == {"frm": 250, "arm": 150}

    study = hazards.open_study(tmp_path / "study.toml")
    fits, treasury = study.fits, pd.read_csv(tmp_path / "gs10.csv")
    by_library = hazards.fit_spread(study.loans, treasury=treasury)
    pd.testing.assert_frame_equal(by_library.tidy(), fits["frm"].tidy())

    table = spread_tables(fits["arm"], "ARM", {}, [])["buckets"]
    assert [str(row[2]) for row in table.body] == ["base", "0.200", "0.400"]
    line = spread_figures(fits["arm"], "ARM", [])["spread_ltv"].axes[0].lines[0]
    np.testing.assert_allclose(line.get_xydata(), [[47.5, 0], [52.5, 0.2], [57.5, 0.4]], atol=1e-6)
