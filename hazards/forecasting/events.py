"""The rows on which loans ended, which tell what a book can estimate."""

from collections.abc import Sequence
from functools import partial

import numpy as np
import pandas as pd

from hazards.panel.ages import CAUSES
from hazards.panel.partitions import PartitionedPanel, unique
from hazards.panel.rows import complete_loans, loan_draws, loan_starts, stack

_MOST_EVENTS = 50_000
_DRAW = "_draw"


def event_rows(
    panel: PartitionedPanel, columns: Sequence[str], also_required: Sequence[str]
) -> pd.DataFrame:
    """Each cause's rows with an event; of very many, a draw that the partitions do not affect.

    A value counts as missing if it is so on any of the loan's rows. Loans that lack one of
    `also_required` are passed over.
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
    rows = complete_loans(rows, also_required)[0]
    starts = loan_starts(rows["loan_id"])
    last_rows = starts[1:] - 1
    has_ended = rows["event"].to_numpy()[last_rows] > 0
    ended = rows.iloc[last_rows[has_ended]]
    events = {"event": ended["event"], _DRAW: loan_draws(ended["loan_id"], 0, "preset")}
    for name in columns:
        events[name] = ended[name]
        if (gaps := rows[name].isna().to_numpy()).any():
            is_lacking = np.logical_or.reduceat(gaps, starts[:-1])
            events[name] = ended[name].mask(is_lacking[has_ended])
    return pd.DataFrame(events)


def _lowest_draws(events: pd.DataFrame) -> pd.DataFrame:
    return events.sort_values(_DRAW).groupby("event").head(_MOST_EVENTS)
