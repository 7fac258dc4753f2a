"""Projecting the loans that are still active, one partition at a time."""

from collections import Counter
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from hazards.arrays import FloatArray
from hazards.errors import InputError, listing
from hazards.estimators.prediction import covariates_of, has_types
from hazards.panel.market import Market
from hazards.panel.partitions import unique
from hazards.projection.active import History, active_loans, usable_loans
from hazards.projection.covariates import AREA, SEVERITY
from hazards.projection.flows import Flows, Projector
from hazards.projection.paths import RATE
from hazards.projection.severity import Severity
from hazards.quarters import quarter_label
from pipelines.running.build import Build
from pipelines.stages.panel import LAST_ROWS
from pipelines.stages.parquet import read_parquet
from pipelines.stages.stored_panel import PanelFile

INTERVAL_LOANS = 200
_LOANS_PER_TASK = 25
_RANK, _FILE = "_rank", "_file"


@dataclass(frozen=True)
class _Share:
    flows: Flows
    left_out: Counter[str]
    candidates: pd.DataFrame


def project_portfolio(
    build: Build, projector: Projector, market: Market, severity: Severity, draws: FloatArray
) -> tuple[Flows, FloatArray | None, Counter[str]]:
    """The active loans' flows, their totals under each draw, and the loans left out.

    The draws run on a seeded subset, and scale the whole as they scale the subset.
    """
    panel = build.upstream["panel"]
    files = [panel.folder.absolute() / name for name in panel.summary["partitions"]]
    flows, subset = None, pd.DataFrame()
    left_out: Counter[str] = Counter()
    for share in build.map(partial(_share, projector, market, severity, build.study.seed), files):
        flows = share.flows if flows is None else flows + share.flows
        left_out.update(share.left_out)
        if len(share.candidates):
            subset = pd.concat([subset, share.candidates]).sort_values(_RANK)[:INTERVAL_LOANS]
    if flows is None or flows.loans == 0:
        reasons = listing(f"{n:,} each {why}" for why, n in (+left_out).items())
        raise InputError(
            f"No loan can be projected from {quarter_label(projector.setting.quarter)}"
            f"{f' ({reasons})' if reasons else ''}. Set loans.censor_at to a quarter with active "
            'loans, or use loans = "new".'
        )
    if not len(draws):
        return flows, None, +left_out
    fit, survived = projector.fit, None
    draws = np.vstack([fit.parameters["estimate"], draws])
    if has_types(fit):
        ids = subset["loan_id"]
        history = History.read(fit, [PanelFile(file) for file in subset[_FILE].unique()], ids)
        survived = np.array([history.survived(fit, ids, draw) for draw in draws])
    subset = subset.assign(_position=np.arange(len(subset))).sort_values(RATE)
    cuts = range(0, len(subset), _LOANS_PER_TASK)
    tasks = [subset[start : start + _LOANS_PER_TASK] for start in cuts]
    totals = np.sum(list(build.map(partial(_totals, projector, draws, survived), tasks)), axis=0)
    ratios = np.divide(totals[1:], totals[0], out=np.ones_like(totals[1:]), where=totals[0] != 0)
    return flows, flows.totals * ratios, +left_out


def _share(
    projector: Projector, market: Market, severity: Severity, seed: int, file: Path
) -> _Share:
    fit, setting = projector.fit, projector.setting
    loans, left_out = active_loans(read_parquet(file.parent / LAST_ROWS / file.name), setting)
    areas, further = _rows_of(market, loans, file), setting.sources(covariates_of(fit))
    loans = loans.assign(**{AREA: areas["market.house_prices"]})
    for name, lag in [setting.lags[column] for column in further if column in setting.lags]:
        key = "market.rate" if name == RATE else f"market.series.{name}"
        past = market.named_series()[key].window(setting.quarter - lag, setting.quarter)[areas[key]]
        columns = {f"{name}_lag{k}": past[:, lag - k] for k in range(1, lag)}
        loans, further = loans.assign(**columns), unique([*further, name, *columns])
    loans, survived, unusable = usable_loans(fit, loans, further, PanelFile(file))
    left_out.update(unusable)
    ids = loans["loan_id"].to_numpy(dtype=object)
    loans = loans.assign(
        loan_id=ids,
        **{SEVERITY: severity.of(loans["ltv"]), _FILE: file},
        **{_RANK: pd.util.hash_array(ids, hash_key=f"{seed:016}"[-16:])},
    )
    candidates = loans.sort_values(_RANK)[:INTERVAL_LOANS]
    texts = dict.fromkeys(candidates.select_dtypes("category"), object)
    return _Share(projector.pool(loans, survived), left_out, candidates.astype(texts))


def _rows_of(market: Market, loans: pd.DataFrame, file: Path) -> dict[str, np.ndarray]:
    """Each loan's row of each series, found from the loan table as the panel found it."""
    if loans.empty:
        return dict.fromkeys(market.named_series(), np.zeros(0, dtype=int))
    table = read_parquet(file.parents[1] / "loans" / file.name)
    table = table.iloc[pd.Index(table["loan_id"]).get_indexer(loans["loan_id"].astype(object))]
    return {key: series.locate(table) for key, series in market.named_series().items()}


def _totals(
    projector: Projector, draws: FloatArray, survived: FloatArray | None, loans: pd.DataFrame
) -> FloatArray:
    own = None if survived is None else survived[:, loans["_position"]]
    return projector.totals(loans, draws, own).sum(axis=1)
