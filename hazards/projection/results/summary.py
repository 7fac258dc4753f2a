"""Flows as the rates, shares and losses that people read."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from hazards.compute.arrays import FloatArray
from hazards.covariates.registry import RATE
from hazards.projection.engine.flows import (
    ACTIVE,
    BALANCE,
    DEFAULTED,
    DEFAULTED_BALANCE,
    LOSS,
    MATURED,
    PREPAID,
    PREPAID_BALANCE,
    Flows,
)
from hazards.scenarios.paths import Paths

MILLION = 1e6
HEADLINES = ("prepay_probability", "default_probability", "loss_per_million")

Case = dict[str, Any]
"""A scenario's name, and the values that one of a projection's cases states."""

PERCENTILES = (5, 25, 50, 75, 95)
FANNED = (RATE, "house_prices", "cumulative_default", "cumulative_loss_per_million")
_MOST_FANS = 4


class Summary(NamedTuple):
    """A case's totals, its rows by quarter, and a `fan` by `FANNED`, percentile and quarter."""

    row: dict[str, Any]
    quarters: pd.DataFrame
    fan: FloatArray | None


def summarise(
    case: Case,
    paths: Paths,
    flows: Flows,
    drawn: FloatArray | None,
    cases: int,
    states: Sequence[str] = (),
) -> Summary:
    """Only one of a few `cases`, with several paths, gets a fan. Payment `states` get shares."""
    width = flows.by_path.shape[1]
    size = {"loans": flows.loans, "balance": flows.balance, "paths": width}
    fan = _fan(paths, flows) if width > 1 and cases <= _MOST_FANS else None
    shares = {f"share_{state}": flows.by_state[k] / flows.loans for k, state in enumerate(states)}
    quarters = by_quarter(flows).assign(**shares)
    return Summary({**case, **headlines(flows, drawn), **size}, quarters, fan)


def _fan(paths: Paths, flows: Flows) -> FloatArray:
    _, defaulted, lost = flows.by_path.cumsum(axis=2)
    market = paths.series[RATE].T, np.exp(paths.growth.cumsum(axis=0)).T
    fanned = (*market, defaulted / flows.loans, lost * MILLION / flows.balance)
    return np.array([np.percentile(values, PERCENTILES, axis=0) for values in fanned])


def percentile_rows(summaries: list[Summary]) -> pd.DataFrame:
    """A row for each case with a fan, each of `FANNED`, and each quarter."""
    frames = [
        pd.DataFrame(
            {"case": case, "measure": measure, "quarter": summary.quarters["quarter"]}
            | {f"p{percent:02}": row for percent, row in zip(PERCENTILES, values, strict=True)}
        )
        for case, summary in enumerate(summaries)
        if summary.fan is not None
        for measure, values in zip(FANNED, summary.fan, strict=True)
    ]
    return pd.concat(frames, ignore_index=True) if frames else pd.DataFrame()


def headlines(flows: Flows, drawn: FloatArray | None = None) -> dict[str, float]:
    """Each total's mean over paths, with its Monte Carlo error and percentiles over paths.

    `drawn` holds `Flows.totals` under draws of the parameters, and gives the 95% intervals.
    """
    units = np.array([1 / flows.loans, 1 / flows.loans, MILLION / flows.balance])
    by_path = flows.by_path.sum(axis=2) * units[:, None]
    paths, means = by_path.shape[1], flows.means
    row = dict(zip(HEADLINES, by_path.mean(axis=1), strict=True))
    surviving = means[ACTIVE, -1] + means[MATURED].sum()
    row["survival_probability"] = surviving / flows.loans
    for k, (name, values) in enumerate(zip(HEADLINES, by_path, strict=True)):
        row[f"{name}_mc_error"] = values.std(ddof=1) / np.sqrt(paths) if paths > 1 else np.nan
        for percent in (5, 50, 95):
            row[f"{name}_p{percent:02}"] = np.percentile(values, percent) if paths > 1 else np.nan
        for end, tail in (("lower", 2.5), ("upper", 97.5)):
            bound = np.nan if drawn is None else np.percentile(drawn[:, k], tail)
            row[f"{name}_{end}"] = bound * units[k]
    return row


def by_quarter(flows: Flows) -> pd.DataFrame:
    """Hazards and shares count loans. CPR, CDR, `balance` and losses weigh them by balance.

    A rate is the mean flow over the mean exposure, and is NaN once nothing is at risk.
    """
    means = flows.means
    prepaid, defaulted, active = means[[PREPAID, DEFAULTED, ACTIVE]]
    opening = np.append(flows.balance, means[BALANCE, :-1])
    with np.errstate(invalid="ignore", divide="ignore"):
        hazards = np.array([prepaid, defaulted]) / (prepaid + defaulted + active)
        quarterly = means[[PREPAID_BALANCE, DEFAULTED_BALANCE]] / opening
    columns = {
        "quarter": np.arange(1, len(active) + 1),
        "prepay_hazard": hazards[0],
        "default_hazard": hazards[1],
        "cpr": 1 - (1 - quarterly[0]) ** 4,
        "cdr": 1 - (1 - quarterly[1]) ** 4,
        "surviving": (active + means[MATURED].cumsum()) / flows.loans,
        "balance": means[BALANCE] / flows.balance,
        "loss_per_million": means[LOSS] * MILLION / flows.balance,
    }
    for name, measure, unit in (
        ("cumulative_prepay", PREPAID, 1 / flows.loans),
        ("cumulative_default", DEFAULTED, 1 / flows.loans),
        ("cumulative_loss_per_million", LOSS, MILLION / flows.balance),
    ):
        running = flows.by_path[measure].T.cumsum(axis=0) * unit
        columns[name] = running.mean(axis=1)
        band = np.percentile(running, [5, 95], axis=1) * (1 if running.shape[1] > 1 else np.nan)
        columns[f"{name}_p05"], columns[f"{name}_p95"] = band
    return pd.DataFrame(columns)
