"""The rows on which loans ended, which tell what a book can estimate."""

from collections.abc import Sequence
from functools import partial

import numpy as np
import pandas as pd

from hazards.compute.arrays import BoolArray
from hazards.data.ages import CAUSES
from hazards.data.partitions import PartitionedPanel, unique
from hazards.data.rows import complete_rows, loan_draws, loan_starts, stack

_MOST_EVENTS = 50_000
_DRAW = "_draw"


def event_rows(
    panel: PartitionedPanel, columns: Sequence[str], also_required: Sequence[str]
) -> pd.DataFrame:
    """Each cause's rows with an event; of very many, a draw that the partitions do not affect.

    Rows that lack one of `also_required` are passed over.
    """
    read = unique(["loan_id", "event", *columns, *also_required])
    kept: list[pd.DataFrame] = []
    for own in panel.map(partial(_events, columns, also_required), read):
        kept.append(own)
        if sum(map(len, kept)) > 10 * _MOST_EVENTS:
            kept = [_lowest_draws(stack(kept))]
    return _lowest_draws(stack(kept)).drop(columns=_DRAW).infer_objects()


def events_of(cause: str, events: pd.DataFrame) -> pd.DataFrame:
    return events[events["event"] == CAUSES.index(cause) + 1].reset_index(drop=True)


def _events(
    columns: Sequence[str], also_required: Sequence[str], rows: pd.DataFrame
) -> pd.DataFrame:
    rows = complete_rows(rows, also_required)[0]
    ended = rows[rows["event"].to_numpy() > 0]
    draws = loan_draws(ended["loan_id"], 0, "preset")
    return ended[unique(["event", *columns])].assign(**{_DRAW: draws})


def _lowest_draws(events: pd.DataFrame) -> pd.DataFrame:
    return events.sort_values(_DRAW).groupby("event").head(_MOST_EVENTS)


def fixed_by_loan(panel: PartitionedPanel, columns: Sequence[str]) -> list[str]:
    """Those of these numbers that differ between loans, but never within one."""
    found = list(panel.map(partial(_variation, columns), ["loan_id", *columns])) if columns else []
    within, between = np.any(found, axis=0).reshape(2, len(columns)) if found else ([], [])
    has_spells = any(within) or any(panel.map(_has_two_rows, ["loan_id"]))
    fixed = zip(columns, within, between, strict=True)
    return [name for name, moves, differs in fixed if has_spells and differs and not moves]


def _variation(columns: Sequence[str], rows: pd.DataFrame) -> BoolArray:
    """With shape (2, columns): whether each changes within a loan, and whether it changes."""
    opens = loan_starts(rows["loan_id"])[1:-1] - 1
    found = np.zeros((2, len(columns)), dtype=bool)
    for place, name in enumerate(columns):
        changes = np.abs(np.diff(rows[name].to_numpy(dtype=float, na_value=np.nan))) > 0
        found[1, place] = changes.any()
        changes[opens] = False
        found[0, place] = changes.any()
    return found


def _has_two_rows(rows: pd.DataFrame) -> bool:
    return len(rows) >= len(loan_starts(rows["loan_id"]))
