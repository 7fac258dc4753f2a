"""The series that the market and index stages store, and the scenarios that go on from them."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from hazards.covariates.registry import PRICES
from hazards.data.quarters import quarter_label
from hazards.errors import InputError, listing
from hazards.house_prices.dispersion import Dispersion
from hazards.io.options import ScenarioFile
from hazards.io.scenarios import read_dated, read_numbered
from hazards.market.series import DatedSeries
from hazards.market.whole import Market, estimate_lattice, with_lags
from hazards.options.lattice import TianLattice
from hazards.projection.national import NationalMarket
from hazards.scenarios.paths import RATE
from hazards.scenarios.stated import StatedPaths
from pipelines.running.listing import Listing
from pipelines.running.store import Output
from pipelines.stored.parquet import read_parquet, write_parquet
from pipelines.study.whole import Study


def load_series(stored: Listing, summary: dict[str, Any], file: str = "file") -> DatedSeries:
    """A stored series, with its alternatives as further rows. `file` is the key of its name."""
    series = DatedSeries.from_frame(read_parquet(stored.file(summary[file])), by=summary["by"])
    for other in summary.get("alternatives", []):
        series = series.with_alternative(
            other["name"],
            load_series(stored, other, file),
            max_term_months=other.get("max_term_months"),
        )
    return series


def add_alternative(summary: dict[str, Any], name: str, other: dict[str, Any]) -> None:
    """Record that the stored series `other` is an alternative to that of `summary`."""
    summary["notes"] += other.pop("notes")
    summary["warnings"] += other.pop("warnings")
    summary.setdefault("alternatives", []).append({"name": name, **other})


def store_series(series: DatedSeries, key: str, path: Path) -> dict[str, Any]:
    """Write a series, and return what `load_series` needs with a note on its coverage."""
    write_parquet(series.to_frame(), path)
    areas = f"{len(series.areas)} areas by {series.by}" if series.by else "one series for all loans"
    note = (
        f"{key}: {areas}, {quarter_label(series.first)} to "
        f"{quarter_label(series.last)}; {series.filled.sum():,} quarterly values filled "
        f"in, {np.isnan(series.values).sum():,} missing."
    )
    return {"file": path.name, "by": series.by, "notes": [note], "warnings": []}


def load_market(
    series: Output, index: Output | None, national: NationalMarket | None = None
) -> Market:
    """The market as the market and index stages left it. A tape's has the `national` series too."""
    national = national or NationalMarket()
    filled = {name: DatedSeries.from_observations(own) for name, own in national.frames.items()}
    locked = None  # the first release stored none
    if stored := series.summary["rate"]:
        rate, lags = load_series(series, stored), stored["lags"]
        lattice = TianLattice(**series.summary["lattice"]) if series.summary["lattice"] else None
        if "locked" in stored:
            locked = load_series(series, stored, "locked")
    else:
        rate, lags = filled.pop(RATE), national.lags[RATE]
        lattice = estimate_lattice(rate)[0]
    if index:
        prices = load_series(index, index.summary)
        dispersion = {area: Dispersion(**abc) for area, abc in index.summary["dispersion"].items()}
    else:
        prices, dispersion = filled.pop(PRICES), {"": national.dispersion}
    further = with_lags("market_rate", rate, lags)
    for name, summary in series.summary["series"].items():
        further[name] = load_series(series, summary)
        further |= with_lags(name, further[name], summary["lags"])
    for name, own in filled.items():
        further |= {name: own, **with_lags(name, own, national.lags[name])}
    return Market(
        rate=rate,
        house_prices=prices,
        dispersion=dispersion,
        lattice=lattice,
        series=further,
        locked_rate=locked,
    )


def missing_covariates(market: Output) -> dict[str, str]:
    """The covariates that this market cannot give, with the reason."""
    reason = market.summary["no_lattice"]
    return {"latpoption": reason} if reason else {}


def treasury_series(market: Output, named: str | None) -> tuple[pd.Series, list[str]]:
    """The 10-year Treasury yield by month, and a warning if the series is only a guess."""
    series = market.summary["series"]
    national = [name for name in series if not series[name]["by"]]
    usual = [name for name in national if name.lower() in ("gs10", "dgs10", "treasury")]
    candidates = [named] if named else usual or national
    if len(candidates) != 1 or candidates[0] not in national:
        raise InputError(
            "The spread needs the 10-year Treasury yield. Add it as [market.series.gs10], or set "
            f"treasury to a series without `by`. The study has {listing(national) or 'none'}."
        )
    name = candidates[0]
    months = read_parquet(market.file(series[name]["monthly"]))
    warning = (
        f"market.series.{name} is taken for the 10-year Treasury yield. "
        f'Set treasury = "{name}" if it is, or add [market.series.gs10].'
    )
    return months.set_index("month")["value"].rename(name), [] if named or usual else [warning]


def read_scenarios(
    spec: ScenarioFile | None, quarters: int, study: Study, market: Market, end: int
) -> StatedPaths:
    """The paths over the `quarters` after `end`. No file gives none."""
    if spec is None:
        return StatedPaths()
    dated = read_dated(spec, study.market.series)
    if dated is None:
        return StatedPaths(read_numbered(spec, quarters, study.market.series))
    return dated.paths(end, quarters, market, delays_of(study))


def delays_of(study: Study) -> dict[str, list[int]]:
    """Each series' `lag`, and then those of its 15-year rate or its fallbacks."""
    market = study.market
    delays = {name: [section.lag] for name, section in market.series.items()}
    if rate := market.rate:
        delays[RATE] = [section.lag for section in (rate, rate.fifteen_year) if section]
    if market.house_prices:
        delays[PRICES] = [index.lag for index in market.house_prices.levels().values()]
    return delays
