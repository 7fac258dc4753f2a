"""The risk sets behind a set of curves, and the curves' variances with loans as the sampled units.

A curve or a test is a smooth function of the counts by cell. A loan's influence on it is the sum,
over the loan's rows, of the row's weight times the derivative with respect to the count that the
row falls in. The variance is the sum of the squared influences: the infinitesimal jackknife. It
holds under late entry and under weights that depend on the outcome, and it adds across partitions.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple, Self, TypeVar
from warnings import warn

import numpy as np
import pandas as pd

from hazards.compute.arrays import FloatArray, IntArray
from hazards.curves.counts import Split, count_splits
from hazards.data.arguments import check_names, checked_panel, names_in
from hazards.data.partitions import PartitionedPanel
from hazards.data.rows import loan_starts, require_columns, weights_of
from hazards.errors import DataWarning, InputError
from hazards.formulas.conditions import Where

Result = TypeVar("Result")

EXITS = {"any": ["prepaid", "defaulted"], "prepay": ["prepaid"], "default": ["defaulted"]}
"""The counts that end each cause's curve."""

ENDS = {"any": np.array([0, 1, 1]), "prepay": np.array([0, 1, 0]), "default": np.array([0, 0, 1])}
"""For each cause, whether a row with each event code ends its curve."""

_ROUNDING = 1e-12  # of a sum of weights, relative


class CountedRows(NamedTuple):
    """One partition's rows that are in a cell. `cell` is a row of the counts."""

    loan: IntArray
    cell: IntArray
    event: IntArray
    weight: FloatArray


@dataclass(frozen=True)
class RiskSets:
    """A panel's `counts`, sorted by the split's keys and age, and the rows that they came from."""

    panel: PartitionedPanel
    split: Split
    weights: str | None
    counts: pd.DataFrame
    notes: Sequence[str] = ()
    warnings: Sequence[str] = ()

    @classmethod
    def of(
        cls,
        panel: pd.DataFrame | PartitionedPanel,
        by: str | Sequence[str] | None,
        weights: str | None,
        where: str | None,
    ) -> Self:
        """Check a caller's arguments, and count. Cells are always by age."""
        check_names(weights=weights)
        keys = [key for key in names_in("by", () if by is None else by) if key != "age"]
        rows, warnings = checked_panel(panel)
        require_columns(keys, rows.columns, "by")
        notes = [f"Loans are weighted by {weights}."] if weights else []
        if where is not None:
            rows, _, note = Where(where).restrict(rows)
            notes.append(note.replace("Fitted on", "Based on", 1))
        (counts,), without_weight = count_splits(rows, [Split(keys)], weights)
        if without_weight:
            warnings.append(
                f"{without_weight:,} loans lack {weights}, and are in no curve or cell."
            )
        lacking = sum(rows.map(_count_missing, keys), np.zeros(len(keys), int)) if keys else ()
        for key, count in zip(keys, lacking, strict=True):
            if count:
                warnings.append(f"{count:,} loan-quarters lack {key}, and are in no curve or cell.")
        if counts.empty:
            raise InputError(f"No row can be counted. {' '.join(warnings)}")
        return cls(rows, Split(keys), weights, counts, notes, warnings)

    def warned(self) -> Self:
        """For a public function: raise the warnings at its caller, and keep none."""
        for warning in self.warnings:
            warn(warning, DataWarning, stacklevel=3)
        return replace(self, warnings=())

    @property
    def group(self) -> IntArray:
        """The number of each cell's group."""
        if not self.split.by:
            return np.zeros(len(self.counts), dtype=np.int64)
        return self.counts.groupby([*self.split.by], observed=True).ngroup().to_numpy()

    def map(self, function: Callable[[CountedRows], Result]) -> Iterator[Result]:
        """`function` of each partition's counted rows."""
        cells = self.counts[[*self.split.by, "age"]]
        columns = ["loan_id", "age", "event", *self.split.columns, *filter(None, [self.weights])]
        return self.panel.map(partial(_apply, function, self.split, cells, self.weights), columns)

    def hazard_influence(self, cause: str) -> tuple[FloatArray, FloatArray]:
        """A row's influence on its cell's hazard `h`, and on `-ln(1 - h)`, as (cells, events).

        With `n` at risk, and `y` 1 for a row that ends by the cause, the first is `(y - h) / n`.
        """
        at_risk = self.counts[["at_risk"]].to_numpy(dtype=float)
        hazard = self.counts[EXITS[cause]].to_numpy().sum(axis=1, keepdims=True) / at_risk
        on_hazard = (ENDS[cause] - hazard) / at_risk
        return on_hazard, on_hazard / np.where(hazard < 1 - _ROUNDING, 1 - hazard, np.inf)


def curve_variances(risk_sets: RiskSets, incidence: pd.DataFrame) -> pd.DataFrame:
    """For each cell, the variance of each cause's `ln S`, and of `prepaid` and `defaulted`.

    `incidence` holds the Aalen-Johansen shares `F` and `S` of the same cells. With `e` and `b` the
    two `hazard_influence`s, and sums over a loan's rows up to age `t`, its influence is

        on ln S(t):  -B,          B = sum of w b
        on F(t):     A - F(t) B,  A = sum of w (S(age - 1) e + F(age) b), with b of either exit
    """
    group = risk_sets.group
    arriving = incidence["surviving"].groupby(group).shift(fill_value=1.0).to_numpy()[:, None]
    on_hazard, on_log = {}, {}
    for cause in EXITS:
        on_hazard[cause], on_log[cause] = risk_sets.hazard_influence(cause)
    shares = {"prepay": "prepaid", "default": "defaulted"}
    terms = on_log | {
        share: arriving * on_hazard[cause] + incidence[[share]].to_numpy() * on_log["any"]
        for cause, share in shares.items()
    }
    steps = sum(risk_sets.map(partial(_steps_of_products, terms, group)))
    sums = pd.DataFrame(steps).groupby(group).cumsum()

    variances = sums[list(EXITS)].copy()
    for share in shares.values():
        level = incidence[share].to_numpy()
        variances[share] = sums[share] - 2 * level * sums[f"{share} any"] + level**2 * sums["any"]
    return variances.clip(lower=0)


def _steps_of_products(
    terms: dict[str, FloatArray], group: IntArray, rows: CountedRows
) -> pd.DataFrame:
    """How much each cell adds to the sums over loans of `B B`, `A A` and `A B`."""
    added = pd.DataFrame(
        {name: rows.weight * term[rows.cell, rows.event] for name, term in terms.items()}
    )
    # A loan that moves between groups has its own influence on the curve of each.
    after = added.groupby(rows.loan * (group.max() + 1) + group[rows.cell], sort=False).cumsum()
    before = after - added
    pairs = {name: (name, name) for name in terms}
    pairs |= {f"{name} any": (name, "any") for name in terms if name not in EXITS}
    return pd.DataFrame(
        {
            name: np.bincount(rows.cell, after[a] * after[b] - before[a] * before[b], len(group))
            for name, (a, b) in pairs.items()
        }
    )


def _apply(
    function: Callable[[CountedRows], Result],
    split: Split,
    cells: pd.DataFrame,
    weights: str | None,
    rows: pd.DataFrame,
) -> Result:
    keys = split.with_groups(rows)[list(cells.columns)].astype({"age": np.int64})
    cell = pd.MultiIndex.from_frame(cells).get_indexer(pd.MultiIndex.from_frame(keys))
    weight, lengths = weights_of(rows, weights), np.diff(loan_starts(rows["loan_id"]))
    loan, event = np.repeat(np.arange(len(lengths)), lengths), rows["event"].to_numpy(np.int64)
    kept = keys.notna().all(axis=1).to_numpy() & ~np.isnan(weight)
    return function(CountedRows(loan[kept], cell[kept], event[kept], weight[kept]))


def _count_missing(rows: pd.DataFrame) -> IntArray:
    return rows.isna().sum().to_numpy()
