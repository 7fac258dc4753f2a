"""The sections that say what a study derives and reports: covariates, groups and tests."""

import re
from typing import Annotated, Literal, Self

from pydantic import (
    AfterValidator,
    BeforeValidator,
    Field,
    PositiveInt,
    ValidationInfo,
    model_validator,
)

from hazards.description.options import SummaryOptions
from hazards.fitting.options import Name, Names, as_list
from hazards.market.options import Section
from hazards.reporting.options import Label, Labels
from hazards.settings import advised
from pipelines.study.models import AnyHazardModel, Model

COVARIATES = ("lattice_default", "market_cltv", "distance_to_default")


class Lattice(Section):
    mean: float = Field(gt=0, lt=1)
    reversion: float = Field(gt=0)
    volatility: float = Field(gt=0, lt=1)


class Group(Section):
    of: str
    breaks: tuple[float, ...] = Field(min_length=1)
    labels: tuple[str, ...] | None = None


class Cells(Section):
    by: tuple[str, ...]


class Sample(Section):
    size: PositiveInt | Literal["all"] = "all"


def _one_or_more(notes: object) -> object:
    return [notes] if isinstance(notes, dict) else as_list(notes)


Weights = Annotated[
    Name | Literal[False] | None, advised("Name a column, or give false for no weights.")
]
"""Left out, they are those on which the study's weighted models agree."""


class Summary(SummaryOptions):
    """Summary statistics of the panel, or of the sample of the hazard model named."""

    model: str | None = None
    weights: Weights = None  # type: ignore[assignment]
    correlations: bool = False
    labels: Labels = Field(default_factory=dict)
    notes: Annotated[tuple[Label, ...], BeforeValidator(_one_or_more)] = ()

    @model_validator(mode="after")
    def _has_one_sample(self) -> Self:
        if not self.model and not self.columns:
            raise ValueError("give columns, or a model whose variables are to be described")
        if self.model and (stated := self.changed("where", "weights")):
            raise ValueError(
                f"a model brings its own sample and weights, so {stated[0]} cannot stand beside "
                "it. Remove either"
            )
        return self


class Curves(Section):
    """Incidence and survival by group, with tests between the groups."""

    by: Names = ()
    where: str | None = None
    weights: Weights = None
    title: str | None = None
    labels: Labels = Field(default_factory=dict)

    @property
    def named(self) -> list[str]:
        return list(self.by)


class Backtest(Section):
    """`model` is fitted again on the quarters before `start`, and projected from there.

    If either is a list, the back-test is a rolling one.
    """

    model: str | tuple[str, ...]
    start: str | tuple[str, ...]
    quarters: PositiveInt | None = None

    @property
    def models(self) -> tuple[str, ...]:
        return (self.model,) if isinstance(self.model, str) else self.model

    @property
    def starts(self) -> list[str]:
        return [self.start] if isinstance(self.start, str) else sorted(self.start)

    @property
    def is_rolling(self) -> bool:
        return isinstance(self.model, tuple) or isinstance(self.start, tuple)

    @model_validator(mode="after")
    def _lists_can_be_used(self) -> Self:
        for key, names in (("model", self.models), ("start", self.starts)):
            if not names or len(set(names)) < len(names):
                raise ValueError(f"{key} is empty or has a repeat: give at least one, each once")
        for start in self.starts:
            if not re.fullmatch(r"\d{4}Q[1-4]", start):
                raise ValueError(f'start is {start!r}: give a quarter, such as "2015Q1"')
        return self


class Hypothesis(Section):
    """A Wald test of `terms` or of `restrictions`, a likelihood-ratio test against the model
    `restricted`, or Vuong's test against the model `against`."""

    model: str
    terms: tuple[str, ...] = ()
    restrictions: Names = ()
    equation: Annotated[
        Literal["prepay", "default"] | Annotated[str, Field(pattern=".+ to .+")] | None,
        advised('Use "prepay" or "default", or a move such as "late_90 to current".'),
    ] = None
    restricted: str | None = None
    against: str | None = None

    @model_validator(mode="after")
    def _one_method(self) -> Self:
        rivals = [model for model in (self.restricted, self.against) if model is not None]
        if bool(self.terms) + bool(self.restrictions) + len(rivals) != 1:
            raise ValueError(
                "give either terms (a Wald test) or restricted (a likelihood-ratio test), or "
                "restrictions (a Wald test of equalities), or against (Vuong's test)"
            )
        if self.equation and rivals:
            raise ValueError("equation goes with terms or restrictions: remove it from this test")
        return self


class Monthly(Section):
    """A covariate of the monthly transitions, made from a series. Every span is in months."""

    of: str
    transform: Literal["level", "log_change", "volatility"] = "level"
    minus: str | None = None
    months: int = Field(12, ge=1, le=600)
    window: Annotated[int, Field(ge=2, le=600)] | Literal["all"] = 24
    lag: int = Field(0, ge=0, le=600)
    scale: float = 1.0

    @model_validator(mode="after")
    def _keys_suit_the_transform(self) -> Self:
        unused = {"level": ("months", "window"), "log_change": ("window", "minus")}
        for key in unused.get(self.transform, ("minus",)):
            if getattr(self, key) != type(self).model_fields[key].default:
                raise ValueError(
                    f'{key} has no meaning with transform = "{self.transform}". '
                    "Remove the key, or change the transform"
                )
        return self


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
