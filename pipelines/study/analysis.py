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
    """The rate's long-run mean, as an annual decimal."""
    reversion: float = Field(gt=0)
    """The speed at which the rate reverts to its mean, a year: `k` in `dr = k (mean - r) dt + s
    sqrt(r) dz`."""
    volatility: float = Field(gt=0, lt=1)
    """`s` in that process, a year. The 1995 paper has 0.04, with a mean of 0.10 and a reversion of
    0.08."""


class Group(Section):
    of: str
    """The number to cut: a column of the loans or the panel, or a variable."""
    breaks: tuple[float, ...] = Field(min_length=1)
    """The cut points, rising, in that column's units. A value on a break is in the lower group."""
    labels: tuple[str, ...] | None = None
    """The groups' names, one more than the breaks. By default they show the ranges, as in
    `0.8-0.9`."""


class Cells(Section):
    by: tuple[str, ...]
    """The columns or groups that, with age, form the published SPE's cells."""


class Sample(Section):
    size: PositiveInt | Literal["all"] = "all"
    """How many loans are drawn for the published SPE, by the study's `seed`."""


def _one_or_more(notes: object) -> object:
    return [notes] if isinstance(notes, dict) else as_list(notes)


Weights = Annotated[
    Name | Literal[False] | None, advised("Name a column, or give false for no weights.")
]
"""Left out, they are those on which the study's weighted models agree."""


class Summary(SummaryOptions):
    """Summary statistics of the panel, or of the sample of the hazard model named."""

    model: str | None = None
    """A hazard model, whose own rows and weights are described. `where` and `weights` cannot stand
    beside it."""
    weights: Weights = None  # type: ignore[assignment]
    """A column of sampling weights, or `false` for none. Left out, they are those on which the
    study's weighted models agree."""
    correlations: bool = False
    """Also write the table of Pearson's correlations, `correlations_NAME`."""
    labels: Labels = Field(default_factory=dict)
    """New names for columns, levels or groups, as in a regression table. `"outcome[prepaid]"` names
    a group."""
    notes: Annotated[tuple[Label, ...], BeforeValidator(_one_or_more)] = ()
    """Notes of your own, under the summary."""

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
    """The columns or groups whose values each get a curve. Left out, there is one curve for all
    loans."""
    where: str | None = None
    """A condition that the curves' rows must meet, as in `vintage >= 2005`."""
    weights: Weights = None
    """A column of sampling weights, or `false` for none. Left out, they are those on which the
    study's weighted models agree."""
    title: str | None = None
    """The heading of the figures."""
    labels: Labels = Field(default_factory=dict)
    """New names for the columns in `by`."""

    @property
    def named(self) -> list[str]:
        return list(self.by)


class Backtest(Section):
    """`model` is fitted again on the quarters before `start`, and projected from there.

    If either is a list, the back-test is a rolling one.
    """

    model: str | tuple[str, ...]
    """The hazard model that is fitted again on the quarters before `start`. A list makes a rolling
    back-test, which scores the models side by side."""
    start: str | tuple[str, ...]
    """The first quarter that is predicted, such as `"2012Q1"`. A list makes a rolling back-test."""
    quarters: PositiveInt | None = None
    """How many quarters are predicted. By default, all until the data end, or 8 in a rolling
    back-test."""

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
    """The model that is tested. Give with it one of `terms`, `restrictions`, `restricted` and
    `against`."""
    terms: tuple[str, ...] = ()
    """For a Wald test that these terms are all zero. A category or a spline stands for all of its
    columns."""
    restrictions: Names = ()
    """For a joint Wald test of linear restrictions, such as `prepay:poption = default:poption`."""
    equation: Annotated[
        Literal["prepay", "default"] | Annotated[str, Field(pattern=".+ to .+")] | None,
        advised('Use "prepay" or "default", or a move such as "late_90 to current".'),
    ] = None
    """The equation of `terms` or `restrictions`, or a multistate model's move, such as `late_90 to
    current`. Left out, `terms` are tested in every equation that has them."""
    restricted: str | None = None
    """A model with fewer terms, for a likelihood-ratio test."""
    against: str | None = None
    """A non-nested model, for Vuong's test. A positive statistic favours `model`."""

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
    """A series, `market_rate`, or an earlier `[monthly.NAME]` that has no `minus`."""
    transform: Literal["level", "log_change", "volatility"] = "level"
    """The level; the log change, `ln(x[t] / x[t - months])`; or the sample standard deviation of
    those changes."""
    minus: str | None = None
    """A series to subtract from the level, for a spread."""
    months: int = Field(12, ge=1, le=600)
    """The span of a log change, in months."""
    window: Annotated[int, Field(ge=2, le=600)] | Literal["all"] = 24
    """How many changes, up to the month, a volatility covers. `"all"` takes the area's whole
    series, later months included."""
    lag: int = Field(0, ge=0, le=600)
    """The months by which the covariate is lagged."""
    scale: float = 1.0
    """Multiplies the result. `market_rate` is a decimal, and other series keep their file's units:
    0.01 converts a percent."""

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
    """The mortgage rate less the lattice's short rate, as an annual decimal from 0 to 0.05."""
    amount: float = Field(default=90_000.0, gt=0, le=1e12)
    """Every loan's amount in the lattice, in dollars, against which the fixed costs count."""
    reversion: float = Field(default=0.1, ge=0, le=2)
    """The speed at which the short rate reverts to its mean, a year."""
    rate_volatility: float = Field(default=0.01, ge=0.005, le=0.03)
    """The short rate's annual volatility, from 0.005 to 0.03."""
    housing_return: float = Field(default=0.11, ge=-0.5, le=0.5)
    """The house's expected total return, as an annual decimal."""
    rental_rate: float = Field(default=0.05, ge=0, le=0.5)
    """The part of that return that is rent, as an annual decimal."""
    house_volatility: float = Field(default=0.1, ge=0.04, le=0.25)
    """The house price's annual volatility, from 0.04 to 0.25."""
    refinance_fee: float = Field(default=500.0, ge=0)
    """The fixed cost of refinancing, in dollars."""
    refinance_share: float = Field(default=0.005, ge=0, le=1)
    """The further cost of refinancing, as a share of the balance."""
    default_cost: float = Field(default=5_000.0, ge=0)
    """The borrower's cost of default beyond the house, in dollars."""
    psa: float = Field(default=0.5, ge=0, le=100)
    """The rate of trigger events, such as a move, as a multiple of PSA: 1 is 0.5% a month from
    month 30."""
    cost_after_trigger: bool = True
    """Whether a default after a trigger event bears `default_cost`."""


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
