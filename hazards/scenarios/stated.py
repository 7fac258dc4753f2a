"""Scenarios that are stated in rows of `[scenario, path,] quarter` and the series' values."""

from collections.abc import Callable, Collection
from dataclasses import dataclass, field
from functools import partial

import numpy as np
import pandas as pd

from hazards.compute.arrays import BoolArray
from hazards.covariates.registry import RATE
from hazards.data.arguments import check_frame
from hazards.errors import InputError, listing, suggestion
from hazards.scenarios.paths import Paths

GROWTH = "house_price_growth"
NEEDED = ("quarter", RATE, GROWTH)
LABELS = ("scenario", "path")

Refuse = Callable[[BoolArray, str, str, str], None]
"""Raises if any row is marked. It is given the marks, the column, the cause and the remedy."""


@dataclass(frozen=True)
class StatedPaths:
    """Paths by scenario, with what was assumed in making them and why they may mislead."""

    paths: dict[str, Paths] = field(default_factory=dict)
    assumed: dict[str, str] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)


def paths_from_frame(
    frame: pd.DataFrame, quarters: int, series: Collection[str]
) -> dict[str, Paths]:
    """Paths by scenario, from a user's frame that may move these further `series`."""
    frame = check_frame("scenarios", frame)
    check_columns([str(name) for name in frame], series, "scenarios")
    refuse, rows = partial(refuse_rows, frame), {}
    for name in LABELS:
        labels = frame[name] if name in frame else pd.Series("", frame.index)
        rows[name] = labels.astype(str).mask(labels.isna(), "").to_numpy()
    for name in frame.columns.drop(list(LABELS), errors="ignore"):
        if frame[name].dtype.kind not in "iuf":
            raise InputError(f"scenarios: {name} holds {frame[name].dtype}. Give numbers.")
        rows[name] = frame[name].to_numpy(dtype=float, na_value=np.nan)
    return paths_from_rows(pd.DataFrame(rows), quarters, "scenarios", refuse)


def check_columns(columns: Collection[str], series: Collection[str], source: str) -> None:
    if missing := [name for name in NEEDED if name not in columns]:
        raise InputError(
            f"{source} has no column {listing(missing)}. It needs quarter (1, 2, ...), "
            f"{RATE} and {GROWTH} (annual decimals, such as 0.065 and -0.1). It may also have "
            f"{listing([*LABELS, *series])}."
        )
    allowed = [*NEEDED, *LABELS, *series]
    for name in columns:
        if name not in allowed:
            raise InputError(f"{source}: {name} is no series. {suggestion(name, allowed)}")


def paths_from_rows(
    rows: pd.DataFrame, quarters: int, source: str, refuse: Refuse
) -> dict[str, Paths]:
    """Paths by scenario. `rows` has both `LABELS` as text, and its other columns as numbers."""
    if rows.empty:
        raise InputError(f"{source} has no rows. Give every path quarters 1 to {quarters}.")
    _check_values(rows, refuse)
    found, ahead = {}, np.arange(1.0, quarters + 1)
    for scenario, own in rows.groupby("scenario", sort=False):
        grid = {
            name: own.pivot(index="quarter", columns="path", values=name).reindex(ahead)
            for name in rows.columns.drop([*LABELS, "quarter"])
        }
        gaps = np.argwhere(grid[RATE].isna().to_numpy())
        if gaps.size:
            quarter, column = gaps[0]
            path = f"{scenario} {grid[RATE].columns[column]}".strip()
            raise InputError(
                f"{source} has no quarter {quarter + 1}{f' for {path}' if path else ''}. Give "
                f"every path quarters 1 to {quarters}, or lower the projection's quarters."
            )
        series = {name: values.to_numpy(dtype=float) for name, values in grid.items()}
        growth = np.log1p(series.pop(GROWTH)) / 4
        found[str(scenario)] = Paths(growth, series, {})
    return found


def _check_values(rows: pd.DataFrame, refuse: Refuse) -> None:
    for name in rows.columns.drop(list(LABELS)):
        refuse(rows[name].isna().to_numpy(), name, "is empty", "Give every quarter a value.")
        refuse(np.isinf(rows[name].to_numpy()), name, "is infinite", "Give a finite number.")
    decimal = "Give an annual decimal, such as 0.065."
    for name, wrong, cause, remedy in (
        (RATE, ~rows[RATE].between(0, 1, "neither"), "is not between 0 and 1", decimal),
        (GROWTH, rows[GROWTH].abs() >= 1, "is not between -1 and 1", decimal),
        ("quarter", (rows.quarter < 1) | (rows.quarter % 1 > 0), "is no count", "Count from 1."),
        ("quarter", rows.duplicated([*LABELS, "quarter"]), "comes twice in a path", "Remove one."),
    ):
        refuse(wrong.to_numpy(), name, cause, remedy)


def refuse_rows(
    frame: pd.DataFrame,
    wrong: BoolArray,
    name: str,
    cause: str,
    remedy: str,
    source: str = "scenarios",
) -> None:
    if wrong.any():
        row = int(wrong.argmax())
        shown = f"{name} {frame[name].iloc[row]} {cause}"
        raise InputError(f"{source}, row {frame.index[row]}: {shown}. {remedy}")
