"""Absorbed effects: their levels, and what they add to a row's log hazards."""

from collections.abc import Sequence
from functools import partial

import numpy as np
import pandas as pd

from hazards.compute.arrays import FloatArray, IntArray
from hazards.data.ages import CAUSES
from hazards.data.partitions import PartitionedPanel
from hazards.data.rows import run_starts
from hazards.errors import InputError, listing
from hazards.formulas.design import codes_and_values, level_text

EFFECTS = "absorbed_effects"
"""The key in a fit's `details`."""
EFFECT_COLUMNS = ["equation", "variable", "level", "estimate", "status", "events", "rows"]
MOST_LEVELS = 50_000
MOST_OTHER_LEVELS = 2_000
"""In all absorbed columns but the one with most."""


def find_levels(panel: PartitionedPanel, columns: Sequence[str]) -> dict[str, list[str]]:
    """Each column's values as text, sorted."""
    found: dict[str, set[str]] = {name: set() for name in columns}
    for own in panel.map(partial(_levels_in, columns), columns) if columns else ():
        for name, levels in own.items():
            found[name] |= levels
            _check_count(name, len(found[name]))
    others = sorted(columns, key=lambda name: len(found[name]))[:-1]
    if (count := sum(len(found[name]) for name in others)) > MOST_OTHER_LEVELS:
        raise InputError(
            f"Besides its largest column, absorb has {count:,} levels in {listing(others)}, and "
            f"the limit is {MOST_OTHER_LEVELS:,}. Group them, or absorb fewer columns."
        )
    return {name: sorted(levels, key=_by_number_or_text) for name, levels in found.items()}


def level_codes(values: pd.Series, levels: Sequence[object]) -> IntArray:
    """Each value's place among levels that are text, or -1. So 436 and 436.0 are one level."""
    codes, distinct = codes_and_values(values)
    places = {level: place for place, level in enumerate(levels)}
    known = [places.get(level_text(value), -1) for value in distinct]
    return np.array([*known, -1], dtype=np.int32).take(codes)


def absorbed_effects(effects: pd.DataFrame, rows: pd.DataFrame) -> FloatArray:
    """By cause, each row's sum of effects. A level that the fit never saw adds 0, the average."""
    total = np.zeros((2, len(rows)))
    for (cause, name), own in effects.groupby(["equation", "variable"], sort=False):
        codes = level_codes(rows[name], own["level"].tolist())
        total[CAUSES.index(cause)] += np.append(own["estimate"], 0.0)[codes]
    return total


def unseen_levels(effects: pd.DataFrame, rows: pd.DataFrame) -> dict[str, np.ndarray]:
    """For each absorbed column that has any, the rows whose level the fit never saw."""
    unseen = {
        name: (level_codes(rows[name], own["level"].tolist()) < 0) & rows[name].notna().to_numpy()
        for name, own in effects.groupby("variable", sort=False)
    }
    return {str(name): chosen for name, chosen in unseen.items() if chosen.any()}


def _levels_in(columns: Sequence[str], rows: pd.DataFrame) -> dict[str, set[str]]:
    found = {}
    for name in columns:
        codes, values = codes_and_values(rows[name].iloc[run_starts(rows[name])[:-1]])
        used = np.flatnonzero(np.bincount(codes.astype(np.int32) + 1)[1:])
        _check_count(name, len(used))
        found[name] = {level_text(values[code]) for code in used}
    return found


def _check_count(name: str, count: int) -> None:
    if count > MOST_LEVELS:
        raise InputError(
            f"absorb names {name}, which has over {MOST_LEVELS:,} values, the limit. Group them."
        )


def _by_number_or_text(level: str) -> tuple[bool, int, str]:
    return not level.isdecimal(), len(level) if level.isdecimal() else 0, level
