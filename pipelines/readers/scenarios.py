"""A projection's files of scenarios."""

from collections.abc import Collection

import numpy as np
import pandas as pd

from hazards.errors import InputError
from hazards.market.whole import Market
from hazards.scenarios.paths import PRICES, RATE, Paths
from hazards.scenarios.stated import (
    LABELS,
    NEEDED,
    StatedPaths,
    check_columns,
    paths_from_rows,
)
from pipelines.readers.fields import Fields
from pipelines.readers.files import find_files
from pipelines.readers.supervisory import is_domestic, is_international, read_supervisory
from pipelines.readers.tables.opening import open_table
from pipelines.study.inputs import Fallback, HousePrices
from pipelines.study.projections import ScenarioFile
from pipelines.study.whole import Study


def read_scenarios(
    spec: ScenarioFile | None, quarters: int, study: Study, market: Market, end: int
) -> StatedPaths:
    """The paths over the `quarters` after `end`. No file gives none."""
    if spec is None:
        return StatedPaths()
    if spec.history is None:
        return StatedPaths(read_numbered(spec, quarters, study.market.series))
    return read_supervisory(spec, spec.history).paths(end, quarters, market, delays_of(study))


def delays_of(study: Study) -> dict[str, list[int]]:
    """Each series' `lag`, and then those of its 15-year rate or its fallbacks."""
    market = study.market
    delays = {name: [section.lag] for name, section in market.series.items()}
    if rate := market.rate:
        delays[RATE] = [section.lag for section in (rate, rate.fifteen_year) if section]
    index: HousePrices | Fallback | None = market.house_prices
    while index:
        delays.setdefault(PRICES, []).append(index.lag)
        index = index.fallback
    return delays


def read_numbered(spec: ScenarioFile, quarters: int, series: Collection[str]) -> dict[str, Paths]:
    """Paths by scenario, from a file of numbered quarters that may move these further `series`."""
    allowed = [*NEEDED, *LABELS, *series]
    path, *more = find_files(spec.path, "scenarios.path")
    table, file = open_table(path, spec, "scenarios", allowed), path.name
    if table.find("quarter") is None and (is_domestic(table) or is_international(table)):
        raise InputError(
            f"{file} is one of the Federal Reserve's tables. Name the historic domestic table "
            "that was published with it in scenarios.history."
        )
    if more:
        raise InputError(
            "scenarios.path matches several files, as only the Federal Reserve's may. Join them "
            "in one, with a column scenario."
        )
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
