"""Loans at risk and exits by cell and age. Counts add up, so partitions are counted apart."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from graphlib import CycleError, TopologicalSorter
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from hazards.compute.arrays import FloatArray, IntArray
from hazards.data.groups import Grouping
from hazards.data.partitions import PartitionedPanel
from hazards.data.rows import require_columns, weights_of
from hazards.errors import InputError, listing, suggestion

MOST_CELLS = 5_000_000
COUNTS = ["at_risk", "prepaid", "defaulted"]
_RESERVED = {"age", *COUNTS, "prepay_hazard", "default_hazard"}
_EVENT_CODES = 3
_PARTS_HELD = 32
# Up to this many possible cells, or one per row, every one gets a slot in the tally.
_DENSE_CELLS = 1 << 16


def count_cells(
    panel: pd.DataFrame, by: Sequence[str], weights: FloatArray | None = None
) -> pd.DataFrame:
    """The loans at risk, prepaid and defaulted in each cell of one partition of the panel.

    A cell is an age and a value of each key in `by`. A loan whose keys change moves between
    cells. Rows with a missing key are not counted, and cells with nobody at risk are left out.
    With `weights`, one for each row, the counts are sums of weights.

    >>> panel = pd.DataFrame({"age": [1, 2, 1], "event": [0, 1, 2]})
    >>> count_cells(panel, by=[])
       age  at_risk  prepaid  defaulted
    0    1        2        0          1
    1    2        1        1          0
    """
    _check_keys(panel, by, needed=["age", "event"])
    age, event = _whole_numbers(panel["age"]), _whole_numbers(panel["event"])
    if event.max(initial=0) >= _EVENT_CODES:
        raise InputError(
            f"The panel's event column holds {event.max()}. "
            "Use 0 for no exit, 1 for prepaid and 2 for defaulted."
        )

    coded = [_coded(panel[key]) for key in by]
    digits = [(codes, len(levels)) for codes, levels in coded]
    digits.append((age, int(age.max(initial=0)) + 1))
    cell, cells = _number_cells(digits)

    # Any row of a cell tells its keys, so it does not matter which write lands last.
    example = np.zeros(cells, dtype=np.intp)
    example[cell] = np.arange(len(panel))
    cell *= _EVENT_CODES
    cell += event
    tally = np.bincount(cell, weights, minlength=cells * _EVENT_CODES).reshape(cells, _EVENT_CODES)

    at_risk = tally.sum(axis=1)
    kept = np.flatnonzero(at_risk)
    for codes, _ in coded:
        kept = kept[codes[example[kept]] >= 0]
    rows = example[kept]
    return pd.DataFrame(
        {
            **{key: panel[key].array.take(rows) for key in by},
            "age": age[rows].astype(np.int64),
            "at_risk": at_risk[kept],
            "prepaid": tally[kept, 1],
            "defaulted": tally[kept, 2],
        }
    )


def add_counts(parts: Iterable[pd.DataFrame], by: Sequence[str]) -> pd.DataFrame:
    """The sum of several partitions' counts, sorted by `by` and age.

    Keys that are not in `by` are summed over. Ordered categoricals keep their order; unordered
    ones get the sorted values that occur, so the result does not depend on the partitioning.
    """
    frames = []
    for part in parts:
        _check_keys(part, by, needed=["age", *COUNTS])
        frames.append(part[[*by, "age", *COUNTS]])
    if not frames:
        numbers = dict.fromkeys(["age", *COUNTS], np.int64)
        return pd.DataFrame(columns=[*by, *numbers]).astype(numbers)

    # An empty partition's keys may have any type, so it has no say unless all are empty.
    frames = [frame for frame in frames if len(frame)] or frames[:1]
    shared = {
        key: shared_categories(key, [frame[key] for frame in frames])
        for key in by
        if any(isinstance(frame[key].dtype, pd.CategoricalDtype) for frame in frames)
    }
    stacked = pd.concat([_with_categories(frame, shared) for frame in frames], ignore_index=True)
    weighted = any(pd.api.types.is_float_dtype(stacked[name]) for name in COUNTS)
    stacked = stacked.astype({"age": np.int64} | dict.fromkeys(COUNTS, float if weighted else int))
    return stacked.groupby([*by, "age"], observed=True, sort=True)[COUNTS].sum().reset_index()


@dataclass(frozen=True)
class Split:
    """One way to sort a panel's rows into cells: by these columns, once any `groups` are cut."""

    by: Sequence[str]
    groups: Mapping[str, Grouping] = field(default_factory=dict)

    @property
    def columns(self) -> list[str]:
        return [self.groups[key].of if key in self.groups else key for key in self.by]

    def with_groups(self, rows: pd.DataFrame) -> pd.DataFrame:
        cut = {name: group.cut(rows[group.of]) for name, group in self.groups.items()}
        return pd.DataFrame(dict(rows.items()) | cut, copy=False)

    def count(self, rows: pd.DataFrame, weights: FloatArray | None) -> pd.DataFrame:
        return count_cells(self.with_groups(rows), self.by, weights)


def count_panel(panel: PartitionedPanel, by: Sequence[str]) -> pd.DataFrame:
    """The unweighted counts of a whole panel."""
    (counts,), _ = count_splits(panel, [Split(by)])
    return counts


def count_splits(
    panel: PartitionedPanel, splits: Sequence[Split], weights: str | None = None
) -> tuple[list[pd.DataFrame], int]:
    """The counts of each split, in one pass over the panel, and how many loans lack a weight."""
    require_columns([weights] if weights else [], panel.columns, "weights")
    keys = [column for split in splits for column in split.columns]
    columns = [*keys, "age", "event", *(["loan_id", weights] if weights else [])]
    held: list[list[pd.DataFrame]] = [[] for _ in splits]
    without_weight = 0
    for counts, lacking in panel.map(partial(_count_partition, splits, weights), columns):
        without_weight += lacking
        for split, parts, part in zip(splits, held, counts, strict=True):
            parts.append(part)
            if len(parts) > _PARTS_HELD or sum(map(len, parts)) > MOST_CELLS:
                parts[:] = [add_counts(parts, split.by)]
            if len(parts[0]) > MOST_CELLS:
                raise InputError(
                    f"Grouping by {listing(split.by)} makes more than {MOST_CELLS:,} cells. "
                    "Cut the numeric columns into groups first."
                )
    totals = [add_counts(parts, split.by) for split, parts in zip(splits, held, strict=True)]
    if totals[0].empty and without_weight:
        raise InputError(f"No loan in a cell has a weight in {weights}. Name another column.")
    return totals, without_weight


def _count_partition(
    splits: Sequence[Split], weights: str | None, rows: pd.DataFrame
) -> tuple[list[pd.DataFrame], int]:
    weight, lacking = None, 0
    if weights:
        weight = weights_of(rows, weights)
        lacking = rows["loan_id"][np.isnan(weight)].nunique()
        weight = np.nan_to_num(weight)
    return [split.count(rows, weight) for split in splits], lacking


def with_hazards(counts: pd.DataFrame) -> pd.DataFrame:
    """The counts with `prepay_hazard` and `default_hazard`: exits over loans at risk, a quarter.

    >>> counts = pd.DataFrame({"age": [1], "at_risk": [8], "prepaid": [2], "defaulted": [1]})
    >>> with_hazards(counts)[["prepay_hazard", "default_hazard"]].to_numpy().tolist()
    [[0.25, 0.125]]
    """
    return counts.assign(
        prepay_hazard=counts["prepaid"] / counts["at_risk"],
        default_hazard=counts["defaulted"] / counts["at_risk"],
    )


def _check_keys(frame: pd.DataFrame, by: Sequence[str], needed: Sequence[str]) -> None:
    for position, key in enumerate(by):
        if key in _RESERVED:
            raise InputError(
                f"Cells cannot be grouped by {key}: every table of cells has a column of that "
                "name already. Leave it out, or rename your column."
            )
        if key in by[:position]:
            raise InputError(f"Cells are grouped by {key} twice. Name it once.")
    for name in [*by, *needed]:
        if name not in frame.columns:
            hint = suggestion(name, map(str, frame.columns))
            raise InputError(f"There is no column {name} to count cells with. {hint}")


def _whole_numbers(column: pd.Series) -> IntArray:
    values = column.to_numpy()
    if values.dtype.kind != "i":
        numbers = pd.to_numeric(column, errors="coerce").to_numpy(float, na_value=np.nan)
        whole = np.isfinite(numbers) & (numbers == np.floor(numbers))
        values = np.where(whole, numbers, -1).astype(np.int64)
    if values.min(initial=0) < 0:
        raise InputError(
            f"The panel's {column.name} column holds {listing(column[values < 0].unique())}. "
            "Give every row a whole number, 0 or more."
        )
    return values


def _coded(key: pd.Series) -> tuple[IntArray, pd.Index]:
    """Each row's position among the key's values, or -1 where it is missing, and those values."""
    if isinstance(key.dtype, pd.CategoricalDtype):
        return key.array.codes, key.cat.categories
    return pd.factorize(key, sort=True)


def _number_cells(digits: Sequence[tuple[IntArray, int]]) -> tuple[IntArray, int]:
    """One number per combination of codes from -1 up, in their order, and a bound on it."""
    cell = np.zeros(len(digits[0][0]), dtype=np.int64)
    cells = 1
    for codes, levels in digits:
        cell *= levels + 1
        cell += codes
        cell += 1
        cells *= levels + 1
        if cells > max(_DENSE_CELLS, len(cell)):
            cell, occupied = pd.factorize(cell, sort=True)
            cells = len(occupied)
    return cell, cells


def _with_categories(frame: pd.DataFrame, shared: dict[str, pd.CategoricalDtype]) -> pd.DataFrame:
    # astype leaves an unordered categorical alone when its categories differ only in order.
    recoded = frame.copy()
    for key, dtype in shared.items():
        categorical = frame[key].astype("category").cat
        recoded[key] = categorical.set_categories(dtype.categories, ordered=dtype.ordered)
    return recoded


def shared_categories(key: str, columns: Sequence[pd.Series]) -> pd.CategoricalDtype:
    """The values that the partitions' columns hold: in their own order if any, or else sorted."""
    seen = {value for column in columns for value in column.dropna().unique()}
    orders = [column.cat.categories for column in columns if getattr(column.dtype, "ordered", 0)]
    if not orders:
        return pd.CategoricalDtype(sorted(seen, key=_numbers_then_text))

    sorter: TopologicalSorter[Any] = TopologicalSorter(dict.fromkeys(seen.union(*orders), ()))
    for order in orders:
        for lower, higher in pairwise(order):
            sorter.add(higher, lower)
    try:
        sorter.prepare()
    except CycleError as error:
        raise InputError(
            f"The partitions put the categories of {key} in different orders "
            f"({listing(error.args[1][:-1])}). Give them all the same order."
        ) from None
    merged: list[Any] = []
    while sorter.is_active():
        ready = sorted(sorter.get_ready(), key=_numbers_then_text)
        merged += ready
        sorter.done(*ready)
    return pd.CategoricalDtype(merged, ordered=True)


def _numbers_then_text(value: Any) -> tuple[bool, Any]:
    return isinstance(value, str), value
