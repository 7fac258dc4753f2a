"""Losses by group, the scenarios' mean and the step from the baseline, on simulated loans."""

import io
from itertools import permutations

import numpy as np
import openpyxl
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import hazards
from tests import untidy_book
from tests.hazards.projection.test_flows import model

pytestmark = pytest.mark.filterwarnings("ignore::hazards.errors.DataWarning")

DRIVERS = ("house_price_growth", "market_rate", "unemploy")
CALM, BUST = (0.03, 0.09, 6.0), (-0.1, 0.07, 11.0)
WEIGHTS = {"calm": 0.75, "=bust": 0.25}


def stated(quarters=12, **scenarios):
    rows = [(name, q + 1, *values) for name, values in scenarios.items() for q in range(quarters)]
    return pd.DataFrame(rows, columns=["scenario", "quarter", *DRIVERS])


BOTH = stated(calm=CALM, **{"=bust": BUST})


@pytest.fixture(scope="module")
def book(panel):
    files = untidy_book.untidy_files(600)
    return {
        "fit": model("poption + pneq + I(unemploy / 10)", panel[:500], slope=0.9),
        "loans": files["loans"].assign(band=lambda loans: loans["fico"] // 100 * 50),
        "rate": hazards.MarketSeries(files["rates"], by="region"),
        "house_prices": files["national_prices"],
        "series": {"unemploy": hazards.MarketSeries(files["unemploy"], by="district")},
        "variance": (0.005, 0.0018, 0),
        **{"book": "active", "severity": 0.3, "discount_rate": 0.08, "draws": 0},
        **{"quarters": 12, "weights": "w", "scenarios": BOTH},
    }


@pytest.fixture(scope="module")
def result(book):
    keys = {"by": ["vintage", "ltv_group", "band"], "scenario_weights": WEIGHTS, "baseline": "calm"}
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("hazards.projection.book._LOANS_PER_PARTITION", 150)
        patch.setattr("hazards.projection.book_totals._PARTS_KEPT", 2)
        return hazards.project(**book, **keys, by_loan=True)


def test_groups_are_the_sums_of_their_loans(book, result):
    loans = result.loans.merge(book["loans"], on="loan_id")
    groups = {
        "vintage": loans["origination_date"].dt.year.astype(str),
        "ltv_group": pd.cut(loans["ltv"], [0, 0.8, 0.9, 2], labels=["<=0.8", "0.8-0.9", ">0.9"]),
        "band": loans["band"].map("{:.0f}".format).replace("nan", "~"),
        "": pd.Series("All", loans.index),
    }
    terms = loans[["balance", "expected_loss", "default_probability"]].assign(loans=1)
    for by, labels in groups.items():
        own = loans["scenario"] == "=bust"
        sums = terms.mul(loans["w"], axis=0)[own].groupby(labels[own], observed=True).sum()
        sums["default_probability"] /= sums["loans"]
        sums["loss_per_million"] = 1e6 * sums["expected_loss"] / sums["balance"]
        found = result.losses.query("scenario == '=bust' and by == @by", local_dict={"by": by})
        assert list(found["group"].replace("(missing)", "~")) == list(sums.index)
        assert_allclose(found[sums.columns], sums, rtol=1e-10)
    assert "(missing)" in set(result.losses["group"])


def test_nine_quarters_are_a_projection_of_nine(book, result):
    short = hazards.project(**book | {"quarters": 9}, by=result.spec.by).losses
    found = result.losses[: len(short)]
    for name in ("default_probability", "expected_loss", "loss_per_million"):
        assert_allclose(found[f"{name}_9q"], short[name], rtol=1e-10)
    shorter = hazards.project(**book | {"quarters": 8})
    assert shorter.losses["expected_loss_9q"].isna().all()
    assert "nine" not in shorter.tables()["scenarios"].to_text()


def test_the_weighted_mean(result):
    calm, bust, mean = (
        rows.select_dtypes(float).to_numpy()
        for _, rows in result.losses.groupby("scenario", sort=False)
    )
    assert_allclose(mean, 0.75 * calm + 0.25 * bust, rtol=1e-12)
    assert list(result.cases["scenario"]) == list(WEIGHTS)


def test_each_driver_gets_its_mean_over_all_orders(book, result):
    mixes = {str(moved): np.where(moved, BUST, CALM) for moved in np.ndindex(2, 2, 2)}
    cases = hazards.project(**book | {"scenarios": stated(**mixes)}).cases
    loss = cases["loss_per_million"].to_numpy().reshape(2, 2, 2)
    added = np.zeros(3)
    for order in permutations(range(3)):
        moved = [0, 0, 0]
        for driver in order:
            before, moved[driver] = loss[*moved], 1
            added[driver] += (loss[*moved] - before) / 6
    assert list(result.attribution["driver"]) == ["house_prices", *DRIVERS[1:]]
    assert_allclose(result.attribution["loss_per_million"], added, rtol=1e-9)
    assert added.sum() == pytest.approx(np.diff(result.cases["loss_per_million"])[0])


def test_steps_are_taken_within_each_case_and_a_still_driver_adds_nothing(book):
    scenarios = stated(bust=(-0.1, 0.09, 0), calm=CALM).drop(columns="unemploy")
    cases = {"unemploy": [5, 6, 7, 8, 9]}
    found = hazards.project(**book | {"scenarios": scenarios}, cases=cases, baseline="calm")
    steps = found.attribution.pivot(index="unemploy", columns="driver", values="loss_per_million")
    loss = found.cases.pivot(index="unemploy", columns="scenario", values="loss_per_million")
    assert_allclose(steps["house_prices"], loss["bust"] - loss["calm"], rtol=1e-10)
    assert (steps[["market_rate", "unemploy"]] == 0).all(axis=None)


def test_the_tables_hold_the_frames_numbers_and_text_stays_text(result):
    tables = result.tables()
    sheet = openpyxl.load_workbook(io.BytesIO(tables["scenarios"].to_excel())).active
    whole = result.losses.query("by == ''")
    assert [sheet.cell(row, 1).value for row in (4, 5, 6)] == [*WEIGHTS, "Weighted mean"]
    assert sheet["A5"].data_type == "s"
    assert [sheet.cell(row, 7).value for row in (4, 5, 6)] == pytest.approx(
        list(whole["loss_per_million"])
    )
    assert sheet["D5"].value == pytest.approx(whole["loss_per_million_9q"].iloc[1])
    assert "The first nine quarters are 1992Q2 to 1994Q2." in tables["scenarios"].notes
    shares = [row[-1].value for row in tables["attribution"].body[1:4]]
    assert sum(shares) == pytest.approx(1)
    highest = result.losses.query("group == '>0.9'")
    shown = [cell.value for cell in tables["by_ltv_group"].body[-1][3:]]
    assert shown == pytest.approx([*highest["loss_per_million_9q"], *highest["loss_per_million"]])


def test_a_table_adds_up_the_smallest_of_many_groups(book):
    found = hazards.project(**book, by="loan_id")
    table, count = found.tables()["by_loan_id"], len(found.losses) // 2 - 1
    assert len(table.body) == 60 and table.body[-1][0] == f"{count - 59} smaller ones"
    losses = sum(row[2].value * row[-1].value / 1e6 for row in table.body)
    assert losses == pytest.approx(found.losses.query("by == ''")["expected_loss"].iloc[1])


def test_a_fan_has_the_percentiles_of_the_paths(book):
    paths = {f"p{k}": (0.05 - 0.05 * k, 0.06 + 0.01 * k, 6) for k in range(5)}
    apart = hazards.project(**book | {"scenarios": stated(**paths)})
    together = stated(**paths).rename(columns={"scenario": "path"})
    found = hazards.project(**book | {"scenarios": together})
    last = found.percentiles.query("quarter == 12").set_index("measure")[["p25", "p50", "p75"]]
    losses = np.sort(apart.cases["loss_per_million"])
    assert_allclose(last.loc["cumulative_loss_per_million"], losses[1:4], rtol=1e-10)
    assert_allclose(last.loc["house_prices"], np.array([0.9, 0.95, 1]) ** 3)
    assert_allclose(last.loc["market_rate"], [0.07, 0.08, 0.09])
    assert found.figures()["fan"].axes[3].lines[0].get_ydata()[-1] == pytest.approx(losses[2])
    assert found.tables()["fan"].body[-1][3].value == pytest.approx(losses[2])
    assert apart.percentiles.empty and "fan" not in apart.figures()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"by": "vintag"}, "Did you mean vintage"),
        ({"by": ["ltv", "ltv"]}, "a column twice"),
        ({"by": "ltv", "book": "new"}, "by is for the active loans"),
        ({"by": "loan_id"}, "over 30 values"),
        ({"baseline": "calm", "scenarios": None}, "baseline compares scenarios"),
        ({"baseline": "calm", "scenarios": stated(calm=CALM)}, "two scenarios or more"),
        ({"baseline": "Calm"}, "Did you mean calm"),
        ({"scenario_weights": {"calm": 0.7, "=bust": 0.2}}, "add up to 0.9"),
        ({"scenario_weights": {"calm": 1}}, 'lacks "=bust"'),
        ({"scenario_weights": {"calm": 70, "=bust": 30}}, "scenario_weights.calm is 70"),
        (
            {
                "baseline": "calm",
                "scenarios": pd.concat([BOTH.assign(path=1), BOTH[12:].assign(path=2)]),
            },
            "has 2 paths, and the baseline 1",
        ),
    ],
)
def test_what_cannot_work_is_refused(book, monkeypatch, options, message):
    monkeypatch.setattr("hazards.projection.results.breakdowns.MOST_GROUPS", 30)
    with pytest.raises(hazards.InputError, match=message):
        hazards.project(**book | options)


def test_a_study_writes_them_and_new_weights_project_nothing_again(untidy, monkeypatch):
    BOTH.to_csv(untidy.folder / "both.csv", index=False)
    untidy.file.write_text(untidy.file.read_text().split("[projections.new]")[0])
    untidy.edit("quarters = 8\npaths = 4", 'quarters = 12\nscenarios = { path = "both.csv" }')
    untidy.add('by = "purpose"\nbaseline = "calm"\nscenario_weights = { calm = 0.5, bust = 0.5 }')
    assert '"bust" is no scenario' in untidy.command("check", untidy.file).err
    untidy.edit("bust = 0.5", '"=bust" = 0.5')
    untidy.run("project", "--threads", "1")
    monkeypatch.setattr("pipelines.stages.project.project_run", None)
    untidy.edit('0.5, "=bust" = 0.5', '0.9, "=bust" = 0.1')
    untidy.run("report", "--threads", "1")

    calm, bust = untidy.report("projection.csv")["loss_per_million"]
    whole = untidy.report("projection_losses.csv").query("group == 'All'")
    assert list(whole["loss_per_million"]) == pytest.approx([calm, bust, 0.9 * calm + 0.1 * bust])
    steps = untidy.report("projection_attribution.csv")
    assert steps["loss_per_million"].sum() == pytest.approx(bust - calm)
    page = (untidy.reports / "report.html").read_text()
    assert all(text in page for text in ("expected losses", "by cause", "by purpose", ">Balance<"))
    assert (untidy.reports / "tables" / "projection_book_by_purpose.xlsx").exists()
