"""The one rule for missing values: a row that lacks a covariate is left out, and its loan stays.

Leaving out the whole loan would select on its outcome, because long lives meet more blanks.
"""

from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd

from hazards.compute.arrays import BoolArray, IntArray
from hazards.data.exclusions import uneven_exclusion
from hazards.data.rows import loan_starts
from hazards.errors import listing
from hazards.fitting.fit import Fit

ROW_OUTCOMES = ("survivals", "prepayments", "defaults")
"""How a panel's row ends, by its event code."""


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
            if (gaps := rows[name].isna().to_numpy()).any():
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
