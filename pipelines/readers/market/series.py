"""Market series: interest rates, house price indexes and whatever else a study adds."""

from collections import defaultdict
from pathlib import Path

import numpy as np
import pandas as pd

from hazards.compute.arrays import FloatArray
from hazards.data.dates import MONTH
from hazards.data.quarters import month_of
from hazards.errors import InputError, listing
from hazards.market.observations import Observations, frequency_of, period_starts
from hazards.market.series import DatedSeries
from pipelines.readers.fields import Fields
from pipelines.readers.files import find_files
from pipelines.readers.market.areas import areas_of_rows, serving_layouts
from pipelines.readers.market.fred import states_of_files
from pipelines.readers.market.layouts import find_layout, open_series
from pipelines.readers.market.source import Layout, Role
from pipelines.readers.values.cells import counted
from pipelines.readers.values.fractions import RATE, as_decimals, decide_units
from pipelines.readers.values.numbers import Numbers
from pipelines.study.inputs import FifteenYearRate, Rate, SeriesFile


def read_series(spec: SeriesFile, path: Path, role: Role, key: str) -> Observations:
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
    numbers, *errors = fields.numbers(*(n for n in ("value", "std_error") if n in fields.cells))
    present = ~np.isnan(numbers.values)
    if not present.any():
        raise InputError(
            f"{fields.file} has no values. Download it again, or correct {fields.key}.path."
        )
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
            "area": areas_of_rows(layout, spec, present),
            "date": dates.start.astype("datetime64[ns]"),
            "value": values,
            "std_error": errors[0].values * scale if errors else np.nan,
            "line": fields.lines,
        }
    )
    frame["area"] = frame["area"].astype("category")  # a large file sorts far faster so
    # Dates without a value still show how often the series is observed.
    frequency = frequency_of(frame.dropna(subset="date"), span)
    frame = frame[present].sort_values(["area", "date", "line"])
    frame["date"] = period_starts(frame["date"], frequency)
    frame = _without_repeats(frame, fields, spec)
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
    stated = spec.units if isinstance(spec, Rate | FifteenYearRate) else None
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


def _without_repeats(frame: pd.DataFrame, fields: Fields, spec: SeriesFile) -> pd.DataFrame:
    distinct = frame.drop_duplicates(["area", "date", "value"])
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
    if repeats := len(frame) - len(distinct):
        fields.table.notes.append(f"{fields.file}: {counted(repeats, 'repeated row')} read once.")
    return distinct.drop(columns="line").reset_index(drop=True)
