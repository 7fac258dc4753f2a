"""`preset = "forecast"` in a study."""

import textwrap
import tomllib

import pytest

FORMULAS = 'estimator = "spe"\nprepay = "poption + pneq + unemploy"\ndefault = "pneq + ltv"'
PRESET = 'estimator = "mle"\npreset = "forecast"'


def test_a_study_checks_prints_and_back_tests_its_preset(study):
    study.change("loans.csv", lambda loans: loans[:800])
    study.edit(FORMULAS, PRESET)
    study.add('[backtests.late]\nmodel = "first"\nstart = "1988Q1"\nquarters = 4')
    assert "model first lacks fico, dti" in study.command("check", study.file).out

    out = study.run().out
    printed = out.split("its preset stands for these keys.\n")[1].splitlines()[:5]
    keys = tomllib.loads(textwrap.dedent("\n".join(printed)))
    assert keys["prepay"] == study.fit("first").designs["prepay"].formula
    assert keys["half_life"] == 16
    assert "# The preset lacked fico, dti" in out
    assert list(study.report("preset.csv")["key"]) == list(keys)

    study.run("backtest")
    assert study.report("backtest_late.csv")["predicted_prepay_hazard"].between(0.001, 0.2).all()


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (f'{PRESET}\ndefault = "ltv"', "a preset writes the formulas"),
        ('estimator = "cox"\npreset = "forecast"', "cox has no key preset"),
        (f'{FORMULAS}\npreset = "forecast"', "spe has no key preset"),
    ],
)
def test_a_preset_in_the_wrong_place_is_refused(study, model, message):
    study.edit(FORMULAS, model)
    outcome = study.attempt()
    assert outcome.status == 2
    assert message in outcome.err


def test_init_proposes_the_preset(study):
    proposed = study.folder / "proposed.toml"
    assert study.command("init", proposed, "--from", study.folder).status == 0
    models = tomllib.loads(proposed.read_text())["models"]
    assert models["forecast"] == tomllib.loads(PRESET)
