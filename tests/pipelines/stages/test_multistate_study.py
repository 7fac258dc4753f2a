"""A study with a multistate model, from `hazards check` to the report and `hazards predict`."""

import numpy as np
import pandas as pd
import pytest

from tests.late_book import monthly_history

SECTIONS = """
[models.m]
estimator = "multistate"
formula = "cltv + fico"
prepay = "poption"
weights = "w"
holdout = "1989Q1"

[summaries.fitted]
model = "m"

[tests.cure]
model = "m"
terms = ["cltv"]
equation = "late_30 to current"

[projections.book]
model = "m"
loans = "active"
severity = 0.3
discount_rate = 0.05
quarters = 8
paths = 2
draws = 0

[backtests.b]
model = "m"
start = "1989Q1"
"""
PLAIN = '[models.plain]\nestimator = "mle"\nprepay = "payment_state"\ndefault = "cltv"\n'


@pytest.fixture
def late(untidy):
    loans = pd.read_csv(untidy.folder / "loans.csv")[::2]
    loans.to_csv(untidy.folder / "loans.csv", index=False)
    monthly_history(loans).to_csv(untidy.folder / "history.csv", index=False)
    untidy.file.write_text(untidy.file.read_text().partition("[models.m]")[0] + SECTIONS)
    untidy.edit("partition_size = 700", 'partition_size = 400\nhistory = "history.csv"')
    return untidy


def test_it_runs_to_the_report_and_predicts(late):
    late.run("run")
    page = (late.reports / "report.html").read_text()
    for text in ("Roll rates, actual", "by starting state", "then book", "Pooling the states"):
        assert text in page
    assert late.report("tests.csv")["df"].tolist() == [1]

    # The first quarter of the back-test is the first that the validation holds out.
    rates = late.report("validation_roll_rates_by_quarter.csv")
    rates = rates.query("quarter == '1989Q1' and destination == 'prepaid'").set_index("origin")
    first = late.report("backtest_b_by_state.csv").groupby("payment_state").first()
    assert first["predicted_prepay_cumulative"]["current"] == pytest.approx(
        rates["predicted_rate"]["current"], rel=0.02
    )

    predict = "predict", late.file, "m", late.folder / "loans.csv", "--out", late.folder
    assert "--history" in late.command(*predict).err
    outcome = late.command(*predict, "--history", late.folder / "history.csv")
    assert outcome.status == 0, outcome.err
    predicted = late.report("predictions_m.csv").dropna()
    np.testing.assert_allclose(predicted.loc[:, "prepay":].sum(axis=1), 1)
    held = predicted.query("quarter == '1989Q1' and payment_state == 'current'")
    weights = pd.read_csv(late.folder / "loans.csv", index_col="loan_id")["w"][held["loan_id"]]
    assert np.average(held["prepay"], weights=weights) == pytest.approx(
        rates["predicted_rate"]["current"]
    )


@pytest.mark.parametrize(
    ("section", "refusal"),
    [
        ('[tables.t]\nmodels = ["m"]\neffect_plots = "cltv"', "no marginal effects or plots"),
        (f'{PLAIN}[backtests.p]\nmodel = "plain"\nstart = "1989Q1"', "would look ahead"),
    ],
)
def test_check_foresees_what_cannot_work(late, section, refusal):
    late.add(section)
    outcome = late.command("check", late.file)
    assert outcome.status == 2 and refusal in outcome.err
