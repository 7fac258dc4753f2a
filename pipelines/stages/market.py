"""The market stage: the rate and any further series by quarter, and the lattice's parameters."""

from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import Any, Literal

import numpy as np

from hazards.errors import InputError
from hazards.options.lattice import TianLattice
from hazards.panel.series import QuarterlySeries
from hazards.quarters import quarter_label
from pipelines.readers.series import Observations, read_series
from pipelines.running.build import Build
from pipelines.stages.parquet import read_parquet, write_parquet
from pipelines.study.inputs import Series, SeriesFile

ANNUAL_EXTENSION = 4  # quarters; an annual figure is published about a year late


def build(build: Build) -> dict[str, Any]:
    market = build.study.market
    summary: dict[str, Any] = {"series": {}, "rate": None, "lattice": None, "no_lattice": None}
    if market.rate:
        write = partial(_write_series, market.rate, "rate", "market.rate", "rate.parquet")
        summary["rate"] = build.write("rate", write, build.settings["market.rate"])
        rate = load_series(build.parts.staging, summary["rate"])
        summary |= _lattice(build, rate)
    for number, (name, spec) in enumerate(market.series.items()):
        key, part = f"market.series.{name}", f"series-{number}-{name}"
        write = partial(_write_series, spec, "other", key, f"{part}.parquet")
        summary["series"][name] = build.write(part, write, build.settings["market.series"][name])
    described = [item for item in (summary["rate"], *summary["series"].values()) if item]
    for item in described:
        build.notes += item["notes"]
        build.warnings += item["warnings"]
    return {"headline": f"{len(described)} series", **summary}


def load_series(folder: Path, summary: dict[str, Any]) -> QuarterlySeries:
    return QuarterlySeries.from_frame(read_parquet(folder / summary["file"]), by=summary["by"])


def by_quarter(observations: Observations, spec: SeriesFile) -> QuarterlySeries:
    """A file's observations as the panel uses them."""
    annual = observations.frequency == "annual"
    series = QuarterlySeries.from_observations(observations.frame, by=spec.by, annual=annual)
    return completed(series, spec, ANNUAL_EXTENSION if annual else 0)


def completed(series: QuarterlySeries, spec: SeriesFile, extend: int = 0) -> QuarterlySeries:
    """The series under the study's rule for gaps, and its lag."""
    extend = extend if spec.extend is None else spec.extend
    return series.with_gaps_filled(max_gap=spec.max_gap, extend=extend).lagged(spec.lag)


def store_series(series: QuarterlySeries, key: str, path: Path) -> dict[str, Any]:
    """Write a series, and return what `load_series` needs with a note on its coverage."""
    write_parquet(series.to_frame(), path)
    areas = f"{len(series.areas)} areas by {series.by}" if series.by else "one series for all loans"
    note = (
        f"{key}: {areas}, {quarter_label(series.first_quarter)} to "
        f"{quarter_label(series.last_quarter)}; {series.filled.sum():,} quarterly values filled "
        f"in, {np.isnan(series.values).sum():,} missing."
    )
    return {"file": path.name, "by": series.by, "notes": [note], "warnings": []}


def _write_series(
    spec: Series, role: Literal["rate", "other"], key: str, name: str, folder: Path
) -> dict[str, Any]:
    observations = read_series(spec, spec.path, role, key)
    summary = store_series(by_quarter(observations, spec), key, folder / name)
    return summary | {
        "lags": spec.lags,
        "notes": [*observations.notes, *summary["notes"]],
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
