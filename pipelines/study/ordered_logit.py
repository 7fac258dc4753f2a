"""The study keys of `estimator = "ordered_logit"`."""

from typing import Literal

from pydantic import Field

from hazards.io.options import Section
from pipelines.study.formula import Formula
from pipelines.study.section import Labelled


class StatusWhatIf(Section):
    """Amounts to add to columns, for loans in one previous state or else for all."""

    add: dict[str, float] = Field(min_length=1)
    previous: Literal["current", "late", "serious", "foreclosure"] | None = None


class OrderedLogit(Labelled):
    estimator: Literal["ordered_logit"]
    formula: Formula
    covariance: Literal["unadjusted", "clustered"] = "clustered"
    holdout: float = Field(default=0.25, ge=0, lt=1)
    where: str | None = None
    by: str | None = None
    expected_signs: dict[str, Literal["+", "-"]] = Field(default_factory=dict)
    marginal_effects: bool = True
    pooled: dict[str, tuple[str, ...]] = Field(default_factory=dict)
    what_if: dict[str, StatusWhatIf] = Field(default_factory=dict)
