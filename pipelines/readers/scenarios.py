"""A projection's file of scenarios."""

from collections.abc import Collection

import numpy as np
import pandas as pd

from hazards.errors import InputError, listing, suggestion
from hazards.projection.paths import RATE, Paths
from pipelines.readers.fields import Fields
from pipelines.readers.tables.opening import open_table
from pipelines.study.projections import ScenarioFile

GROWTH = "house_price_growth"


def read_scenarios(spec: ScenarioFile, quarters: int, known: Collection[str]) -> dict[str, Paths]:
    """Paths by scenario, from rows of `[scenario, path,] quarter` and the series' values."""
    needed, labels = ["quarter", RATE, GROWTH], ["scenario", "path"]
    allowed = [*needed, *labels, *known]
    table, file = open_table(spec.path, spec, "scenarios", allowed), spec.path.name
    positions = {name: at for name in allowed if (at := table.find(name)) is not None}
    if missing := [name for name in needed if name not in positions]:
        raise InputError(
            f"{file} has no column {listing(missing)}. A scenario file needs quarter (1, 2, ...), "
            f"{RATE} and {GROWTH} (annual decimals, such as 0.065 and -0.1). It may also have "
            f"{listing([*labels, *known])}."
        )
    for at, heading in enumerate(table.names):
        if heading and at not in positions.values():
            raise InputError(f"{file}: {heading} is no series. {suggestion(heading, allowed)}")
    unnamed = {f"column {at + 1}": at for at, heading in enumerate(table.names) if not heading}
    fields = Fields(table, positions | unnamed, spec, "scenarios")
    for name in unnamed:  # as after a separator at the end of each line
        fields.refuse(fields.labels(name) != "", name, "has no heading", "Name or remove it.")
    numeric = [name for name in positions if name not in labels]
    rows = pd.DataFrame(
        {n: fields.labels(n) if n in positions else "" for n in labels}, fields.lines
    )
    for name, numbers in zip(numeric, fields.numbers(*numeric), strict=True):
        values = numbers.values / np.where(numbers.percent & (name in needed), 100, 1)
        fields.refuse(np.isnan(values), name, "is empty", "Give every quarter a value.")
        rows[name] = values
    decimal = "Give an annual decimal, such as 0.065."
    for name, wrong, cause, remedy in (
        (RATE, ~rows[RATE].between(0, 1, "neither"), "is not between 0 and 1", decimal),
        (GROWTH, rows[GROWTH].abs() >= 1, "is not between -1 and 1", decimal),
        ("quarter", (rows.quarter < 1) | (rows.quarter % 1 > 0), "is no count", "Count from 1."),
        ("quarter", rows.duplicated([*labels, "quarter"]), "comes twice in a path", "Remove one."),
    ):
        fields.refuse(wrong.to_numpy(), name, cause, remedy)
    found, ahead = {}, np.arange(1.0, quarters + 1)
    for scenario, own in rows.groupby("scenario", sort=False):
        grid = {
            name: own.pivot(index="quarter", columns="path", values=name).reindex(ahead)
            for name in numeric
            if name != "quarter"
        }
        if (gaps := np.argwhere(grid[RATE].isna().to_numpy())).size:
            path = f"{scenario} {grid[RATE].columns[gaps[0, 1]]}".strip()
            raise InputError(
                f"{file} has no quarter {gaps[0, 0] + 1}{f' for {path}' if path else ''}. Give "
                f"every path quarters 1 to {quarters}, or lower the projection's quarters."
            )
        series = {name: values.to_numpy(dtype=float) for name, values in grid.items()}
        found[str(scenario)] = Paths(np.log1p(series.pop(GROWTH)) / 4, series, {})
    return found
