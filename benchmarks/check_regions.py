"""Regional price paths beside the states' history, and a state's losses beside the nation's.

    python benchmarks/check_regions.py DATA_FOLDER MODEL

DATA_FOLDER is that of a study which has fitted MODEL on FHFA's indexes by `state`.
"""

import sys
from pathlib import Path

import numpy as np
from measuring import heading, target
from stored_study import book_and_fit

from hazards.data.quarters import quarter_label, quarter_number
from hazards.formulas.conditions import Where
from hazards.projection.options import Options
from hazards.projection.scope import loans_meeting
from hazards.projection.steps import project_book
from hazards.scenarios.process import estimate_regions

YEARS, STATES = (1, 2, 5, 10), ("CA", "FL", "NV", "TX")


def spread(growth):
    """The root mean square of the standard deviation across states, which run down."""
    return np.sqrt(np.nanmean(np.nanvar(growth, axis=0)))


def past_spread(index, first, last, years):
    logs = np.log(index.window(first, last)[: index.own_rows])
    return spread(logs[:, 4 * years :] - logs[:, : -4 * years])


def drawn_spread(index, end, years):
    regions, _ = estimate_regions(index, end, seed=0, reversion=None, volatility=None)
    areas = range(index.own_rows)
    return spread(np.array([regions.draw(area, 4 * years, 500).sum(axis=0) for area in areas]))


def compare_spreads(index, end):
    heading(f"The spread of log growth across states, {quarter_label(index.first)} on")
    for years in YEARS:
        past, drawn = past_spread(index, index.first, end, years), drawn_spread(index, end, years)
        print(f"{years} years: history {past:.3f}, simulated from {quarter_label(end)} {drawn:.3f}")
    ends = range(quarter_number("1990Q4"), end + 1, 4)
    ratios = [drawn_spread(index, e, 5) / past_spread(index, index.first, e, 5) for e in ends]
    print(f"Five years, from each year's end since 1990: {min(ratios):.2f} to {max(ratios):.2f}")
    half = quarter_number("1999Q4")
    drawn, later = drawn_spread(index, half, 5), past_spread(index, half, end, 5)
    print(f"Five years, estimated to 1999: {drawn:.3f}, and {later:.3f} in the history after")
    error = drawn_spread(index, end, 5) / past_spread(index, index.first, end, 5) - 1
    target("Relative error of the five-year spread", abs(error), most=0.25)


def compare_books(book, fit):
    heading("Ten years' loss per million over 300 paths: 5th percentile, median, 95th")
    books = {"Nation": book}
    books |= {state: loans_meeting(book, Where(f"state == '{state}'"), len)[0] for state in STATES}
    keys = {"model": "", "loans": "active", "quarters": 40, "severity": 0.3, "discount_rate": 0.05}
    for name, own in books.items():
        for regional in (False, True):
            spec = Options(**keys, draws=0, process={"regional": regional})
            cases = project_book(fit, own, spec, stated_paths={}, weights=None, seed=0).cases
            low, median, high = (cases[f"loss_per_million_p{p:02}"].item() for p in (5, 50, 95))
            print(
                f"{name}, {cases['loans'].item():,.0f} loans, regional = {regional}: {low:,.0f}, "
                f"{median:,.0f}, {high:,.0f}; 95th over 5th {high / low:.2f}"
            )


if __name__ == "__main__":
    whole, model = book_and_fit(Path(sys.argv[1]), sys.argv[2])
    compare_spreads(whole.market.house_prices, whole.end)
    compare_books(whole, model)
