"""The market stage: the rate and any further series by quarter, and the lattice's parameters."""

from dataclasses import asdict
from pathlib import Path
from typing import Any

from hazards.io.market.series import by_quarter, read_observations, read_rates
from hazards.io.options import Rate, Series, SeriesFile
from hazards.market.observations import Observations
from hazards.market.series import DatedSeries
from hazards.market.whole import estimate_lattice, lattice_warnings
from hazards.options.lattice import TianLattice
from pipelines.running.build import Build
from pipelines.stored.market import add_alternative, load_series, store_series
from pipelines.stored.parquet import write_parquet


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


def _write_rate(spec: Rate, folder: Path) -> dict[str, Any]:
    rate, short_rate = read_rates(spec, "market.rate")
    summary = _store_rate(rate, spec, "market.rate", folder / "rate.parquet") | {"lags": spec.lags}
    if short_rate and (short := spec.fifteen_year):
        key = "market.rate.fifteen_year"
        stored = _store_rate(short_rate, short, key, folder / "rate-fifteen-year.parquet")
        stored["max_term_months"] = short.max_term_months
        add_alternative(summary, "fifteen_year", stored)
    return summary


def _write_series(spec: Series, key: str, name: str, folder: Path) -> dict[str, Any]:
    observations = read_observations(spec, spec.path, "other", key)
    return _store(observations, spec, key, folder / name) | {"lags": spec.lags}


def _store_rate(
    observations: Observations, spec: SeriesFile, key: str, path: Path
) -> dict[str, Any]:
    locked = path.with_name(f"locked-{path.name}")
    write_parquet(observations.locked(by_quarter(observations, spec), spec.lag).to_frame(), locked)
    return _store(observations, spec, key, path) | {"locked": locked.name}


def _store(observations: Observations, spec: SeriesFile, key: str, path: Path) -> dict[str, Any]:
    summary = store_series(by_quarter(observations, spec), key, path)
    monthly = path.with_name(f"monthly-{path.name}")
    write_parquet(observations.by_month(), monthly)
    return summary | {
        "monthly": monthly.name,
        "notes": [*observations.notes, *summary["notes"], *observations.partial_quarters(key)],
        "warnings": list(observations.warnings),
    }


def _lattice(build: Build, rate: DatedSeries) -> dict[str, Any]:
    stated = build.study.lattice
    lattice, why = (TianLattice(**stated.model_dump()), "") if stated else estimate_lattice(rate)
    if lattice is None:
        reason = f"{why} State mean, reversion and volatility in [lattice]."
        build.notes.append(f"The panel has no latpoption. {reason}")
        return {"no_lattice": reason}
    origin = "stated" if stated else "estimated from the rate series"
    build.notes.append(
        f"Lattice, {origin}: mean {lattice.mean:.4g}, reversion {lattice.reversion:.4g}, "
        f"volatility {lattice.volatility:.4g}."
    )
    build.warnings += lattice_warnings(lattice, rate)
    return {"lattice": asdict(lattice)}
