"""The multinomial logit of payment states, and its twelve-month projection."""

from pathlib import Path

from hazards.fitting.results import Fit
from hazards.reporting.table import Number, Table
from hazards.status.multinomial import fit_multinomial
from hazards.status.states import DESTINATIONS
from pipelines.exhibits.files import write_table
from pipelines.running.inputs import Inputs
from pipelines.stored.reports import SIMULATED, TABLES
from pipelines.stored.transitions import stored_transitions
from pipelines.study.models import Multinomial


def fit(inputs: Inputs, model: Multinomial) -> Fit:
    transitions = stored_transitions(inputs)
    return fit_multinomial(transitions, formula=model.formula, covariance=model.covariance)


def exhibit(inputs: Inputs, name: str, fit: Fit, folder: Path) -> None:
    if "status_projection" not in fit.details:
        return
    shares = fit.details["status_projection"].set_index("months_ahead")
    table = Table(
        f"{inputs.study.model_labels[name]}: projected payment states",
        header=(("Months ahead", *(state.capitalize() for state in DESTINATIONS)),),
        body=tuple(
            (str(months), *(Number(share, 2, percent=True) for share in shares.loc[months]))
            for months in (0, 1, 3, 6, 12)
        ),
        notes=(
            "The loans of the last month, with their covariates held fixed.",
            *(SIMULATED,) * inputs.study.simulated,
        ),
    )
    write_table(table, folder / TABLES, f"status_projection_{name}")
