"""Projecting the loans that are still active, one partition at a time."""

from collections import Counter
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

from hazards.compute.arrays import FloatArray
from hazards.errors import InputError, listing
from hazards.fitting.prediction import has_types
from hazards.market.series import QuarterlySeries
from hazards.market.whole import Market
from hazards.projection.active import ENDED_EARLIER, History, book_sums, live_loans, usable_loans
from hazards.projection.covariates import SEVERITY
from hazards.projection.flows import Flows, Projector
from hazards.projection.paths import RATE
from hazards.projection.severity import Severity
from hazards.quarters import quarter_label
from pipelines.running.inputs import Inputs
from pipelines.running.listing import StoredFile
from pipelines.stored.loans import LINE, loan_files
from pipelines.stored.parquet import read_parquet

INTERVAL_LOANS = 200
_LOANS_PER_TASK = 25
_RANK, _FILE = "_rank", "_file"


@dataclass(frozen=True)
class _Share:
    flows: Flows
    records: int
    left_out: Counter[str]
    candidates: pd.DataFrame


@dataclass(frozen=True)
class Portfolio:
    """The active loans' flows, and their totals under each draw. `records` ignores weights."""

    flows: Flows
    drawn: FloatArray | None
    records: int
    left_out: Counter[str]


def book_means(
    inputs: Inputs, market: Market, quarter: int, weights: str | None
) -> dict[str, float]:
    """The rate and each series in `quarter`, as means over the live loans that have a value."""
    series = {RATE: market.rate, **market.series}
    add_up = partial(_book_sums, list(series.values()), quarter, weights)
    sums = np.sum(list(inputs.map(add_up, loan_files(inputs.upstream["loans"]))), axis=0)
    return {name: total / n for name, (total, n) in zip(series, sums, strict=True) if n}


def project_portfolio(
    inputs: Inputs,
    projector: Projector,
    market: Market,
    severity: Severity,
    draws: FloatArray,
    weights: str | None,
) -> Portfolio:
    """The draws run on a seeded subset, and scale the whole as they scale the subset."""
    project = partial(_share, projector, market, severity, inputs.study.seed, weights)
    flows, records, subset = None, 0, pd.DataFrame()
    left_out: Counter[str] = Counter()
    for share in inputs.map(project, loan_files(inputs.upstream["loans"])):
        flows = share.flows if flows is None else flows + share.flows
        records += share.records
        left_out.update(share.left_out)
        if len(share.candidates):
            subset = pd.concat([subset, share.candidates]).sort_values(_RANK)[:INTERVAL_LOANS]
    if flows is None or records == 0:
        reasons = listing(f"{n:,} each {why}" for why, n in (+left_out).items())
        raise InputError(
            f"No loan can be projected from {quarter_label(projector.setting.quarter)}"
            f"{f' ({reasons})' if reasons else ''}. Set loans.censor_at to a quarter with active "
            'loans, or use loans = "new".'
        )
    if not len(draws):
        return Portfolio(flows, None, records, +left_out)
    fit, survived = projector.fit, None
    draws = np.vstack([fit.parameters["estimate"], draws])
    if has_types(fit):
        ids = subset["loan_id"]
        tables = (_read(file) for file in subset[_FILE].unique())
        chosen = pd.concat(table[table["loan_id"].isin(ids)] for table in tables)
        history = History.of(chosen, market, projector.setting)
        survived = np.array([history.survived(fit, ids, draw) for draw in draws])
    subset = subset.assign(_position=np.arange(len(subset))).sort_values(RATE)
    cuts = range(0, len(subset), _LOANS_PER_TASK)
    tasks = [subset[start : start + _LOANS_PER_TASK] for start in cuts]
    totals = np.sum(list(inputs.map(partial(_totals, projector, draws, survived), tasks)), axis=0)
    ratios = np.divide(totals[1:], totals[0], out=np.ones_like(totals[1:]), where=totals[0] != 0)
    return Portfolio(flows, flows.totals * ratios, records, +left_out)


def _read(file: StoredFile) -> pd.DataFrame:
    return read_parquet(file).drop(columns=LINE)


def _book_sums(
    series: list[QuarterlySeries], quarter: int, weights: str | None, file: StoredFile
) -> FloatArray:
    loans = live_loans(_read(file), quarter)[0]
    return np.array([book_sums(one, loans, quarter, weights) for one in series])


def _share(
    projector: Projector,
    market: Market,
    severity: Severity,
    seed: int,
    weights: str | None,
    file: StoredFile,
) -> _Share:
    live, ended_earlier = live_loans(_read(file), projector.setting.quarter)
    left_out = Counter({ENDED_EARLIER: ended_earlier})
    if live.empty:
        return _Share(Flows.none(projector.paths), 0, left_out, live)
    loans, survived, unusable = usable_loans(
        projector.fit, live, market, projector.setting, weights
    )
    left_out.update(unusable)
    ids = loans["loan_id"].to_numpy(dtype=object)
    loans = loans.assign(
        loan_id=ids,
        **{SEVERITY: severity.of(loans["ltv"]), _FILE: file},
        **{_RANK: pd.util.hash_array(ids, hash_key=f"{seed:016}"[-16:])},
    )
    candidates = loans.sort_values(_RANK)[:INTERVAL_LOANS]
    texts = dict.fromkeys(candidates.select_dtypes("category"), object)
    return _Share(projector.pool(loans, survived), len(loans), left_out, candidates.astype(texts))


def _totals(
    projector: Projector, draws: FloatArray, survived: FloatArray | None, loans: pd.DataFrame
) -> FloatArray:
    own = None if survived is None else survived[:, loans["_position"]]
    return projector.totals(loans, draws, own).sum(axis=1)
