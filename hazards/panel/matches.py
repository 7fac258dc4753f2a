"""Which series served how many of the panel's loans, and which loans went without."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from hazards.data.exclusions import uneven_exclusion
from hazards.data.quarters import quarter_label
from hazards.errors import InputError, listing
from hazards.market.whole import Market
from hazards.panel.building import INDEX_GAP, NO_INDEX, Matches

_AREAS_NAMED = 60  # enough for every state
_INDEX, _RATE = "market.house_prices", "market.rate"


@dataclass
class Coverage:
    """How a market serves a book. `phrases` are notes short enough for a headline.

    `lacking` counts, for each series with holes and each area, the loans without a value.
    """

    lacking: dict[str, dict[str, int]] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    phrases: list[str] = field(default_factory=list)


def coverage(
    market: Market, parts: Sequence[Matches], loans: int, left_out: Counter[str]
) -> Coverage:
    """The account of all partitions, which kept `loans`. A series that serves none is refused."""
    found = Coverage()
    offered = loans + left_out[NO_INDEX] + left_out[INDEX_GAP]
    for key in market.named_series():
        _describe_series(found, market, key, parts, offered if key == _INDEX else loans)
    remedy = f"add {market.setting(_INDEX, 'fallback')}, or raise max_gap or extend."
    if left_out[INDEX_GAP]:
        found.warnings.append(
            f"{left_out[INDEX_GAP]:,} loans are dropped for a gap in their area's index in the "
            f"quarter of their origination. To keep them, {remedy}"
        )
    if holes := sum(part.index_holes for part in parts):
        found.warnings.append(
            f"{holes:,} loans meet a gap in their area's index. Those quarters are left out of the "
            f"models that use house prices, and the others stay. To keep them all, {remedy}"
        )
    kept, dropped = np.sum([part.outcomes for part in parts], axis=0)
    if uneven := uneven_exclusion(dropped, kept, "The loans without a house price index"):
        found.warnings.append(uneven)
    short_history = sum((Counter(part.short_history) for part in parts), Counter[str]())
    found.notes += [
        f"{name} looks back over fewer quarters at first for {count:,} loans, since its series "
        "lacks the earlier ones."
        for name, count in short_history.items()
    ]
    if loans and market.house_prices.alternatives:
        _describe_fallbacks(found, market, _sources(parts, _INDEX), offered)
    if loans and market.rate.alternatives:
        short_loans = sum(part.short_loans for part in parts)
        _describe_short_rate(found, market, _sources(parts, _RATE)[1], short_loans)
    return found


def ranked_areas(loans: Mapping[str, int]) -> str:
    """Areas with their numbers of loans, the largest first."""
    ranked = sorted(loans.items(), key=lambda item: (-item[1], item[0]))
    return listing((f"{area} ({n:,})" for area, n in ranked), _AREAS_NAMED)


def _sources(parts: Sequence[Matches], key: str) -> list[int]:
    return list(np.sum([part.sources[key] for part in parts], axis=0))


def _describe_series(
    found: Coverage, market: Market, key: str, parts: Sequence[Matches], offered: int
) -> None:
    series, name = market.named_series()[key], market.name(key)
    lacking: Counter[str] = sum((Counter(part.unmatched[key]) for part in parts), Counter())
    if lacking and not sum(part.served[key] for part in parts):
        raise InputError(
            f"{name} does not cover the loans: none has a value in any quarter of its life. "
            f"The loans are in {ranked_areas(lacking)}; the series has {listing(series.areas)}.\n"
            f"Check {market.setting(key, 'by')} and the areas' names, raise "
            f"{market.setting(key, 'max_gap')}, or end the data before the gap with "
            f"{market.name('loans.censor_at')}."
        )
    if lacking:
        found.lacking[key] = dict(sorted(lacking.items()))
        fate = "Those quarters are left out of the models that use it outside fill()"
        found.warnings.append(
            f"{name} lacks values for {lacking.total():,} of {offered:,} loans, in "
            f"{ranked_areas(lacking)}. {'They are dropped' if key == _INDEX else fate}."
        )
    if filled := sum(part.filled[key] for part in parts):
        found.warnings.append(
            f"{name}: {filled:,} loans use a value that was interpolated or carried forward "
            "(see max_gap and extend)."
        )
    if offered:
        found.notes.append(f"{name} matches {1 - lacking.total() / offered:.2%} of the loans.")


def _describe_fallbacks(found: Coverage, market: Market, served: list[int], offered: int) -> None:
    index, name = market.house_prices, market.name(_INDEX)
    levels = [index.by, *(other.by for other in index.alternatives)]
    shares = ", ".join(
        f"{f'by {by}' if by else 'national'} for {n:,} loans ({n / offered:.1%})"
        for by, n in zip(levels, served, strict=True)
    )
    found.phrases.append(f"house prices {shares}")
    found.notes.append(f"{name}: {shares}, none for {offered - sum(served):,}.")
    if not served[0]:
        found.warnings.append(
            f"{name} serves no loan, so all take a fallback. Check {market.setting(_INDEX, 'by')}, "
            "and that the loans name their areas as the index does."
        )


def _describe_short_rate(found: Coverage, market: Market, served: int, short_loans: int) -> None:
    short, rate = market.rate.alternatives[0], market.name(_RATE)
    name, term = f"{rate}.{short.name}", f"of up to {short.max_term_months} months"
    found.phrases.append(f"the 15-year rate for {served:,} loans")
    found.notes.append(f"{name} serves {served:,} loans {term}.")
    if rest := short_loans - served:
        found.warnings.append(
            f"{rest:,} loans {term} keep {rate} all their life: they were made before {name} "
            f"starts in {quarter_label(short.since)}"
            f"{', or in an area that it lacks' if short.by else ''}."
        )
