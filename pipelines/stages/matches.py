"""Which series served how many of the panel's loans, and which loans went without."""

from collections import Counter
from collections.abc import Mapping
from typing import Any

import numpy as np

from hazards.errors import InputError, listing
from hazards.formulas.design import formula_columns
from hazards.market.whole import Market
from hazards.panel.building import INDEX_GAP, NO_INDEX
from hazards.quarters import quarter_label
from pipelines.running.build import Build
from pipelines.study.structural import COVARIATES

_AREAS_NAMED = 60  # enough for every state
_FROM_THE_RATE = (*COVARIATES, "market_rate", "poption", "latpoption", "burnout")


def report_matches(
    build: Build, market: Market, partitions: list[dict[str, Any]], loans: int
) -> dict[str, dict[str, int]]:
    """Say how many loans each series serves. Warn of the others, and return them by area."""
    unserved = {}
    for key, series in market.named_series().items():
        lacking: Counter[str] = sum((Counter(p["unmatched"][key]) for p in partitions), Counter())
        is_index = series is market.house_prices
        offered = loans + (_dropped(build) if is_index else 0)
        areas = _ranked(lacking)
        if lacking and lacking.total() == offered:
            raise InputError(
                f"{key} does not cover the loans: none has a value in every quarter of its life. "
                f"The loans are in {areas}; the series has {listing(series.areas)}.\n"
                f"Check {key}.by and the areas' names, raise {key}.max_gap, or end the data before "
                "the gap with loans.censor_at."
            )
        if lacking:
            unserved[key] = dict(sorted(lacking.items()))
            fate = "dropped" if is_index else "left out of the models that use it"
            build.warnings.append(
                f"{key} lacks values for {lacking.total():,} of {offered:,} loans, in {areas}. "
                f"They are {fate}."
            )
            if not is_index and np.isnan(series.values).any():
                build.warnings[-1] += (
                    " Long-lived loans meet gaps more often, so consider leaving out whole areas "
                    "with loans.where."
                )
        if filled := sum(partition["filled"][key] for partition in partitions):
            build.warnings.append(
                f"{key}: {filled:,} loans use a value that was interpolated or carried forward "
                "(see max_gap and extend)."
            )
        if offered:
            build.notes.append(f"{key} matches {1 - lacking.total() / offered:.2%} of the loans.")
    if build.ledger[INDEX_GAP]:
        build.warnings.append(
            f"{build.ledger[INDEX_GAP]:,} loans are dropped for a gap in their area's index before "
            "their maturity or the data's end, even if they ended first. To keep them, add "
            "market.house_prices.fallback, or raise max_gap or extend."
        )
    return unserved


def report_sources(
    build: Build, market: Market, partitions: list[dict[str, Any]], loans: int
) -> list[str]:
    """Note the loans on each fallback and on the 15-year rate. Returns phrases for the console."""

    def counts(key: str) -> list[int]:
        return list(np.sum([partition["sources"][key] for partition in partitions], axis=0))

    phrases = []
    if (index := market.house_prices).alternatives:
        key, offered = "market.house_prices", loans + _dropped(build)
        levels = [index.by, *(other.by for other in index.alternatives)]
        shares = [
            f"{f'by {by}' if by else 'national'} for {n:,} loans ({n / offered:.1%})"
            for by, n in zip(levels, counts(key), strict=True)
        ]
        phrases.append(f"house prices {', '.join(shares)}")
        build.notes.append(f"{key}: {', '.join(shares)}, none for {offered - loans:,}.")
        if not counts(key)[0]:
            build.warnings.append(
                f"{key} serves no loan, so all take a fallback. Check {key}.by, and that the "
                "loans name their areas as the index does."
            )
    for other in market.rate.alternatives:
        key, taken = f"market.rate.{other.name}", counts("market.rate")[1]
        term = f"of up to {other.max_term_months} months"
        phrases.append(f"the 15-year rate for {taken:,} loans")
        build.notes.append(f"{key} serves {taken:,} loans {term}.")
        if rest := sum(partition["short_loans"] for partition in partitions) - taken:
            build.warnings.append(
                f"{rest:,} loans {term} keep market.rate all their life: they were made before "
                f"{key} starts in {quarter_label(other.since)}"
                f"{', or in an area that it lacks' if other.by else ''}."
            )
    return phrases


def losses_by_model(build: Build) -> list[str]:
    """For a stage after the panel: a warning for each model that uses a series with holes."""
    panel = build.upstream["panel"].summary
    warnings = []
    for name, model in build.study.hazard_models.items():
        columns = formula_columns(*model.formulas.values())
        columns += [panel["groups"][c]["of"] for c in columns if c in panel["groups"]]
        keys = {"market.rate" if c in _FROM_THE_RATE else f"market.series.{c}" for c in columns}
        warnings += [
            f"Model {name} uses {key}, which lacks values for {sum(areas.values()):,} loans, in "
            f"{_ranked(areas)}."
            for key, areas in panel["lacking"].items()
            if key in keys
        ]
    return warnings


def _dropped(build: Build) -> int:
    return build.ledger[NO_INDEX] + build.ledger[INDEX_GAP]


def _ranked(loans: Mapping[str, int]) -> str:
    ranked = sorted(loans.items(), key=lambda item: (-item[1], item[0]))
    return listing((f"{area} ({n:,})" for area, n in ranked), _AREAS_NAMED)
