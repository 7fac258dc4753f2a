"""Every kind of frame gives what the same numbers give in plain pandas, and spells are noticed."""

import inspect
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from matplotlib.figure import Figure

import hazards
from hazards.data.arguments import check_frame, checked_panel
from tests.conftest import needs_lightgbm

pytestmark = pytest.mark.filterwarnings("ignore::hazards.errors.DataWarning")

FORMULAS = {"prepay": "poption + region", "default": "pneq"}


def boxed(frame):
    floats = frame.select_dtypes("float64").items()
    return frame.assign(**{name: own.map(lambda x: Decimal(repr(x))) for name, own in floats})


KINDS = {
    "polars": pl.from_pandas,
    "arrow": lambda frame: pa.Table.from_pandas(frame, preserve_index=False),
    "decimal": boxed,
}


class Calls:
    """A call of each public name that takes a frame, with every frame passed through `kind`."""

    def __init__(self):
        self.book = book = hazards.simulate(700, seed=4, late_entry=0.2)
        self.panel = book.panel()
        self.fit = hazards.fit_mle(self.panel, **FORMULAS)
        self.rates = book.rates.rename(columns={"area": "region"})
        self.prices = book.house_prices.rename(columns={"area": "metro"})
        live = book.loans.query("status == 'censored'")
        months = pd.DataFrame(
            {"month": pd.period_range("1989-01", "1989-12", freq="M").astype(str)}
        )
        self.history = live[["loan_id"]].merge(months, how="cross")
        self.history["delinquency"] = np.random.default_rng(0).integers(0, 2, len(self.history))
        self.moves = hazards.build_transitions(book.loans, self.history)

    def market(self, kind):
        prices = hazards.MarketSeries(kind(self.prices), fallback=kind(self.national(self.prices)))
        series = {"other": kind(self.rates)}
        return {
            "rate": kind(self.rates),
            "house_prices": prices,
            "variance": (0, 2e-3, 0),
            "series": series,
        }

    @staticmethod
    def national(series):
        return series.groupby("date", as_index=False)["value"].mean()

    def projected(self, kind, scenarios):
        keys = {"book": "active", "severity": 0.3, "discount_rate": 0.05, "quarters": 2, "draws": 0}
        loans, market = kind(self.book.loans), self.market(kind)
        return hazards.project(self.fit, loans, **market, **keys, scenarios=scenarios).quarters

    def fed(self, kind):
        end = self.book.loans["end_date"].max().to_period("Q")
        dates = pd.period_range(end - 1, periods=4).strftime("%Y Q%q")
        rates = {"Unemployment rate": 6.5, "Mortgage rate": 8.5}
        prices = {"House Price Index (Level)": [100.5, 101, 95, 90]}
        rows = pd.DataFrame({"Scenario Name": "Fall", "Date": dates, **rates, **prices})
        return hazards.FedScenarios(kind(rows[2:]), history=kind(rows[:2]))

    def by_name(self, kind):
        h, fit, book = hazards, self.fit, self.book
        panel, loans, moves = kind(self.panel), kind(book.loans), kind(self.moves)
        earlier = kind(book.panel(before_entry=True))
        truth = kind(pd.DataFrame({"equation": ["prepay"], "term": "poption", "value": 4.5}))
        paths = pd.DataFrame({"quarter": [1, 2], "market_rate": 0.09, "house_price_growth": -0.05})
        end = book.loans["end_date"].max().to_period("Q")
        dated = paths.drop(columns="quarter").assign(date=[str(end + 1), str(end + 2)])
        treasury = self.national(self.rates).eval("value = value - 0.02")

        def drawn(plot, *arguments, **options):
            axes = plot(*arguments, **options, ax=Figure().subplots())
            lines = [line.get_xydata() for line in axes.lines]
            bars = [path.vertices for group in axes.collections for path in group.get_paths()]
            return pd.DataFrame(np.vstack([*lines, *bars]))

        return {
            "add_structural_covariates": lambda: h.add_structural_covariates(
                panel, "distance_to_default"
            )["distance_to_default"],
            "add_variables": lambda: h.add_variables(panel, {"x": "lag(pneq) / ltv"})["x"],
            "backtest": lambda: (
                h.backtest(fit, loans, **self.market(kind), start="1989Q1", quarters=2).quarters
            ),
            "build_panel": lambda: h.build_panel(loans, **self.market(kind)).select_dtypes(
                "number"
            ),
            "build_transitions": lambda: h.build_transitions(
                loans, kind(self.history), rate=kind(self.rates)
            )[["ltv", "market_rate"]],
            "cell_hazards": lambda: h.cell_hazards(panel, by="ltv").drop(columns="ltv"),
            "correlations": lambda: h.correlations(panel, ["ltv", "pneq"]).to_text(),
            "describe": lambda: h.describe(panel, ["ltv", "pneq"], by="outcome").to_text(),
            "FedScenarios": lambda: self.projected(kind, self.fed(kind)),
            "Fit": lambda: fit.predict(panel, earlier),
            "fit_boosted": lambda: h.fit_boosted(panel, **FORMULAS, trees=2).predict(panel),
            "fit_cox": lambda: h.fit_cox(panel, **FORMULAS, where="ltv > 0.6").tidy(),
            "fit_fine_gray": lambda: h.fit_fine_gray(panel, prepay="ltv").predict_incidence(panel),
            "fit_logit": lambda: h.fit_logit(panel, **FORMULAS).tidy(),
            "fit_mle": lambda: h.fit_mle(panel, **FORMULAS, before_entry=earlier).tidy(),
            "fit_multinomial": lambda: h.fit_multinomial(moves, formula="ltv").tidy(),
            "fit_multistate": lambda: h.fit_multistate(
                kind(self.panel.assign(payment_state="current")), formula="ltv"
            ).tidy(),
            "fit_ordered_logit": lambda: h.fit_ordered_logit(moves, formula="ltv").tidy(),
            "fit_spe": lambda: h.fit_spe(panel, **FORMULAS, cells=["region"]).tidy(),
            "fit_spread": lambda: h.fit_spread(
                loans, treasury=kind(treasury), area="region"
            ).tidy(),
            "Forecast": lambda: self.projected(kind, h.Forecast(kind(dated))),
            "forecast_preset": lambda: repr(h.forecast_preset(panel)),
            "gray_test": lambda: [h.gray_test(panel, "region", "prepay").statistic],
            "incidence": lambda: h.incidence(panel),
            "logrank_test": lambda: [h.logrank_test(panel, "region").statistic],
            "marginal_effects": lambda: h.marginal_effects(fit, panel),
            "MarketSeries": lambda: h.build_panel(book.loans, **self.market(kind))["cltv"],
            "merge_file": lambda: h.merge_file(loans, self.scores)["score"],
            "plot_calibration": lambda: drawn(
                h.plot_calibration,
                kind(h.validate(fit, self.panel).calibration.astype({"group": str})),
            ),
            "plot_coefficients": lambda: drawn(h.plot_coefficients, fit, truth=truth),
            "plot_effect": lambda: drawn(h.plot_effect, fit, panel, "poption"),
            "plot_hazards": lambda: drawn(h.plot_hazards, kind(h.cell_hazards(self.panel))),
            "plot_incidence": lambda: drawn(h.plot_incidence, kind(h.incidence(self.panel))),
            "plot_survival": lambda: drawn(h.plot_survival, kind(h.survival(self.panel))),
            "project": lambda: self.projected(kind, kind(paths)),
            "repeat_sales_index": lambda: h.repeat_sales_index(kind(book.sales[:20_000])).index,
            "roll_rates": lambda: h.roll_rates(moves),
            "survival": lambda: h.survival(panel, weights="ltv"),
            "table": lambda: h.table(fit, truth=truth).to_text(),
            "validate": lambda: h.validate(fit, panel, weights="ltv", before_entry=earlier).scores,
            "vuong_test": lambda: [
                h.vuong_test(
                    fit, h.fit_mle(self.panel, prepay="ltv", default="ltv"), panel
                ).statistic
            ],
        }


@pytest.fixture(scope="module")
def calls(tmp_path_factory):
    made = Calls()
    made.scores = tmp_path_factory.mktemp("merged") / "scores.csv"
    made.book.loans[["loan_id"]].assign(score=made.book.loans["ltv"]).to_csv(
        made.scores, index=False
    )
    return {name: made.by_name(kind) for name, kind in {"pandas": lambda x: x, **KINDS}.items()}


def takes_a_frame(name):
    public = getattr(hazards, name)
    if name == "InputError":
        return False
    return any("DataFrame" in str(one) for one in inspect.signature(public).parameters.values())


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(name, marks=[needs_lightgbm] * (name == "fit_boosted"))
        for name in filter(takes_a_frame, hazards.__all__)
    ],
)
def test_every_public_name_takes_every_kind_of_frame(calls, name):
    expected = calls["pandas"][name]()
    for kind in KINDS:
        found = calls[kind][name]()
        if isinstance(expected, str):
            assert found == expected, kind
        else:
            frames = pd.DataFrame(found), pd.DataFrame(expected)
            pd.testing.assert_frame_equal(*frames, check_dtype=False, rtol=1e-5, obj=kind)


def test_numbers_are_unboxed_and_nothing_else_changes():
    ids = [2**60 + 1, 2**60 + 2]
    columns = {"ltv": [None, Decimal("0.85")], "msa": [Decimal(10180), 10420], "id": ids}
    frame = pd.DataFrame({**columns, "flag": [True, None], "zip": ["01", "02"]}, dtype=object)
    read = check_frame("loans", frame)
    assert read.dtypes.astype(str).tolist() == ["float64", "int64", "object", "object", "object"]
    assert (read["ltv"][1], read["msa"].tolist(), read["id"].tolist()) == (
        0.85,
        [10180, 10420],
        ids,
    )
    assert frame["ltv"].tolist() == columns["ltv"]

    decimals = pa.table({"ltv": columns["ltv"]})
    in_pandas = decimals.to_pandas(types_mapper=pd.ArrowDtype)
    for given in (decimals, decimals.to_batches()[0], pl.from_arrow(decimals), in_pandas):
        np.testing.assert_array_equal(check_frame("loans", given)["ltv"], [np.nan, 0.85])


def test_a_lazy_frame_is_refused():
    with pytest.raises(hazards.InputError, match=r"panel is a Polars LazyFrame.*collect\(\)"):
        hazards.fit_mle(pl.LazyFrame({"age": [1]}), prepay="age")


@pytest.fixture(scope="module")
def spells(panel):
    """About three periods in ten share the next period's row."""
    is_last = panel["loan_id"] != panel["loan_id"].shift(-1)
    rows = panel[is_last | (np.random.default_rng(0).random(len(panel)) > 0.3)]
    start = rows.groupby("loan_id", observed=True)["age"].shift(fill_value=0)
    return rows[["loan_id", "age", "event", "ltv"]].assign(start=start)


@pytest.mark.parametrize(
    "change",
    ["other = start", "other = start + 1", "other = age - start", "other = age\nage = start + 1"],
)
def test_spells_are_refused_by_the_column_that_shows_them(spells, change):
    with pytest.raises(hazards.InputError, match="column other shows that they are start-stop"):
        checked_panel(spells.eval(change).drop(columns="start"))


def test_many_gaps_warn_and_a_few_do_not(spells, panel):
    (warning,) = checked_panel(spells.drop(columns="start"))[1]
    spans = spells.groupby("loan_id", observed=True)["age"].agg(np.ptp) + 1
    assert f"so {1 - len(spells) / spans.sum():.0%} of the periods" in warning
    thinned = panel.assign(start=panel["age"] - 1, one=1).sample(frac=0.95, random_state=0)
    assert checked_panel(thinned)[1] == []
