"""An earlier run's stated paths, rolled on to a later quarter, lengthened and compared."""

import numpy as np

from hazards.compute.arrays import FloatArray
from hazards.covariates.registry import PRICES, RATE
from hazards.market.whole import Market
from hazards.scenarios.paths import Paths


def rolled_on(paths: Paths, elapsed: int, market: Market) -> Paths:
    """What remains of stated paths after so many quarters, for today's `market`.

    A series of which only the change counts starts from its value in the last quarter passed.
    """
    known = {RATE, *market.series}
    series = {name: values for name, values in paths.series.items() if name in known}
    last = min(elapsed, len(paths.growth)) - 1
    start = {name: paths.start[name] for name in series if name in paths.start}
    if elapsed:
        start = {name: float(series[name][last].mean()) for name in start}
    shifts = {}
    for name, values in paths.shifts.items():
        whole = {RATE: market.rate, PRICES: market.house_prices, **market.series}.get(name)
        lacking = 1 + len(whole.alternatives) - len(values) if whole else 0
        passed = values[:, [last]] if elapsed and name != PRICES else 0.0
        shifts[name] = np.pad(values - passed, ((0, max(lacking, 0)), (0, 0)))[:, elapsed:]
    if elapsed >= len(paths.growth):  # its last quarter stands for all that follow
        held = {name: values[-1:] for name, values in series.items()}
        return Paths(paths.growth[-1:], held, start)
    ahead = {name: values[elapsed:] for name, values in series.items()}
    return Paths(paths.growth[elapsed:], ahead, start, shifts=shifts)


def extended(paths: Paths, quarters: int, other: Paths | None) -> Paths:
    """The paths over so many `quarters`. Past their end they move as the `other` run's do.

    Past the end of both, each series and the growth of prices keep their last values.
    """
    known, width = paths.growth.shape

    def later(values: FloatArray) -> FloatArray:
        """The other's values from these paths' last quarter on, for as many paths as these."""
        own = values if values.shape[1] == width else values.mean(axis=1, keepdims=True)
        return np.broadcast_to(own[known - 1 :], (len(own[known - 1 :]), width))

    def whole(values: FloatArray) -> FloatArray:
        lacking = max(quarters - len(values), 0)
        return np.pad(values, ((0, lacking), (0, 0)), mode="edge")[:quarters]

    growth, series = paths.growth, dict(paths.series)
    if other is not None and len(other.growth) > known:
        growth = np.vstack([growth, later(other.growth)[1:]])
        for name in series.keys() & other.series.keys():
            theirs = later(other.series[name])
            moved = theirs[1:] + (series[name][-1] - theirs[0])
            floor = np.minimum(series[name].min(), theirs.min())  # so that no rate turns negative
            series[name] = np.vstack([series[name], np.maximum(moved, floor)])
    return Paths(
        whole(growth),
        {name: whole(values) for name, values in series.items()},
        paths.start,
        shifts={name: whole(values.T).T for name, values in paths.shifts.items()},
    )


def are_alike(one: Paths, other: Paths) -> bool:
    """Whether two scenarios move the loans alike, but for rounding."""

    def arrays(paths: Paths) -> dict[tuple[str, str], FloatArray]:
        found = {("growth", PRICES): paths.growth}
        for name, values in paths.series.items():
            kind = "change" if name in paths.start else "level"
            found[kind, name] = values - paths.start.get(name, 0.0)
        return found | {("shift", name): values for name, values in paths.shifts.items()}

    ours, theirs = arrays(one), arrays(other)
    return ours.keys() == theirs.keys() and all(
        values.shape == theirs[key].shape and np.allclose(values, theirs[key], 1e-12, 1e-14)
        for key, values in ours.items()
    )
