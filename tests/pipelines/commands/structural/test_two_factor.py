import numpy as np
import pandas as pd
import pytest

import hazards
from hazards.reporting.renderers.text import as_text
from hazards.structural.two_factor import TwoFactorMortgage
from pipelines.commands.structural.two_factor import evaluate, trigger_table
from pipelines.running.listing import StoredFile
from pipelines.stored.panel import PanelFile
from pipelines.study.analysis import Structural


def test_the_table_and_a_sweep_agree():
    row = evaluate({"bcltv": 1.1, "psa": 1.5, "age": 60.0, "term": 360.0})
    cells = as_text(trigger_table(TwoFactorMortgage(), 60, [])).split()
    assert cells[cells.index("69.0") - 1] == f"{100 * row['default_probability']:.1f}"


def test_the_studys_defaults_are_the_base_case():
    assert TwoFactorMortgage(**Structural().model_dump(exclude={"spread"})) == TwoFactorMortgage()


def test_a_formula_names_a_structural_covariate(study, panel):
    formulas = {"prepay": "poption", "default": "distance_to_default"}
    study.edit('default = "pneq + ltv"', 'default = "distance_to_default"')
    study.add(
        '[models.joint]\nestimator = "mle"\nprepay = "poption"\ndefault = "distance_to_default"'
    )
    study.run()
    study.add("[structural]\nhouse_volatility = 0.2")
    assert study.run().rebuilt == ["estimate"]
    # Merton's d2 over one year
    rows = panel.assign(
        distance_to_default=(-np.log(panel["cltv"]) + panel["market_rate"] - 0.006 - 0.02) / 0.2
    )
    expected = {
        "joint": hazards.fit_mle(rows, **formulas),
        "first": hazards.fit_spe(
            rows,
            prepay="poption + pneq + unemploy",
            default=formulas["default"],
            cells=["region", "ltv_group"],
            size=1000,
            seed=1,
        ),
    }
    tidy = pd.concat(expected[name].tidy(name) for name in ("first", "joint"))
    assert study.report("estimates.csv")["t_ratio"].tolist() == pytest.approx(
        tidy["t_ratio"].tolist(), rel=1e-4
    )
    study.add('[backtests.late]\nmodel = "joint"\nstart = "1989Q1"')
    assert "cannot be computed along projected paths" in study.attempt("backtest").err


def test_quarters_before_entry_have_the_covariates(tmp_path):
    rows = pd.DataFrame(
        {"age": [4], "term_months": 60, "note_rate": 0.1, "market_rate": 0.1, "cltv": 0.1}
    )
    stored = StoredFile("part.parquet", "", tmp_path / "part.parquet")
    rows.to_parquet(stored.path)
    earlier = PanelFile(stored, stored, Structural()).read_before_entry(["market_cltv"])
    loan = TwoFactorMortgage(term=60, coupon=0.1, spot_rate=0.094, mean_rate=0.094)
    assert earlier["market_cltv"][0] == pytest.approx(loan.market_cltv(bcltv=0.1, age=12))
