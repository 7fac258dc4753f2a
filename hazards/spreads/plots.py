"""The figures of a spread model: the spread against LTV, and cumulative default."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from hazards.fitting.fit import Fit
from hazards.reporting.plots.style import Z_95, add_legend, line_style, new_figure, styled
from hazards.spreads.description import BANDS
from hazards.spreads.tables import INCIDENCE, shown_curves
from hazards.structural.perpetual import PerpetualMortgage

# Panel 7 of the paper's Table 3.
THEORY = PerpetualMortgage(volatility=0.10, borrower_cost=4, lender_cost=4)


def spread_figures(fit: Fit, label: str, notes: Sequence[str]) -> dict[str, Figure]:
    """Each figure by the end of its file's name."""
    with styled():
        figures = {"spread_ltv": _spread_ltv(fit, label, notes)}
        for split, curves in shown_curves(fit).groupby("split", sort=False):
            by = "ltv" if split == "all" else split
            figures[f"default_by_{by}"] = _default(split, curves, label, notes)
    return figures


def _spread_ltv(fit: Fit, label: str, notes: Sequence[str]) -> Figure:
    theory = (
        f"Perpetual fixed-rate mortgage, not fitted to these loans: volatility "
        f"{THEORY.volatility:.0%}, default costs {THEORY.borrower_cost:g} to the borrower and "
        f"{THEORY.lender_cost:g} to the lender on a house worth {THEORY.house_price:.0f}, discount "
        f"rate {THEORY.discount_rate:.0%}, growth {THEORY.growth:.0%}, no prepayment."
    )
    said = [*fit.notes, "Bars are 95% intervals.", theory, *fit.warnings, *notes]
    figure = new_figure(f"{label}: spread against LTV", said, 4.2)
    axes, names, buckets = figure.subplots(), [], fit.details["spread_buckets"]
    for position, (controls, own) in enumerate(buckets.groupby("controls", sort=False)):
        x, style = 100 * own["ltv_midpoint"] + 0.3 * position, line_style(position)
        axes.errorbar(x, own["estimate"], Z_95 * own["std_error"].fillna(0), **style)
        names.append(f"{controls.capitalize()} controls")
    curve, middles = THEORY.ltv_yield_curve(), buckets["ltv_midpoint"]
    ltv = np.linspace(middles.min(), min(middles.max(), curve["ltv"].max()), 200)
    spread = 100 * np.interp(ltv, curve["ltv"], curve["spread"])
    axes.plot(100 * ltv, spread - spread[0], **line_style(len(names)))
    axes.set(xlabel="LTV at origination (%)", ylabel="Spread over the base bucket (points)")
    add_legend(figure, "", [*names, "Perpetual model"])
    return figure


def _default(split: str, curves: pd.DataFrame, label: str, notes: Sequence[str]) -> Figure:
    """A panel for each product; with a split, for each product and band."""
    name = "LTV" if split == "all" else split.replace("_", " ")
    products = sorted(curves["product"].unique(), reverse=True)
    bands = [band for band in BANDS.names if band in set(curves["ltv_band"])]
    key, panels = ("ltv_band", [""]) if split == "all" else ("group", bands)
    lines = bands if split == "all" else sorted(curves["group"].unique())
    title = f"{label}: cumulative default by {name}"
    figure = new_figure(title, [INCIDENCE, *notes], 1.2 + 2.2 * len(products))
    grid = figure.subplots(len(products), len(panels), sharex=True, sharey="row", squeeze=False)
    for product, row in zip(products, grid, strict=True):
        row[0].set_ylabel(f"{product.capitalize()} rate: defaulted (%)")
        for band, axes in zip(panels, row, strict=True):
            own = curves[
                (curves["product"] == product) & curves["ltv_band"].isin([band] if band else bands)
            ]
            for line, curve in own.groupby(key):
                style = line_style(lines.index(line))
                axes.plot(curve["age"] / 4, 100 * curve["defaulted"], **style)
            axes.set(title=band and f"LTV {band}", xlabel="Age (years)")
    add_legend(figure, name[0].upper() + name[1:], lines)
    return figure
