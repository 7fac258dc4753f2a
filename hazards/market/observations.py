"""A series as it was observed, and its means by month and quarter."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Literal

import numpy as np
import pandas as pd

from hazards.compute.arrays import BoolArray, FloatArray
from hazards.data.dates import DAY, MONTH, QUARTER, YEAR, FrameDates
from hazards.data.quarters import month_of, quarter_label
from hazards.errors import listing
from hazards.market.series import HIGHEST_RATE, DatedSeries

Frequency = Literal["daily", "weekly", "monthly", "quarterly", "annual"]
Role = Literal["rate", "house_prices", "other"]
Refuse = Callable[[BoolArray, str, str, str], None]
"""Raises if any row is marked. It is given the marks, the column, the cause and the remedy."""
_PERIODS: dict[int, Frequency] = {YEAR: "annual", QUARTER: "quarterly", MONTH: "monthly"}
_MONTHS = {frequency: months for months, frequency in _PERIODS.items()}
ANNUAL_EXTENSION = 4  # quarters; an annual figure is published about a year late
LOCK = np.timedelta64(45, "D")  # from fixing a new loan's rate to paying off the old one


@dataclass(frozen=True)
class Observations:
    """`frame` has `area` (empty for a national series), `date` (the period's start) and `value`.

    One that was read from a file also has `std_error`, and the reader's notes and warnings.
    """

    frame: pd.DataFrame
    frequency: Frequency
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    def by_quarter(
        self, by: str | None, *, lag: int, max_gap: int, extend: int | None
    ) -> DatedSeries:
        """Quarterly means, with gaps filled and lagged. Without `extend`, only years are held."""
        annual = self.frequency == "annual"
        if extend is None:
            extend = ANNUAL_EXTENSION if annual else 0
        series = DatedSeries.from_observations(self.frame, by=by, annual=annual)
        return series.with_gaps_filled(max_gap=max_gap, extend=extend).lagged(lag)

    def locked(self, rate: DatedSeries, lag: int) -> DatedSeries:
        """The means over each quarter moved back by `LOCK`, wherever `rate` has a value.

        `rate` is `by_quarter` with this `lag`. A month's value holds for each of its days. Where
        the moved quarter has no observation of its own, this is `rate.midway()`.
        """
        between = rate.midway()
        if self.frequency in ("quarterly", "annual"):
            return between
        frame = self.frame[["area", "date", "value"]]
        if self.frequency == "monthly":
            days = pd.concat(
                frame.assign(date=frame["date"] + np.timedelta64(k, "D"), day=k) for k in range(31)
            )
            frame = days[days["date"].dt.day.to_numpy() == days["day"].to_numpy() + 1]
        moved = DatedSeries.from_observations(frame.assign(date=frame["date"] + LOCK))
        means = moved.lagged(lag).window(rate.first, rate.last)[:-1]
        known = np.isfinite(means + rate.values)
        return replace(rate, values=np.where(known, means, between.values))

    def by_month(self) -> pd.DataFrame:
        """Monthly means as `area, month, value`, with no lag and no gap filled.

        `month` is the month's first day. A quarter's or a year's value holds for all its months.
        """
        months = self.frame["date"].to_numpy().astype("datetime64[M]")
        rows = pd.concat(
            self.frame[["area", "value"]].assign(month=(months + later).astype("datetime64[ns]"))
            for later in np.arange(_MONTHS.get(self.frequency, 1)).astype("timedelta64[M]")
        )
        return rows.groupby(["area", "month"], as_index=False).mean()

    def partial_quarters(self, name: str, needed: range | None = None) -> list[str]:
        """A note on the quarters, of any that are `needed`, whose mean has under three months."""
        months = self.by_month()
        seen = months.groupby([months["area"], month_of(months["month"]) // 3]).size()
        short = seen[seen < 3].index.get_level_values(1)
        if needed is not None:
            short = short[short.isin(needed)]
        if short.empty:
            return []
        values = f"{len(short):,} quarterly value{'' if len(short) == 1 else 's'}"
        quarters = listing(map(quarter_label, sorted(set(short))))
        return [f"{name}: {values} from fewer than three months, in {quarters}."]


def usual_span(dates: FrameDates, present: BoolArray, refuse: Refuse) -> int:
    """The months that each date names. The rows with a value, `present`, must agree on it."""
    refuse(present & np.isnat(dates.start), "value", "has no date", "Date or remove them.")
    span = int(np.bincount(dates.span[present]).argmax())
    # 2006-02 among days is a month either way. A year among quarters is likely their average.
    refuse(
        present & (np.maximum(dates.span, MONTH) != max(span, MONTH)),
        "date",
        "names a longer or shorter period than the other dates",
        "Keep one frequency in the series.",
    )
    return span


def check_levels(values: FloatArray, role: Role, refuse: Refuse) -> None:
    """Refuse what cannot be the level of an index, or of a mortgage rate in decimals."""
    if role == "house_prices":
        remedy = "Give the level of the index, and leave a missing value empty."
        refuse(values <= 0, "value", "is not above 0", remedy)
    elif role == "rate":
        refuse(
            (values <= 0) | (values > HIGHEST_RATE),
            "value",
            f"cannot be a mortgage rate, which is above 0 and at most {HIGHEST_RATE:.0%}",
            "Give the level of the rate, not its change, and leave a missing value empty.",
        )


def distinct_periods(
    rows: pd.DataFrame, span: int, frequency: Frequency | None = None
) -> tuple[pd.DataFrame, Frequency]:
    """The rows with a value, dated by their periods' starts and without exact repeats.

    `rows` has a categorical `area`, `date` and `value`. Two that still share an area and a date
    disagree.
    """
    # Dates without a value still show how often the series is observed.
    frequency = frequency or _frequency_of(rows.dropna(subset="date"), span)
    rows = rows.dropna(subset="value")
    rows = rows.assign(date=_period_starts(rows["date"], frequency))
    return rows.drop_duplicates(["area", "date", "value"]), frequency


def _frequency_of(frame: pd.DataFrame, span: int) -> Frequency:
    """How often the `date`s of a categorical `area` come, when each names `span` months."""
    if span in (QUARTER, YEAR):
        return _PERIODS[span]
    ordered = frame.drop_duplicates(["area", "date"]).sort_values(["area", "date"])
    areas, dates = ordered["area"].cat.codes.to_numpy(), ordered["date"].to_numpy()
    within = areas[1:] == areas[:-1]
    days = np.diff(dates.astype("datetime64[D]").astype(np.int64))[within]
    months = np.diff(month_of(dates))[within]
    if not len(days):
        return "monthly"
    if span == DAY and (months == 0).any() and np.median(days) < 25:
        return "daily" if np.median(days) < 5 else "weekly"
    return next(name for period, name in _PERIODS.items() if not (months % period).any())


def _period_starts(dates: pd.Series, frequency: Frequency) -> np.ndarray:
    """The first day of each date's month, quarter or year. Days and weeks stay as they are."""
    if frequency not in _MONTHS:
        return dates.to_numpy()
    month = dates.to_numpy().astype("datetime64[M]")
    since_start = (month.astype(np.int64) % _MONTHS[frequency]).astype("timedelta64[M]")
    return (month - since_start).astype("datetime64[ns]")
