"""How much of the step from a baseline scenario to another comes from each part of the market."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import combinations

import numpy as np
import pandas as pd

from hazards.compute.arrays import FloatArray
from hazards.covariates.registry import PRICES
from hazards.errors import InputError
from hazards.projection.results.breakdowns import SUMMED
from hazards.projection.results.summary import Case
from hazards.scenarios.paths import Paths

MOST_DRIVERS = 5


def attribute(
    scenarios: Sequence[tuple[Case, Paths]],
    baseline: str,
    totals: FloatArray,
    project: Callable[[Sequence[Paths]], FloatArray],
) -> pd.DataFrame:
    """A row for each case other than the baseline's, and each driver, with its Shapley value.

    That is the mean of what the driver adds, over every order in which the drivers can be moved
    from the baseline to the scenario. The values add up to the whole step. `totals` holds each
    case's `SUMMED` measures, and `project` gives them for other paths.
    """
    rows = []
    for number, base_number in steps_from(scenarios, baseline):
        base, paths = scenarios[base_number][1], scenarios[number][1]
        drivers = _differing(base, paths)
        between = [
            frozenset(moved)
            for size in range(1, len(drivers))
            for moved in combinations(drivers, size)
        ]
        found = dict(zip(between, project([_mix(base, paths, m) for m in between]), strict=True))
        found |= {frozenset(): totals[base_number], frozenset(drivers): totals[number]}
        for driver in (PRICES, *base.series):
            value = _shapley_value(driver, drivers, found)
            rows.append((number, base_number, driver, *value))
    return pd.DataFrame(rows, columns=["case", "baseline_case", "driver", *SUMMED])


def steps_from(scenarios: Sequence[tuple[Case, Paths]], baseline: str) -> list[tuple[int, int]]:
    """Each other case's number, and that of the baseline's case with the same stated values."""
    cases, steps = [case for case, _ in scenarios], []
    for number, (case, paths) in enumerate(scenarios):
        if case["scenario"] != baseline:
            base_number = cases.index(case | {"scenario": baseline})
            _check_step(case["scenario"], scenarios[base_number][1], paths)
            steps.append((number, base_number))
    return steps


def _check_step(name: str, base: Paths, paths: Paths) -> None:
    if base.growth.shape != paths.growth.shape:
        raise InputError(
            f"baseline: the scenario {name} has {paths.growth.shape[1]} paths, and the baseline "
            f"{base.growth.shape[1]}. A step is split path by path, so give them as many."
        )
    if (count := len(_differing(base, paths))) > MOST_DRIVERS:
        raise InputError(
            f"baseline: the scenario {name} differs from it in {count} series, and the limit is "
            f"{MOST_DRIVERS}, since each doubles the work. Move fewer, or remove baseline."
        )


def _differing(base: Paths, paths: Paths) -> list[str]:
    pairs = {PRICES: (base.growth, paths.growth)}
    pairs |= {name: (values, paths.series[name]) for name, values in base.series.items()}
    return [name for name, pair in pairs.items() if not np.array_equal(*pair)]


def _mix(base: Paths, paths: Paths, moved: frozenset[str]) -> Paths:
    """The baseline, with the `moved` drivers of the other scenario. Both have the same start."""
    series = {name: (paths if name in moved else base).series[name] for name in base.series}
    shifts = {name: (paths if name in moved else base).shifts[name] for name in base.shifts}
    growth = (paths if PRICES in moved else base).growth
    return replace(base, growth=growth, series=series, shifts=shifts)


def _shapley_value(
    driver: str, drivers: Sequence[str], totals: dict[frozenset[str], FloatArray]
) -> FloatArray:
    value = np.zeros(len(SUMMED))
    for moved, before in totals.items():
        if driver in drivers and driver not in moved:
            share_of_orders = 1 / (len(drivers) * math.comb(len(drivers) - 1, len(moved)))
            value += share_of_orders * (totals[moved | {driver}] - before)
    return value
