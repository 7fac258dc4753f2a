"""A status model's own sample: the transitions that meet its `where`."""

from collections.abc import Sequence
from functools import partial

import pandas as pd

from hazards.data.partitions import PartitionedPanel
from hazards.errors import InputError
from hazards.fitting.diagnostics import MissingValues, with_missing_values
from hazards.fitting.fit import Fit
from hazards.formulas.conditions import Where
from hazards.status.states import DESTINATIONS, partitioned_transitions, state_codes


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


def with_missing_transitions(fit: Fit, panel: PartitionedPanel, required: Sequence[str]) -> Fit:
    """The fit with a count of the transitions that lack a `required` column, and any warning."""
    parts = panel.map(partial(_missing, required), ["loan_id", "previous", "state", *required])
    return with_missing_values(fit, parts, [f"moves to {state}" for state in DESTINATIONS])


def _missing(required: Sequence[str], rows: pd.DataFrame) -> MissingValues:
    outcome, previous = state_codes(rows["state"]), state_codes(rows["previous"])
    return MissingValues.of(rows, required, outcome, previous)[0]
