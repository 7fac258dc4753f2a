"""Checks on the rows of any fit: missing values, and coefficients that one cluster determines.

A row that lacks a covariate is left out, and its loan stays. Leaving out the whole loan would
select on its outcome, because long lives meet more blanks.

The score of a term that varies in one cluster only, as the cluster column's dummies do, sums to
zero there. The sandwich has nothing to measure, and would give it an error near zero.
"""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import numpy as np
import pandas as pd

from hazards.compute.arrays import BoolArray, FloatArray, IntArray
from hazards.data.exclusions import uneven_exclusion
from hazards.data.partitions import PartitionedPanel, unique
from hazards.data.rows import complete_rows, gaps_in, loan_starts
from hazards.errors import listing
from hazards.fitting.fit import Fit
from hazards.formulas.design import Design, codes_and_values, level_text
from hazards.formulas.expressions import factors

ROW_OUTCOMES = ("survivals", "prepayments", "defaults")
"""How a panel's row ends, by its event code."""
Levels = set[tuple[str, str, str]]
"""Each factor's levels with the clusters that have them, as (factor, level, cluster)."""


@dataclass(frozen=True)
class MissingValues:
    """A partition's incomplete rows, by the first column that they lack, and their loans.

    `outcomes` has shape (2, outcomes, strata): the complete rows, and then the others.
    """

    by_column: Counter[str]
    loans: int
    outcomes: IntArray

    @classmethod
    def of(
        cls, rows: pd.DataFrame, required: Sequence[str], outcome: IntArray, stratum: IntArray
    ) -> tuple[Self, BoolArray]:
        """The counts, and which rows are complete. Outcomes are compared within each `stratum`."""
        complete, by_column = np.ones(len(rows), dtype=bool), Counter[str]()
        for name in required:
            if (gaps := gaps_in(rows[name])) is not None:
                by_column[name] = int(np.sum(gaps & complete))
                complete &= ~gaps
        shape = (2, int(outcome.max(initial=0)) + 1, int(stratum.max(initial=0)) + 1)
        places = outcome.astype(np.int32) * shape[2] + stratum.astype(np.int32)
        loans = 0
        if by_column:
            places += ~complete * np.int32(shape[1] * shape[2])
            loans = int(np.logical_or.reduceat(~complete, loan_starts(rows["loan_id"])[:-1]).sum())
        counts = np.bincount(places, minlength=np.prod(shape)).reshape(shape)
        return cls(+by_column, loans, counts), complete


def with_missing_values(
    fit: Fit, parts: Iterable[MissingValues], outcomes: Sequence[str] = ROW_OUTCOMES
) -> Fit:
    """The fit with a count of the rows left out, a warning of them, and one if they are uneven."""
    parts = list(parts)
    by_column = sum((part.by_column for part in parts), Counter[str]())
    if not by_column:
        return fit
    counts = np.zeros((2, len(outcomes), max(part.outcomes.shape[2] for part in parts)))
    for part in parts:
        counts[:, : part.outcomes.shape[1], : part.outcomes.shape[2]] += part.outcomes
    ranked = sorted(by_column.items(), key=lambda item: (-item[1], item[0]))
    lacked = listing((f"{name} ({rows:,})" for name, rows in ranked), 8)
    left_out, loans = by_column.total(), sum(part.loans for part in parts)
    warnings = [
        f"{left_out:,} of {counts.sum():,.0f} rows are left out for missing values, in {loans:,} "
        f"loans: they lack {lacked}. Any other rows of these loans stay."
    ]
    subject = f"The rows that lack {listing(name for name, _ in ranked)}"
    if uneven := uneven_exclusion(counts[1], counts[0], subject, outcomes):
        warnings.append(uneven)
    statistics = {**fit.statistics, "rows_left_out": left_out}
    return replace(fit, statistics=statistics, warnings=(*warnings, *fit.warnings))


def without_confined_errors(
    fit: Fit, panel: PartitionedPanel, required: Sequence[str], clusters: Sequence[str]
) -> Fit:
    """The fit with such coefficients in `without_errors`, and a warning. `panel` is its rows."""
    coefficients = set(fit.params.index) if clusters else set()
    for cluster in clusters:
        if cluster == "loan_id":
            continue
        terms = _confined_terms(panel, fit.designs, unique([*required, cluster]), cluster)
        labels = [label for label in terms if label in coefficients]
        if labels:
            warning = (
                f"One cluster of {cluster} alone determines each of "
                f"{listing(unique([term for _, term in labels]))}, so these have no clustered "
                f"error. To control for {cluster}, absorb it. To test them, cluster otherwise."
            )
            without = tuple(dict.fromkeys([*fit.without_errors, *labels]))
            fit = replace(fit, without_errors=without, warnings=(*fit.warnings, warning))
    return fit


def _confined_terms(
    panel: PartitionedPanel, designs: Mapping[str, Design], required: Sequence[str], cluster: str
) -> list[tuple[str, str]]:
    columns = [name for design in designs.values() for name in design.columns]
    survey = partial(_survey, designs, required, cluster)
    parts = list(panel.map(survey, ["loan_id", *columns, *required]))
    clusters_with: dict[tuple[str, str], set[str]] = {}
    for factor, level, name in set[tuple[str, str, str]]().union(*(own for own, _ in parts)):
        clusters_with.setdefault((factor, level), set()).add(name)
    lone = {key for key, names in clusters_with.items() if len(names) == 1}
    ranges = pd.concat([own for _, own in parts if len(own)] or [pd.DataFrame()])
    confined = []
    for equation, design in designs.items():
        # A base level in one cluster leaves every contrast with it without that level's variance.
        bases = {
            factor: level_text(levels[design.dummies(factor).index(None)])
            for factor, levels in design.levels.items()
            if design.dummies(factor)
        }
        for term in design.terms:
            if ("lowest", term) in ranges:
                is_confined = _varies_in_one(ranges["lowest", term], ranges["highest", term])
            else:
                is_confined = any(
                    {(factor, level.removeprefix("T.")), (factor, bases.get(factor))} & lone
                    or (factor, level.removeprefix("S.")) in lone
                    for factor, level in factors(term)
                    if level is not None
                )
            confined += [(equation, term)] if is_confined else []
    return confined


def _survey(
    designs: Mapping[str, Design], required: Sequence[str], cluster: str, rows: pd.DataFrame
) -> tuple[Levels, pd.DataFrame]:
    """The levels in each cluster, and by cluster the range of each term that has no category."""
    rows = complete_rows(rows, required)[0]
    if rows.empty:
        return set(), pd.DataFrame()
    codes, values = codes_and_values(rows[cluster])
    names = np.array([level_text(value) for value in values])
    levels, numbers = Levels(), dict[str, FloatArray]()
    for design in designs.values():
        for factor, known in design.levels.items():
            pairs = np.unique(pd.unique(design.codes(factor, rows).astype(np.int64) << 32 | codes))
            levels |= {(factor, level_text(known[p >> 32]), names[p & 0xFFFFFFFF]) for p in pairs}
        plain = [
            term
            for term in design.terms
            if term not in numbers and not any(name in design.levels for name, _ in factors(term))
        ]
        numbers |= dict(zip(plain, design.arrays(rows, plain) if plain else (), strict=True))
    if not numbers:
        return levels, pd.DataFrame()
    grouped = pd.DataFrame(numbers, copy=False).groupby(codes)
    ranges = pd.concat({"lowest": grouped.min(), "highest": grouped.max()}, axis=1)
    return levels, ranges.set_axis(names[ranges.index])


def _varies_in_one(lowest: pd.Series, highest: pd.Series) -> bool:
    """Whether a term has one and the same value throughout all clusters but one."""
    lowest, highest = lowest.groupby(level=0).min(), highest.groupby(level=0).max()
    constants = lowest[lowest == highest].value_counts()
    return bool(len(constants) and constants.iloc[0] == len(lowest) - 1)
