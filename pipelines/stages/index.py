"""The index stage: house prices by area and quarter, estimated from sales or read as published."""

from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from hazards.data.quarters import quarter_label, quarter_of
from hazards.house_prices.dispersion import Dispersion
from hazards.house_prices.repeat_sales import repeat_sales_index
from hazards.io.market.series import by_quarter, read_observations, read_sales
from hazards.io.options import Fallback, HousePrices
from hazards.io.text import counted
from hazards.market.series import DatedSeries
from pipelines.exhibits.files import write_frame
from pipelines.running.build import Build
from pipelines.running.parts import REPORTS
from pipelines.stored.market import add_alternative, store_series

KEY = "market.house_prices"
INDEX_FILE = "house_price_index.csv"


def build(build: Build) -> dict[str, Any]:
    spec = build.study.market.house_prices
    assert spec is not None
    summary = build.make("index", _write, spec).summary
    build.notes += summary["notes"]
    build.warnings += summary["warnings"]
    return dict(summary)


def _write(spec: HousePrices, folder: Path) -> dict[str, Any]:
    summary = _published(spec, folder) if spec.path else _estimated(spec, folder)
    for name, fallback in list(spec.levels().items())[1:]:
        other = _published(fallback, folder, f".{name}")
        summary["headline"] += f"; then {other.pop('headline')}"
        summary["dispersion"] |= {f"{name}:{a}": abc for a, abc in other.pop("dispersion").items()}
        add_alternative(summary, name, other)
    return summary


def _estimated(spec: HousePrices, folder: Path) -> dict[str, Any]:
    sales = read_sales(spec)
    estimate = repeat_sales_index(sales.frame, clean=spec.clean)
    values = estimate.index[["area", "quarter", "index"]].rename(columns={"index": "value"})
    series = DatedSeries.from_frame(values, by=spec.by)
    series = series.with_gaps_filled(max_gap=spec.max_gap, extend=spec.extend or 0).lagged(spec.lag)
    summary = store_series(series, KEY, folder / "index.parquet")

    unread = [("", reason, count, "sales") for reason, count in sales.left_out.items()]
    used = [(area, "used", count, "pairs") for area, count in estimate.pairs.items()]
    account = pd.DataFrame(
        [*unread, *estimate.counts.itertuples(index=False), *used], columns=estimate.counts.columns
    )
    dispersion = [
        {"area": area, **asdict(spread), "five_year_deviation": spread.five_year_deviation}
        for area, spread in estimate.dispersion.items()
    ]
    spreads, warnings = estimate.dispersion, [*sales.warnings, *estimate.warnings]
    if spec.variance:
        stated = Dispersion(**spec.variance.model_dump())
        spreads = dict.fromkeys(spreads, stated)
        warnings += filter(None, [stated.warning()])
        summary["notes"].append(f"{KEY}.variance is used in place of the estimated dispersion.")
    write_frame(estimate.index, folder / REPORTS / INDEX_FILE)
    write_frame(account, folder / REPORTS / "sales_ledger.csv")
    write_frame(pd.DataFrame(dispersion), folder / REPORTS / "house_price_dispersion.csv")
    totals = account.groupby(["reason", "unit"], sort=False)["count"].sum()
    areas, pairs = len(estimate.pairs), sum(estimate.pairs.values())
    ledger = "; ".join(f"{n:,} {unit}: {reason}" for (reason, unit), n in totals.items())
    return summary | {
        "headline": f"{counted(areas, 'area')} from {pairs:,} pairs",
        "dispersion": {area: asdict(spread) for area, spread in spreads.items()},
        "notes": [*sales.notes, f"Sales: {ledger}.", *summary["notes"]],
        "warnings": warnings,
    }


def _published(spec: HousePrices | Fallback, folder: Path, level: str = "") -> dict[str, Any]:
    key, ending = KEY + level, level.replace(".", "_")
    assert spec.path is not None and spec.variance is not None
    observations = read_observations(spec, spec.path, "house_prices", key)
    series = by_quarter(observations, spec)
    summary = store_series(series, key, folder / f"index{ending}.parquet")
    spread = Dispersion(**spec.variance.model_dump())

    table = series.lagged(-spec.lag).to_frame().rename(columns={"value": "index"})
    table["std_error"] = np.nan
    if observations.frequency == "quarterly":  # the error of a mean of several values is unknown
        given = observations.frame
        errors = given["std_error"].groupby(
            [given["area"], list(map(quarter_label, quarter_of(given["date"])))]
        )
        table["std_error"] = (
            errors.first().reindex(zip(table["area"], table["quarter"], strict=True)).to_numpy()
        )
    table["status"] = np.where(table.pop("filled"), "filled", "published")
    write_frame(table, (folder / REPORTS / INDEX_FILE).with_stem(Path(INDEX_FILE).stem + ending))
    return summary | {
        "headline": f"{counted(len(series.areas), 'area')}, as published",
        "dispersion": dict.fromkeys(series.areas, asdict(spread)),
        "notes": [*observations.notes, *summary["notes"], *observations.partial_quarters(key)],
        "warnings": [*observations.warnings, *filter(None, [spread.warning()])],
    }
