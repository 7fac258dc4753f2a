"""The Federal Reserve's files of supervisory scenarios, as downloaded."""

from pathlib import Path

import numpy as np
import pandas as pd

from hazards.errors import InputError
from hazards.projection.supervisory import Supervisory
from hazards.projection.supervisory_rows import (
    HEADINGS,
    HISTORY_NAMES,
    VALUES,
    by_scenario,
    lacking,
    only_history,
)
from hazards.quarters import quarter_of
from pipelines.readers.fields import Fields
from pipelines.readers.files import find_files
from pipelines.readers.names import name_key
from pipelines.readers.tables.opening import open_table
from pipelines.readers.tables.table import Table
from pipelines.study.inputs import TableFile
from pipelines.study.projections import ScenarioFile

ALL_HEADINGS = [heading for headings in HEADINGS.values() for heading in headings]


def is_domestic(table: Table) -> bool:
    return not lacking(list(_positions(table)))


def is_international(table: Table) -> bool:
    """Whether it is the table of other countries that is published beside each domestic one."""
    has_euro_area = any(name_key(name).startswith("euroarea") for name in table.names)
    return has_euro_area and not is_domestic(table)


def read_supervisory(spec: ScenarioFile, history: Path) -> Supervisory:
    """The scenarios of `spec.path`, which may also match the history and international tables."""
    past, *others = find_files(history, "scenarios.history")
    if others:
        raise InputError("scenarios.history matches several files. Name the historic table alone.")
    actual = only_history(read_domestic(_open(past, spec), spec), past.name)
    scenarios, sources = {}, dict[str, Path]()
    for file in find_files(spec.path, "scenarios.path"):
        if file.samefile(past) or is_international(table := _open(file, spec)):
            continue
        for name, rows in read_domestic(table, spec).items():
            if name in sources:
                raise InputError(
                    f"The scenario {name} is in both {sources[name].name} and {file.name}. "
                    "Narrow scenarios.path, or rename one."
                )
            if name.casefold() in HISTORY_NAMES and rows.equals(actual):
                continue
            scenarios[name], sources[name] = rows, file
    if not scenarios:
        raise InputError(f"{spec.path.name} holds no domestic scenario. Correct scenarios.path.")
    return Supervisory(scenarios, actual, spec.unemployment, spec.reversion)


def read_domestic(table: Table, spec: TableFile) -> dict[str, pd.DataFrame]:
    """A table's scenarios. One without a name takes its file's."""
    positions = _positions(table)
    if missing := lacking(list(positions)):
        raise InputError(
            f"{table.path.name} has no column {missing}. With scenarios.history, every file must "
            "be one of the Federal Reserve's tables."
        )
    fields = Fields(table, positions, spec, "scenarios")
    days = fields.dates().start
    fields.refuse(np.isnat(days), "date", "is empty", "Write it as in 2024 Q1.")
    names = fields.labels("scenario") if "scenario" in positions else table.path.stem
    rows = pd.DataFrame({"date": quarter_of(days), "scenario": names})
    for name, numbers in zip(VALUES, fields.numbers(*VALUES), strict=True):
        rows[name] = numbers.values
    return by_scenario(rows, fields.refuse)


def _open(file: Path, spec: TableFile) -> Table:
    return open_table(file, spec, "scenarios", ALL_HEADINGS)


def _positions(table: Table) -> dict[str, int]:
    found = {name: table.find(*headings) for name, headings in HEADINGS.items()}
    return {name: at for name, at in found.items() if at is not None}
