"""Which of a file's columns is which field of the loan table."""

from hazards.errors import InputError, suggestion
from hazards.panel.loan_table import FIELDS, SOURCES
from pipelines.readers.names import name_key, snake_case
from pipelines.readers.tables.table import Table, find_column
from pipelines.study.loans import Loans

DATES = ("origination_date", "end_date", "first_observed")
AMOUNTS = ("amount", "payment", "purchase_price")


def expected_headings(spec: Loans) -> list[str]:
    return [*FIELDS, *AMOUNTS, *spec.columns.values()]


def name_columns(table: Table, spec: Loans) -> tuple[dict[str, int], list[str]]:
    """The position of each column by our name for it, and notes on those renamed or set aside."""
    file, headings = table.path.name, table.names
    if not any(headings):
        raise InputError(f"{file} has no header. Add a first row that names the columns.")
    positions: dict[str, int] = {}
    for ours, theirs in spec.columns.items():
        position = find_column(headings, theirs, file)
        if position is None:
            raise InputError(
                f"{file} has no column {theirs}, which loans.columns.{ours} names. "
                f"{suggestion(theirs, filter(None, headings))}"
            )
        positions[ours] = position
    mapped = set(positions.values())
    known = {name_key(name): name for name in (*FIELDS, *AMOUNTS, *spec.columns)}
    notes = []
    for position, heading in enumerate(headings):
        name = known.get(name_key(heading), snake_case(heading))
        if position in mapped or not name:
            continue
        if name in spec.columns:
            notes.append(f"{file}: {heading} is not read: {name} is {spec.columns[name]}.")
        elif name in positions:
            raise InputError(
                f"{file}: columns {positions[name] + 1} and {position + 1} would both be named "
                f"{name}. Rename one in the file, or in loans.columns."
            )
        else:
            positions[name] = position
            if name != heading.lower():
                notes.append(f"{file}: {heading} is read as {name}.")
    _require_fields(file, positions, headings)
    return positions, notes


def _require_fields(file: str, positions: dict[str, int], headings: list[str]) -> None:
    spare = [headings[i] for name, i in positions.items() if name not in FIELDS]
    for name in FIELDS:
        derivable = name in SOURCES and all(source in positions for source in SOURCES[name])
        if name in positions or derivable or name == "first_observed":
            continue
        nor = f", nor {' and '.join(SOURCES[name])} to work it out from" if name in SOURCES else ""
        hint = f" {suggestion(name, spare)}" if spare else ""
        raise InputError(
            f"{file} has no column {name}{nor}.{hint}\n"
            f'Add it, or name yours in the study: loans.columns.{name} = "YOUR COLUMN".'
        )
