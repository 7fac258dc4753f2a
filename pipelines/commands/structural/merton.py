"""`hazards merton`: risky debt and its default probability."""

from collections.abc import Mapping
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import numpy as np

from hazards.reporting.grid import Number, Span
from hazards.reporting.table import Table
from hazards.structural.merton import MertonLoan
from pipelines.commands.structural.charts import case_table, chart, draw
from pipelines.commands.structural.command import Value
from pipelines.exhibits.files import write_table

PARAMETERS: dict[str, Value] = asdict(MertonLoan())

_RESULTS = (
    "default_threshold",
    "distance_to_default",
    "default_probability",
    "put_value",
    "debt_value",
)
_LTVS = (0.6, 0.8, 0.9, 1.0, 1.2, 1.7)
_YEARS = (1, 5, 10, 30)


def evaluate(parameters: Mapping[str, Any]) -> dict[str, float]:
    loan = MertonLoan(**parameters)
    return {name: getattr(loan, name) for name in _RESULTS}


def write_paper(folder: Path, parameters: Mapping[str, Any]) -> str:
    loan = MertonLoan(**parameters)
    units = "Values are shares of today's house price. The probability is risk-neutral."
    case = case_table("Merton's risky debt", parameters, evaluate(parameters), [units])
    market = f"Volatility {loan.volatility:g}, rate {loan.rate:g}"
    note = f"{market}, psychic income {loan.psychic_income:g} of the house price."

    def chance(**changes: float) -> float:
        return replace(loan, **changes).default_probability

    title = "Risk-neutral probability of default"
    grid = Table(
        title=title,
        header=(("", Span("Years to maturity", len(_YEARS))), ("LTV", *map(str, _YEARS))),
        body=tuple(
            (f"{ltv:.0%}", *(Number(chance(ltv=ltv, years=t), 2, percent=True) for t in _YEARS))
            for ltv in _LTVS
        ),
        notes=(note,),
    )
    write_table(case, folder / "tables", "solution")
    write_table(grid, folder / "tables", "default_probability")
    ltvs = np.linspace(0.4, 1.8, 141)
    figures, labels = folder / "figures", ("LTV (%)", "Probability (%)")
    with chart(figures / "default_probability", title, note, *labels) as axes:
        for years in _YEARS:
            chances = [100 * chance(ltv=ltv, years=years) for ltv in ltvs]
            draw(axes, 100 * ltvs, chances, f"{years}-year debt")
    note = f"{market}, {loan.years:g}-year debt."
    with chart(figures / "psychic_income", "Psychic income and default", note, *labels) as axes:
        for income in sorted({0, 0.1, 0.2, loan.psychic_income}):
            chances = [100 * chance(ltv=ltv, psychic_income=income) for ltv in ltvs]
            draw(axes, 100 * ltvs, chances, f"{100 * income:g}% of the house price")
    return f"{grid.to_text()}\n{case.to_text()}"
