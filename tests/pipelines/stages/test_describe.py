"""Summaries, curves and the further tests, from a study to its page."""

import pandas as pd
import pytest
from numpy.testing import assert_allclose

import hazards

CURVES = """
[curves.calendar]
by = "year"
where = "year >= 1988 and year <= 1989"
weights = false
"""

MODELS = """
[labels]
ltv_group = "Loan <to> value"

[curves.equity]
by = "ltv_group"
where = "age <= 30"

[models.plain]
estimator = "mle"
prepay = "poption"
default = "poption + pneq"
weights = "w"
holdout = 0.2

[models.lattice]
estimator = "logit"
prepay = "latpoption"
default = "latpoption + pneq"
weights = "w"
holdout = 0.2

[summaries.one]
model = "plain"
columns = ["poption", "ltv", "ltv_group"]
by = "outcome"
correlations = true

[tests.equal]
model = "plain"
restrictions = "prepay:poption = default:poption"

[tests.options]
model = "plain"
against = "lattice"
"""


@pytest.fixture
def small(study):
    study.file.write_text(study.file.read_text().partition("[cells]")[0] + CURVES)
    study.edit("partition_size = 2500", "partition_size = 700")
    study.change("loans.csv", lambda loans: loans[::3].assign(w=lambda own: 1 + own.index % 4))
    return study


def test_a_study_gives_what_the_library_does(small):
    assert "loans move between those of year" in small.run("run").err  # curves need no model
    assert set(small.report("curves_calendar_tests.csv")["method"]) == {"Log-rank"}
    small.edit(CURVES, MODELS)
    assert "matches no term" not in small.run("run").err
    stored = hazards.open_study(small.data)
    panel, plain = stored.panel, stored.fits["plain"]

    expected = hazards.describe(panel, ["poption", "ltv", "ltv_group"], model=plain, by="outcome")
    found = small.report("summary_one.csv")
    assert_allclose(found.loc[:, "count":], expected.frame.loc[:, "count":], rtol=1e-8)
    assert found["count"][0] == plain.statistics["loans"]

    asked = {"weights": "w", "where": "age <= 30"}  # the curves take the models' weights
    curves = hazards.incidence(panel, "ltv_group", bands=True, **asked).loc[:, "age":]
    assert_allclose(small.report("curves_equity_incidence.csv")[curves.columns], curves, atol=1e-8)
    tests = small.report("curves_equity_tests.csv").set_index(["method", "cause"])["statistic"]
    gray = hazards.gray_test(panel, "ltv_group", "prepay", **asked)
    assert tests["Gray", "prepay"] == pytest.approx(gray.statistic)

    equal = plain.restriction_test("prepay:poption = default:poption")
    vuong = hazards.vuong_test(plain, stored.fits["lattice"], panel)
    tests = small.report("tests.csv")
    assert_allclose(tests["statistic"], [equal.statistic, vuong.statistic], rtol=1e-8)
    assert tests["df"][0] == 1 and pd.isna(tests["df"][1])

    page = (small.reports / "report.html").read_text()
    for words in ("Pearson", "curves, by Loan &lt;to&gt; value", "plain against lattice"):
        assert words in page
    small.edit('by = "outcome"', 'by = "outcom"')
    refused = small.attempt("describe")
    assert refused.status == 2 and "summaries.one: by names outcom" in refused.err


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("[summaries.a]\nby = 'ltv'", "give columns, or a model"),
        ("[summaries.a]\nmodel = 'plane'", "Did you mean plain"),
        ("[summaries.a]\nmodel = 'plain'\nwhere = 'ltv > 0.8'", "brings its own sample"),
        ("[summaries.a]\ncolumns = 'ltv'\nunit = 'rows'\nat = 'last'", 'needs unit = "loans"'),
        ("[curves.'../a']", "names a file"),
        ("[tests.a]\nmodel = 'plain'\nagainst = 'latice'", "Did you mean lattice"),
        ("[tests.a]\nmodel = 'plain'\nagainst = 'lattice'\nterms = ['pneq']", "give either"),
    ],
)
def test_a_section_that_cannot_work_is_refused_before_any_stage(study, text, message):
    study.add(MODELS + text)
    refused = study.attempt("run")
    assert refused.status == 2 and message in " ".join(refused.err.split())
