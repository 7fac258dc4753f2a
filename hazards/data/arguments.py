"""Checks on what a caller of the library passes to an estimator."""

from collections.abc import Iterable, Sequence
from decimal import Decimal
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd

from hazards.data.partitions import PartitionedPanel, partitioned
from hazards.data.rows import loan_starts, require_columns
from hazards.errors import InputError, listing

_EXPAND = (
    "A panel needs a row for every age at which a loan was at risk, with any event on the last. "
    "To expand durations: rows = loans.loc[loans.index.repeat(loans.age)]; then number each "
    "loan's ages from 1, and set event to 0 on all but its last row."
)
_SPLIT = (
    "If the rows are start-stop spells, repeat each for every age that it covers, with any event "
    "on the last."
)
_MOST_SKIPPED = 0.1  # of the ages between the loans' first and last rows
_NEARLY_ALL = 0.9  # spells may have a few true gaps between them
_LARGEST_EXACT = 2**53  # of the whole numbers that a float holds


def checked_panel(
    panel: pd.DataFrame | PartitionedPanel,
    before_entry: pd.DataFrame | None = None,
    used: Sequence[str] = (),
) -> tuple[PartitionedPanel, list[str]]:
    """The panel in partitions, and a warning if its rows look like spells rather than periods.

    Text in the columns `used` becomes categories, which are quicker to read many times.
    """
    if isinstance(panel, PartitionedPanel):
        return panel, []
    panel = check_frame("panel", panel)
    if before_entry is not None:
        before_entry = check_frame("before_entry", before_entry)
        require_columns(("loan_id", "age"), before_entry.columns, "before_entry")
    texts = [name for name in used if name in panel and panel[name].dtype == object]
    if texts:
        coded = {name: panel[name].astype("category") for name in texts}
        attrs, panel = panel.attrs, pd.DataFrame({**dict(panel.items()), **coded}, copy=False)
        panel.attrs = attrs
    parts = partitioned(panel, before_entry)
    surveys = list(parts.map(_survey_ages, ["loan_id", "age"]))
    seen, firsts, lone_ages, jumps = (np.concatenate(each) for each in zip(*surveys, strict=True))
    ages, loans = np.unique(seen), len(firsts)
    lone = int(np.sum(lone_ages > ages[0]))
    if lone and loans == len(panel):
        if "quarter" in panel and panel["quarter"].nunique() == 1:  # a book seen for one quarter
            return parts, []
        raise InputError(
            f"Every loan has one row, and their ages differ, as in a table of durations. {_EXPAND} "
            "If the rows are one calendar quarter of a book, name it in a column, quarter."
        )
    # An age that no loan has is not skipped, so a panel may count in steps of 3 or 4.
    skipped = np.diff(np.searchsorted(ages, jumps), axis=1).ravel() - 1
    skips, unseen = np.count_nonzero(skipped), int(skipped.sum())
    if skips and (column := _spell_column(parts)):
        raise InputError(
            f"{skips:,} rows skip ages, and the column {column} shows that they are start-stop "
            f"spells. A row counts as one period at risk, so {unseen:,} periods would be lost and "
            "the hazards too high. Repeat each row for every age that it covers, with any event on "
            f"the last. If the loans were not observed at those ages, drop {column}."
        )
    if 2 * lone > loans or 2 * skips > len(panel) - loans:
        return parts, [
            f"{lone:,} loans have one row only, and {skips:,} rows skip ages. A loan counts as at "
            f"risk only at the ages of its rows, so spells give wrong estimates. {_EXPAND}"
        ]
    if (share := unseen / (unseen + len(panel))) > _MOST_SKIPPED:
        return parts, [
            f"{skips:,} rows skip ages, so {share:.0%} of the periods between the loans' first and "
            f"last rows do not count as time at risk. {_SPLIT}"
        ]
    return parts, []


def _survey_ages(rows: pd.DataFrame) -> tuple[np.ndarray, ...]:
    """The ages seen, each loan's first, those of loans with one row, and those around each gap."""
    starts, age = loan_starts(rows["loan_id"]), rows["age"].to_numpy().astype(np.int16)
    is_gap = np.diff(age) > 1
    is_gap[starts[1:-1] - 1] = False
    before, firsts = np.flatnonzero(is_gap), age[starts[:-1]]
    jumps = np.column_stack([age[before], age[before + 1]])
    return np.flatnonzero(np.bincount(age)), firsts, firsts[np.diff(starts) == 1], jumps


def _spell_column(panel: PartitionedPanel) -> str | None:
    """A column that holds each spell's other end or its length, in the first rows with a gap."""
    frames = (partition.read(panel.columns) for partition in panel.partitions)
    rows = next(frame for frame in frames if len(_survey_ages(frame)[-1]))
    later = np.delete(np.arange(len(rows)), loan_starts(rows["loan_id"])[:-1])
    age = rows["age"].to_numpy(dtype=float)
    length = age[later] - age[later - 1]
    for name, column in rows.select_dtypes("number").drop(columns="age", errors="ignore").items():
        values = column.to_numpy(dtype=float, na_value=np.nan)
        if any(np.array_equal(values[side], length) for side in (later, later - 1)):
            return str(name)
        # A spell starts where the last one stopped, or one period later.
        for step in (age[later] - values[later - 1], values[later] - age[later - 1]):
            for meets in (step == 0, step == 1):
                if min(meets.mean(), meets[length > 1].mean()) >= _NEARLY_ALL:
                    return str(name)
    return None


def check_frame(name: str, frame: object) -> pd.DataFrame:
    """A caller's frame as the library reads it: see `as_pandas`. Anything else is refused."""
    frame = as_pandas(name, frame)
    if not isinstance(frame, pd.DataFrame):
        raise InputError(
            f"{name} is a {type(frame).__name__}. Give a pandas DataFrame, a Polars DataFrame or "
            "an Arrow table."
        )
    return frame


def as_pandas(name: str, given: Any) -> Any:
    """A pandas, Polars or Arrow frame as pandas, with `Decimal` and object numbers as numbers.

    What is no frame is returned as it is. The caller's own frame is never changed.

    >>> as_pandas("loans", pd.DataFrame({"ltv": [Decimal("0.85"), None]}))["ltv"].tolist()
    [0.85, nan]
    """
    kinds = {(kind.__module__.partition(".")[0], kind.__name__) for kind in type(given).__mro__}
    if ("polars", "LazyFrame") in kinds:
        raise InputError(f"{name} is a Polars LazyFrame. Call its collect(), and give the result.")
    if ("polars", "DataFrame") in kinds:
        given = given.to_pandas()
    elif kinds & {("pyarrow", "Table"), ("pyarrow", "RecordBatch")}:
        given = given.to_pandas(date_as_object=False)
    if not isinstance(given, pd.DataFrame):
        return given
    if not given.columns.is_unique:
        repeated = listing(given.columns[given.columns.duplicated()])
        raise InputError(f"{name} has more than one column named {repeated}. Keep one of each.")
    boxed = [column for column, values in given.items() if _holds_boxed_numbers(values)]
    frame = given.copy(deep=False) if boxed else given
    for column in boxed:
        frame[column] = _unboxed(given[column].to_numpy(dtype=object))
    return frame


def _holds_boxed_numbers(values: pd.Series) -> bool:
    """Whether a column holds numbers, each as a Python object, and otherwise only gaps."""
    if isinstance(values.dtype, pd.ArrowDtype):
        return values.dtype.type is Decimal
    if values.dtype != object or values.empty or isinstance(values.iloc[0], str):
        return False
    kinds = set(map(type, values.dropna()))
    return bool(kinds) and bool not in kinds and all(issubclass(k, Real | Decimal) for k in kinds)


def _unboxed(objects: np.ndarray) -> np.ndarray:
    """Integers if they are whole and none is missing, and otherwise floats."""
    present = pd.notna(objects)
    numbers = np.where(present, objects, np.nan).astype(float)
    finite = numbers[np.isfinite(numbers)]
    if np.any(finite % 1) or not len(finite):
        return numbers
    if np.abs(finite).max() >= _LARGEST_EXACT:  # ids, which a float would round into one another
        return objects
    are_integers = len(finite) == len(numbers) and not isinstance(objects[0], float)
    return numbers.astype(np.int64) if are_integers else numbers


def check_names(**arguments: object) -> None:
    """Each argument is one name, or None."""
    for name, value in arguments.items():
        if value is not None and not isinstance(value, str):
            raise InputError(
                f"{name} is a {type(value).__name__}. Give one name, as text. To use values or "
                "several columns, first put them in one column of the frame."
            )


def names_in(name: str, value: object) -> list[str]:
    """An argument that is one name or several, as a list."""
    names = list(value) if isinstance(value, Iterable) and not isinstance(value, str) else [value]
    if not all(isinstance(item, str) for item in names):
        raise InputError(f"{name} must be a name, or a list of names, as text.")
    return [str(item) for item in names]


def check_choice(name: str, value: object, choices: Sequence[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        given = f'"{value}"' if isinstance(value, str) else f"a {type(value).__name__}"
        *others, last = (f'"{choice}"' for choice in choices)
        raise InputError(f"{name} is {given}. Use {', '.join(others)} or {last}.")


def check_whole(name: str, value: object, least: int) -> None:
    if not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"{name} is {value!r}. Give a whole number, {least} or more.")
