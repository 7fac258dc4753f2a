"""Figures 1 to 7 of Krainer, LeRoy and O (2009), computed at the paper's parameters."""

from pathlib import Path

import numpy as np
from matplotlib.axes import Axes

from hazards.structural.perpetual import PerpetualMortgage
from pipelines.commands.structural.charts import chart, draw

PAPER_RATES = "Discount rate 7%, growth 3%, house price 25."

_SERVICES = "Housing services (1 at origination)"
_CURVE = ("LTV (%)", "Yield (%)")
_VOLATILITIES = (0.05, 0.10, 0.15, 0.20)
_PENALTIES = (None, 0.5, 0.25, 0.1)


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
