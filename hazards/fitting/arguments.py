"""Checks on what a caller of the library passes to an estimator."""

from collections.abc import Iterable, Sequence
from numbers import Integral

import numpy as np
import pandas as pd

from hazards.errors import InputError, listing
from hazards.panel.partitions import PartitionedPanel, partitioned
from hazards.panel.rows import loan_starts, require_columns

_EXPAND = (
    "A panel needs a row for every age at which a loan was at risk, with any event on the last. "
    "To expand durations: rows = loans.loc[loans.index.repeat(loans.age)]; then number each "
    "loan's ages from 1, and set event to 0 on all but its last row."
)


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
    check_frame("panel", panel)
    if before_entry is not None:
        check_frame("before_entry", before_entry)
        require_columns(("loan_id", "age"), before_entry.columns, "before_entry")
    texts = [name for name in used if name in panel and panel[name].dtype == object]
    if texts:
        coded = {name: panel[name].astype("category") for name in texts}
        panel = pd.DataFrame({**dict(panel.items()), **coded}, copy=False)
    parts = partitioned(panel, before_entry)
    surveys = list(parts.map(_survey_ages, ["loan_id", "age"]))
    seen, firsts, lone_ages, jumps = (np.concatenate(each) for each in zip(*surveys, strict=True))
    ages, loans = np.unique(seen), len(firsts)
    lone = int(np.sum(lone_ages > ages[0]))
    skips = int(np.sum(ages[np.searchsorted(ages, jumps[:, 0]) + 1] < jumps[:, 1]))
    if lone and loans == len(panel):
        if "quarter" in panel and panel["quarter"].nunique() == 1:  # a book seen for one quarter
            return parts, []
        raise InputError(
            f"Every loan has one row, and their ages differ, as in a table of durations. {_EXPAND} "
            "If the rows are one calendar quarter of a book, name it in a column, quarter."
        )
    if 2 * lone > loans or 2 * skips > len(panel) - loans:
        return parts, [
            f"{lone:,} loans have one row only, and {skips:,} rows skip ages. A loan counts as at "
            f"risk only at the ages of its rows, so spells give wrong estimates. {_EXPAND}"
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


def check_frame(name: str, frame: object) -> None:
    if not isinstance(frame, pd.DataFrame):
        raise InputError(f"{name} is a {type(frame).__name__}. Give a pandas DataFrame.")
    if not frame.columns.is_unique:
        repeated = listing(frame.columns[frame.columns.duplicated()])
        raise InputError(f"{name} has more than one column named {repeated}. Keep one of each.")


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
