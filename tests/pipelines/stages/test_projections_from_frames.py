"""`hazards.project` and `hazards.backtest` against the command, on the untidy book."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import hazards
from hazards.errors import DataWarning
from pipelines.cli import main
from tests import untidy_book

pytestmark = pytest.mark.filterwarnings("ignore::hazards.errors.DataWarning")

SHORT = {"discount_rate": 0.05, "quarters": 8, "draws": 0}
PATHS = pd.DataFrame(
    [
        (name, quarter, 0.08, growth, 6.0 + quarter / 2)
        for name, growth in (("calm", 0.03), ("$bust$", -0.2))
        for quarter in range(1, 9)
    ],
    columns=["scenario", "quarter", "market_rate", "house_price_growth", "unemploy"],
)
MORE = """
[models.lagged]
estimator = "mle"
prepay = "poption + unemploy_lag2"
default = "pneq + ltv_group"
weights = "w"

[projections.stress]
model = "lagged"
loans = "active"
severity = { breaks = [0.8], values = [0.2, 0.4] }
discount_rate = 0.05
quarters = 8
draws = 40
scenarios = { path = "paths.csv" }

[projections.grid]
model = "dqvo_1996_published"
severity = 0.3
discount_rate = 0.05
quarters = 8
paths = 4
draws = 0
cases = { ltv = [0.8, 0.95], divorce = 5, income_group = "INCL" }
priced_as = { ltv = 0.8 }
names = { ltv = "loan_to_value" }
"""
CALLS = {
    "book": ("m", {"book": "active", "severity": "estimated", "paths": 4}),
    "new": ("m", {"severity": 0.3, "paths": 4}),
    "stress": (
        "lagged",
        {
            "book": "active",
            "severity": {"breaks": [0.8], "values": [0.2, 0.4]},
            "draws": 40,
            "scenarios": PATHS,
        },
    ),
    "grid": (
        "dqvo_1996_published",
        {
            "severity": 0.3,
            "paths": 4,
            "weights": "w",
            "cases": {"ltv": np.array([0.8, 0.95]), "divorce": 5, "income_group": "INCL"},
            "priced_as": {"ltv": 0.8},
            "names": {"ltv": "loan_to_value"},
        },
    ),
}


@pytest.fixture(scope="module")
def book(tmp_path_factory):
    folder, files = tmp_path_factory.mktemp("untidy"), untidy_book.untidy_files()
    for name, frame in (files | {"paths": PATHS}).items():
        frame.to_csv(folder / f"{name}.csv", index=False)
    study = untidy_book.STUDY.replace('by = "district"', 'by = "district"\nlags = [2]')
    (folder / "study.toml").write_text(study + MORE)
    for stage in ("project", "backtest"):
        with pytest.MonkeyPatch.context() as patch, pytest.raises(SystemExit) as stop:
            patch.setattr("pipelines.exhibits.pictures.save_figure", lambda *arguments: None)
            main([stage, str(folder / "study.toml"), "--out", str(folder), "--threads", "1"])
        assert stop.value.code == 0
    frames = {
        "loans": files["loans"],
        "rate": hazards.MarketSeries(files["rates"], by="region"),
        "house_prices": hazards.MarketSeries(
            files["house_prices"], by="metro", fallback=files["national_prices"]
        ),
        "variance": (0.005, 0.0018, 0),
        "series": {"unemploy": hazards.MarketSeries(files["unemploy"], by="district", lags=[2])},
        "lattice": hazards.TianLattice(mean=0.10, reversion=0.08, volatility=0.04),
        "groups": {"ltv_group": {"of": "ltv", "breaks": [0.8, 0.9]}},
    }
    return SimpleNamespace(
        frames=frames,
        fits=hazards.open_study(folder / "study.toml").fits,
        report=lambda name: pd.read_csv(folder / "reports" / "study" / f"{name}.csv"),
    )


def project(book, name, /, fit=None, **changes):
    model, arguments = CALLS[name]
    fit = fit or book.fits.get(model, model)
    return hazards.project(fit, **book.frames | SHORT | {"seed": 1} | arguments | changes)


def assert_same(found, written):
    """A CSV file has the other projections' columns too, and cannot tell empty from missing."""
    found = found.mask(found == "").dropna(axis=1, how="all")
    written = written.dropna(axis=1, how="all").reset_index(drop=True)
    pd.testing.assert_frame_equal(found, written, check_like=True, check_dtype=False, rtol=1e-7)


@pytest.mark.parametrize("name", CALLS)
def test_library_and_command_project_alike(book, name):
    untouched = book.frames["loans"].copy()
    result = project(book, name)
    for found, file in (
        (result.cases.assign(model=CALLS[name][0]), "projection"),
        (result.quarters, "projection_quarters"),
        (result.assumptions, "projection_assumptions"),
    ):
        written = book.report(file)
        assert_same(found, written[written.pop("projection") == name])
    ledger = book.report("ledger").set_index("reason")["loans"]
    if name == "book":
        assert result.left_out["lacks fico"] == ledger["projection book: lacks fico"]
    pd.testing.assert_frame_equal(book.frames["loans"], untouched)


def test_library_and_command_backtest_alike_and_plot_their_numbers(book):
    with pytest.warns(DataWarning, match="each lacks fico"):
        result = hazards.backtest(book.fits["m"], start="1987Q1", **book.frames)
    assert_same(result.quarters, book.report("backtest_b"))
    axes = Figure().subplots()
    assert hazards.plot_backtest(result, axes, cause="default") is axes
    predicted = result.quarters["predicted_default_cumulative"]
    np.testing.assert_allclose(axes.lines[1].get_ydata(), 100 * predicted)
    assert f"{predicted.iloc[-1]:.2%}" in result._repr_html_()


def test_a_fit_saved_without_options_is_used_only_if_it_shows_enough(book):
    saved, arguments = replace(book.fits["m"], options={}), book.frames | {"start": "1987Q1"}
    with pytest.raises(hazards.InputError, match="did not keep the column's name"):
        project(book, "book", saved)
    assert_same(
        hazards.backtest(saved, weights="w", **arguments).quarters, book.report("backtest_b")
    )
    with pytest.raises(hazards.InputError, match="Fit the model anew"):
        hazards.backtest(replace(saved, estimator="spe"), weights="w", **arguments)


def test_partitions_change_nothing_and_weights_can_be_set_aside(book, monkeypatch):
    whole = project(book, "stress", weights=False, censor_at="1990Q4")
    monkeypatch.setattr("hazards.projection.book._LOANS_PER_PARTITION", 400)
    pd.testing.assert_frame_equal(
        project(book, "stress", weights=False, censor_at="1990Q4").cases, whole.cases
    )
    loans = book.frames["loans"]
    seen = loans["first_observed"].fillna(loans["origination_date"])
    live = ((seen < "1991") & (loans["end_date"] >= "1991")).sum()
    unseen = whole.left_out["first observed too late for censor_at"]
    assert whole.cases["loans"][0] + sum(whole.left_out.values()) - unseen == live


def test_a_projection_plots_and_shows_its_numbers(book):
    result = project(book, "stress", draws=0, title="<b>", compare=project(book, "new"))
    axes = hazards.plot_projection(result, Figure().subplots(), measure="cpr")
    bust = result.quarters.query("scenario == '$bust$'")
    np.testing.assert_allclose(axes.lines[1].get_ydata(), 100 * bust["cpr"])
    assert axes.get_legend().get_texts()[1].get_text() == "Scenario $bust$"
    shown = result._repr_html_()
    assert f"{result.cases['default_probability'][1]:.2%}" in shown and "<b>" not in shown
    assert list(result.figures()) == ["prepay", "default", "course"]


@pytest.mark.parametrize(
    ("name", "change", "message"),
    [
        ("new", {"severity": 30}, "severity is 30"),
        ("new", {"book": "old"}, 'book is "old"'),
        ("new", {"cases": {"lvt": 0.9}}, "Did you mean ltv"),
        ("new", {"process": {"rate_men": 0.1}}, "Did you mean rate_mean"),
        ("new", {"fit": "m"}, "fit must be"),
        ("book", {"cases": {"ltv": 0.9}}, "active loans keep their own"),
        ("book", {"series": None}, "The loans have no unemploy"),
        ("grid", {"names": {"ltv": "divorce"}}, "two columns one name"),
        ("stress", {"paths": 5}, "remove paths"),
        ("stress", {"scenarios": PATHS[:-1]}, "no quarter 8"),
        ("stress", {"scenarios": PATHS.assign(market_rate=8)}, "row 0: market_rate 8 is not"),
        ("stress", {"scenarios": PATHS.assign(unemploi=8)}, "Did you mean unemploy"),
    ],
)
def test_mistakes_are_named(book, name, change, message):
    with pytest.raises(hazards.InputError, match=message):
        project(book, name, **change)
