"""Studies for the staleness walk that spell out their own edits, which go in any order.

`key = A  # or B` takes the two values in turn, and `# key = A` comes and goes.
"""

import re
from functools import partial
from itertools import product
from warnings import catch_warnings

import numpy as np
import pandas as pd

import hazards
from tests import untidy_book
from tests.late_book import monthly_history

READY_PANEL = """
[panel]
path = "panel.csv"  # or "other_panel.csv"
columns = { age = "quarters" }  # or { age = "seasoning" }
events = { prepaid = ["1"], defaulted = ["2"], censored = ["0", "3"] }  # or EVENTS
types = { band = "number" }  # or { band = "text" }
period = "quarter"  # or "month"
partition_size = 300  # or 200
encoding = "utf-8"  # or "cp1252"
# decimal = "."
# day_first = true
# start = false
# invalid = "drop"

[merge.own]
path = "own.csv"  # or "other_own.csv"
on = "loan_id"  # or "sold_as"
columns = ["score", "grade"]  # or { score = "rescored", grade = "grade" }
types = { grade = "number" }  # or { grade = "text" }
encoding = "utf-8"  # or "cp1252"
# date = "seen"
# decimal = "."
# day_first = true

[variables]
good = "missing(score) + equals(score, 1)"  # or "where(missing(lag(score)), 1, ltv > 0.8)"

[models.m]
estimator = "mle"
prepay = "poption + purpose + good"
default = "pneq + band"
# where = "ltv > 0.55"
# absorb = "region"
# baseline = "log(age)"
# proportional_hazards = true
# half_life = 40

[models.cells]
estimator = "spe"
prepay = "poption"
default = "pneq"
cells = "auto"
bins = 6  # or 8
# cluster = "metro"
# weights = "w"
# where = "ltv > 0.5"
# absorb = "region"
# baseline = "log(age)"
# half_life = 40

[models.cox]
estimator = "cox"
prepay = "poption"
# where = "ltv > 0.6"
# strata = "region"
# absorb = "purpose"
# cluster = "metro"
# weights = "w"
half_life = 40  # or 20
# half_life_for = "prepay"

[models.incidence]
estimator = "fine_gray"
prepay = "ltv"  # or "ltv + purpose"
# default = "ltv"
# label = "Incidence"
# where = "ltv > 0.6"
# holdout = 0.2
# strata = "purpose"
# absorb = "purpose"
# covariance = "clustered"
# cluster = "metro"
# weights = "w"

[tables.main]
models = ["m", "cells", "cox"]
statistic = "ci"  # or "p"
# stars = true
# hazard_ratios = true
# keep = ["poption", "pneq", "purpose"]
# drop = "purpose"
# order = "pneq"
# statistics = ["loans", "estimator"]
# extra_rows = { Controls = [true, false, "Some"] }
# notes = "A note."
# standard_notes = ["stars"]
# diagnostics = true
# labels = { pneq = "Under water" }

[tables.effects]
models = ["m"]
# marginal_effects = true
# effect_plots = "poption"
""".replace("EVENTS", '{ prepaid = ["1", "3"], defaulted = ["2", "4"], censored = ["0"] }')

# For the long walks only, beside READY_PANEL.
DESCRIBING = """
[models.odds]
estimator = "logit"
prepay = "poption"  # or "poption + pneq"
default = "pneq"  # or "pneq + ltv"
# baseline = "log(age)"
# covariance = "clustered"
# cluster = "metro"
# weights = "w"
# half_life = 40
# holdout = 0.2
# where = "ltv > 0.5"
# label = "Logit"

[models.by_option]
estimator = "mle"
prepay = "poption"

[models.by_equity]
estimator = "mle"  # or "logit"
prepay = "pneq"

[models.by_ltv]
estimator = "mle"
prepay = "ltv"

[tests.equal]
model = "by_option"
restrictions = "poption = 4"  # or "poption = 3"

[tests.vuong]
model = "by_option"
against = "by_equity"  # or "by_ltv"

[summaries.fitted]
model = "m"  # or "cox"
columns = ["ltv", "poption"]  # or ["pneq", "ltv", "purpose"]
# at = "last"
# correlations = true

[summaries.book]
columns = ["ltv", "purpose"]
# by = "outcome"
# unit = "rows"
# where = "ltv > 0.6"
# weights = "w"
# statistics = ["mean", "p90"]
# digits = 1
# title = "The book"
# labels = { purpose = "Use" }
# notes = "A note."

[curves.uses]
by = "purpose"  # or "band"
# where = "ltv > 0.6"
# weights = "w"
# title = "By use"
# labels = { purpose = "Use" }
"""

TREES = """
[models.trees]
estimator = "boosted"
prepay = "poption + ltv"  # or "poption + pneq"
default = "pneq"  # or "pneq + ltv"
trees = 3  # or 4
leaves = 4  # or 6
# leaf_rows = 50
# learning_rate = 0.3
# monotone = false
# weights = "w"
# half_life = 20
# holdout = 0.2
# where = "ltv > 0.5"
# label = "Trees"
"""

# For the long walks only, beside READY_PANEL.
STATES = """
[models.states]
estimator = "multistate"
formula = "ltv"  # or "ltv + pneq"
# prepay = "poption"
# default = "pneq"
# moves = { "current to late_30" = "pneq" }
# forbearance = false
# covariance = "clustered"
# cluster = "metro"
# weights = "w"
# half_life = 40
# holdout = 0.2
# where = "ltv > 0.5"
# label = "By states"
"""

LOANS = """
[loans]
path = "loans.csv"
history = "history.csv"

[market.rate]
path = "two_rates.csv"
area = "A"  # or "B"
select = { source = "first" }  # or { source = "second" }

[market.rate.fifteen_year]
path = "two_short_rates.csv"
area = "B"  # or "A"
select = { source = "second" }  # or { source = "first" }

[market.house_prices]
path = "two_prices.csv"
area = "A"  # or "B"
select = { source = "first" }  # or { source = "second" }
variance = { A = 0.005, B = 0.0018, C = 0.0 }

[market.house_prices.fallback]
path = "two_prices.csv"
area = "B"  # or "A"
select = { source = "second" }  # or { source = "first" }

[market.series.unemploy]
path = "two_series.csv"
area = "A"  # or "B"
select = { source = "first" }  # or { source = "second" }

[market.series.treasury]
path = "treasury.csv"

[lattice]
mean = 0.10
reversion = 0.08
volatility = 0.04

[models.m]
estimator = "mle"
prepay = "poption + unemploy"
default = "pneq + ltv"
half_life = 30  # or 20
# half_life_for = "prepay"

[models.forecast]
estimator = "mle"
preset = "forecast"  # or prepay = "poption"

[models.states]
estimator = "multistate"
preset = "forecast"  # or formula = "cltv"

[models.worsening]
estimator = "ordered_logit"
formula = "ltv"
# where = "ltv > 0.4"

[models.moves]
estimator = "multinomial"
formula = "ltv"
# where = "ltv > 0.4"

[models.spread]
estimator = "spread"
treasury = "treasury"
area = "region"
# where = "vintage > 1978"

[projections.book]
model = "m"
loans = "active"
severity = "regression"  # or "calibrated"
discount_rate = 0.05
quarters = 4  # or "lifetime"
paths = 2
draws = 0
# by_loan = true
# by = "purpose"
process.regional.reversion = 0.3  # or 0.6
process.regional.volatility = 0.02  # or 0.04

[projections.states]
model = "states"
loans = "active"
severity = 0.3  # or { column = "ltv" }
discount_rate = 0.05  # or "note_rate"
quarters = 4
paths = 2
draws = 0
# forbearance_quarters = 2

[projections.fed]
model = "m"
loans = "active"
severity.intercept = 0.1  # or 0.2
# severity.cltv = 0.3
# severity.mortgage_insurance = -0.5
# severity.log_amount = 0.01
discount_rate = 0.05
quarters = 8
draws = 0
scenarios.path = "fed.csv"
scenarios.history = "fed_history.csv"  # or "other_fed_history.csv"
# scenarios.unemployment = "unemploy"
# scenarios.reversion.half_life = 2
# scenarios.reversion.market_rate = 0.05
# scenarios.reversion.house_price_growth = 0.01
# scenarios.reversion.unemployment = 9
# scenarios.house_price_scale = 0.5
scenario_weights = { Calm = 0.7, Severe = 0.3 }  # or { Calm = 0.5, Severe = 0.5 }
baseline = "Calm"  # or "Severe"
by_loan = true
previous = "earlier"  # or "other_earlier"
# previous_scenarios = { Severe = "Calm" }

[projections.own]
model = "m"
loans = "active"
severity = 0.3
discount_rate = 0.05
quarters = 4
draws = 0
scenarios.path = "forecast.csv"
# scenarios.reversion.quarters = 2
# schedules = []
# scenarios.reversion.series = { unemploy = 9 }

[backtests.b]
model = "m"  # or ["m", "challenger"]
start = "1989Q1"  # or ["1988Q1", "1989Q1"]
quarters = 4

[backtests.states]
model = "states"
start = "1989Q1"  # or ["1988Q1", "1989Q1"]
quarters = 4
"""

TAPE = """
[loans]
path = "loans.csv"
as_of = "1992-03"  # or "1991Q4"

[market.rate]
path = "rates.csv"
by = "region"

[market.house_prices]
path = "national_prices.csv"
variance = { A = 0.005, B = 0.0018, C = 0.0 }

[projections.book]
model = "approved.json"  # or "challenger.json"
loans = "active"
severity = 0.3
discount_rate = 0.05
quarters = 20
draws = 0
scenarios.path = "fed.csv"
scenarios.history = "fed_history.csv"
"""

PRESET_TREES = """
[models.challenger]
estimator = "boosted"
trees = 3
# preset = "forecast"
"""


def edits_of(text):
    """Each edit that a study's text spells out, named by its section and its line."""
    edits, section = {}, ""
    for number, line in enumerate(text.split("\n")):
        if line.startswith("["):
            section = line
        elif "# " in line:
            edits[f"{section} {line}"] = partial(_edit_line, number, line)
    return edits


def _edit_line(number, first, study):
    setting, _, other = first.partition("  # or ")
    if not other:
        second = first.removeprefix("# ")
    else:
        second = other if re.match(r"\w+ = ", other) else f"{setting.split(' = ')[0]} = {other}"
    lines = study.file.read_text().split("\n")
    lines[number] = second if lines[number] == first else first
    study.file.write_text("\n".join(lines))


def write_panels(folder):
    """Two simulated panels, with two measures of age and an event code that may be either kind."""
    panel, rng = hazards.simulate(900, seed=3).panel(), np.random.default_rng(3)
    loan = pd.factorize(panel["loan_id"])[0]
    rows = panel[["loan_id", "quarter", "poption", "pneq", "ltv", "metro", "region"]].assign(
        quarters=panel["age"],
        seasoning=panel["age"] + 1,
        event=panel["event"].mask((panel["event"] == 1) & (loan % 5 == 0), 3),
        purpose=rng.choice(["buy", "r\u00e9fi"], 900)[loan],
        band=rng.integers(1, 4, 900)[loan],
        w=rng.integers(1, 3, 900)[loan],
    )
    draws = np.random.default_rng(4).random(len(rows))
    rows["payment_state"] = np.where(draws < 0.1, "late_30", "current")
    rows["forbearance"] = (draws < 0.03).astype(int)
    rows.round(4).to_csv(folder / "panel.csv", index=False)
    rows[loan % 9 > 0].round(4).to_csv(folder / "other_panel.csv", index=False)
    first = panel.drop_duplicates("loan_id")
    own = pd.DataFrame(rng.integers(0, 2, (len(first), 3)), columns=["score", "rescored", "grade"])
    ids = first["loan_id"].to_numpy()
    own = own.assign(loan_id=ids, sold_as=np.roll(ids, 1), seen=first["quarter"].to_numpy())
    own.to_csv(folder / "own.csv", index=False)
    own[20:].to_csv(folder / "other_own.csv", index=False)


def _write_earlier_runs(folder, loans, rate, prices):
    market = {"rate": rate, "house_prices": prices, "variance": (0.005, 0.0018, 0)}
    panel = hazards.simulate(900, seed=3).panel()
    fit = hazards.fit_mle(panel, prepay="poption", default="pneq")
    paths = pd.DataFrame(product(["Calm", "Severe"], range(1, 9)), columns=["scenario", "quarter"])
    options = {"book": "active", "by_loan": True, "quarters": 8, "draws": 0, "discount_rate": 0.05}
    options["scenarios"] = paths.assign(market_rate=0.08, house_price_growth=0.01)
    options["censor_at"] = str(untidy_book.LAST_QUARTER - 1)
    for name, severity in {"earlier": 0.3, "other_earlier": 0.4}.items():
        with catch_warnings(action="ignore"):
            hazards.project(fit, loans, **market, **options, severity=severity).save(folder / name)


def write_market(folder):
    """Beside the untidy book: series with two areas from two sources, and made-up scenarios."""

    def national(name):
        return pd.read_csv(folder / f"{name}.csv").groupby("date", as_index=False)["value"].mean()

    for name, source in {
        "rates": "rates",
        "prices": "national_prices",
        "series": "unemploy",
    }.items():
        series = national(source)
        trend = np.linspace(0, 0.02, len(series))
        versions = [("A", "first"), ("A", "second"), ("B", "first"), ("B", "second")]
        pd.concat(
            series.assign(area=area, source=source, value=series["value"] * (1 + k * trend))
            for k, (area, source) in enumerate(versions)
        ).to_csv(folder / f"two_{name}.csv", index=False)
    short = pd.read_csv(folder / "two_rates.csv").eval("value = value - 0.005")
    short.to_csv(folder / "two_short_rates.csv", index=False)
    national("rates").eval("value = value - 0.02").to_csv(folder / "treasury.csv", index=False)

    loans = pd.read_csv(folder / "loans.csv")
    loans["mortgage_insurance"] = np.where(loans["ltv"] > 0.8, 0.25, 0)
    loans.loc[::5, "term_months"] = 180
    loans.to_csv(folder / "loans.csv", index=False)
    monthly_history(loans).to_csv(folder / "history.csv", index=False)

    def scenario(name, first, jobless, prices):
        dates = pd.period_range(first, periods=len(prices), freq="Q").strftime("%Y Q%q")
        values = {"Unemployment rate": jobless, "House Price Index (Level)": prices}
        return pd.DataFrame({"Scenario Name": name, "Date": dates, "Mortgage rate": 8.5, **values})

    last = untidy_book.LAST_QUARTER
    calm, severe = ("Calm", last + 1, 6, [102, 103]), ("Severe", last + 1, 10, [95, 85])
    pd.concat([scenario(*calm), scenario(*severe)]).to_csv(folder / "fed.csv", index=False)
    own = {"market_rate": 0.08, "house_price_growth": -0.05, "unemploy": 8}
    pd.DataFrame({"date": [str(last + 1)], **own}).to_csv(folder / "forecast.csv", index=False)
    for name, prices in {"fed": [100, 101, 102], "other_fed": [96, 98, 100]}.items():
        past = scenario("Actual", last - 2, 6, prices)
        past.to_csv(folder / f"{name}_history.csv", index=False)
    _write_earlier_runs(folder, loans, national("rates"), national("national_prices"))
