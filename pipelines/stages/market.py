"""The market stage: the rate and any further series by quarter, and the lattice's parameters."""

from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from hazards.errors import InputError, listing
from hazards.market.series import QuarterlySeries
from hazards.options.lattice import TianLattice
from hazards.quarters import month_of, quarter_label
from pipelines.readers.market.series import Observations, read_series
from pipelines.readers.values.cells import counted
from pipelines.running.build import Build
from pipelines.stored.market import add_alternative, load_series, store_series
from pipelines.stored.parquet import write_parquet
from pipelines.study.inputs import Rate, Series, SeriesFile

ANNUAL_EXTENSION = 4  # quarters; an annual figure is published about a year late


def build(build: Build) -> dict[str, Any]:
    market = build.study.market
    summary: dict[str, Any] = {"series": {}, "rate": None, "lattice": None, "no_lattice": None}
    if market.rate:
        part = build.make("rate", _write_rate, market.rate)
        summary["rate"] = part.summary
        rate = load_series(part, part.summary | {"alternatives": []})
        summary |= _lattice(build, rate)
    for number, (name, spec) in enumerate(market.series.items()):
        key, stem = f"market.series.{name}", f"series-{number}-{name}"
        part = build.make(stem, _write_series, spec, key, f"{stem}.parquet")
        summary["series"][name] = part.summary
    described = [item for item in (summary["rate"], *summary["series"].values()) if item]
    for item in described:
        build.notes += item["notes"]
        build.warnings += item["warnings"]
    return {"headline": f"{len(described)} series", **summary}


def by_month(observations: Observations) -> pd.DataFrame:
    """Monthly means as `area, month, value`, with no lag and no gap filled.

    `month` is the month's first day. A quarter's or a year's value holds for each of its months.
    """
    given = observations.frame
    held = {"quarterly": 3, "annual": 12}.get(observations.frequency, 1)
    months = given["date"].to_numpy().astype("datetime64[M]")
    rows = pd.concat(
        given[["area", "value"]].assign(month=(months + k).astype("datetime64[ns]"))
        for k in range(held)
    )
    return rows.groupby(["area", "month"], as_index=False).mean()


def partial_quarters(observations: Observations, key: str) -> list[str]:
    """A note on the quarters whose mean rests on fewer than three months."""
    months = by_month(observations)
    seen = months.groupby([months["area"], month_of(months["month"]) // 3]).size()
    short = seen[seen < 3].index.get_level_values(1)
    if short.empty:
        return []
    return [
        f"{key}: {counted(len(short), 'quarterly value')} from fewer than three months, in "
        f"{listing(map(quarter_label, sorted(set(short))))}."
    ]


def by_quarter(observations: Observations, spec: SeriesFile) -> QuarterlySeries:
    """A file's observations as the panel uses them."""
    annual = observations.frequency == "annual"
    series = QuarterlySeries.from_observations(observations.frame, by=spec.by, annual=annual)
    return completed(series, spec, ANNUAL_EXTENSION if annual else 0)


def completed(series: QuarterlySeries, spec: SeriesFile, extend: int = 0) -> QuarterlySeries:
    """The series under the study's rule for gaps, and its lag."""
    extend = extend if spec.extend is None else spec.extend
    return series.with_gaps_filled(max_gap=spec.max_gap, extend=extend).lagged(spec.lag)


def _write_rate(spec: Rate, folder: Path) -> dict[str, Any]:
    rate = read_series(spec, spec.path, "rate", "market.rate")
    summary = _store(rate, spec, "market.rate", folder / "rate.parquet") | {"lags": spec.lags}
    if short := spec.fifteen_year:
        key = "market.rate.fifteen_year"
        observations = read_series(short, short.path, "rate", key)
        if observations.frame.equals(rate.frame):
            raise InputError(
                f"{key} reads the same values from {short.path.name} as market.rate does. Name a "
                f"file of 15-year rates in {key}.path, or their column in {key}.columns.value."
            )
        stored = _store(observations, short, key, folder / "rate-fifteen-year.parquet")
        stored["max_term_months"] = short.max_term_months
        add_alternative(summary, "fifteen_year", stored)
    return summary


def _write_series(spec: Series, key: str, name: str, folder: Path) -> dict[str, Any]:
    observations = read_series(spec, spec.path, "other", key)
    return _store(observations, spec, key, folder / name) | {"lags": spec.lags}


def _store(observations: Observations, spec: SeriesFile, key: str, path: Path) -> dict[str, Any]:
    summary = store_series(by_quarter(observations, spec), key, path)
    monthly = path.with_name(f"monthly-{path.name}")
    write_parquet(by_month(observations), monthly)
    return summary | {
        "monthly": monthly.name,
        "notes": [*observations.notes, *summary["notes"], *partial_quarters(observations, key)],
        "warnings": list(observations.warnings),
    }


def _lattice(build: Build, rate: QuarterlySeries) -> dict[str, Any]:
    if build.study.lattice:
        lattice, origin = TianLattice(**build.study.lattice.model_dump()), "stated"
    else:
        try:
            lattice = TianLattice.estimate(np.where(rate.filled, np.nan, rate.values))
        except InputError as error:
            reason = f"{error} State mean, reversion and volatility in [lattice]."
            build.notes.append(f"The panel has no latpoption. {reason}")
            return {"no_lattice": reason}
        origin = "estimated from the rate series"
    build.notes.append(
        f"Lattice, {origin}: mean {lattice.mean:.4g}, reversion {lattice.reversion:.4g}, "
        f"volatility {lattice.volatility:.4g}."
    )
    lower, upper = lattice.bounds
    if np.nanmin(rate.values) < lower or np.nanmax(rate.values) > upper:
        build.warnings.append(
            f"Some mortgage rates lie outside the lattice's bounds, {lower:.4g} to {upper:.4g}, "
            "where latpoption is unreliable. Check the parameters in [lattice]."
        )
    return {"lattice": asdict(lattice)}
