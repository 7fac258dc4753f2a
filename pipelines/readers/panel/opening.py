"""A panel's file as a table, and which of its columns is which."""

from collections.abc import Collection, Iterator
from dataclasses import replace
from pathlib import Path

from hazards.data.ages import HAZARD_COLUMNS
from hazards.errors import InputError, suggestion
from pipelines.readers.fields import no_column
from pipelines.readers.names import name_key, snake_case
from pipelines.readers.tables.opening import open_table
from pipelines.readers.tables.table import Batch, Table
from pipelines.study.panel import FirstRows, NewRows, ReadyPanel

FIELDS = ("loan_id", "age", "event")
PERIOD_NAMES = (
    *("period", "date", "reporting_period", "monthly_reporting_period", "reporting_date"),
    *("report_date", "as_of_date", "observation_date", "quarter", "time", "month"),
)
ORIGINATION_NAMES = (
    *("origination", "origination_date", "origination_period", "origination_time", "period_made"),
    *("orig_date", "orig_period", "orig_time", "origination_quarter", "origination_month"),
)
"""With `PERIOD_NAMES`, the columns whose difference is the age. The first that is there serves."""
_TAKEN = ("cell", *HAZARD_COLUMNS)  # the SPE's sample adds these


def open_panel(file: Path, spec: ReadyPanel) -> Table:
    """The file's table, cut short if the section asks for a quick look."""
    expected = [*FIELDS, *spec.columns.values()]
    table = open_table(file, spec, "panel", expected, glance=isinstance(spec, FirstRows))
    if isinstance(spec, FirstRows):
        return replace(table, batches=lambda: _first_batches(table, spec.most_rows))
    return table


def _first_batches(table: Table, most: int) -> Iterator[Batch]:
    seen = 0
    for batch in table.batches():
        if seen >= most:
            table.warnings.append(
                f"{table.path.name} is sampled: its first {seen:,} rows. Counts are the sample's, "
                "and a run may meet faults in other rows."
            )
            return
        seen += len(batch.lines)
        yield batch


def column_positions(table: Table, spec: ReadyPanel) -> dict[str, int]:
    """The position of each column by our name for it. The table notes those that are renamed."""
    file = table.path.name
    optional = ["event"] if isinstance(spec, NewRows) else []
    positions: dict[str, int] = {}
    for ours, theirs in spec.columns.items():
        if (found := table.find(theirs)) is not None:
            positions[ours] = found
        elif ours not in optional:
            raise InputError(
                f"{file} has no column {theirs}, which panel.columns.{ours} names. "
                f"{suggestion(theirs, filter(None, table.names))}"
            )
    mapped = set(positions.values())
    known = {name_key(name): name for name in (*FIELDS, *spec.columns)}
    for position, heading in enumerate(table.names):
        name = known.get(name_key(heading), snake_case(heading))
        if position in mapped or not name:
            continue
        if name in spec.columns:
            table.notes.append(f"{file}: {heading} is not read: {name} is {spec.columns[name]}.")
            continue
        if name in _TAKEN:
            name = f"loan_{name}"
        if name in positions:
            raise InputError(
                f"{file}: columns {positions[name] + 1} and {position + 1} would both be named "
                f"{name}. Rename one in the file, or in panel.columns."
            )
        positions[name] = position
        if name != heading.lower():
            table.notes.append(f"{file}: {heading} is read as {name}.")
    for name in FIELDS:
        if name not in positions and name not in optional:
            if name != "age":
                raise no_column(table, name, "panel")
            if not age_sources(positions):
                raise InputError(
                    f"{no_column(table, name, 'panel')} To have it worked out, name two columns "
                    "of dates or numbered periods in panel.columns.period and "
                    "panel.columns.origination."
                )
    return positions


def age_sources(columns: Collection[str]) -> list[str]:
    """For a file without ages, its columns of periods and of originations, if it has both."""
    by_key = {name_key(name): name for name in columns}
    sources = [
        next((by_key[key] for key in map(name_key, names) if key in by_key), "")
        for names in (PERIOD_NAMES, ORIGINATION_NAMES)
    ]
    return sources if all(sources) and "age" not in columns else []
