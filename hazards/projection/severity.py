"""The share of a defaulted balance that is lost."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from hazards.compute.arrays import FloatArray
from hazards.covariates.origination import LOSSES
from hazards.data.ages import RiskWindows
from hazards.data.groups import Grouping
from hazards.data.rows import weights_of
from hazards.errors import InputError
from hazards.projection.kernels import HIGHEST_SEVERITY
from hazards.projection.reconciliation import ARREARS, IS_OPEN

FEWEST_LOSSES = 10
USUAL_AMOUNT = 200_000
TERM_COLUMNS = {"mortgage_insurance": "mortgage_insurance", "log_amount": "amount"}
"""The terms that a loan brings to its severity, and the columns that they are made from."""


@dataclass(frozen=True)
class Severity:
    """One of `values` for each band of original LTV. An LTV on a break falls in the lower band.

    Any `slopes` add to it: in `cltv` at default, and in the `TERM_COLUMNS`' terms. A line that
    `is_bounded` is kept between 0 and `HIGHEST_SEVERITY`.
    """

    breaks: tuple[float, ...]
    values: tuple[float, ...]
    slopes: Mapping[str, float] = field(default_factory=dict)
    is_bounded: bool = False

    @classmethod
    def estimate(cls, breaks: tuple[float, ...], sums: FloatArray) -> Self:
        """Each band's losses over its balances at default, from `loss_sums`."""
        for band, count in zip(band_names(breaks), sums[0], strict=True):
            if count < FEWEST_LOSSES:
                raise InputError(
                    f"Only {count:.0f} defaults with {band} have a loss and a balance_at_default, "
                    f"and a severity needs {FEWEST_LOSSES}. Use fewer breaks, or state values."
                )
        return cls(breaks, tuple(sums[1] / sums[2]))

    @classmethod
    def of_terms(cls, intercept: float, slopes: Mapping[str, float]) -> Self:
        return cls((), (intercept,), slopes, is_bounded=True)

    @property
    def cltv_slope(self) -> float:
        return self.slopes.get("cltv", 0.0)

    @property
    def columns(self) -> list[str]:
        """Those that a loan must have, besides its LTV."""
        return [column for term, column in TERM_COLUMNS.items() if term in self.slopes]

    def of(self, loans: pd.DataFrame) -> FloatArray:
        """Each loan's severity, less what its CLTV at default will add."""
        severities = np.array(self.values)[_bands(self.breaks, loans["ltv"])]
        for term in TERM_COLUMNS:
            if term in self.slopes:
                severities = severities + self.slopes[term] * term_values(term, loans)
        is_complete = self.is_bounded and not self.cltv_slope
        return np.clip(severities, 0, HIGHEST_SEVERITY) if is_complete else severities


def term_values(term: str, loans: pd.DataFrame) -> FloatArray:
    """The insured share of each loan, or the log of its amount over `USUAL_AMOUNT`."""
    column = TERM_COLUMNS[term]
    if not pd.api.types.is_numeric_dtype(loans[column]) and loans[column].notna().any():
        raise InputError(f"The severity uses {column}, which holds text. Give numbers.")
    values = loans[column].astype(float).to_numpy()
    if term == "log_amount":
        return np.log(np.where(values > 0, values, np.nan) / USUAL_AMOUNT)
    if len(wrong := values[(values < 0) | (values > 1)]):
        raise InputError(
            f"The severity uses {column}, the insured share of a loan, and it is {wrong[0]:g}. "
            "Give a decimal from 0 to 1, such as 0.25."
        )
    return values


def defaulted_loans(loans: pd.DataFrame) -> pd.DataFrame:
    """Those that a severity can be estimated from, if their losses are known.

    One that is current again and still open has lost 0 so far.
    """
    for name in LOSSES:
        if name not in loans or not pd.api.types.is_numeric_dtype(loans[name]):
            raise InputError(
                f"Severity cannot be estimated: the loans have no numbers in a column {name}. "
                "Add them, or state it, as in severity = 0.3."
            )
    defaults = loans[RiskWindows.of(loans).event == 2]
    return defaults.assign(loss=defaults["loss"].mask(_open_defaults(defaults)[0], 0.0))


def _open_defaults(defaults: pd.DataFrame) -> tuple[pd.Series, pd.Series]:
    """Of the defaults that still owe and have no loss: those that have cured, and the others."""
    standing = defaults.reindex(columns=[IS_OPEN, ARREARS])
    is_open = (standing[IS_OPEN] == 1) & defaults["loss"].isna()
    return is_open & (standing[ARREARS] == 0), is_open & (standing[ARREARS] != 0)


def default_counts(loans: pd.DataFrame) -> FloatArray:
    """The defaults: all, those cured and open, those unresolved, and others with no loss."""
    defaults = loans[RiskWindows.of(loans).event == 2]
    cured, unresolved = _open_defaults(defaults)
    blank = defaults["loss"].isna() & ~cured & ~unresolved
    return np.array([len(defaults), cured.sum(), unresolved.sum(), blank.sum()], dtype=float)


def loss_sums(
    breaks: tuple[float, ...], loans: pd.DataFrame, weights: str | None = None
) -> FloatArray:
    """By band: the defaults with a known loss, their losses, their balances, and all defaults.

    Losses and balances are weighted; the defaults are counted.
    """
    defaults = defaulted_loans(loans)
    weight = weights_of(defaults, weights)
    loss, balance = (weight * defaults[name].to_numpy(dtype=float) for name in LOSSES)
    known = np.isfinite(loss) & np.isfinite(balance) & (balance > 0)
    bands = _bands(breaks, defaults["ltv"])
    terms = (known, np.where(known, loss, 0), np.where(known, balance, 0), None)
    return np.array([np.bincount(bands, term, len(breaks) + 1) for term in terms], dtype=float)


def band_names(breaks: tuple[float, ...]) -> list[str]:
    return [f"LTV {name}" for name in Grouping("ltv", breaks).names] if breaks else ["any LTV"]


def _bands(breaks: tuple[float, ...], ltv: ArrayLike) -> np.ndarray:
    return Grouping("ltv", breaks).cut(ltv).codes if breaks else np.zeros(np.size(ltv), dtype=int)
