"""What must hold on the untidy book from loan file to report, whatever the numbers are."""

import re

import numpy as np
import pandas as pd
import pytest

from tests.untidy_book import LAST_QUARTER

RESULTS = {
    "estimates.csv": ["estimate"],
    "baselines.csv": ["log_hazard"],
    "hazards_by_ltv.csv": ["at_risk", "prepay_hazard", "default_hazard"],
    "survival_by_ltv.csv": ["survival"],
    "incidence_by_ltv.csv": ["prepaid", "defaulted"],
    "validation.csv": ["at_risk", "actual", "predicted", "auc", "brier"],
    "calibration.csv": ["at_risk", "actual_rate", "predicted_rate"],
    "projection.csv": ["prepay_probability", "default_probability", "loss_per_million", "balance"],
    "projection_quarters.csv": ["prepay_hazard", "default_hazard", "cpr"],
    "backtest_b.csv": [
        "at_risk",
        *(f"{s}_{c}_cumulative" for s in ("actual", "predicted") for c in ("prepay", "default")),
    ],
}
_BASE = {}


@pytest.fixture
def base(untidy):
    """The untouched study's reports, made once."""
    if not _BASE:
        untouched = untidy.copy("base")
        untouched.run("run")
        _BASE.update({path.name: pd.read_csv(path) for path in untouched.reports.glob("*.csv")})
        _BASE["page"] = (untouched.reports / "report.html").read_text(encoding="utf-8")
    return _BASE


def loans_of(study):
    dates = ["origination_date", "end_date", "first_observed"]
    loans = pd.read_csv(study.folder / "loans.csv", parse_dates=dates)
    return loans.assign(**{date: loans[date].dt.to_period("Q") for date in dates})


def opening_shares(page):
    return re.findall(r"\d+\.\d%", " ".join(re.findall(r"By age \d+ quarters[^<]*", page)))


def test_a_weight_of_two_is_a_loan_listed_twice(untidy, base):
    def repeated(loans):
        rows = loans.loc[loans.index.repeat(loans["w"].astype(int))]
        return rows.assign(
            loan_id=rows["loan_id"] + rows.groupby(level=0).cumcount().map("/{}".format)
        )

    untidy.change("loans.csv", repeated)
    untidy.edit('weights = "w"', "")
    untidy.run("run")
    for name, columns in RESULTS.items():
        now, weighted = untidy.report(name)[columns], base[name][columns]
        pd.testing.assert_frame_equal(now, weighted, rtol=1e-5, check_dtype=False, obj=name)
    page = (untidy.reports / "report.html").read_text(encoding="utf-8")
    assert opening_shares(page) == opening_shares(base["page"]) != []


def test_row_order_and_partitions_change_no_number(untidy, base):
    for file in untidy.folder.glob("*.csv"):
        untidy.change(file.name, lambda frame: frame.sample(frac=1, random_state=1))
    untidy.edit("partition_size = 700", "partition_size = 190")
    untidy.run("run", "--threads", 1)
    for name in base.keys() - {"page"}:
        pd.testing.assert_frame_equal(untidy.report(name), base[name], rtol=1e-6, obj=name)


def test_a_back_tests_actual_rates_are_those_of_the_loan_file(untidy, base):
    loans, start = loans_of(untidy), pd.Period("1987Q1")
    seen = loans["first_observed"].fillna(loans["origination_date"])
    live = loans[(seen < start) & (loans["end_date"] >= start)]
    first_quarter = live[live["end_date"] == start].groupby("status")["w"].sum() / live["w"].sum()
    result = base["backtest_b.csv"]
    assert result["at_risk"][0] == live["w"].sum()
    assert result["actual_prepay_cumulative"][0] == pytest.approx(first_quarter["prepaid"])
    shares = live.groupby("status")["w"].sum() / live["w"].sum()
    assert result["actual_prepay_cumulative"].iloc[-1] == pytest.approx(shares["prepaid"])
    assert result["actual_default_cumulative"].iloc[-1] == pytest.approx(shares["defaulted"])


def test_actual_rates_depend_on_neither_market_nor_model(untidy, base):
    untidy.change("house_prices.csv", lambda rows: rows[rows["area"] > rows["area"].min()])
    untidy.change("national_prices.csv", lambda rows: rows.assign(value=100))
    untidy.change("unemploy.csv", lambda rows: rows[rows["area"] != rows["area"].iloc[-1]])
    untidy.edit("pneq + ltv + fico", "pneq + unemploy")
    untidy.run("backtest")
    untidy.run("cells")
    actual = ["at_risk", "actual_prepay_cumulative", "actual_default_cumulative"]
    now, before = untidy.report("backtest_b.csv"), base["backtest_b.csv"]
    pd.testing.assert_frame_equal(now[actual], before[actual])
    assert not np.allclose(*(r["predicted_default_cumulative"] for r in (now, before)))
    for name in ("hazards_by_ltv.csv", "incidence_by_ltv.csv"):
        pd.testing.assert_frame_equal(untidy.report(name), base[name])


def test_the_active_book_is_every_live_loan_that_can_be_projected(untidy, base):
    loans = loans_of(untidy)
    live = loans[(loans["status"] == "censored") & (loans["end_date"] == LAST_QUARTER)]
    assert live["loan_id"].str.startswith("newest").sum() == 2
    ledger = base["ledger.csv"]
    left_out = ledger["loans"][ledger["reason"].str.startswith("projection book")].sum()
    book = base["projection.csv"].set_index("projection").loc["book"]
    assert book["loans"] == live["w"][live["fico"].notna()].sum()
    assert left_out == live["fico"].isna().sum()


@pytest.mark.parametrize(
    ("made", "status"), [("1992-02", "censored"), ("1992-01", "prepaid"), ("1975-11", "censored")]
)
def test_one_more_loan_moves_no_total_by_more_than_its_share(untidy, base, made, status):
    def with_one_more(loans):
        like = loans[loans["fico"].notna() & (loans["purpose"] == "buy")][:1]
        dates = {"origination_date": f"{made}-01", "end_date": "1992-03-01", "first_observed": None}
        blank = {"loss": None, "balance_at_default": None}
        return pd.concat([loans, like.assign(loan_id="more", status=status, w=1, **dates, **blank)])

    untidy.change("loans.csv", with_one_more)
    untidy.run("project")
    untidy.run("backtest")
    before, now = (
        r.set_index("projection") for r in (base["projection.csv"], untidy.report("projection.csv"))
    )
    assert now["loans"]["book"] - before["loans"]["book"] == (status == "censored")
    # The loan's own share of the book, and as much again for its pull on the fit.
    share = 2 / before["loans"]["book"]
    assert now["balance"]["book"] == pytest.approx(before["balance"]["book"], rel=share)
    for column in ("prepay_probability", "default_probability"):
        np.testing.assert_allclose(now[column], before[column], atol=share)
    np.testing.assert_allclose(now["loss_per_million"], before["loss_per_million"], rtol=0.05)
    before, now = base["backtest_b.csv"], untidy.report("backtest_b.csv")
    cumulative = [column for column in now if column.endswith("_cumulative")]
    np.testing.assert_allclose(now[cumulative], before[cumulative], atol=share)
