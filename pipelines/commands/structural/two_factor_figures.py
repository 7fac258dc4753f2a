"""Figures 1-10 of Capozza, Kazarian and Thomson (1998), each with its numbers in a CSV file."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from hazards.errors import InputError
from hazards.reporting.plots.style import add_legend, line_style, new_figure, styled
from hazards.structural.two_factor import TwoFactorMortgage, balances
from pipelines.exhibits.pictures import save_figure

_SWEEPS = {  # over the ranges of the paper's Table 1
    1: ("house_volatility", "House price volatility", 0.05, 0.15),
    2: ("rental_rate", "Rent-to-price ratio", 0.03, 0.08),
    3: ("spot_rate", "Spot interest rate", 0.05, 0.15),
    4: ("rate_volatility", "Interest-rate volatility", 0.01, 0.02),
    5: ("reversion", "Interest-rate reversion", 0.0, 0.5),
    6: ("default_cost", "Transaction cost of default", 0.0, 10_000.0),
    7: ("refinance_share", "Refinancing cost, share of balance", 0.0, 0.015),
    8: ("psa", "Exogenous terminations, multiple of PSA", 0.0, 1.0),
    9: ("spot_rate", "Spot interest rate", 0.05, 0.15),
}
_POINTS = 11
_HORIZONS = {"Next year": 12, "Next ten years": 120}


def write_figure(
    number: int, loan: TwoFactorMortgage, age: int, notes: list[str], folder: Path
) -> None:
    try:
        points = _sweep(number, loan, age) if number in _SWEEPS else _by_market_cltv(loan, age)
    except InputError as error:
        raise InputError(f"Figure {number}, over the paper's range: {error}") from error
    axis = _SWEEPS[number][1] if number in _SWEEPS else "Market CLTV"
    title = f"Figure {number}. {axis} and default"
    title += ", with the Foster-Van Order (FVO) correction" if number == 9 else ""
    labels, panels = list(points["line"].unique()), points.groupby("bcltv")
    with styled():
        figure = new_figure(title, [f"A loan aged {age:g} months.", *notes], 3.2)
        row = figure.subplots(1, panels.ngroups, squeeze=False)[0]
        for position, (axes, (bcltv, panel)) in enumerate(zip(row, panels, strict=True)):
            for style, label in enumerate(labels):
                line = panel[panel["line"] == label]
                axes.plot(line.iloc[:, 2], 100 * line["default"], **line_style(style))
            axes.set_title(f"BCLTV {bcltv}")
            axes.set_ylim(bottom=0)
            axes.set_xlabel(axis if position == len(row) // 2 else "")
        row[0].set_ylabel("Probability of default (%)")
        add_legend(figure, "", labels)
    save_figure(figure, folder, f"figure_{number}")
    (folder / f"figure_{number}.csv").write_text(points.to_csv(index=False), "utf-8", newline="")


def _sweep(number: int, loan: TwoFactorMortgage, age: int) -> pd.DataFrame:
    name, _, low, high = _SWEEPS[number]
    variants = {"": False, ", FVO": True} if number == 9 else {"": loan.foster_van_order}
    rows = []
    for suffix, corrected in variants.items():
        for value in np.linspace(low, high, _POINTS).round(10):
            changes: dict[str, Any] = {name: value, "foster_van_order": corrected}
            varied = replace(loan, **changes)
            for bcltv in (0.9, 1.0, 1.1):
                for label, horizon in _HORIZONS.items():
                    default = varied.default_probability(bcltv=bcltv, age=age, horizon=horizon)
                    rows.append((bcltv, label + suffix, value, default))
    return pd.DataFrame(rows, columns=["bcltv", "line", name, "default"])


def _by_market_cltv(loan: TwoFactorMortgage, age: int) -> pd.DataFrame:
    """A balance and a house of 100,000, and coupons within two points of the spot rate."""
    rows = []
    for spot in (0.05, 0.10, 0.15):
        for coupon in spot + np.linspace(-0.02, 0.02, 2 * _POINTS - 1):
            varied = replace(loan, spot_rate=spot, mean_rate=spot, coupon=coupon)
            varied = replace(varied, amount=varied.amount * 100_000 / balances(varied)[int(age)])
            cltv = varied.market_cltv(bcltv=1, age=age)
            default = varied.default_probability(bcltv=1, age=age)
            rows.append((1.0, f"Next year, spot rate {spot:.0%}", cltv, default, coupon))
    return pd.DataFrame(rows, columns=["bcltv", "line", "market_cltv", "default", "coupon"])
