import numpy as np
import pytest

import hazards
from hazards.errors import InputError
from hazards.reporting.notes import fit_warnings
from pipelines.running.plan import stages_for
from pipelines.study.whole import load_study

SPE = 'estimator = "spe"'
SECTIONS = """
holdout = 0.2

[models.mle]
estimator = "mle"
prepay = "poption + pneq + unemploy"
default = "pneq + ltv"
holdout = 0.2

[backtests.own]
model = "first"
start = "1988Q1"
quarters = 4
"""
PROJECTION = """
[projections.{0}]
model = "{0}"
loans = "active"
severity = 0.3
discount_rate = 0.05
quarters = 4
paths = 2
draws = 0
"""


def test_a_study_without_cells_fits_projects_and_backtests_it(study):
    study.edit('[cells]\nby = ["region", "ltv_group"]\n\n[sample]\nsize = 1000\n', "")
    study.edit(SPE, f'{SPE}\ncells = "auto"\ncluster = "quarter"')
    study.add(SECTIONS + PROJECTION.format("first") + PROJECTION.format("mle"))
    planned = stages_for(load_study(study.file), ["report"])
    assert ("validate" in planned, "sample" in planned) == (True, False)
    for stage in ("validate", "project", "backtest"):
        assert "SPE" not in study.run(stage).err  # no warning that is meant for the published one

    fit = study.fit("first")
    assert fit_warnings(fit) == ()
    direct = hazards.fit_spe(hazards.open_study(study.data).panel, **fit.options)
    np.testing.assert_allclose(fit.params, direct.params, rtol=1e-6)
    np.testing.assert_allclose(fit.std_errors, direct.std_errors, rtol=1e-6)
    projected = study.report("projection.csv")
    for column in ("default_probability", "loss_per_million"):
        own, likelihood = projected[column]
        assert own == pytest.approx(likelihood, rel=0.02)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ('cells = "auto"\nregression = "cell_means"', "regression does not apply"),
        ('cells = "auto"\ncovariance = "bootstrap"', '"bootstrap" does not apply'),
        ('cells = "auto"\nchoose_cells = [["a"], ["b"]]', "choose_cells does not apply"),
        ('cells = "auto"\nsize = 100', "unknown key models.first.size"),
        ('cells = "auto"\nmass_points = 2', "no key mass_points"),
        ("bins = 8", "bins needs"),
        ('weights = "ltv"', "weights needs"),
        ('covariance = "robust"', '"robust" needs'),
    ],
)
def test_keys_of_the_other_spe_are_refused(study, keys, message):
    study.edit(SPE, f"{SPE}\n{keys}")
    with pytest.raises(InputError, match=message):
        load_study(study.file)
