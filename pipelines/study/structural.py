"""The [structural] section: the parameters behind the structural covariates."""

import re
from typing import Annotated

from pydantic import AfterValidator, Field, ValidationInfo

from pipelines.study.models import AnyHazardModel, Model
from pipelines.study.section import Section

COVARIATES = ("lattice_default", "market_cltv", "distance_to_default")


class Structural(Section):
    """The defaults are the base case of `hazards.TwoFactorMortgage`."""

    spread: float = Field(default=0.006, ge=0, le=0.05)
    amount: float = Field(default=90_000.0, gt=0, le=1e12)
    reversion: float = Field(default=0.1, ge=0, le=2)
    rate_volatility: float = Field(default=0.01, ge=0.005, le=0.03)
    housing_return: float = Field(default=0.11, ge=-0.5, le=0.5)
    rental_rate: float = Field(default=0.05, ge=0, le=0.5)
    house_volatility: float = Field(default=0.1, ge=0.04, le=0.25)
    refinance_fee: float = Field(default=500.0, ge=0)
    refinance_share: float = Field(default=0.005, ge=0, le=1)
    default_cost: float = Field(default=5_000.0, ge=0)
    psa: float = Field(default=0.5, ge=0, le=100)
    cost_after_trigger: bool = True


def structural_terms(model: Model) -> list[str]:
    """The structural covariates that a model's formulas name."""
    if not isinstance(model, AnyHazardModel):
        return []
    words = re.findall(r"\w+", " ".join(model.formulas.values()))
    return [name for name in COVARIATES if name in words]


def _never_projected(section: Structural, info: ValidationInfo) -> Structural:
    projections, backtests = info.data.get("projections", {}), info.data.get("backtests", {})
    uses = [(f"projections.{name}", spec.model) for name, spec in projections.items()]
    uses += [(f"backtests.{name}", m) for name, test in backtests.items() for m in test.models]
    for user, name in uses:
        model = info.data.get("models", {}).get(name)
        if model and (terms := structural_terms(model)):
            raise ValueError(
                f"{user} uses the model {name}, which names {terms[0]}. Structural "
                "covariates cannot be computed along projected paths: name a model without "
                "them, or rename a column of your own that has this name"
            )
    return section


StructuralSection = Annotated[Structural, AfterValidator(_never_projected)]
"""To be declared after the study's models, projections and back-tests, which it checks."""
