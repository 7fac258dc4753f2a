"""The SPE's bootstrap over loans, which redoes the hazards, the zero cells and the draw.

In each replication a loan has a Poisson(1) number of copies, fixed by its id and the seed, so that
partitions are resampled apart and many replications share one reading of the panel.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd
from scipy import sparse

from hazards.compute.arrays import FloatArray, IntArray, kernel
from hazards.data.partitions import PartitionedPanel, unique
from hazards.data.rows import loan_draws, loan_starts
from hazards.errors import InputError
from hazards.estimators.spe.means import regress_means
from hazards.estimators.spe.sampling import Size, cell_numbers
from hazards.fitting.fit import Fit
from hazards.fitting.identification import check_rank
from hazards.formulas.design import Design

Estimates = dict[str, tuple[FloatArray, IntArray, FloatArray]]
"""Each equation's slopes, its ages and their effects."""

_MOST_FAILED = 0.1
_BATCH = 100
_BATCH_NUMBERS = 10_000_000
_AT_RISK, _PREPAID, _DEFAULTED, _ENDS = range(4)


@dataclass(frozen=True)
class Resampling:
    """What each partition needs. A resample has no event in a cell that is not among `cells`."""

    cells: pd.DataFrame
    by: Sequence[str]
    designs: Mapping[str, Design]
    size: Size
    seed: int
    on_means: bool

    @property
    def covariates(self) -> list[str]:
        return unique([name for design in self.designs.values() for name in design.columns])

    @property
    def spans(self) -> list[slice]:
        """Each equation's columns among all the terms."""
        first, second = (len(design.terms) for design in self.designs.values())
        return [slice(0, first), slice(first, first + second)]

    def terms(self, rows: pd.DataFrame) -> FloatArray:
        if rows.empty:
            return np.zeros((0, self.spans[1].stop))
        return np.hstack([design.matrix(rows) for design in self.designs.values()])

    def copies(self, loan_ids: pd.Series, batch: range, kept: FloatArray) -> FloatArray:
        keys = (loan_draws(loan_ids, self.seed, "bootstrap") * 2.0**53).astype(np.uint64)
        return _copies(keys, batch.start, kept)


def bootstrapped(fit: Fit, panel: PartitionedPanel, plan: Resampling, replications: int) -> Fit:
    """The fit with the covariance of its replications, baselines included."""
    draws = []
    for estimates in _replicate(panel, plan, replications):
        draw = np.full(len(fit.parameters), np.nan)
        for cause, (slopes, ages, effects) in estimates.items():
            own = (fit.parameters["equation"] == cause) & (fit.parameters["kind"] == "coefficient")
            draw[own] = slopes
            for age, effect in zip(ages, effects, strict=True):
                if age in fit.ages[cause]:
                    draw[fit.ages[cause][age]] = effect
        draws.append(draw)
    failed = replications - len(draws)
    if failed > _MOST_FAILED * replications:
        raise InputError(
            f"{failed} of {replications} bootstrap replications have too few cells with both "
            "exits to estimate every term. Use coarser cells or fewer terms."
        )
    # A thin age is absent from some replications. Its variance comes from the others.
    table = pd.DataFrame(draws)
    deviations = ((table - table.mean()) / np.sqrt((table.count() - 1).clip(1))).fillna(0)
    deviations.loc[:, table.count() < 2] = np.nan
    note = f"Errors are from {len(draws):,} bootstrap replications over loans"
    note += f"; {failed} more could not estimate every term." if failed else "."
    return replace(
        fit,
        covariance="bootstrap",
        joint_cov=deviations.to_numpy().T @ deviations.to_numpy(),
        statistics={**fit.statistics, "replications": len(draws)},
        notes=(*fit.notes, note),
    )


def _replicate(panel: PartitionedPanel, plan: Resampling, replications: int) -> Iterator[Estimates]:
    columns = ["loan_id", "age", "event", *plan.by]
    width = len(plan.cells) * (4 + plan.on_means * plan.spans[1].stop)
    step = int(np.clip(_BATCH_NUMBERS // width, 1, _BATCH))
    for first in range(0, replications, step):
        batch = range(first, min(first + step, replications))
        read = [*columns, *plan.covariates]
        tallies = panel.map(partial(_tally, plan, batch), read if plan.on_means else columns)
        counts = np.asarray(sum(tallies))
        if not plan.on_means:
            moments = np.asarray(sum(panel.map(partial(_moments, plan, batch, counts), read)))
        for k in range(len(batch)):
            try:
                yield _on_means(plan, counts[..., k]) if plan.on_means else _sur(plan, moments[k])
            except (InputError, np.linalg.LinAlgError):
                continue  # counted and reported by the caller


def _tally(plan: Resampling, batch: range, rows: pd.DataFrame) -> FloatArray:
    """Counts, and for cell means the terms' sums, by cell and replication."""
    starts = loan_starts(rows["loan_id"])
    copies = plan.copies(rows["loan_id"].iloc[starts[:-1]], batch, np.ones(len(batch)))
    loan = np.repeat(np.arange(len(copies)), np.diff(starts))
    cell, event = cell_numbers(rows, plan.cells, plan.by), rows["event"].to_numpy()
    ends = np.zeros(len(rows))
    ends[starts[1:] - 1] = 1
    values = [np.ones(len(rows)), event == 1, event == 2, ends]
    if plan.on_means:
        values += list(plan.terms(rows).T)
    totals = []
    for value in values:
        at = (cell >= 0) & (value != 0)
        entries = (value[at].astype(float), (cell[at], loan[at]))
        totals.append(sparse.csc_array(entries, shape=(len(plan.cells), len(copies))) @ copies)
    return np.array(totals)


def _moments(plan: Resampling, batch: range, counts: FloatArray, rows: pd.DataFrame) -> FloatArray:
    """For each replication's sample, the products of [terms, log hazards, age dummies] with
    [terms, log hazards, 1]."""
    rows = rows.iloc[loan_starts(rows["loan_id"])[1:] - 1]
    cell = cell_numbers(rows, plan.cells, plan.by)
    keep = (cell >= 0) & rows[plan.covariates].notna().all(axis=1).to_numpy()
    rows, cell = rows[keep], cell[keep]
    usable = (counts[_PREPAID] > 0) & (counts[_DEFAULTED] > 0)
    kept = np.ones(len(batch))
    if plan.size != "all":
        kept = plan.size / np.maximum((counts[_ENDS] * usable).sum(axis=0), plan.size)
    copies = (plan.copies(rows["loan_id"], batch, kept) * usable[cell]).T
    terms, age = plan.terms(rows), rows["age"].to_numpy(dtype=int)
    ages, width = int(plan.cells["age"].max()) + 1, terms.shape[1] + 3
    moments = np.zeros((len(batch), width - 1 + ages, width))
    for k, weights in enumerate(copies):
        at = np.flatnonzero(weights)
        drawn = counts[:, cell[at], k]
        log_hazards = np.log(drawn[[_PREPAID, _DEFAULTED]] / drawn[_AT_RISK]).T
        values = np.column_stack([terms[at], log_hazards, np.ones(len(at))])
        weighted = values * weights[at, None]
        moments[k, : width - 1] = values[:, :-1].T @ weighted
        moments[k, width - 1 :] = np.transpose([np.bincount(age[at], v, ages) for v in weighted.T])
    return moments


def _sur(plan: Resampling, moments: FloatArray) -> Estimates:
    """Two-step SUR from cross-products alone."""
    width = moments.shape[1] - 1
    products, by_age = moments[:width, :-1], moments[width:]
    ages = np.flatnonzero(by_age[:, -1])
    means = by_age[ages, :-1] / by_age[ages, -1:]
    within = products - means.T @ by_age[ages, :-1]
    residuals = np.zeros((width, 2))
    residuals[-2:] = np.eye(2)
    for k, ((cause, design), own) in enumerate(zip(plan.designs.items(), plan.spans, strict=True)):
        check_rank(within[own, own], np.diag(products)[own], design.terms, cause)
        residuals[own, k] = -np.linalg.solve(within[own, own], within[own, k - 2])
    equation = (np.arange(width - 2) >= plan.spans[1].start).astype(int)
    weights = np.linalg.inv(residuals.T @ within @ residuals)[equation]
    slopes = np.linalg.solve(
        within[:-2, :-2] * weights[:, equation], (within[:-2, -2:] * weights).sum(axis=1)
    )
    return {
        cause: (slopes[own], ages, means[:, k - 2] - means[:, own] @ slopes[own])
        for k, (cause, own) in enumerate(zip(plan.designs, plan.spans, strict=True))
    }


def _on_means(plan: Resampling, counts: FloatArray) -> Estimates:
    sums, age = counts[_ENDS + 1 :].T, plan.cells["age"].to_numpy()
    estimates = {}
    for k, ((cause, design), own) in enumerate(zip(plan.designs.items(), plan.spans, strict=True)):
        exits = counts[_PREPAID + k]
        result = regress_means(sums[:, own], counts[_AT_RISK], exits, age, design.terms, cause)
        estimates[cause] = (result.slopes, result.ages, result.effects)
    return estimates


@kernel()
def _uniform(key: np.uint64, position: int) -> float:
    """The SplitMix64 stream that starts at `key`, at any position."""
    z = key + np.uint64(position) * np.uint64(0x9E3779B97F4A7C15)
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return float((z ^ (z >> np.uint64(31))) >> np.uint64(11)) / 2.0**53


@kernel()
def _copies(keys: np.ndarray, first: int, kept: FloatArray) -> FloatArray:
    """Each loan's copies in each replication, every copy being kept with chance `kept`."""
    copies = np.zeros((len(keys), len(kept)))
    for loan in range(len(keys)):
        for k in range(len(kept)):
            position = 32 * (first + k) + 1
            rest, mass, copy = _uniform(keys[loan], position), np.exp(-1.0), 0
            while rest >= mass and copy < 20:
                copy += 1
                rest, mass = rest - mass, mass / copy
                copies[loan, k] += _uniform(keys[loan], position + copy) < kept[k]
    return copies
