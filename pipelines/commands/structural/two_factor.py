"""The two-factor lattice's command: a row of a sweep, and the paper's table and figures."""

from collections.abc import Mapping
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

from hazards.reporting.grid import Number, Row, Span
from hazards.reporting.table import Table
from hazards.structural.two_factor import TwoFactorMortgage
from pipelines.exhibits.files import write_table

_STATE = {"bcltv": 1.0, "age": 60, "horizon": 12}
PARAMETERS: dict[str, float | bool] = {**asdict(TwoFactorMortgage()), **_STATE}

_CASES = ((True, 0.9), (True, 1.1), (False, 0.9), (False, 1.1))
_TABLE_2 = {  # as Capozza, Kazarian and Thomson print it
    "default": ("Defaults over the next year (%)", (0.6, 69, 0.8, 66)),
    "triggered_share": ("Share due to triggers (%)", (7, 2, 35, 4)),
    "default_given_trigger": ("Default rate given a trigger (%)", (0.5, 35, 4, 75)),
}


def evaluate(parameters: Mapping[str, Any]) -> dict[str, float]:
    """One row of a sweep."""
    loan, state = _split(parameters)
    ends = loan.terminations(**state)
    del state["horizon"]
    return {
        "default_probability": ends.default,
        **asdict(ends),
        "value": loan.value(**state),
        "market_cltv": loan.market_cltv(**state),
    }


def write_paper(folder: Path, parameters: Mapping[str, Any]) -> str:
    """Write Table 2, figures 1-10 and the exercise boundaries. Returns the table's text."""
    # Imported here, since matplotlib is slow to load and a sweep draws nothing.
    from pipelines.commands.structural.two_factor_figures import write_figure

    loan, state = _split(parameters)
    boundaries = loan.boundaries(**state)
    changed = [f"{k} = {v}" for k, v in parameters.items() if v != PARAMETERS[k]]
    notes = [f"Changed from the paper's base case: {', '.join(changed)}."] if changed else []
    table = trigger_table(loan, state["age"], notes)
    write_table(table, folder / "tables", "table_2")
    (folder / "boundaries.csv").write_text(boundaries.to_csv(index=False), "utf-8", newline="")
    for number in range(1, 11):
        write_figure(number, loan, state["age"], notes, folder / "figures")
    return table.to_text()


def trigger_table(loan: TwoFactorMortgage, age: int, notes: list[str]) -> Table:
    """Table 2, with the paper's numbers beside the model's."""
    results = [
        replace(loan, psa=1.5, cost_after_trigger=costly).terminations(bcltv=bcltv, age=age)
        for costly, bcltv in _CASES
    ]
    body: list[Row] = []
    for name, (label, printed) in _TABLE_2.items():
        pairs = zip((100 * getattr(result, name) for result in results), printed, strict=True)
        body.append((label, *(Number(value, digits=1) for pair in pairs for value in pair)))
    return Table(
        title="The effect of exogenous termination on defaults",
        number="2",
        header=(
            ("", Span("Default cost after a trigger", 4), Span("No cost after a trigger", 4)),
            ("", *(Span(f"BCLTV {bcltv}", 2) for _, bcltv in _CASES)),
            ("", *("Model", "Paper") * len(_CASES)),
        ),
        body=tuple(body),
        notes=(
            f"A loan aged {age:g} months. The table sets its own BCLTV, horizon, cost after a "
            "trigger, and triggers at 150% of PSA.",
            "Paper: Capozza, Kazarian and Thomson (1998), Table 2, for their base case.",
            *notes,
        ),
    )


def _split(parameters: Mapping[str, Any]) -> tuple[TwoFactorMortgage, dict[str, Any]]:
    given: dict[str, Any] = {**PARAMETERS, **parameters}
    state = {name: given.pop(name) for name in _STATE}
    return TwoFactorMortgage(**given), state
