"""The study keys of `estimator = "spread"`."""

from typing import Literal, Self

from pydantic import Field, model_validator

from pipelines.study.formula import Formula
from pipelines.study.section import Labelled


class Spread(Labelled):
    """`formula` holds the risk controls: the LTV buckets and the effects are always there.

    `area` is a loan column, or false for none. It defaults to `msa`, or failing that `state`.
    """

    estimator: Literal["spread"]
    formula: Formula | None = Field(default=None, min_length=1)
    product: Literal["fixed", "adjustable"] = "fixed"
    treasury: str | None = None
    treasury_units: Literal["percent", "decimal"] | None = None
    area: str | Literal[False] | None = None
    min_term_months: int = Field(default=180, ge=1)
    covariance: Literal["unadjusted", "clustered"] = "unadjusted"
    where: str | None = None

    @model_validator(mode="after")
    def _keys_agree(self) -> Self:
        unused = {"treasury", "treasury_units", "min_term_months"} & self.model_fields_set
        if self.product == "adjustable" and unused:
            raise ValueError(f"an adjustable loan's spread is its margin: remove {min(unused)}")
        if self.covariance == "clustered" and self.area is False:
            raise ValueError("errors are clustered by area, so name a column in area")
        return self
