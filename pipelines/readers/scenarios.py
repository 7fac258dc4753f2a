"""A projection's file of scenarios."""

from collections.abc import Collection

import numpy as np
import pandas as pd

from hazards.projection.paths import Paths
from hazards.projection.stated_paths import LABELS, NEEDED, check_columns, paths_from_rows
from pipelines.readers.fields import Fields
from pipelines.readers.tables.opening import open_table
from pipelines.study.projections import ScenarioFile


def read_scenarios(
    spec: ScenarioFile | None, quarters: int, series: Collection[str]
) -> dict[str, Paths]:
    """Paths by scenario, from a file that may move these further `series`. No file gives none."""
    if spec is None:
        return {}
    allowed = [*NEEDED, *LABELS, *series]
    table, file = open_table(spec.path, spec, "scenarios", allowed), spec.path.name
    positions = {name: at for name in allowed if (at := table.find(name)) is not None}
    others = {at: name for at, name in enumerate(table.names) if at not in positions.values()}
    check_columns([*positions, *filter(None, others.values())], series, file)
    unnamed = {f"column {at + 1}": at for at in others}
    fields = Fields(table, positions | unnamed, spec, "scenarios")
    for name in unnamed:  # as after a separator at the end of each line
        fields.refuse(fields.labels(name) != "", name, "has no heading", "Name or remove it.")
    labels = {name: fields.labels(name) if name in positions else "" for name in LABELS}
    rows = pd.DataFrame(labels, fields.lines)
    numeric = [name for name in positions if name not in LABELS]
    for name, numbers in zip(numeric, fields.numbers(*numeric), strict=True):
        rows[name] = numbers.values / np.where(numbers.percent & (name in NEEDED), 100, 1)
    return paths_from_rows(rows, quarters, file, fields.refuse)
