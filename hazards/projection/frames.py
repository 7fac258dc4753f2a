"""A user's frames as a book, and what else projections and back-tests from frames share."""

import re
import warnings
from collections import Counter
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any, Literal

import pandas as pd

from hazards.compute.workers import Workers
from hazards.covariates.origination import LOSSES
from hazards.data.ages import RiskWindows
from hazards.data.arguments import check_frame, check_names
from hazards.data.dates import FrameDates
from hazards.data.groups import Grouping, groupings
from hazards.data.partitions import PartitionedPanel, partitioned
from hazards.errors import DataWarning, InputError
from hazards.fitting.fit import Fit
from hazards.market.frames import market_from_frames
from hazards.market.whole import Market
from hazards.panel.building import expand_loans
from hazards.panel.frames import censored
from hazards.panel.loan_table import by_reason, checked_loans
from hazards.panel.matches import coverage
from hazards.projection.book import Book
from hazards.projection.reconciliation import REASON
from hazards.scenarios.paths import RATE

Weights = str | Literal[False] | None
_LOANS_PER_PARTITION = 20_000


@dataclass
class FrameBook:
    """Checked loans and their market. `left_out` and `warnings` grow if the panel is built."""

    loans: pd.DataFrame
    market: Market
    groups: Mapping[str, Grouping]
    left_out: Counter[str]
    warnings: list[str] = field(default_factory=list)
    dropped: pd.DataFrame | None = None
    censor_at: str | None = None

    @classmethod
    def of(
        cls,
        loans: pd.DataFrame,
        groups: Mapping[str, Any] | None,
        censor_at: str | None,
        **frames: Any,
    ) -> "FrameBook":
        """The arguments are those of `build_panel`."""
        usable, left_out = checked_loans(loans)
        dropped = _incomplete(check_frame("loans", loans), usable, left_out) if left_out else None
        if censor_at is not None:
            losses = usable.filter(LOSSES)
            usable, unseen = censored(usable, censor_at)
            usable = usable.join(losses).reset_index(drop=True)
            left_out += Counter({"first observed too late for censor_at": unseen})
        market = market_from_frames(usable, **frames)
        if span := RiskWindows.of(usable).span():
            market.check_covers(*span)
        doubts = [f"{count:,} loans are left out: {why}." for why, count in left_out.items()]
        return cls(usable, market, groupings(groups), left_out, doubts, dropped, censor_at)

    def book(self) -> Book:
        end = int(RiskWindows.of(self.loans).end_quarter.max())
        starts = range(0, len(self.loans), _LOANS_PER_PARTITION)
        return Book(
            partitions=[
                partial(_copy, self.loans.iloc[k : k + _LOANS_PER_PARTITION]) for k in starts
            ],
            market=self.market.followed_to(end),
            end=end,
            groups=self.groups,
            lags=_lags(self.market),
            panel=self._panel,
            run=Workers().map,
            dropped=[] if self.dropped is None else [partial(_copy, self.dropped)],
            censored_at=self.censor_at,
        )

    def _panel(self) -> PartitionedPanel:
        panel = expand_loans(self.loans, self.market, self.groups)
        absent = Counter(panel.left_out["reason"])
        served = coverage(self.market, [panel.matches], len(self.loans) - absent.total(), absent)
        if panel.rows.empty:
            raise InputError(f"No loan has a quarter at risk: {by_reason(absent)}. Check them.")
        self.left_out.update({f"panel: {why}": count for why, count in absent.items()})
        self.warnings += served.warnings
        if absent:
            self.warnings.append(f"The panel leaves out loans: {by_reason(absent)}.")
        return partitioned(panel.rows, panel.before_entry)


def _incomplete(loans: pd.DataFrame, usable: pd.DataFrame, reasons: Iterable[str]) -> pd.DataFrame:
    """The loans that lack a field, with the first of the `reasons` that fits each."""
    rows = loans[~loans["loan_id"].astype(str).isin(usable["loan_id"].astype(str))].copy()
    for name in ("origination_date", "end_date"):
        rows[name] = FrameDates.of(rows[name], name).start
    rows["status"] = rows["status"].astype("string").str.strip().str.lower()
    *earlier, last = reasons
    rows[REASON] = last
    for reason in reversed(earlier):
        lacking = rows.reindex(columns=[reason.removeprefix("no ")]).isna().all(axis=1)
        rows[REASON] = rows[REASON].mask(lacking, reason)
    return rows


def _copy(loans: pd.DataFrame, columns: Collection[str] | None = None) -> pd.DataFrame:
    return loans.copy() if columns is None else loans.filter(list(columns))


def chosen_weights(fit: Fit | None, weights: Weights) -> tuple[str | None, list[str]]:
    """The column that weights the loans, and a warning if it did not weight the fit."""
    if weights is False:
        return None, []
    check_names(weights=weights)
    if fit is None:
        return weights, []
    if not fit.statistics.get("weighted"):
        doubt = (
            f"Loans are weighted by {weights}. The model is fitted without them, and may be biased."
        )
        return weights, [doubt] if weights else []
    if weights is None and not fit.options:
        raise InputError(
            "The fit is weighted, and was saved by a release that did not keep the column's name. "
            'Give it, as in weights="w", or give weights=False for loans that each count once.'
        )
    return weights or fit.options["weights"], []


def warn_of(messages: Iterable[str]) -> None:
    """Warn the caller of the public function that calls this."""
    for message in messages:
        warnings.warn(message, DataWarning, stacklevel=3)


def _lags(market: Market) -> dict[str, tuple[str, int]]:
    """A series called `NAME_lag4` is taken for a lag of NAME, if the market has that too."""
    matches = (re.fullmatch(r"(.+)_lag([1-9]\d*)", name) for name in market.series)
    return {
        match[0]: (match[1], int(match[2]))
        for match in matches
        if match and match[1] in (RATE, *market.series)
    }
