"""A table's options, effects and the test of proportional hazards, from a study to its page."""

import numpy as np

import hazards

MODELS = """
[models.early]
estimator = "mle"
prepay = "bs(poption, df=4) + unemploy * ltv_group"
default = "pneq + ltv"
absorb = "region"
where = "age <= 30"
proportional_hazards = true

[models.alone]
estimator = "mle"
default = "pneq + ltv"
baseline = "log(age)"

[tables.main]
models = ["early", "alone"]
stars = true
hazard_ratios = true
statistic = "ci"
drop = "poption"
marginal_effects = true
effect_plots = ["unemploy by ltv_group"]
"""


def test_the_report_shows_what_the_library_finds(study):
    study.file.write_text(study.file.read_text().partition("[cells]")[0] + MODELS)
    study.change("loans.csv", lambda loans: loans[::3])
    study.run("run")
    page = (study.reports / "report.html").read_text()
    for words in (
        "region effects",
        "age &lt;= 30",
        "Estimates are hazard ratios",
        "also enters an interaction",
        "Average marginal effects",
        "Tests of proportional hazards",
        "Effect of UNEMPLOY: early",
    ):
        assert words in page
    assert (study.reports / "figures/effect_early_unemploy_by_ltv_group.png").exists()
    expected = hazards.marginal_effects(study.fit("early"), hazards.open_study(study.data).panel)
    found = study.report("marginal_effects.csv").query("model == 'early'")
    numbers = ["estimate", "std_error"]
    np.testing.assert_allclose(found[numbers], expected[numbers], rtol=1e-5)
    tabled = study.report("tables/main_marginal_effects.csv")
    assert np.isclose(float(tabled.iloc[0, 1]), 100 * expected["estimate"][0])

    study.edit("unemploy by ltv_group", "unemployed")
    refused = study.attempt("tables")
    assert refused.status == 2 and "Did you mean unemploy" in refused.err
