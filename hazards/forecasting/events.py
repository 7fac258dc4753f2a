"""The rows on which loans ended, which tell what a book can estimate."""

from collections.abc import Sequence
from functools import partial

import pandas as pd

from hazards.panel.ages import CAUSES
from hazards.panel.partitions import PartitionedPanel, unique
from hazards.panel.rows import complete_rows, loan_draws, stack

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
