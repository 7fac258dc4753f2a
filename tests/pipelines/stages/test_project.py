"""The project stage, as a user runs it."""

import json
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

import hazards
from tests.pipelines.stages import plain_book as book
from tests.pipelines.stages.plain_book import END

BASE = '[projections.p]\nmodel = "first"\ndiscount_rate = 0.1\nquarters = 8\ndraws = 40\n'
PROCESS = "process = { rate_mean = 0.1, rate_reversion = 0.08, rate_volatility = 0.04 }\n"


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


PATH = pd.DataFrame(
    {
        "quarter": range(1, 7),
        "market_rate": [0.08, 0.07, 0.06, 0.075, 0.09, 0.1],
        "house_price_growth": [-0.3, -0.25, -0.2, -0.1, 0, 0.05],
        "unemploy": [8.0, 9, 11, 12, 10, 9],
    }
)
ON_PATH = """
[projections.{}]
model = "{}"
discount_rate = 0.08
quarters = 6
draws = 0
scenarios = {{ path = "path.csv" }}
"""
BANDS = "severity = { breaks = [0.8], values = [0.2, 0.5] }\n"
ACTIVE = 'loans = "active"\n'
OTHER_MODEL = '[models.types]\nestimator = "mle"\nprepay = "poption"\ndefault = "pneq"\n'


@pytest.fixture(scope="module")
def projected(tmp_path_factory):
    folder, metro = (
        tmp_path_factory.mktemp("projected"),
        book.frames()["house_prices"]["area"].max(),
    )
    sections = [
        OTHER_MODEL + "mass_points = 2\nrestarts = 1\n",
        ON_PATH.format("bands", "m") + ACTIVE + BANDS,
        ON_PATH.format("estimated", "m") + ACTIVE + 'severity = "estimated"\n',
        ON_PATH.format("types", "types") + ACTIVE + BANDS,
        ON_PATH.format("typical", "m") + BANDS + f'cases = {{ metro = "{metro}" }}\n',
        ON_PATH.format("low", "m") + BANDS + f'cases = {{ metro = "{metro}", ltv = 0.8 }}\n',
    ]
    report = book.run(folder, "project", "".join(sections), path=PATH)

    def fit(name):
        saved = folder / "data" / "study" / "estimate" / f"{name}.json"
        return hazards.Fit.from_dict(json.loads(saved.read_text()))

    results = report("projection").set_index("projection")
    return SimpleNamespace(results=results, report=report, fit=fit)


def live_loans():
    return book.loans().query(f"status == 'censored' and ended == {END}")


def book_mean(name, by):
    live = live_loans()
    return np.average([book.history(name, area)[END] for area in live[by]], weights=live["w"])


def along_the_path(loan, rate, index, unemploy, variance, starts):
    """Each series moves by the path's change from its start."""
    rate = np.append(rate, rate[END] + PATH["market_rate"] - starts[0])
    unemploy = np.append(unemploy, unemploy[END] + PATH["unemploy"] - starts[1])
    index = np.append(index, index[END] * np.cumprod((1 + PATH["house_price_growth"]) ** 0.25))
    return book.covariates(loan, END + len(PATH), rate, index, unemploy, variance)


@pytest.fixture(scope="module")
def active_rows():
    starts = book_mean("rates", "region"), book_mean("unemploy", "district")
    loans = live_loans().itertuples()
    return book.stacked([along_the_path(loan, *book.market_of(loan), starts) for loan in loans])


def assert_totals(found, fit, rows, severity):
    exits = book.expected_exits(fit, rows, END + 1)
    first = exits[exits["number"] == END + 1]
    loans, balance = first["w"].sum(), first["w"] @ first["opening"]
    lost = exits["default"] * exits["opening"] * severity(exits["ltv"])
    expected = {
        "loans": loans,
        "balance": balance,
        "prepay_probability": exits["w"] @ exits["prepay"] / loans,
        "default_probability": exits["w"] @ exits["default"] / loans,
        "loss_per_million": 1e6 * exits["w"] @ (lost / 1.02 ** (exits["number"] - END)) / balance,
    }
    assert found[[*expected]].to_dict() == pytest.approx(expected, rel=1e-7)


def by_band(ltv):
    return np.where(ltv > 0.8, 0.5, 0.2)


def test_the_active_book_equals_plain_formulas(projected, active_rows):
    assert {"newest", "just bought"} <= set(active_rows["loan_id"])
    assert_totals(projected.results.loc["bands"], projected.fit("m"), active_rows, by_band)


def test_a_model_with_types_and_no_weights_projects_the_weighted_book(projected, active_rows):
    assert_totals(projected.results.loc["types"], projected.fit("types"), active_rows, by_band)


def test_the_estimated_severity_is_weighted(projected, active_rows):
    bad = book.loans().query("status == 'defaulted'")
    severity = bad["w"] @ bad["loss"] / (bad["w"] @ bad["balance_at_default"])
    found = projected.results.loc["estimated"]
    assert_totals(found, projected.fit("m"), active_rows, lambda ltv: severity)


@pytest.mark.parametrize("name", ["typical", "low"])
def test_a_new_loan_is_the_weighted_mean_loan_with_its_areas_variance(projected, name):
    fitted = book.loans().query(f"seen < {END} or loan_id == 'gone at once'")
    fitted = fitted[(fitted["ended"] > fitted["seen"]) | (fitted["seen"] == fitted["made"])]
    regions = book.frames()["rates"]["area"].unique()
    starts = np.mean([book.history("rates", r)[END] for r in regions])
    starts = starts, book_mean("unemploy", "district")
    ltv = 0.8 if name == "low" else np.average(fitted["ltv"], weights=fitted["w"])
    loan = SimpleNamespace(loan_id="new", made=END, note_rate=starts[0], ltv=ltv, w=1, amount=1)
    rate, index, unemploy = (np.full(END + 1, value) for value in (starts[0], 100.0, starts[1]))
    rows = book.stacked([along_the_path(loan, rate, index, unemploy, (0.005, 0.001), starts)])
    assert_totals(projected.results.loc[name], projected.fit("m"), rows, by_band)


def test_the_start_the_jump_and_the_loans_left_out_are_stated(projected):
    assumed = projected.report("projection_assumptions").set_index(["projection", "subject"])
    start = book_mean("unemploy", "district")
    text = assumed.loc[("bands", "unemploy path"), "assumption"]
    assert f"from {start:.4g}" in text and f"by {8 - start:+.4g} in the first quarter" in text
    assert f"{len(live_loans())} active in 1992Q1" in assumed.loc[("bands", "loans"), "assumption"]
    ledger = projected.report("ledger").set_index("reason")["loans"]
    assert ledger["projection bands: was censored before the last quarter"] == 1


def test_censor_at_keeps_the_loans_made_or_first_seen_in_its_quarter(tmp_path):
    study = book.STUDY.replace("partition_size = 900", 'censor_at = "1982Q4"')
    sections = ON_PATH.format("p", "m") + ACTIVE + BANDS
    found = book.run(tmp_path, "project", sections, study, path=PATH)("projection")
    last = 4 * 1982 + 3
    live = book.loans().query(f"seen <= {last} < ended")
    assert (live["made"] == last).any() and (
        live["made"] < live["seen"].where(live.seen == last)
    ).any()
    assert found["loans"][0] == live["w"].sum()


def test_a_path_needs_no_last_value_of_its_series_and_wrong_units_are_noticed(tmp_path, capsys):
    unemploy = book.frames()["unemploy"]
    later = unemploy[unemploy["date"] == unemploy["date"].max()].assign(date=pd.Timestamp("1995"))
    sections = [
        ON_PATH.format("filed", "m") + BANDS + "cases = { ltv = 0.9 }\n",
        ON_PATH.format("stated", "m").replace("path.csv", "plain.csv") + BANDS,
        "cases = { ltv = 0.9, unemploy = 0.05 }\n",
    ]
    found = book.run(
        tmp_path,
        "project",
        "".join(sections),
        book.STUDY.replace("unemploy_lag2", "unemploy"),
        unemploy=pd.concat([unemploy[unemploy["date"] < "1992"], later]),
        path=PATH.assign(unemploy=0.05),
        plain=PATH.drop(columns="unemploy"),
    )("projection")
    assert found["loss_per_million"][0] == found["loss_per_million"][1]
    warnings = " ".join(capsys.readouterr().err.split())
    assert "unemploy in path.csv is 0.05, far outside" in warnings
    assert "cases.unemploy is 0.05, far outside" in warnings
