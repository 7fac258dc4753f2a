"""The ordered logit of payment status, streamed over the stored transitions."""

from pathlib import Path

from hazards.fitting.results import Fit
from hazards.reporting.status_tables import status_tables
from hazards.status.effects import WhatIf
from hazards.status.ordered import fit_ordered_logit
from pipelines.exhibits.files import write_table
from pipelines.running.inputs import Inputs
from pipelines.stored.reports import SIMULATED, TABLES
from pipelines.stored.transitions import stored_transitions
from pipelines.study.ordered_logit import OrderedLogit


def fit(inputs: Inputs, model: OrderedLogit) -> Fit:
    return fit_ordered_logit(
        stored_transitions(inputs),
        **model.model_dump(exclude={"estimator", "what_if"}),
        what_if={name: WhatIf(case.add, case.previous) for name, case in model.what_if.items()},
        seed=inputs.study.seed,
    )


def exhibit(inputs: Inputs, name: str, fit: Fit, folder: Path) -> None:
    study = inputs.study
    notes = [SIMULATED] if study.simulated else []
    for subject, table in status_tables(fit, study.model_labels[name], study.labels, notes).items():
        write_table(table, folder / TABLES, f"{name}_{subject}")
