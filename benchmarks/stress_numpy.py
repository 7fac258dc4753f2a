"""The peer of stress.py: each loan's results under the forecast preset, in vectorised NumPy.

Arrays are by loan and quarter. Loans of like lives go a few hundred at a time, which is faster than
more or fewer, and whatever no scenario moves is worked out once. All loans share one market rate.
"""

import re
from collections import defaultdict

import numpy as np
import pandas as pd
from projection import annuity

from hazards.covariates.history import PAST_COLUMNS, SUM_COLUMNS
from hazards.projection.engine.opening import OPENING
from hazards.projection.results.breakdowns import REPORTED

CHUNK = 300
MOVED = re.compile(r"\b(incentive|incentive_burnout|new_low|cltv|price_growth|unemploy)\b")


class Spline:
    def __init__(self, x, knots):
        self.x, self.knots = x, knots

    def __getitem__(self, k):
        return np.clip(self.x, self.knots[k - 1], self.knots[k]) - self.knots[k - 1]


FUNCTIONS = {"ls": Spline, "log": np.log, "clip": np.clip, "maximum": np.maximum}
FUNCTIONS |= {"I": lambda x: x, "fill": lambda x: x, "missing": np.isnan, "equals": np.equal}


def equation(fit, cause):
    """The baseline by age and, by their moved factors, the terms: a coefficient and the rest."""
    baseline = fit.baselines.query("equation == @cause").set_index("age")["log_hazard"]
    terms = defaultdict(list)
    for term in fit.designs[cause].terms:
        moved = tuple(code(factor) for factor in term.split(":") if MOVED.search(factor))
        others = [code(factor) for factor in term.split(":") if not MOVED.search(factor)]
        terms[moved].append((fit.params[cause, term], others))
    return baseline.reindex(range(300)).bfill().ffill().to_numpy(), terms


def code(factor):
    return compile(factor, factor, "eval")


def multipliers(terms, x):
    """What multiplies each product of moved factors. Small arrays are added up first."""
    found = {}
    for moved, own in terms.items():
        parts = [np.asarray(product(value, others, x, {})) for value, others in own]
        found[moved] = sum(sorted(parts, key=np.size))
    return found


def product(value, factors, x, known):
    for factor in factors:
        if factor not in known:
            known[factor] = eval(factor, FUNCTIONS, x)
        value = value * known[factor]
    return value


def market(rows, paths):
    """The locked rate, its new lows, the log index's rise, that over a year, and unemployment's."""
    now = rows["market_rate"].iloc[0]
    rates = np.append(now, paths.series["market_rate"] - paths.start["market_rate"] + now)
    locked = np.append(rows[PAST_COLUMNS["locked_rate"]].iloc[0], (rates[1:] + rates[:-1]) / 2)
    least = np.array([locked[q : q + 12].min() for q in range(len(rates) - 1)])
    grown = paths.growth.cumsum()
    yearly = grown - np.append(np.zeros(4), grown[:-4])
    jobless = paths.series["unemploy"][:, 0] - paths.start["unemploy"]
    return locked[12:], np.maximum(least - locked[12:], 0), grown, yearly, jobless


def numpy_results(fit, rows, end, scenarios, severity, discount_rate):
    rows = rows.sort_values("age")
    equations = [equation(fit, cause) for cause in ("prepay", "default")]
    markets = [market(rows, paths) for paths in scenarios.values()]
    names = [*{*fit.designs["prepay"].columns, *fit.designs["default"].columns, "note_rate", "age"}]
    columns = {name: rows[name].to_numpy()[:, None] for name in [*names, SUM_COLUMNS[1], OPENING]}
    past_prices = rows[PAST_COLUMNS["log_index"]].to_numpy()
    results = np.empty((len(markets), len(REPORTED), len(rows)))
    for start in range(0, len(rows), CHUNK):
        some = slice(start, start + CHUNK)
        loan = {name: values[some] for name, values in columns.items()}
        ahead = np.arange(1, 120 - loan["age"].min())
        x = loan | {"age": loan["age"] + ahead}
        x["season"] = np.array(["Q1", "Q2", "Q3", "Q4"])[(end + ahead) % 4]
        at_risk, left = x["age"] < 120, np.maximum(120 - x["age"], 1)
        values = annuity(x["note_rate"], np.hstack([120 - loan["age"], left]))
        owed, share = values[:, 1:], values / values[:, :1]
        at_stake = x[OPENING] * severity * share[:, :-1] * (1 + discount_rate / 4) ** -ahead
        shared = [(baseline[x["age"]], multipliers(terms, x)) for baseline, terms in equations]
        for k, path in enumerate(markets):
            locked, x["new_low"], grown, yearly, jobless = (one[: len(ahead)] for one in path)
            x["incentive"] = 1 - owed / annuity(locked, left)
            positive = np.maximum(x["incentive"], 0)
            x["incentive_burnout"] = np.log1p(
                x[SUM_COLUMNS[1]] + positive.cumsum(axis=1) - positive
            )
            x["cltv"] = loan["cltv"] * share[:, 1:] * np.exp(-grown)
            x["price_growth"] = np.tile(yearly, (len(owed), 1))
            x["price_growth"][:, :4] -= past_prices[some]
            x["unemploy"] = loan["unemploy"] + jobless
            known = {}
            a, b = (
                np.exp(sum((product(by, moved, x, known) for moved, by in own.items()), baseline))
                for baseline, own in shared
            )
            total = a + b
            stays = np.exp(-total)
            alive = np.cumprod(stays, axis=1) * at_risk
            exits = alive / stays * (1 - stays) / total
            defaulted = exits * b
            lost = defaulted * at_stake
            sums = (defaulted, defaulted[:, :4], exits * a, lost, lost[:, :4], alive)
            results[k, :, some] = [one.sum(axis=1) for one in sums]
    results[:, -1] = (1 + results[:, -1]) / 4
    fixed = {"loan_id": rows["loan_id"].to_numpy(dtype=object), "balance": rows[OPENING].to_numpy()}
    return pd.concat(
        pd.DataFrame({**fixed, "scenario": name, **dict(zip(REPORTED, own, strict=True))})
        for name, own in zip(scenarios, results, strict=True)
    )
