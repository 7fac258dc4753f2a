"""The project stage, as a user runs it."""

import numpy as np
import pandas as pd
import pytest

BASE = '[projections.p]\nmodel = "first"\ndiscount_rate = 0.1\nquarters = 8\ndraws = 40\n'
PROCESS = "process = { rate_mean = 0.1, rate_reversion = 0.08, rate_volatility = 0.04 }\n"


@pytest.fixture(autouse=True)
def unsaved_figures(monkeypatch):
    monkeypatch.setattr("pipelines.output.figure_style.save_figure", lambda *arguments: None)


def test_the_published_model_orders_the_cases_as_the_papers_table_2(study):
    study.add(
        '[projections.p]\nmodel = "dqvo_1996_published"\ndiscount_rate = 0.1\nseverity = 0.3\n'
        f'{PROCESS}priced_as = {{ ltv = 0.9 }}\nfigures_by = "income_group"\n'
        "[projections.p.cases]\nmarket_rate = 0.1\ndivorce = 5\nunemploy = [4, 8]\n"
        'house_price_growth = [0, 0.05, 0.1]\nincome_group = ["INCLL", "INCL", "INCH", "INCHH"]\n'
        "ltv = [0.9, 0.95, 1]"
    )
    study.run("project")
    rows = study.report("projection.csv")
    default, loss, subsidy = (
        rows[name].to_numpy().reshape(2, 3, 4, 3)
        for name in ("default_probability", "loss_per_million", "subsidy_per_million")
    )
    assert (np.diff(default, axis=0) > 0).all() and (np.diff(default, axis=3) > 0).all()
    assert (np.diff(default, axis=1) < 0).all() and (default.argmax(axis=2) == 0).all()
    np.testing.assert_allclose(subsidy, loss - loss[..., :1], atol=1e-3)


def test_active_loans_with_types_do_not_depend_on_partitions_or_other_models(study, simulation):
    study.add(
        '[models.types]\nestimator = "mle"\nprepay = "poption"\ndefault = "ltv"\nmass_points = 2'
    )
    study.add(BASE.replace("first", "types") + f'loans = "active"\nseverity = 0.3\n{PROCESS}')
    study.run("project")
    first = study.report("projection.csv")
    row = first.iloc[0]
    assert row["loans"] == (simulation.loans["status"] == "censored").sum()
    assert row["loss_per_million_lower"] < row["loss_per_million"] < row["loss_per_million_upper"]
    study.edit('default = "pneq + ltv"', 'default = "pneq"')
    assert "3 of 3 parts reused" in study.run("project").out
    study.edit("partition_size = 2500", "partition_size = 4000")
    study.run("project")
    pd.testing.assert_frame_equal(study.report("projection.csv"), first, rtol=1e-3)


def test_a_scenario_file_equals_a_still_process_and_severity_is_estimated(study):
    study.change("loans.csv", lambda f: f.assign(loss="25", balance_at_default="100"))
    rows = [f"flat,{q},7%,0.02,9" for q in range(1, 9)]
    file = study.folder / "paths.csv"
    header = "scenario,quarter,market_rate,house_price_growth,unemploy"
    file.write_text("\n".join([header, *rows]))
    study.add(
        BASE + 'severity = "estimated"\nscenarios = { path = "paths.csv" }\n'
        "cases = { market_rate = 0.07 }"
    )
    study.add(
        BASE.replace(".p]", ".q]") + 'severity = 0.25\ncompare = "p"\n'
        "cases = { market_rate = 0.07, house_price_growth = 0.02, unemploy = 9 }\nprocess = { "
        "rate_mean = 0.07, rate_reversion = 1, rate_volatility = 0, growth_volatility = 0 }"
    )
    study.run("project")
    filed, drawn = study.report("projection.csv")["loss_per_million"]
    assert filed == pytest.approx(drawn) and filed > 0
    file.write_text("\n".join([header, *rows[:-1]]))
    assert "no quarter 8 for flat" in study.attempt("project").err


def test_mistakes_are_named(study):
    study.add(BASE + PROCESS + "severity = 0.3\ncases = { ltv = 0.9 }")
    for old, new, message in [
        ("ltv = 0.9 }", "ltv = 90 }", "cases.ltv must be"),
        ("ltv = 0.9 }", "lvt = 0.9 }", "Did you mean ltv"),
        ("ltv = 0.9 }", "pneq = 0.1 }", "follows from"),
        ("ltv = 0.9 }", "house_price_growth = 5 }", "cases.house_price_growth is 5"),
        ("severity = 0.3", 'severity = "estimated"', "cannot be estimated"),
        ("severity = 0.3", "severity = 30", "projections.p.severity"),
    ]:
        study.edit(old, new)
        outcome = study.attempt("project")
        assert outcome.status == 2 and message in " ".join(outcome.err.split())
        study.edit(new, old)
