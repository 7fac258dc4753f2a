"""Rolling back-tests in a study, on the untidy book: weights, late entry, holes and partitions."""

import pandas as pd

from pipelines.stages import backtest as stage

ROLLING = """
[models.plain]
label = "<Plain>"
estimator = "mle"
prepay = "poption"
default = "ltv"

[backtests.roll]
model = ["m", "plain"]
start = ["1987Q1"]
"""


def test_a_new_start_runs_alone_and_the_report_has_it_all(untidy, monkeypatch):
    untidy.add(ROLLING)
    untidy.run("backtest", "--threads", 1)
    rolled = untidy.report("backtest_roll.csv").query("model == 'm'")
    single = untidy.report("backtest_b.csv")[:8]
    pd.testing.assert_frame_equal(rolled[single.columns], single, rtol=1e-8)

    ran, run = [], stage.backtest_book

    def counted(*arguments, **options):
        ran.append(options["start"])
        return run(*arguments, **options)

    monkeypatch.setattr(stage, "backtest_book", counted)
    untidy.edit('["1987Q1"]', '["1991Q1", "1987Q1"]')
    untidy.edit("<Plain>", "<Simple>")
    outcome = untidy.run("report", "--threads", 1)
    assert ran == ["1991Q1", "1991Q1"]
    assert "From 1991Q1 the data allow only 5 of the 8" in " ".join(outcome.err.split())
    scores = untidy.report("backtest_roll_scores.csv")
    assert scores["model"].tolist() == ["m", "m", "plain", "plain", "naive", "naive"]
    page = (untidy.reports / "report.html").read_text()
    for text in ("errors by group", "Credit score missing", 'alt="Rolling back-test roll"'):
        assert text in page
    assert "&lt;Simple&gt;" in page and "<Simple>" not in page


def test_lists_that_cannot_be_scored_are_refused(untidy):
    untidy.add(ROLLING)
    for old, new, message in [
        ('["1987Q1"]', "[]", "start is empty"),
        ('["1987Q1"]', '["1987Q1", "1988"]', "start is '1988'"),
        ('"plain"]', '"plan"]', "names plan, which is no hazard model"),
        ('default = "ltv"', 'default = "ltv"\nwhere = "ltv > 0.7"', "differ in where"),
    ]:
        untidy.edit(old, new)
        outcome = untidy.attempt("backtest", "--threads", 1)
        assert outcome.status == 2 and message in " ".join(outcome.err.split())
        untidy.edit(new, old)
