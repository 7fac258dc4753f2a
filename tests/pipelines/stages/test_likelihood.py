import pandas as pd
import pytest

import hazards

MLE = '[models.mle]\nestimator = "mle"\nprepay = "poption + season"\ndefault = "bs(pneq, df=4)"'


def test_the_stage_equals_the_library_and_needs_no_cells(study, panel):
    text = study.file.read_text()
    study.file.write_text(text[: text.index("[cells]")] + MLE + '\ncluster = "metro"')
    assert "sample" not in study.run().rebuilt
    fit = hazards.fit_mle(
        panel, prepay="poption + season", default="bs(pneq, df=4)", cluster="metro"
    )
    pd.testing.assert_frame_equal(study.report("estimates.csv"), fit.tidy(), rtol=1e-8)


def test_a_fit_that_fails_is_never_tabulated(study):
    study.change(
        "loans.csv", lambda f: f.assign(paid=1 * ((f.index < 90) & (f["status"] == "prepaid")))
    )
    study.add(MLE.replace("bs(pneq, df=4)", "pneq + paid"))
    outcome = study.attempt()
    assert outcome.status == 2
    assert "models.mle: Separation by paid in the default equation" in outcome.err
    assert not (study.reports / "estimates.csv").exists()


def test_lags_are_earlier_quarters(study):
    study.edit('path = "unemploy.csv"', 'path = "unemploy.csv"\nlags = [1]')
    study.edit('path = "rates.csv"', 'path = "rates.csv"\nlags = [1]')
    study.run("panel")
    rows = pd.read_parquet(study.data / "panel")
    for name in ("unemploy", "market_rate"):
        later = rows["age"] > 1
        assert rows[f"{name}_lag1"][later].tolist() == pytest.approx(
            rows[name].shift()[later].tolist()
        )
