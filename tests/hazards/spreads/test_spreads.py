"""Simulated loans. Expected values come from statsmodels, pandas and direct counts."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

from hazards.compute.workers import Workers
from hazards.data.partitions import FramePartition, PartitionedPanel
from hazards.errors import InputError
from hazards.spreads.description import cumulative_default, describe
from hazards.spreads.fit import fit_spread
from hazards.spreads.regression import regress_spread


@pytest.fixture
def loans():
    random, n = np.random.default_rng(1), 1500
    points, year = random.integers(40, 104, n), random.integers(2002, 2005, n)
    fico = np.where(random.random(n) < 0.05, np.nan, random.normal(780 - points, 40))
    return pd.DataFrame(
        {
            "loan_id": np.arange(n).astype(str),
            "origination_date": pd.to_datetime(year.astype(str)),
            "end_date": pd.to_datetime((year + random.integers(1, 6, n)).astype(str)),
            "status": random.choice(["prepaid", "defaulted"], n),
            "term_months": 360,
            "adjustable": 0.0,
            "year": year,
            "ltv": points / 100,
            "bucket": -(-points // 5),
            "fico": fico,
            "state": random.choice(list("ABCDEF"), n),
            "spread": points / 100 + random.normal(0, 0.2, n),
        }
    )


def in_parts(loans):
    parts = tuple(FramePartition(r, None) for r in (loans[:0], loans[:7], loans[7:]))
    return PartitionedPanel(tuple(loans), parts, len(loans), Workers())


@pytest.mark.parametrize("cluster", [False, True])
def test_agrees_with_ols_on_the_same_loans(loans, cluster):
    fit = regress_spread(in_parts(loans), "log(fico)", "state", cluster=cluster)
    used = loans.query("9 < bucket <= 20").dropna()
    assert sum(fit.left_out.values()) == len(loans) - len(used)
    groups = {"groups": pd.factorize(used["state"])[0], "use_correction": False}
    options = {"cov_type": "cluster", "cov_kwds": groups} if cluster else {}
    for controls, more in (("without", ""), ("with", "+ np.log(fico)")):
        peer = smf.ols("spread ~ C(bucket) + C(state) + C(year)" + more, used).fit(**options)
        own = fit.details["spread_buckets"].query(f"controls == '{controls}'")[1:]
        errors = peer.bse.filter(like="bucket") * (np.sqrt(6 / 5) if cluster else 1)
        np.testing.assert_allclose(own["estimate"], peer.params.filter(like="bucket"), rtol=1e-7)
        np.testing.assert_allclose(own["std_error"], errors, rtol=1e-7)
    assert fit.params.iloc[-1] == pytest.approx(peer.params.iloc[-1])
    assert fit.statistics["r_squared"] == pytest.approx(peer.rsquared)


def test_a_control_that_the_effects_explain_is_refused(loans):
    with pytest.raises(InputError, match="collinear"):
        regress_spread(in_parts(loans), "state", "state")


def test_description_agrees_with_pandas(loans):
    columns = ["ltv", "fico"]
    summary, pairs = describe(in_parts(loans), columns)
    np.testing.assert_allclose(summary["std_dev"][:2], loans[columns].std())
    np.testing.assert_allclose(summary["mean"][2:4], loans.query("year == 2002")[columns].mean())
    np.testing.assert_allclose(pairs["correlation"], loans[columns].corr().to_numpy().ravel())


def test_without_censoring_cumulative_default_is_the_share_defaulted(loans):
    curves = cumulative_default(in_parts(loans))
    own = curves.query("group == '<=700' and ltv_band == '85-95%' and age == 12")
    band = loans.query("17 < bucket <= 19 and fico <= 700")
    early = (band["status"] == "defaulted") & (band["end_date"].dt.year - band["year"] <= 3)
    assert own["defaulted"].item() == pytest.approx(early.mean())


def test_where_equals_choosing_the_loans_beforehand(loans):
    table = loans.assign(note_rate=0.04 + loans["spread"] / 100).drop(columns=["spread", "year"])
    treasury = pd.Series(4.0, pd.date_range("2001-01", "2005-01", freq="MS"))
    chosen = (loans["year"] >= 2003) & (loans["state"] != "A")
    fit = fit_spread(table, treasury=treasury, where="vintage >= 2003 and state != 'A'")
    plain = fit_spread(table[chosen], treasury=treasury)
    pd.testing.assert_frame_equal(fit.tidy(), plain.tidy())
    assert fit.left_out == {"excluded by where": (~chosen).sum(), **plain.left_out}
