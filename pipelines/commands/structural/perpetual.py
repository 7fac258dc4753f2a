"""`hazards perpetual`: one loan's solution, and Table 3 of Krainer, LeRoy and O (2009)."""

import math
from collections.abc import Mapping
from dataclasses import asdict, fields
from pathlib import Path
from typing import Any

from hazards.errors import InputError
from hazards.reporting.grid import Number, Row, Span
from hazards.reporting.table import Table
from hazards.structural.domain import check_range
from hazards.structural.perpetual import PerpetualMortgage
from pipelines.commands.structural.charts import case_table
from pipelines.commands.structural.parameters import Value
from pipelines.commands.structural.perpetual_figures import PAPER_RATES, write_figures
from pipelines.exhibits.files import write_frame, write_table

PARAMETERS: dict[str, Value] = asdict(PerpetualMortgage()) | {
    "coupon": None,  # the library's default, unless a target decides it
    "years": 10.0,
    "target_ltv": None,
    "target_spread": None,
    "target_recovery": None,
    "first_ltv": None,
}

_RESULTS = ("ltv", "mortgage_yield", "spread", "recovery", "default_point", "prepay_point")
_COUPONS = (0.5, 0.75, 1.0, 1.25, 1.5, 1.75, 2.0)
_PANELS = (
    (0.15, 0, 0),
    (0.1, 0, 0),
    (0.15, 4, 0),
    (0.15, 8, 0),
    (0.15, 0, 4),
    (0.15, 4, 4),
    (0.1, 4, 4),
)
_LINES = (
    ("LTV (%)", "ltv", 100),
    ("Yield (%)", "mortgage_yield", 100),
    ("Recovery (%)", "recovery", 100),
    ("Default point", "default_point", 1),
)


def evaluate(parameters: Mapping[str, Any]) -> dict[str, float]:
    loan = _mortgage(parameters)
    solution = loan.solve()
    row = {"coupon": loan.coupon}
    if parameters["target_spread"] is not None:
        row |= {"borrower_cost": loan.borrower_cost, "lender_cost": loan.lender_cost}
    row |= {name: getattr(solution, name) for name in _RESULTS}
    row["default_probability"] = solution.default_probability(parameters["years"])
    if parameters["first_ltv"] is not None:
        first, second = solution.liens(parameters["first_ltv"])
        row |= {"first_yield": first.mortgage_yield, "first_recovery": first.recovery}
        row |= {"second_ltv": second.ltv, "second_yield": second.mortgage_yield}
        row["second_recovery"] = second.recovery
    return row


def write_paper(folder: Path, parameters: Mapping[str, Any]) -> str:
    loan = _mortgage(parameters)
    case = case_table("The perpetual mortgage", parameters, evaluate(parameters), _remarks(loan))
    paper = _table_3()
    write_table(case, folder / "tables", "solution")
    write_table(paper, folder / "tables", "table_3")
    write_frame(loan.ltv_yield_curve(dominated=True), folder / "ltv_yield_curve.csv")
    write_figures(folder / "figures")
    return f"{paper.to_text()}\n{case.to_text()}"


def _mortgage(parameters: Mapping[str, Any]) -> PerpetualMortgage:
    terms = {field.name: parameters[field.name] for field in fields(PerpetualMortgage)}
    loan = PerpetualMortgage(**{name: value for name, value in terms.items() if value is not None})
    ltv, spread, recovery = (parameters[f"target_{name}"] for name in ("ltv", "spread", "recovery"))
    if ltv is not None and terms["coupon"] is not None:
        raise InputError("target_ltv decides coupon. Set one of the two.")
    if spread is None and recovery is None:
        if ltv is None:
            return loan
        check_range("target_ltv", ltv, 0, loan.largest_loan().solve().ltv + 1e-12, open_low=True)
        return loan.with_ltv(ltv)
    if None in (ltv, spread, recovery):
        raise InputError(
            "Calibration needs target_ltv, target_spread and target_recovery. Set all three."
        )
    if loan.borrower_cost or loan.lender_cost:
        raise InputError("The targets decide borrower_cost and lender_cost. Leave both unset.")
    return loan.calibrated(ltv=ltv, spread=spread, recovery=recovery)


def _remarks(loan: PerpetualMortgage) -> list[str]:
    solution, largest = loan.solve(), loan.largest_loan()
    remarks = [f"Rates and ratios are decimals. The house costs {loan.house_price:.4g}."]
    if solution.never_defaults:
        remarks.append("The borrower never defaults.")
    if solution.defaults_at_once:
        remarks.append("The borrower defaults at once, so the yield is never earned.")
    if math.isinf(solution.prepay_point):
        remarks.append("The borrower never prepays.")
    if loan.coupon > largest.coupon * (1 + 1e-9):
        remarks.append(
            f"This loan is dominated: a coupon of {largest.coupon:.4f} raises an LTV of "
            f"{largest.solve().ltv:.4f}."
        )
    return remarks


def _table_3() -> Table:
    body: list[Row] = []
    for panel, (volatility, borrower, lender) in enumerate(_PANELS, start=1):
        solutions = [
            PerpetualMortgage(
                coupon=coupon, volatility=volatility, borrower_cost=borrower, lender_cost=lender
            ).solve()
            for coupon in _COUPONS
        ]
        heading = f"Volatility {volatility:.0%}, borrower's cost {borrower}, lender's cost {lender}"
        body.append((f"Panel {panel}", Span(heading, len(_COUPONS))))
        for label, name, scale in _LINES:
            body.append((label, *(Number(scale * getattr(s, name), 2) for s in solutions)))
    return Table(
        title="Yields and LTV of the perpetual mortgage",
        number="3",
        header=(("", Span("Coupon", len(_COUPONS))), ("", *(f"{c:.2f}" for c in _COUPONS))),
        body=tuple(body),
        notes=(
            f"Computed at the parameters of Krainer, LeRoy and O (2009). {PAPER_RATES}",
            "n/a: the borrower never defaults.",
        ),
    )
