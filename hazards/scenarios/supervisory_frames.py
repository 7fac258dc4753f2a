"""The Federal Reserve's scenarios from a user's frames."""

import re
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import KW_ONLY, dataclass
from datetime import datetime
from functools import partial

import numpy as np
import pandas as pd
from pydantic import ValidationError

from hazards.data.arguments import check_frame, check_names
from hazards.errors import InputError
from hazards.projection.options import Reversion
from hazards.scenarios.stated_paths import refuse_rows
from hazards.scenarios.supervisory import Supervisory
from hazards.scenarios.supervisory_rows import (
    HEADINGS,
    VALUES,
    by_scenario,
    lacking,
    only_history,
)
from hazards.settings import explain


@dataclass(frozen=True, eq=False)
class FedScenarios:
    """The Federal Reserve's supervisory scenarios, for the `scenarios` of `project`.

    scenarios: one year's domestic tables as `pandas.read_csv` gives them, joined by
        `pandas.concat`. Rates are in percent, and `Date` is as in "2024 Q1" or "2024-03-31".
    history: the historic domestic table that was published with them.
    unemployment: the series that the unemployment rate moves, by default `unemploy`.
    reversion: how the market goes on past a scenario's end. Any of `half_life` (8 quarters) and
        the long run's `market_rate`, `house_price_growth` (annual decimals) and `unemployment`
        (percent), which are by default the means of the history's last 20 years.
    """

    scenarios: pd.DataFrame
    _: KW_ONLY
    history: pd.DataFrame
    unemployment: str | None = None
    reversion: Mapping[str, float] | None = None


def supervisory_from_frames(given: FedScenarios) -> Supervisory:
    check_names(unemployment=given.unemployment)
    try:
        reversion = Reversion.model_validate(given.reversion or {})
    except ValidationError as error:
        raise InputError(f"reversion: {explain(error, Reversion)}") from None
    history = only_history(_read(given.history, "history"), "history")
    return Supervisory(_read(given.scenarios, "scenarios"), history, given.unemployment, reversion)


def _read(frame: pd.DataFrame, source: str) -> dict[str, pd.DataFrame]:
    frame = check_frame(source, frame)
    ours = {_key(heading): name for name, headings in HEADINGS.items() for heading in headings}
    names = [ours.get(_key(str(heading)), "") for heading in frame.columns]
    if missing := lacking(names):
        raise InputError(f"{source} has no column {missing}. Give the domestic table.")
    frame = frame.set_axis(names, axis=1).drop(columns="", errors="ignore")
    if frame.empty or frame.columns.has_duplicates:
        raise InputError(f"{source} has no rows, or a column twice. Give the table as published.")
    refuse = partial(refuse_rows, frame, source=source)
    quarters = np.array([_quarter(date) for date in frame["date"]])
    refuse(quarters < 0, "date", "is no quarter", "Write it as in 2024 Q1.")
    rows = pd.DataFrame({"date": quarters, "scenario": source})
    if "scenario" in frame:
        rows["scenario"] = ["" if pd.isna(name) else str(name) for name in frame["scenario"]]
    for name in VALUES:
        if frame[name].dtype.kind not in "iuf":
            raise InputError(f"{source}: {name} holds {frame[name].dtype}. Give numbers.")
        rows[name] = frame[name].to_numpy(dtype=float, na_value=np.nan)
    return by_scenario(rows, refuse)


def _key(heading: str) -> str:
    return re.sub(r"[\W_]", "", heading.casefold())


def _quarter(date: object) -> int:
    """The quarter's number, or -1."""
    if isinstance(date, str):
        with suppress(ValueError):
            date = pd.Timestamp(datetime.strptime(date.strip(), "%Y-%m-%d"))
    if isinstance(date, pd.Timestamp | pd.Period):
        return 4 * date.year + date.quarter - 1
    forms = (r"(?P<year>\d{4})q(?P<quarter>[1-4])", r"q(?P<quarter>[1-4])(?P<year>\d{4})")
    for form in forms:
        if match := re.fullmatch(form, _key(str(date))):
            return 4 * int(match["year"]) + int(match["quarter"]) - 1
    return -1
