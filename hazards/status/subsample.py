"""A status model's own sample: the transitions that meet its `where`."""

import pandas as pd

from hazards.errors import InputError
from hazards.fitting.subsample import Where
from hazards.panel.partitions import PartitionedPanel
from hazards.status.states import partitioned_transitions


def own_transitions(
    transitions: pd.DataFrame | PartitionedPanel, where: str | None
) -> tuple[PartitionedPanel, dict[str, int], list[str]]:
    """The rows that meet `where`, the loans that have none, and any note on them."""
    panel = partitioned_transitions(transitions)
    if where is None:
        return panel, {}, []
    condition = Where(where)
    if "state" in condition.columns:
        raise InputError(
            "state is the outcome, so where cannot name it. Did you mean previous, or loan_state?"
        )
    panel, left_out, note = condition.restrict(panel)
    return panel, left_out, [note]
