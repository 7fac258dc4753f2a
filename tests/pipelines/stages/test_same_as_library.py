"""The library, given the untidy book's files as frames, has the numbers of the command."""

import pandas as pd
import pytest

import hazards

pytestmark = pytest.mark.filterwarnings("ignore::hazards.errors.DataWarning")


def same(ours, theirs):
    """Equal frames, whether text is held as categories or not."""
    plain = [
        frame.astype(dict.fromkeys(frame.select_dtypes("category"), object))
        for frame in (ours, theirs)
    ]
    pd.testing.assert_frame_equal(*plain, check_dtype=False, check_like=True, rtol=1e-7)


def test_the_panel_its_curves_and_a_validation(untidy):
    short_rates = pd.read_csv(untidy.folder / "rates.csv").assign(value=lambda f: f.value - 0.005)
    short_rates.to_csv(untidy.folder / "short.csv", index=False)
    untidy.change(
        "loans.csv", lambda f: f.assign(term_months=f.term_months.mask(f.index < 200, "180"))
    )
    untidy.edit('by = "region"', 'by = "region"\nlags = [1]')
    untidy.edit('by = "district"', 'by = "district"\nlag = 1\nmax_gap = 2')
    untidy.edit("partition_size = 700", 'partition_size = 700\ncensor_at = "1991Q2"')
    untidy.edit("[lattice]\nmean = 0.10\nreversion = 0.08\nvolatility = 0.04", "")
    untidy.edit('weights = "w"', 'weights = "w"\nholdout = 0.25')
    untidy.add('[market.rate.fifteen_year]\npath = "short.csv"\nby = "region"')
    untidy.add('[cells]\nby = ["purpose"]')
    untidy.run("cells")
    untidy.run("validate")
    study = hazards.open_study(untidy.data)

    def read(name, area="area"):
        return pd.read_csv(untidy.folder / f"{name}.csv").rename(columns={"area": area})

    arguments = {
        "rate": hazards.MarketSeries(
            read("rates", "region"), lags=[1], fifteen_year=read("short", "region")
        ),
        "house_prices": hazards.MarketSeries(
            read("house_prices"), by="metro", fallback=read("national_prices")
        ),
        "variance": (0.005, 0.0018, 0),
        "series": {
            "unemploy": hazards.MarketSeries(read("unemploy", "district"), lag=1, max_gap=2)
        },
        "groups": {"ltv_group": {"of": "ltv", "breaks": [0.8, 0.9]}},
    }
    panel = hazards.build_panel(read("loans"), censor_at="1991Q2", **arguments)
    same(panel, study.panel)
    assert panel.attrs["left_out"]["first observed too late for censor_at"] == 4
    same(hazards.build_panel(study.loans, before_entry=True, **arguments), study.before_entry)

    same(hazards.cell_hazards(panel, "purpose", "w"), untidy.report("cell_hazards.csv"))
    survival = untidy.report("survival_by_ltv.csv")
    same(hazards.survival(panel, "ltv_group", "w"), survival)
    band = survival.query("cause == 'any'")[["ltv_group", "age", "lower", "upper"]]
    incidence = untidy.report("incidence_by_ltv.csv").merge(band)
    same(hazards.incidence(panel, by=["ltv_group"], weights="w"), incidence)

    validation = hazards.validate(study.fits["m"], panel)
    same(validation.scores, untidy.report("validation.csv").drop(columns="model"))
    same(validation.calibration, untidy.report("calibration.csv").drop(columns="model"))
    whole = hazards.validate(study.fits["m"], panel, holdout=None, weights=None).scores
    assert whole["sample"].tolist() == ["in sample"] * 2
    assert whole["at_risk"].tolist() == whole["rows"].tolist()
