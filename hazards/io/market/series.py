"""Market series (interest rates, house price indexes and any others), and house sales."""

from collections import Counter, defaultdict
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa

from hazards.compute.arrays import FloatArray
from hazards.data.dates import MONTH, YEAR
from hazards.data.quarters import month_of
from hazards.errors import InputError, listing
from hazards.io.dates import order_evidence, read_dates
from hazards.io.files import find_files
from hazards.io.market.areas import AREA_HEADINGS, areas_of_rows, rows_of_area, serving_layouts
from hazards.io.market.fred import states_of_files
from hazards.io.market.layouts import find_layout, open_series
from hazards.io.market.source import Layout, selected
from hazards.io.numbers import RATE, Numbers, as_decimals, decide_units
from hazards.io.options import FifteenYearRate, HousePrices, Rate, SeriesFile
from hazards.io.tables.opening import Fields, mapped_columns, no_column, open_table
from hazards.io.text import TextColumn, counted, quoted
from hazards.market.observations import (
    Observations,
    Role,
    check_levels,
    distinct_periods,
    usual_span,
)
from hazards.market.series import DatedSeries

_FIELDS = ("house_id", "date", "price", "area", "deed")


def read_observations(spec: SeriesFile, path: Path, role: Role, key: str) -> Observations:
    """The observations in a file, folder or glob, sorted by area and date.

    `key` names the study's section in messages.
    """
    tables = [open_series(file, spec, key) for file in find_files(path, f"{key}.path")]
    states = states_of_files(tables, spec, key)
    layouts = [
        find_layout(table, spec, role, key, state)
        for table, state in zip(tables, states, strict=True)
    ]
    layouts = serving_layouts(layouts, spec, key)
    _check_one_series(layouts, spec, key)
    parts = [observations_in(layout, spec, role) for layout in layouts]
    if len(parts) == 1:
        return parts[0]
    by_state = any(states) and spec.by is not None
    return _joined(parts, [layout.fields.file for layout in layouts], by_state, key)


def read_rates(spec: Rate, key: str) -> tuple[Observations, Observations | None]:
    """The mortgage rate, and any rate for short loans."""
    rate, short = read_observations(spec, spec.path, "rate", key), spec.fifteen_year
    if short is None:
        return rate, None
    own = f"{key}.fifteen_year"
    short_rate = read_observations(short, short.path, "rate", own)
    if short_rate.frame.equals(rate.frame):
        raise InputError(
            f"{own} reads the same values from {short.path.name} as {key} does. Name a "
            f"file of 15-year rates in {own}.path, or their column in {own}.columns.value."
        )
    return rate, short_rate


def by_quarter(observations: Observations, spec: SeriesFile) -> DatedSeries:
    """A file's observations under the study's rule for gaps, and its lag."""
    return observations.by_quarter(spec.by, lag=spec.lag, max_gap=spec.max_gap, extend=spec.extend)


def _check_one_series(layouts: list[Layout], spec: SeriesFile, key: str) -> None:
    """Refuse files that are known to hold different series, or different areas for all loans."""
    known = [layout for layout in layouts if layout.source.family]
    kinds = {layout.source.family: layout for layout in known}
    remedy = "Name the files of one series only, with a glob."
    if len(kinds) == 1 and spec.by is None and spec.area is None:
        kinds = {layout.source.area: layout for layout in known}
        remedy = f"Set {key}.by to the loans' column that holds the areas, or {key}.area to one."
    if len(kinds) > 1:
        files = (f"{layout.fields.file} is {layout.source.what}" for layout in kinds.values())
        raise InputError(f"{key}.path names different series: {listing(files, 3)}. {remedy}")


def _joined(parts: list[Observations], files: list[str], by_state: bool, key: str) -> Observations:
    frequencies = {part.frequency: file for part, file in zip(parts, files, strict=True)}
    if len(frequencies) > 1:
        kinds = " and ".join(f"{file} is {frequency}" for frequency, file in frequencies.items())
        raise InputError(f"{key}.path: {kinds}. Name the files of one series only.")
    rows = pd.concat(p.frame.assign(file=file) for p, file in zip(parts, files, strict=True))
    frame = rows.drop_duplicates(["area", "date", "value"]).sort_values(["area", "date", "file"])
    clashes = frame[frame.duplicated(["area", "date"], keep=False)]
    if len(clashes):
        one, other = clashes.iloc[0], clashes.iloc[1]
        where = f" in {one['area']}" if one["area"] else ""
        raise InputError(
            f"{one['file']} and {other['file']} differ on {one['date']:%Y-%m-%d}{where}. "
            f"Let {key}.path name one download for each area and period."
        )
    frequency, first, last = parts[0].frequency, frame["date"].min(), frame["date"].max()
    kind = " as FRED's series for one state each" if by_state else ""
    notes = [f"{key}: read {len(files):,} files{kind}, from {first:%Y-%m-%d} to {last:%Y-%m-%d}."]
    if repeats := len(rows) - len(frame):
        notes.append(f"{key}: {counted(repeats, 'row')} in several files read once.")
    sayers = defaultdict(list)
    for part, file in zip(parts, files, strict=True):
        for note in part.notes:
            sayers[note.removeprefix(file)].append((file, note))
    for text, said in sayers.items():
        alike = f"{said[0][0]} and {counted(len(said) - 1, 'other file')}{text}"
        notes.append(alike if len(said) > 1 else said[0][1])
    warnings = [warning for part in parts for warning in part.warnings]
    frame = frame.drop(columns="file").reset_index(drop=True)
    return Observations(frame, frequency, notes, warnings)


def observations_in(layout: Layout, spec: SeriesFile, role: Role) -> Observations:
    """One file's fields, parsed and checked."""
    fields = layout.fields
    table = fields.table
    dates = fields.dates()
    numbers, *errors = fields.numbers(*(n for n in ("value", "std_error") if n in fields.columns))
    present = ~np.isnan(numbers.values)
    if not present.any():
        raise InputError(
            f"{fields.file} has no values. Download it again, or correct {fields.key}.path."
        )
    span = usual_span(dates, present, fields.refuse)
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
            "area": areas_of_rows(layout, spec, present),
            "date": dates.start.astype("datetime64[ns]"),
            "value": values,
            "std_error": errors[0].values * scale if errors else np.nan,
            "line": fields.lines,
        }
    )
    frame["area"] = frame["area"].astype("category")  # a large file sorts far faster so
    frame, frequency = distinct_periods(frame.sort_values(["area", "date", "line"]), span)
    _refuse_clashes(frame, fields, spec)
    if repeats := int(present.sum()) - len(frame):
        table.notes.append(f"{fields.file}: {counted(repeats, 'repeated row')} read once.")
    frame = frame.drop(columns="line").reset_index(drop=True)
    frame["area"] = frame["area"].astype(str)
    if missing := int((~present).sum()):
        table.notes.append(f"{fields.file}: no value on {counted(missing, 'row')}.")
    first, last = frame["date"].min(), frame["date"].max()
    table.notes.append(f"{fields.file}: {frequency}, from {first:%Y-%m-%d} to {last:%Y-%m-%d}.")
    return Observations(frame, frequency, table.notes, table.warnings)


def _values(
    fields: Fields, numbers: Numbers, spec: SeriesFile, role: Role
) -> tuple[FloatArray, float]:
    """The values in our units, and the factor that took them there."""
    if role != "rate":
        check_levels(numbers.values, role, fields.refuse)
        if 0 < numbers.percent.sum() < (~np.isnan(numbers.values)).sum():
            fields.table.warnings.append(
                f"{fields.file}: only some values have a percent sign, and 5% is read as 5. "
                "Check that the others are in percent too."
            )
        return numbers.values, 1.0
    stated = spec.units if isinstance(spec, Rate | FifteenYearRate) else None
    likely = decide_units(RATE.votes(numbers, np.ones(len(numbers.values), dtype=np.int64)))
    units = stated or likely
    decimals = as_decimals(numbers, units)
    strays = RATE.strays(numbers, units) & (stated is None)
    check_levels(np.where(strays, np.nan, decimals), role, fields.refuse)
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


def _refuse_clashes(distinct: pd.DataFrame, fields: Fields, spec: SeriesFile) -> None:
    clashes = distinct[distinct.duplicated(["area", "date"])]
    if len(clashes):
        later = clashes.loc[clashes["line"].idxmin()]
        same = (distinct["area"] == later["area"]) & (distinct["date"] == later["date"])
        where = f" in {later['area']}" if later["area"] else ""
        remedy = "Keep one value for each area and period."
        if spec.by is None and spec.area is None:
            remedy += f" If the rows are of different areas, set {fields.key}.by."
        remedy += f" If they are of different series, choose one with {fields.key}.select."
        cause = (
            f"the value for {later['date']:%Y-%m-%d}{where} differs from that of line "
            f"{distinct.loc[same, 'line'].iloc[0]}"
        )
        raise fields.table.refusal(int(later["line"]), cause, len(clashes), remedy)


@dataclass(frozen=True)
class Sales:
    frame: pd.DataFrame
    """`house_id`, `date`, `price`, `area` if there is a `by`, and `deed` if it is mapped."""
    left_out: dict[str, int]
    notes: list[str]
    warnings: list[str]


def read_sales(spec: HousePrices, key: str = "market.house_prices") -> Sales:
    """The sales in a file, folder or glob, in the files' order. Prices of zero are kept."""
    if spec.sales is None:
        raise InputError(f"There are no sales to read. Set {key}.sales to a file of them.")
    start = _start(spec, key)
    parts = [
        _read_sales_file(file, spec, start, key) for file in find_files(spec.sales, f"{key}.sales")
    ]
    frame = pd.concat([part.frame for part in parts], ignore_index=True)
    left_out = dict(sum((Counter(part.left_out) for part in parts), Counter()))
    if frame.empty:
        reasons = ", ".join(f"{reason}: {count:,}" for reason, count in left_out.items())
        raise InputError(
            f"{spec.sales.name} has no usable sale ({reasons}). "
            f"Check {key}.columns{', ' + key + '.area' if spec.area else ''} and {key}.start."
        )
    notes = [note for part in parts for note in part.notes]
    return Sales(frame, left_out, notes, [text for part in parts for text in part.warnings])


def _start(spec: HousePrices, key: str) -> np.datetime64 | None:
    if spec.start is None:
        return None
    column = TextColumn.of(pa.array([str(spec.start)]))
    evidence = order_evidence(column)
    start = read_dates(column, day_first=bool(evidence["day"])).start[0]
    if np.isnat(start) or evidence["either"]:
        raise InputError(
            f"{key}.start is {quoted(str(spec.start))}. Write it as a year, quarter, month or "
            'date: 1977, "1977Q2", "1977-04" or "1977-04-15".'
        )
    return start


def _read_sales_file(file: Path, spec: HousePrices, start: np.datetime64 | None, key: str) -> Sales:
    headings = {
        "house_id": ["house_id"],
        "date": ["date", "sale_date"],
        "price": ["price", "sale_price"],
    }
    if spec.by is not None:
        headings["area"] = [spec.by, "area"]
    elif spec.area is not None:
        headings["area"] = list(AREA_HEADINGS)
    expected = [heading for choices in headings.values() for heading in choices]
    table = open_table(file, spec, key, [*expected, *spec.columns.values()])
    table = selected(table, spec, key)
    positions = mapped_columns(table, spec, key, _FIELDS)
    if "area" in positions and "area" not in headings:
        raise InputError(
            f"{key}.columns names an area, but {key}.by is not set. Set it to the loans' "
            "column that holds the areas, or remove the area for one index of all sales. "
            f"{key}.area keeps the sales of one area."
        )
    for name in (name for name in headings if name not in positions):
        if (position := table.find(*headings[name])) is None:
            raise no_column(table, name, key)
        positions[name] = position
    read = ", ".join(f"{name} from {table.names[i]}" for name, i in positions.items())
    table.notes.append(f"{file.name}: {read}.")
    fields = Fields(table, positions, spec, key)
    dates, (prices,) = fields.dates(), fields.numbers("price")
    fields.refuse(dates.span == YEAR, "date", "is only a year", "Give the quarter, month or day.")
    fields.refuse(prices.values < 0, "price", "is negative", "Correct them, or leave them empty.")
    frame = pd.DataFrame(
        {
            "house_id": fields.labels("house_id"),
            "date": dates.start.astype("datetime64[ns]"),
            "price": prices.values,
            "area": "" if spec.by is None else fields.areas(spec.by),
        }
    )
    if "deed" in positions:
        frame["deed"] = fields.labels("deed")
    unfit = {}
    if spec.area is not None:
        unfit["in another area"] = pd.Series(~rows_of_area(fields, spec.area))
    unfit |= {
        "no house_id": frame["house_id"] == "",
        "no date": frame["date"].isna(),
        "no price": frame["price"].isna(),
        "no area": (frame["area"] == "") & (spec.by is not None),
    }
    if start is not None:
        unfit["before start"] = frame["date"] < start
    kept, left_out = np.ones(len(frame), dtype=bool), {}
    for reason, rows in unfit.items():
        left_out[reason] = int((kept & rows).sum())
        kept &= ~rows.to_numpy()
    if spec.by is None:
        frame = frame.drop(columns="area")  # the index takes an empty area for a missing one
    return Sales(frame[kept], left_out, table.notes, table.warnings)
