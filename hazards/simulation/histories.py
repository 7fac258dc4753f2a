"""Simulated monthly payment histories and note rates, with known coefficients.

Each month a loan moves one state up or down, or stays, by an ordered logit. A current loan that
draws an improvement stays current, and a loan in foreclosure that draws worse stays there. So the
ordered logit holds exactly for late and serious loans, and a binary logit with the same slopes
holds for current loans that do not prepay.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from hazards.compute.arrays import FloatArray
from hazards.status.states import STATES

SLOPES = {"ltv": 2.0, "fico": -0.006, "no_doc": 0.4, "price_change": -3.0}
"""Positive is worse. `price_change` is the twelve-month log change of the area's house prices."""
PREVIOUS = dict(zip(STATES, (0.0, 2.2, 2.6, 3.0), strict=True))
THRESHOLDS = (-1.2, 1.4)
LTV_BREAKS = (0.65, 0.70, 0.75, 0.80, 0.85, 0.90, 0.95)
LTV_SPREADS = (0.0150, 0.0152, 0.0156, 0.0162, 0.0175, 0.0192, 0.0215, 0.0245)
"""The note rate less the previous month's yield, by LTV bucket, at a FICO score of 700."""
SPREAD_CONTROLS = {"fico": -0.00002, "no_doc": 0.003}

_MONTHS = np.arange("2002-01", "2010-01", dtype="datetime64[M]")
_ORIGINATIONS = (24, 72)  # 2004 to 2007, as positions in _MONTHS
_AREAS = np.array(["Coast", "Desert", "Lakes", "Mountains", "Plains", "River"])
_PREPAYMENT, _LIQUIDATION = 0.012, 0.15  # a month, of current loans and of those in foreclosure


@dataclass(frozen=True)
class SimulatedHistories:
    """Tables as a study reads them. The Treasury yield is in percent."""

    loans: pd.DataFrame
    history: pd.DataFrame
    house_prices: pd.DataFrame
    treasury: pd.DataFrame
    coefficients: pd.DataFrame


def simulate_histories(size: int, seed: int = 1) -> SimulatedHistories:
    """Loans made in 2004 to 2007, and followed to the end of 2009."""
    market, random = np.random.default_rng(seed).spawn(2)
    prices, yields = _market(market)
    made, area = random.integers(*_ORIGINATIONS, size), random.integers(len(_AREAS), size=size)
    loans = pd.DataFrame(
        {
            "loan_id": [f"S{number:07d}" for number in range(size)],
            "origination_date": _MONTHS[made],
            "term_months": 360,
            "amount": random.lognormal(12.1, 0.4, size).round(-2),
            "ltv": (random.integers(600, 1000, size) + 0.5) / 1000,  # never on a bucket's edge
            "fico": random.normal(700, 55, size).clip(500, 850).round(),
            "no_doc": (random.random(size) < 0.25).astype(int),
            "msa": _AREAS[area],
        }
    )
    spread = np.array(LTV_SPREADS)[np.searchsorted(LTV_BREAKS, loans["ltv"])]
    spread += SPREAD_CONTROLS["fico"] * (loans["fico"] - 700) + random.normal(0, 0.002, size)
    spread += SPREAD_CONTROLS["no_doc"] * loans["no_doc"]
    loans["note_rate"] = (yields[made - 1] / 100 + spread).round(6)

    own = sum(SLOPES[name] * loans[name].to_numpy() for name in ("ltv", "fico", "no_doc"))
    effects = np.array(list(PREVIOUS.values()))
    state, end = np.zeros(size, dtype=int), np.full(size, len(_MONTHS) - 1)
    status = np.full(size, "censored", dtype=object)
    records = []
    for month in range(_ORIGINATIONS[0], len(_MONTHS)):
        luck, before = random.random(size), state.copy()
        moving = (made < month) & (status == "censored")
        for name, source, chance in (("prepaid", 0, _PREPAYMENT), ("defaulted", 3, _LIQUIDATION)):
            leaves = moving & (state == source) & (luck < chance)
            status[leaves], end[leaves] = name, month - (name == "defaulted")
            moving &= ~leaves
        change = np.log(prices[:, month] / prices[:, month - 12])[area]
        latent = own + SLOPES["price_change"] * change + effects[state] + random.logistic(size=size)
        state = np.where(
            moving, (state + np.searchsorted(THRESHOLDS, latent) - 1).clip(0, 3), state
        )
        seen = np.flatnonzero(moving | (made == month))
        text = np.array(["0", "1", "3", "foreclosure"], dtype=object)[state]
        text[(state == 1) & (before > 0)] = "2"
        growth = 1 + loans["note_rate"].to_numpy()[seen] / 12
        owed = (growth**360 - growth ** (month - made[seen])) / (growth**360 - 1)
        columns = {
            "loan_id": loans["loan_id"].to_numpy()[seen],
            "month": np.full(len(seen), _MONTHS[month]),
            "delinquency": text[seen],
            "balance": (owed * loans["amount"].to_numpy()[seen]).round(2),
        }
        records.append(pd.DataFrame(columns))
    dates = {"msa": _AREAS.repeat(len(_MONTHS)), "date": np.tile(_MONTHS, len(_AREAS))}
    return SimulatedHistories(
        loans.assign(end_date=_MONTHS[end], status=status),
        pd.concat(records, ignore_index=True),
        pd.DataFrame(dates | {"value": prices.ravel()}),
        pd.DataFrame({"date": _MONTHS, "value": yields}),
        _coefficients(),
    )


def _market(random: np.random.Generator) -> tuple[FloatArray, FloatArray]:
    """House prices that boom until mid-2006 and then fall, each area by its own amount."""
    cycle = np.where(np.datetime64("2006-07") > _MONTHS, 0.007, -0.007)
    growth = np.linspace(0.2, 1.8, len(_AREAS))[:, None] * cycle
    prices = 100 * np.exp(np.cumsum(growth + random.normal(0, 0.004, growth.shape), axis=1))
    yields = 4.4 * np.exp(np.cumsum(random.normal(0, 0.02, len(_MONTHS))))
    return prices.round(3), yields.round(2)


def _coefficients() -> pd.DataFrame:
    status = SLOPES | {f"previous[{name}]": effect for name, effect in PREVIOUS.items()}
    status |= dict(zip(("improved|unchanged", "unchanged|worse"), THRESHOLDS, strict=True))
    buckets = [f"ltv up to {edge:.2f}" for edge in (*LTV_BREAKS, 1.0)]
    spread = dict(zip(buckets, LTV_SPREADS, strict=True)) | SPREAD_CONTROLS
    rows = [("status", *pair) for pair in status.items()]
    rows += [("spread", *pair) for pair in spread.items()]
    return pd.DataFrame(rows, columns=["model", "term", "value"])
