"""`hazards perpetual`: one loan, and Table 3 and figures 1-7 of Krainer, LeRoy and O (2009)."""

import math
from collections.abc import Mapping
from dataclasses import asdict, fields
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from hazards.errors import InputError
from hazards.reporting.grid import Number, Row, Span
from hazards.reporting.table import Table
from hazards.structural.domain import check_range
from hazards.structural.perpetual import PerpetualMortgage
from pipelines.commands.structural.charts import case_table, chart, draw
from pipelines.commands.structural.command import Value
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

PAPER_RATES = "Discount rate 7%, growth 3%, house price 25."

_SERVICES = "Housing services (1 at origination)"
_CURVE = ("LTV (%)", "Yield (%)")
_VOLATILITIES = (0.05, 0.10, 0.15, 0.20)
_PENALTIES = (None, 0.5, 0.25, 0.1)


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
    case = case_table("The perpetual mortgage", parameters, evaluate(parameters), _notes(loan))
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


def _notes(loan: PerpetualMortgage) -> list[str]:
    solution, largest = loan.solve(), loan.largest_loan()
    notes = [f"Rates and ratios are decimals. The house costs {loan.house_price:.4g}."]
    if solution.never_defaults:
        notes.append("The borrower never defaults.")
    if solution.defaults_at_once:
        notes.append("The borrower defaults at once, so the yield is never earned.")
    if math.isinf(solution.prepay_point):
        notes.append("The borrower never prepays.")
    if loan.coupon > largest.coupon * (1 + 1e-9):
        notes.append(
            f"This loan is dominated: a coupon of {largest.coupon:.4f} raises an LTV of "
            f"{largest.solve().ltv:.4f}."
        )
    return notes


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


def write_figures(folder: Path) -> None:
    _equity(folder)
    title = "Figure 3. Mortgage yield and LTV"
    with chart(folder / "figure_3", title, PAPER_RATES, *_CURVE) as axes:
        for volatility in _VOLATILITIES:
            _draw_curve(
                axes, PerpetualMortgage(volatility=volatility), f"Volatility {volatility:.0%}"
            )
    _costs(folder, 4, "borrower", PerpetualMortgage(borrower_cost=8))
    _costs(folder, 5, "lender", PerpetualMortgage(lender_cost=8))
    _prepayment(folder)


def _equity(folder: Path) -> None:
    services = np.linspace(0.3, 1.2, 361)
    title, note = "Figure 1. The homeowner's equity", f"Coupon 1.25, volatility 10%. {PAPER_RATES}"
    with chart(folder / "figure_1", title, note, _SERVICES, "Equity") as axes:
        loan = PerpetualMortgage(coupon=1.25, volatility=0.1)
        solution = loan.solve()
        label = f"Market value: default at {solution.default_point:.3f}"
        draw(axes, services, solution.equity(services), label)
        book = loan.house_price * np.maximum(services - solution.ltv, 0)
        draw(axes, services, book, f"Book value: zero at {solution.ltv:.3f}")
    title = "Figure 2. The homeowner's equity and volatility"
    with chart(
        folder / "figure_2", title, f"Coupon 1.25. {PAPER_RATES}", _SERVICES, "Equity"
    ) as axes:
        for volatility in _VOLATILITIES:
            solution = PerpetualMortgage(coupon=1.25, volatility=volatility).solve()
            label = f"Volatility {volatility:.0%}: default at {solution.default_point:.3f}"
            draw(axes, services, solution.equity(services), label)


def _costs(folder: Path, number: int, party: str, loan: PerpetualMortgage) -> None:
    title = f"Figure {number}. Mortgage yield and LTV when default costs the {party} 8"
    note = (
        f"Volatility 15%, which fits the paper's numbers better than its stated 10%. {PAPER_RATES}"
    )
    with chart(folder / f"figure_{number}", title, note, *_CURVE) as axes:
        curve = loan.ltv_yield_curve(dominated=True)
        _draw_curve(axes, loan, "Lender's value")
        bend = curve.loc[curve["ltv"].idxmax() :]
        draw(axes, 100 * bend["ltv"], 100 * bend["mortgage_yield"], "Lender's value, dominated")
        cost = curve["coupon"] / (curve["borrower_ltv"] * loan.house_price)
        draw(axes, 100 * curve["borrower_ltv"], 100 * cost, "Borrower's liability")
        if loan.borrower_cost:
            _draw_curve(axes, PerpetualMortgage(), "No default costs")
        else:
            axes.lines[-1].set_label("Borrower's liability, the same as with no costs")


def _prepayment(folder: Path) -> None:
    labels = {p: "No prepayment" if p is None else f"Penalty {p:g}" for p in _PENALTIES}
    title, note = (
        "Figure 6. Mortgage yield and LTV with prepayment",
        f"Volatility 15%. {PAPER_RATES}",
    )
    with chart(folder / "figure_6", title, note, *_CURVE) as axes:
        for penalty, label in labels.items():
            _draw_curve(axes, PerpetualMortgage(prepay_penalty=penalty), label)
        axes.set(xlim=(40, 101), ylim=(6.8, 14))
    title = "Figure 7. Mortgage value with and without prepayment"
    with chart(folder / "figure_7", title, f"Coupon 1.5. {note}", _SERVICES, "Value") as axes:
        services = np.linspace(0.55, 1.8, 501)
        for penalty, label in labels.items():
            solution = PerpetualMortgage(coupon=1.5, prepay_penalty=penalty).solve()
            label += f": default at {solution.default_point:.3f}"
            label += f", prepay at {solution.prepay_point:.3f}" if penalty else ""
            draw(axes, services, solution.mortgage_value(services), label)


def _draw_curve(axes: Axes, loan: PerpetualMortgage, label: str) -> None:
    curve = loan.ltv_yield_curve(60 if loan.prepay_penalty else 200)
    draw(axes, 100 * curve["ltv"], 100 * curve["mortgage_yield"], label)
