"""What a downloaded file holds, found by handing it to the readers."""

import re
from dataclasses import dataclass, field, replace
from itertools import islice
from pathlib import Path
from typing import Literal

import numpy as np

from hazards.data.quarters import month_label, month_of, quarter_label
from hazards.errors import InputError
from hazards.io.agency.recognising import sniff_agency
from hazards.io.dates import is_date, order_evidence, read_dates
from hazards.io.loans.survey import name_columns
from hazards.io.market.areas import AREA_HEADINGS, as_code
from hazards.io.market.fred import check_series_id
from hazards.io.market.layouts import find_layout, open_series
from hazards.io.market.series import by_quarter, observations_in
from hazards.io.market.source import NATION, Layout, Source
from hazards.io.options import Loans, Rate, SeriesFile, TableFile
from hazards.io.panel.rows import START_NAMES
from hazards.io.panel.survey import FIELDS as PANEL_FIELDS
from hazards.io.panel.survey import ORIGINATION_NAMES, PERIOD_NAMES
from hazards.io.scenarios import (
    domestic_sheets,
    domestic_tables,
    is_domestic,
    is_international,
)
from hazards.io.tables.opening import open_table
from hazards.io.tables.table import Table
from hazards.io.text import TextColumn, name_key, postal_code, snake_case
from hazards.market.observations import Role
from hazards.panel.loan_table import FIELDS
from hazards.panel.tape import COLUMNS as TAPE_COLUMNS
from hazards.panel.tape import tape_names
from hazards.projection.frozen import load_model
from hazards.projection.options import is_saved_fit
from hazards.scenarios.supervisory import HISTORY_NAMES
from hazards.settings import last_day

Kind = Literal[
    "table",
    "panel",
    "freddie",
    "fannie",
    "sales",
    "rate",
    "house_prices",
    "other",
    "scenarios",
    "history",
    "payments",
    "fit",
]

LARGEST_SERIES = 50_000_000
"""Bytes. A larger file is not tried as a series, which is read whole, unless it is Zillow's."""

_SALES = {
    "house_id": ("house_id", "parcel", "parcel_id", "parcel_number", "property_id", "pin", "pinx"),
    "date": ("date", "sale_date"),
    "price": ("price", "sale_price", "sale_amount"),
}
_PANEL = "a ready panel, with one row a loan and period"
_STOP_NAMES = ("stop", "tstop", "t")
_PANEL_HEADINGS = {
    "loan_id": ("loan_id", "loan", "loan_number", "loan_no", "loan_sequence_number", "id"),
    "age": ("age", "loan_age", *_STOP_NAMES),
    "event": ("event", "outcome", "status", "status_time", "d"),
}
_PAYMENT_HEADINGS = {
    "loan_id": _PANEL_HEADINGS["loan_id"],
    "month": ("month", "reporting_month", "monthly_reporting_period", "period", "date"),
    "delinquency": (
        *("delinquency", "delinquency_status", "current_loan_delinquency_status"),
        *("missed_payments", "months_delinquent", "dlq_status"),
    ),
}
_AS_OF_HEADINGS = (
    *("as_of", "as_of_date", "reporting_date", "report_date", "reporting_month"),
    *("reporting_period", "cutoff_date", "snapshot_date"),
)
_DATE_IN_NAME = re.compile(
    r"(?<!\d)(?P<year>(?:19|20)\d\d)[-_ ]?(?:[Qq](?P<quarter>[1-4])|(?P<month>0[1-9]|1[0-2]))"
)
_MOST_DISTINCT_IDS = 0.9  # of a panel's rows; a loan table with a few duplicates has more
_FEW_PERIODS = 3
_LONGEST_SCENARIO = 20  # quarters; the Federal Reserve's have 13
_NATIONAL = SeriesFile.model_validate({})
_KEY = "market.series.NAME"
_HEADINGS = [
    *FIELDS,
    *PANEL_FIELDS,
    "delinquency",
    *(heading for choices in _SALES.values() for heading in choices),
    "value",
]
# A plain table does not say what it holds, so the heading of its values or its file's name has to.
_VALUE_HEADINGS: dict[str, Role] = {
    r"(mortgage|market)?rate": "rate",
    r"index|hpi": "house_prices",
}
_FILE_NAMES: dict[str, Role] = {
    r"(mortgage|market)?rates?": "rate",
    r"houseprices?(index)?|hpi": "house_prices",
}


@dataclass(frozen=True)
class Download:
    path: Path
    kind: Kind
    what: str
    """The words for it in the study's comments."""
    rank: int = 0
    """Of two files for one purpose, that with the lower rank is preferred."""
    name: str = ""
    areas: frozenset[str] = frozenset()
    quarters: tuple[int, int] | None = None
    columns: dict[str, str] = field(default_factory=dict)
    level: str = ""
    """The kind of its areas, such as state or zip3, or else the name of their column."""
    nation: str = ""
    """The label of the nation, if that is one of its areas."""
    family: str = ""
    """What the files of one series for different areas share, such as UR for FRED's CAUR."""
    period: str = "quarter"
    """The unit of a panel's ages."""
    start: str = ""
    """The column of starts, in a panel of start-stop rows."""
    as_of: str = ""
    """The date of a table that is a tape."""
    dated_by: str = ""
    """What that date is taken from."""


def recognise(path: Path) -> Download:
    """Raises InputError, with the reason, for a file that a study cannot use as it stands."""
    if _holds_a_fit(path):
        return Download(path, "fit", f"a saved {load_model(path).fit.estimator} fit")
    if (agency := sniff_agency(path)) == "freddie":
        return Download(path, "freddie", "Freddie Mac's loan-level files")
    if agency == "fannie":
        return Download(path, "fannie", "Fannie Mae's loan-level files")
    if len(domestic_sheets(path)) > 1:
        return _supervisory(path)
    try:
        table = open_table(path, TableFile(), _KEY, _HEADINGS, glance=True)
    except InputError:
        if path.stat().st_size > LARGEST_SERIES:
            raise
        return _series(path)  # the headings of series may single out a sheet
    if is_international(table) and table.find("Scenario Name") is not None:
        raise InputError("It is the Federal Reserve's scenario for other countries.")
    if is_domestic(table):
        return _supervisory(path)
    has_panel_fields = all(table.find(name) is not None for name in PANEL_FIELDS)
    if has_panel_fields and table.find("end_date") is None:
        return Download(path, "panel", _PANEL)
    payments = _payments(table)
    try:
        if panel := _panel_by_other_names(table):
            return panel
        if _is_tape(table):
            return _tape(path)
    except InputError:
        if payments is None:
            raise
    if payments:
        return payments
    if sum(table.find(name) is not None for name in FIELDS) >= 2:
        name_columns(table, Loans.model_validate({"path": path}))
        return Download(path, "table", "a table with one row a loan")
    sales = {ours: table.find(*headings) for ours, headings in _SALES.items()}
    if None not in sales.values():
        columns = {ours: table.names[i] for ours, i in sales.items() if i is not None}
        what = "house sales, from which one index for all loans is estimated"
        return Download(path, "sales", what, columns=columns)
    if path.stat().st_size > LARGEST_SERIES and not _is_zillows(path):
        raise InputError(
            "It has none of the headings of loans or sales, and is large for a series."
        )
    return _series(path)


def _holds_a_fit(path: Path) -> bool:
    """The BLS's series come as JSON too."""
    is_small_json = is_saved_fit(path.name) and path.stat().st_size <= LARGEST_SERIES
    return is_small_json and b'"format_version"' in path.read_bytes()


def _is_tape(table: Table) -> bool:
    """Whether it has loans with no end, and either a tape's own columns or no status."""
    if table.find("end_date") is not None or table.find("origination_date") is None:
        return False
    names = list(map(snake_case, table.names))
    has_own = bool({*names} & {*TAPE_COLUMNS} or tape_names(names))
    return table.find("note_rate") is not None and (has_own or table.find("status") is None)


def _tape(path: Path) -> Download:
    """Its date is that of a column, or of its name, or else the quarter of its newest loan."""
    table = open_table(path, TableFile(), _KEY, _HEADINGS)
    made, dated = table.find("origination_date"), table.find(*_AS_OF_HEADINGS)
    assert made is not None
    in_name = _DATE_IN_NAME.search(path.stem)
    if dated is not None and (month := _last_month(table, dated)):
        as_of, source = month_label(month), f"its column {table.names[dated]}"
    elif in_name:
        period = f"Q{in_name['quarter']}" if in_name["quarter"] else f"-{in_name['month']}"
        as_of, source = in_name["year"] + period, "the file's name"
    elif month := _last_month(table, made):
        as_of, source = quarter_label(month // 3), "the quarter of its newest loan"
    else:
        raise InputError("It looks like a tape, and no origination_date in it can be read.")
    name_columns(table, Loans.model_validate({"path": path, "as_of": as_of}))
    return Download(path, "table", "a tape of live loans", as_of=last_day(as_of), dated_by=source)


def _last_month(table: Table, position: int) -> int:
    """Of a column's dates, or 0 if it has none."""
    columns = [TextColumn.of(batch.columns[position]) for batch in table.batches()]
    orders = list(map(order_evidence, columns))
    day_first = sum(order["day"] - order["month"] for order in orders) > 0
    days = (read_dates(column, day_first).start for column in columns)
    return max((int(month_of(own[~np.isnat(own)]).max(initial=0)) for own in days), default=0)


def _payments(table: Table) -> Download | None:
    """The table as a `loans.history`, if it has the headings of one."""
    if table.find(*_PAYMENT_HEADINGS["delinquency"]) is None:
        return None
    found = {ours: table.find(*headings) for ours, headings in _PAYMENT_HEADINGS.items()}
    if None in found.values() or table.find("end_date") is not None:
        return None
    names = {ours: table.names[at] for ours, at in found.items() if at is not None}
    renamed = {ours: theirs for ours, theirs in names.items() if name_key(theirs) != name_key(ours)}
    return Download(table.path, "payments", "the loans' monthly payment status", columns=renamed)


def _panel_by_other_names(table: Table) -> Download | None:
    """A table whose loans' ids repeat, as a panel. It is refused if it lacks a panel's columns."""
    found = {ours: table.find(*headings) for ours, headings in _PANEL_HEADINGS.items()}
    period, origination = table.find(*PERIOD_NAMES), table.find(*ORIGINATION_NAMES)
    of_loans = found["event"] is not None or origination is not None
    if found["loan_id"] is None or not (of_loans or table.find("loan_id") is not None):
        return None
    batches = list(islice(table.batches(), 2))
    if not batches:
        return None
    columns = batches[0].columns
    ids = columns[found["loan_id"]]
    has_age = found["age"] is not None or None not in (period, origination)
    is_complete = has_age and found["event"] is not None
    # In a large file that is sorted by date, the first rows are all of a few periods.
    opens_by_date = period is not None and len(columns[period].unique()) <= _FEW_PERIODS
    may_repeat_later = (
        len(batches) > 1 and opens_by_date and is_complete and table.find("end_date") is None
    )
    if len(ids.unique()) > _MOST_DISTINCT_IDS * len(ids) and not may_repeat_later:
        return None
    if not is_complete and table.find("end_date") is not None:
        return None  # a loan table, whose reader names the duplicates
    if not is_complete:
        raise InputError(
            f"Its ids in {table.names[found['loan_id']]} repeat, as in a panel. A [panel] needs "
            "loan_id, event, and either age or both period and origination: name yours in "
            "panel.columns. A table of payment status goes in loans.history."
        )
    unit = "quarter"
    if period is not None:
        periods = TextColumn.of(columns[period])
        is_dated = all(is_date(text) and not text.isdigit() for text in periods.texts.to_pylist())
        if is_dated and table.find("quarter") is None:
            found["quarter"] = period
        unit = _unit_of(periods)
    names = {ours: table.names[at] for ours, at in found.items() if at is not None}
    renamed = {ours: theirs for ours, theirs in names.items() if name_key(theirs) != name_key(ours)}
    start = table.find(*START_NAMES) if name_key(names.get("age", "")) in _STOP_NAMES else None
    panel = Download(table.path, "panel", _PANEL, columns=renamed, period=unit)
    if start is None:
        return panel
    return replace(panel, what="a ready panel of start-stop rows", start=table.names[start])


def _unit_of(periods: TextColumn) -> str:
    """Months, if some quarter has dates in several of its months."""
    readings = [read_dates(periods, day_first).start for day_first in (False, True)]
    for days in readings:
        months = np.unique(month_of(days[~np.isnat(days)]))
        if len(months) and not np.isnat(days).any() and len(np.unique(months // 3)) == len(months):
            return "quarter"
    return "quarter" if np.isnat(readings).all() else "month"


def _supervisory(path: Path) -> Download:
    tables = domestic_tables(path, TableFile())
    found = {name: rows for table in tables for name, rows in table.scenarios.items()}
    name, rows = max(found.items(), key=lambda scenario: scenario[1].index[0])
    quarters = int(rows.index[0]), int(rows.index[-1])
    if len(found) == 1 and (name.casefold() in HISTORY_NAMES or len(rows) > _LONGEST_SCENARIO):
        return Download(path, "history", "the Federal Reserve's history", quarters=quarters)
    return Download(path, "scenarios", "the Federal Reserve's scenarios", quarters=quarters)


def _is_zillows(path: Path) -> bool:
    headings = ["RegionID", "RegionName"]
    return open_table(path, TableFile(), _KEY, headings, glance=True).find("RegionName") is not None


def _series(path: Path) -> Download:
    table = open_series(path, _NATIONAL, _KEY)
    if table.names[-1].upper().startswith("MORTGAGE"):
        check_series_id(table, table.names[-1], _NATIONAL, "rate", "market.rate")
    layout = find_layout(table, _NATIONAL, "other", _KEY)
    local = table.find(*(name for name in AREA_HEADINGS if name not in ("area", "state")))
    if not layout.source.role and local is not None:  # a table of counties names their states too
        spec = SeriesFile.model_validate({"columns": {"area": table.names[local]}})
        layout = find_layout(table, spec, "other", _KEY)
    fields = layout.fields
    source = layout.source if layout.source.role else _guessed(layout, table)
    role = source.role or "other"
    heading = fields.headings["area"] if "area" in fields.columns else ""
    level = (source.level or snake_case(heading) or "area") if heading else ""
    # A rate or an index meets further checks in its role.
    spec = Rate.model_validate({"path": path, "by": level or None})
    observations = observations_in(layout, spec, role)
    series = by_quarter(observations, spec)
    areas = frozenset(observations.frame["area"]) - {""}
    if level == "place_id" and any(postal_code(area) == area for area in areas):
        level = "state"  # FHFA's master file has several levels
    # Under `by`, the reader looks for the areas in a column of that name or in `area`.
    plain = not layout.source.role and name_key(heading) in AREA_HEADINGS[1:]
    return Download(
        path,
        role,
        f"{source.what}, {observations.frequency}",
        source.rank,
        source.name or snake_case(table.names[-1] if _has_one_id(table) else path.stem),
        areas,
        (series.first, series.last),
        {"area": heading} if plain else {},
        level,
        next((area for area in sorted(areas) if as_code(area) == NATION), ""),
        source.family if areas else "",
    )


def _guessed(layout: Layout, table: Table) -> Source:
    """What a table that names no known series is taken for."""
    source, heading = layout.source, layout.fields.headings["value"]
    if _has_one_id(table):
        source = replace(source, what=heading.upper(), name=snake_case(heading.upper()))
    if role := _role_of(heading, _VALUE_HEADINGS):
        return replace(source, what=f"a table of {heading}", role=role, rank=source.rank - 1)
    role = _role_of(source.name or table.path.stem, _FILE_NAMES)
    return replace(source, what=source.what or "a series taken for what its name says", role=role)


def _has_one_id(table: Table) -> bool:
    """Whether the table is a date and one named series, as FRED writes it."""
    keys = [name_key(name) for name in table.names]
    return len(keys) == 2 and keys[0] in ("date", "observationdate") and keys[1] != "value"


def _role_of(name: str, roles: dict[str, Role]) -> Role | None:
    return next((roles[form] for form in roles if re.fullmatch(form, name_key(name))), None)
