"""Market series: interest rates, house price indexes and whatever else a study adds."""

from dataclasses import dataclass
from pathlib import Path
from typing import Literal

import numpy as np
import pandas as pd

from hazards.arrays import FloatArray
from hazards.errors import InputError, listing
from hazards.quarters import month_of
from pipelines.readers.fields import Fields
from pipelines.readers.files import find_files
from pipelines.readers.series_layouts import expected_headings, series_fields
from pipelines.readers.tables.opening import open_table
from pipelines.readers.values.cells import counted
from pipelines.readers.values.dates import DAY, MONTH, QUARTER, YEAR
from pipelines.readers.values.fractions import RATE, as_decimals, decide_units
from pipelines.readers.values.numbers import Numbers
from pipelines.study.inputs import Rate, SeriesFile

Frequency = Literal["daily", "weekly", "monthly", "quarterly", "annual"]
_PERIODS: dict[int, Frequency] = {YEAR: "annual", QUARTER: "quarterly", MONTH: "monthly"}


@dataclass(frozen=True)
class Observations:
    frame: pd.DataFrame
    """`area` (empty for a national series), `date` (the period's start), `value`, `std_error`."""
    frequency: Frequency
    notes: list[str]
    warnings: list[str]


def read_series(
    spec: SeriesFile, path: Path, role: Literal["rate", "house_prices", "other"], key: str
) -> Observations:
    """The observations in a file, sorted by area and date. `key` names its section in messages."""
    files = find_files(path, f"{key}.path")
    if len(files) > 1:
        raise InputError(
            f"{key}.path names {len(files):,} files, and a series is read from one. "
            "Join them into one table of area, date and value."
        )
    table = open_table(files[0], spec, key, expected_headings(spec))
    fields = series_fields(table, spec, role, key)
    dates = fields.dates()
    numbers, *errors = fields.numbers(*(n for n in ("value", "std_error") if n in fields.cells))
    present = ~np.isnan(numbers.values)
    if not present.any():
        raise InputError(f"{fields.file} has no values. Download it again, or correct {key}.path.")
    fields.refuse(present & np.isnat(dates.start), "value", "has no date", "Date or remove them.")
    span = int(np.bincount(dates.span[present]).argmax())
    # 2006-02 among days is a month either way. A year among quarters is likely their average.
    fields.refuse(
        present & (np.maximum(dates.span, MONTH) != max(span, MONTH)),
        "date",
        "names a longer or shorter period than the other dates",
        "Keep one frequency in the file.",
    )
    if span == MONTH:
        years, months_seen = np.divmod(month_of(dates.start[present]), 12)
        fields.refuse(
            present & (set(months_seen.tolist()) == {0, 1, 2, 3} and years.min() < years.max()),
            "date",
            "may be a quarter, since no month comes after the fourth",
            "Write quarters as 2006Q1, or months as 2006-01-01.",
        )
    values, scale = _values(fields, numbers, spec, role)
    if errors:
        fields.refuse(errors[0].values < 0, "std_error", "is negative", "Correct them.")
    frame = pd.DataFrame(
        {
            "area": _areas(fields, spec, present),
            "date": dates.start.astype("datetime64[ns]"),
            "value": values,
            "std_error": errors[0].values * scale if errors else np.nan,
            "line": fields.lines,
        }
    )
    # Dates without a value still show how often the series is observed.
    frequency, months = _frequency(frame.dropna(subset="date"), span)
    frame = frame[present].sort_values(["area", "date", "line"])
    if months:
        month = frame["date"].to_numpy().astype("datetime64[M]")
        frame["date"] = (month - month.astype(np.int64) % months).astype("datetime64[ns]")
    frame = _without_repeats(frame, fields, spec)
    if missing := int((~present).sum()):
        table.notes.append(f"{fields.file}: no value on {counted(missing, 'row')}.")
    first, last = frame["date"].min(), frame["date"].max()
    table.notes.append(f"{fields.file}: {frequency}, from {first:%Y-%m-%d} to {last:%Y-%m-%d}.")
    return Observations(frame, frequency, table.notes, table.warnings)


def _values(
    fields: Fields, numbers: Numbers, spec: SeriesFile, role: str
) -> tuple[FloatArray, float]:
    """The values in our units, and the factor that took them there."""
    if role == "house_prices":
        remedy = "Give the level of the index, and leave a missing value empty."
        fields.refuse(numbers.values <= 0, "value", "is not above 0", remedy)
    if role != "rate":
        if 0 < numbers.percent.sum() < (~np.isnan(numbers.values)).sum():
            fields.table.warnings.append(
                f"{fields.file}: only some values have a percent sign, and 5% is read as 5. "
                "Check that the others are in percent too."
            )
        return numbers.values, 1.0
    stated = spec.units if isinstance(spec, Rate) else None
    likely = decide_units(RATE.votes(numbers, np.ones(len(numbers.values), dtype=np.int64)))
    units = stated or likely
    decimals = as_decimals(numbers, units)
    strays = RATE.strays(numbers, units) & (stated is None)
    fields.refuse(
        RATE.impossible(decimals) & ~strays,
        "value",
        f"cannot be a mortgage rate, which is {RATE.bounds}",
        "Give the level of the rate, not its change, and leave a missing value empty.",
    )
    looks, rest = ("a decimal", "percent") if units == "percent" else ("percent", "decimals")
    fields.refuse(
        strays,
        "value",
        f"looks like {looks}, but the column is in {rest}",
        f'Correct them, or set {fields.key}.units = "{units}" if they are right.',
    )
    fields.table.notes.append(f"{fields.file}: the rate is in {rest}.")
    if units != likely:
        fields.table.warnings.append(
            f'{fields.file}: {fields.key}.units is "{units}", but most values look otherwise.'
        )
    return decimals, 0.01 if units == "percent" else 1.0


def _areas(fields: Fields, spec: SeriesFile, present: np.ndarray) -> np.ndarray | str:
    file, key = fields.file, fields.key
    if spec.by is not None:
        if "area" not in fields.cells:
            raise InputError(
                f'{file} has no column {spec.by} or area, but {key}.by is "{spec.by}".\nRemove '
                f'by for a national series, or set {key}.columns.area = "YOUR COLUMN".'
            )
        areas = fields.areas(spec.by)
        fields.refuse(present & (areas == ""), "value", "has no area", "Add it, or remove them.")
        return areas
    if "area" in fields.cells:
        names = sorted(set(fields.labels("area")[present]))
        if len(names) > 1:
            raise InputError(
                f"{file} has {len(names):,} areas ({listing(names)}).\nSet {key}.by to the "
                'loans\' column that holds them, such as by = "state".'
            )
        if names[0]:
            fields.table.notes.append(f"{file}: its one area, {names[0]}, serves all loans.")
    return ""


def _frequency(frame: pd.DataFrame, span: int) -> tuple[Frequency, int]:
    """The frequency and its period in months, 0 if shorter."""
    if span in (QUARTER, YEAR):
        return _PERIODS[span], span
    ordered = frame.drop_duplicates(["area", "date"]).sort_values(["area", "date"])
    areas, dates = ordered["area"].to_numpy(), ordered["date"].to_numpy()
    within = areas[1:] == areas[:-1]
    days, months = (
        np.diff(dates.astype(f"datetime64[{unit}]").astype(np.int64))[within] for unit in "DM"
    )
    if not len(days):
        return "monthly", MONTH
    if span == DAY and (months == 0).any() and np.median(days) < 25:
        return ("daily" if np.median(days) < 5 else "weekly"), 0
    period = next(period for period in _PERIODS if not (months % period).any())
    return _PERIODS[period], period


def _without_repeats(frame: pd.DataFrame, fields: Fields, spec: SeriesFile) -> pd.DataFrame:
    distinct = frame.drop_duplicates(["area", "date", "value"])
    clashes = distinct[distinct.duplicated(["area", "date"])]
    if len(clashes):
        later = clashes.loc[clashes["line"].idxmin()]
        same = (distinct["area"] == later["area"]) & (distinct["date"] == later["date"])
        where = f" in {later['area']}" if later["area"] else ""
        remedy = "Keep one value for each area and period."
        if spec.by is None:
            remedy += f" If the rows are of different areas, set {fields.key}.by."
        cause = (
            f"the value for {later['date']:%Y-%m-%d}{where} differs from that of line "
            f"{distinct.loc[same, 'line'].iloc[0]}"
        )
        raise fields.table.refusal(int(later["line"]), cause, len(clashes), remedy)
    if repeats := len(frame) - len(distinct):
        fields.table.notes.append(f"{fields.file}: {counted(repeats, 'repeated row')} read once.")
    return distinct.drop(columns="line").reset_index(drop=True)
