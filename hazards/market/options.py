"""The options of a market series, whether it comes from a file or from a frame."""

from collections.abc import Iterable, Mapping
from dataclasses import asdict, is_dataclass
from typing import Annotated, Any

from pydantic import BaseModel, ConfigDict, Field, model_validator

_MOST_QUARTERS = 4_000  # longer than any series, and still small in memory

Lags = tuple[Annotated[int, Field(ge=1, le=_MOST_QUARTERS)], ...]
TermMonths = Annotated[int, Field(ge=1)]
FIFTEEN_YEARS = 180


class Section(BaseModel):
    """A table of the study file, or arguments that are checked as one. Unknown keys are errors."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)


class Timing(Section):
    """How late a series is seen, the longest gap filled, and how long its last value is held.

    All are in quarters.
    """

    lag: int = Field(default=0, ge=0, le=_MOST_QUARTERS)
    """Use the value of so many quarters earlier."""
    max_gap: int = Field(default=4, ge=0)
    """The longest gap that is filled by linear interpolation, in quarters."""
    extend: int | None = Field(default=None, ge=0, le=_MOST_QUARTERS)
    """Hold the last value for so many quarters. By default 0, or 4 for an annual series."""


TIMING = tuple(Timing.model_fields)


class VarianceTerms(Section):
    """A + B*k + C*k^2, the variance of a house's log price about the index after k quarters."""

    A: float = Field(default=0.0, ge=0)
    """The variance that does not grow with time, such as the noise in a sale's price."""
    B: float = Field(default=0.0, ge=0)
    """The variance added each quarter. 0.0025 is a standard deviation of 10% after a year."""
    C: float = 0.0
    """The coefficient of the squared quarters. If it is negative, the variance stays at its peak
    once it has reached it.
    """

    @model_validator(mode="before")
    @classmethod
    def _by_name(cls, given: Any) -> Any:
        if is_dataclass(given) and not isinstance(given, type):
            return asdict(given)
        if isinstance(given, Mapping):
            return dict(given)
        terms = list(given) if isinstance(given, Iterable) and not isinstance(given, str) else []
        if len(terms) != 3:
            raise ValueError("give the three numbers A, B and C, by name or in that order")
        return dict(zip("ABC", terms, strict=True))
