"""The monthly covariates of a study: its series, and what `[monthly.NAME]` makes of them."""

import re

import numpy as np

from hazards.errors import InputError, suggestion
from hazards.market.monthly import MonthlyCovariate, level_covariates, log_change, volatility
from hazards.market.series import DatedSeries
from pipelines.running.store import Output
from pipelines.stored.parquet import read_parquet
from pipelines.study.analysis import Monthly
from pipelines.study.whole import Study

_OTHER_UNITS = 20  # two rates this far apart are a percent and a decimal


def monthly_covariates(study: Study, market: Output) -> dict[str, MonthlyCovariate]:
    stored = [(n, spec, market.summary["series"][n]) for n, spec in study.market.series.items()]
    if study.market.rate:
        stored.insert(0, ("market_rate", study.market.rate, market.summary["rate"]))
    covariates: dict[str, MonthlyCovariate] = {}
    for name, spec, summary in stored:
        rows = read_parquet(market.file(summary["monthly"]))
        timing = spec.model_dump(include={"lag", "lags", "max_gap", "extend"})
        covariates |= level_covariates(name, rows, spec.by, **timing)
    for name, section in study.monthly.items():
        if name in covariates or not re.fullmatch(r"[A-Za-z]\w*", name, re.ASCII):
            raise InputError(
                f"monthly.{name} becomes a term in formulas: give it a name that no series has, "
                "of letters, digits and _, starting with a letter."
            )
        covariates[name] = _derived(f"monthly.{name}", section, covariates)
    return covariates


def _derived(key: str, section: Monthly, known: dict[str, MonthlyCovariate]) -> MonthlyCovariate:
    def find(field: str, name: str) -> DatedSeries:
        if name not in known:
            raise InputError(f'{key}.{field} = "{name}" is no series. {suggestion(name, known)}')
        if known[name].minus is not None:
            raise InputError(f"{key}.{field} names {name}, which is a spread. Name one series.")
        return known[name].series

    sides = [find("of", section.of)]
    if section.transform == "log_change":
        sides = [log_change(sides[0], section.months)]
    elif section.transform == "volatility":
        window = None if section.window == "all" else section.window
        sides = [volatility(sides[0], section.months, window)]
    elif section.minus is not None:
        sides.append(find("minus", section.minus))
        low, high = sorted(np.nanmean(np.abs(side.values)) for side in sides)
        if "market_rate" in (side.name for side in sides) and high > _OTHER_UNITS * low:
            raise InputError(
                f"{key}: {section.of} and {section.minus} look to be in different units, and "
                "market_rate is a decimal. Convert the other in a [monthly.NAME] section above "
                "this one, with scale = 0.01."
            )
    return MonthlyCovariate(*(side.lagged(section.lag).scaled(section.scale) for side in sides))
