"""A finished study opens from Python, and its fits are the library's."""

import pandas as pd
import pytest

import hazards
from hazards.estimators.table import fit_model

FORMULAS = {"prepay": "poption + unemploy + purpose", "default": "pneq + ltv + fico"}


def test_a_study_opens_and_the_library_repeats_its_fit(untidy):
    untidy.edit('weights = "w"', 'weights = "w"\nholdout = 0.2')
    untidy.run()
    study = hazards.open_study(untidy.file)
    assert hazards.open_study(untidy.data) == study
    pd.testing.assert_frame_equal(study.panel, pd.read_parquet(untidy.data / "panel"))
    assert len(study.loans) == len(pd.read_csv(untidy.folder / "loans.csv"))
    late = study.panel.groupby("loan_id", observed=True)["age"].min()
    assert len(study.before_entry) == (late - 1).sum()

    saved = study.fits["m"]
    written_out = hazards.fit_mle(study.panel, **FORMULAS, weights="w", holdout=0.2, seed=1)
    for again in (written_out, fit_model("mle", study.panel, **saved.options)):
        pd.testing.assert_frame_equal(again.tidy(), saved.tidy(), rtol=1e-7)
        assert (again.notes, again.left_out) == (saved.notes, saved.left_out)


def test_fits_of_an_earlier_panel_are_refused(untidy):
    with pytest.raises(hazards.InputError, match="Run the study first"):
        hazards.open_study(untidy.file)
    untidy.run()
    untidy.edit("B = 0.0018", "B = 0.003")
    untidy.run("panel")
    study = hazards.open_study(untidy.file, out=untidy.folder)
    assert len(study.panel)
    with pytest.raises(hazards.InputError, match="has changed since estimate was made"):
        study.fits  # noqa: B018


@pytest.mark.parametrize("holdout", [0, 1.5, "1990", [0.2]])
def test_a_bad_holdout_is_refused(panel, holdout):
    with pytest.raises(hazards.InputError, match="Give a share"):
        hazards.fit_cox(panel, prepay="poption", default="pneq", holdout=holdout)
