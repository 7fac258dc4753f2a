"""A projection's scenarios: paths drawn from a process, or read from the study's file."""

import warnings
from collections.abc import Collection, Iterator, Mapping
from dataclasses import asdict, replace
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from pydantic import ValidationError

from hazards.arrays import FloatArray
from hazards.errors import InputError, suggestion
from hazards.panel.market import Market
from hazards.panel.series import QuarterlySeries
from hazards.projection.paths import RATE, Paths, estimate_process
from hazards.quarters import quarter_label
from pipelines.readers.fields import Fields
from pipelines.readers.tables.opening import open_table
from pipelines.study.mistakes import explain
from pipelines.study.projections import Process, Projection, ScenarioFile

GROWTH = "house_price_growth"


def combinations(cases: Mapping[str, Any]) -> list[dict[str, Any]]:
    lists = (values if isinstance(values, tuple) else (values,) for values in cases.values())
    return [dict(zip(cases, values, strict=True)) for values in product(*lists)]


def scenarios(
    spec: Projection, market: Market, quarter: int, seed: int, assumed: dict[str, str]
) -> Iterator[tuple[dict[str, Any], Paths]]:
    """Each scenario's stated values and its paths. What is not stated is added to `assumed`."""
    keys = {RATE, *Process.model_fields, *market.series}
    rates = _mean_of_areas(market.rate, quarter)
    growth = _mean_of_areas(market.house_prices, quarter, growth=True)
    filed = read_scenarios(spec.scenarios, spec.quarters, market.series) if spec.scenarios else {}
    if RATE not in spec.cases:
        assumed[RATE] = f"starts at {rates[-1]:.4g}, the areas' mean in {quarter_label(quarter)}"
    for case in combinations({key: v for key, v in spec.cases.items() if key in keys}):
        if text := [key for key, value in case.items() if isinstance(value, str)]:
            raise InputError(f"cases.{text[0]} is text. Give a number, without quotes.")
        rate = case.get(RATE, rates[-1])
        if not 0 < rate < 1:
            raise InputError(f"{RATE} starts at {rate:g}. State cases.{RATE} as a decimal: 0.065.")
        found = filed
        if not filed:
            stated = spec.process.model_dump(exclude_none=True)
            stated |= {key: value for key, value in case.items() if key in Process.model_fields}
            try:
                Process(**stated)
            except ValidationError as error:
                raise InputError(f"cases.{explain(error, Process)}") from error
            process = estimate_process(rates, growth, stated)
            for key, value in asdict(process).items():
                if key not in case:
                    assumed[key] = f"{value:.4g}, {'stated' if key in stated else 'estimated'}"
            latest = None if GROWTH in stated or np.isnan(growth[-1]) else 4 * growth[-1]
            if latest is not None:
                assumed["log price growth"] = f"starts at {latest:.4g} a year, its latest value"
            found = {"": process.draw(spec.quarters, spec.paths, seed, rate, latest)}
        for name, paths in found.items():
            levels = {key: value for key, value in case.items() if key in market.series}
            if twice := levels.keys() & paths.series.keys():
                raise InputError(f"{min(twice)} is in both cases and the scenarios. Remove one.")
            series = {key: np.full(paths.growth.shape, value) for key, value in levels.items()}
            series |= paths.series
            start = {k: _mean_of_areas(market.series[k], quarter)[-1] for k in series if k != RATE}
            start[RATE] = rate if spec.loans == "new" else rates[-1]
            if spec.loans == "new":
                start |= levels
            start = {key: value for key, value in start.items() if np.isfinite(value)}
            yield {"scenario": name, **case}, replace(paths, series=series, start=start)


def read_scenarios(spec: ScenarioFile, quarters: int, known: Collection[str]) -> dict[str, Paths]:
    """Paths by scenario, from rows of `[scenario, path,] quarter` and the series' values."""
    needed, labels = ["quarter", RATE, GROWTH], ["scenario", "path"]
    allowed = [*needed, *labels, *known]
    table, file = open_table(spec.path, spec, "scenarios", allowed), spec.path.name
    positions = {name: at for name in allowed if (at := table.find(name)) is not None}
    if missing := [name for name in needed if name not in positions]:
        raise InputError(f"{file} has no column {missing[0]}. Add it.")
    for at, heading in enumerate(table.names):
        if at not in positions.values():
            raise InputError(f"{file}: {heading} is no series. {suggestion(heading, allowed)}")
    fields = Fields(table, positions, spec, "scenarios")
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


def _mean_of_areas(series: QuarterlySeries, last: int, growth: bool = False) -> FloatArray:
    """A century of the series, or of its log change, up to the quarter `last`."""
    own = series.alternatives[0].first_row if series.alternatives else len(series.areas)
    values = series.window(last - 400, last)[:own]
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # empty quarters
        return np.nanmean(np.diff(np.log(values)) if growth else values[:, 1:], axis=0)
