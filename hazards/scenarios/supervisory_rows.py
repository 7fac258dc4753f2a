"""The rows of the Federal Reserve's domestic tables, from a file or a frame."""

import numpy as np
import pandas as pd

from hazards.data.quarters import quarter_label
from hazards.errors import InputError, listing
from hazards.scenarios.stated_paths import Refuse

MORTGAGE, PRICES, JOBLESS = VALUES = ("mortgage_rate", "house_prices", "unemployment")
HEADINGS = {
    "scenario": ("Scenario Name", "Scenario"),
    "date": ("Date",),
    MORTGAGE: ("Mortgage rate",),
    PRICES: ("House Price Index (Level)", "House Price Index"),
    JOBLESS: ("Unemployment rate",),
}
"""Our names for the columns, and the headings that they go by. Only the first may be absent."""

HISTORY_NAMES = ("actual", "historic", "historical", "history")
"""What the history is called in the column of scenarios."""


def lacking(found: list[str]) -> str:
    """The headings of the needed columns that were not found."""
    return listing(HEADINGS[name][0] for name in ("date", *VALUES) if name not in found)


def by_scenario(rows: pd.DataFrame, refuse: Refuse) -> dict[str, pd.DataFrame]:
    """Each scenario's `VALUES`, indexed by consecutive quarters.

    `rows` has `scenario` as text, `date` as the quarter's number, and the `VALUES` as published.
    """
    refuse((rows["scenario"] == "").to_numpy(), "scenario", "is empty", "Name it in every row.")
    for name in VALUES:
        values = rows[name].to_numpy()
        refuse(np.isnan(values), name, "is empty", "Give every quarter a value.")
        if name == PRICES:
            refuse((values <= 0) | np.isinf(values), name, "is no level", "Give the index itself.")
        else:
            wrong = (values < 0.5) | (values >= 100)
            refuse(wrong, name, "is not between 0.5 and 100", "Give a percentage, such as 6.5.")
    twice = rows.duplicated(["scenario", "date"]).to_numpy()
    refuse(twice, "date", "repeats a quarter of its scenario", "Remove one.")
    after_gap = rows.sort_values("date").groupby("scenario")["date"].diff() > 1
    if after_gap.any():
        missing = quarter_label(rows["date"][after_gap.idxmax()] - 1)
        marks = rows.index == after_gap.idxmax()
        refuse(marks, "date", f"has no {missing} before it", "Give every quarter a row.")
    return {
        str(name): own.set_index("date").sort_index()[list(VALUES)]
        for name, own in rows.groupby("scenario", sort=False)
    }


def only_history(found: dict[str, pd.DataFrame], source: str) -> pd.DataFrame:
    if len(found) > 1:
        raise InputError(
            f"{source} holds several scenarios: {listing(found)}. Give the historic table alone."
        )
    return next(iter(found.values()))
