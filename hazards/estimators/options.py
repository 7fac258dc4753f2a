"""Each estimator's options, checked one by one and against each other.

A study's `[models.NAME]` has these keys and `label`. The manual prints their docstrings, and the
first paragraph of each class's.
"""

import re
from typing import Annotated, Any, Literal, Self

from pydantic import BaseModel, BeforeValidator, Field, field_validator, model_validator

from hazards.errors import suggestion
from hazards.fitting.options import (
    ByName,
    Columns,
    Count,
    Flag,
    Formula,
    HalfLife,
    HazardOptions,
    Name,
    Names,
    Options,
    StatusOptions,
    WeightedOptions,
    as_list,
    columns_read,
    distinct,
)
from hazards.settings import Choice, advised

PresetName = Annotated[Literal["forecast"], advised('Use "forecast", or leave it out.')]
PlainOrClustered = Annotated[Literal["unadjusted", "clustered"], Choice]
SpeCovariance = Annotated[Literal["clustered", "unadjusted", "bootstrap", "robust"], Choice]
_PRESET_BESIDE_FORMULAS = (
    "a preset writes the formulas, so prepay and default cannot stand beside it. To edit them, "
    "copy those that a study prints, or those of forecast_preset(panel), and remove preset"
)


def _check_baseline(formula: str | None) -> None:
    if formula is not None and set(columns_read(formula)) - {"age"}:
        raise ValueError(
            f"the baseline `{formula}` must be a formula in age alone, such as "
            '"log(age)" or "bs(age, df=5)"'
        )


def _check_effects(key: str, names: list[str]) -> None:
    for name in sorted({"loan_id", "event", "age"} & set(names)):
        why = "it has its effects already" if name == "age" else "that would explain every exit"
        raise ValueError(f"{key} cannot name {name}: {why}. Remove it")


class MleOptions(WeightedOptions):
    """The joint likelihood of prepayment and default: proportional hazards for competing risks, on
    every loan-quarter. Give one formula, both, or a preset."""

    mass_points: Annotated[
        int, Field(ge=1, le=50), advised("Give a whole number, 1 or more: the limit is 50.")
    ] = 1
    """The number of unobserved borrower types, up to 50, each with its own level of both hazards.
    With 1 there is no unobserved heterogeneity."""
    restarts: Count = 4
    """How many seeded starts search for the mass points. The highest maximum is kept."""
    absorb: Columns = ()
    """Columns whose every value gets a fixed effect in each equation."""
    baseline: Formula | None = None
    """A formula in `age` alone, such as `"log(age)"` or `"bs(age, df=5)"`, for a smooth baseline.
    Left out, each age has its own effect."""
    proportional_hazards: Flag = False
    """Whether to test that each term's effect does not change with age. The tests go to
    `proportional_hazards.csv`."""
    half_life: HalfLife | None = None
    """In quarters, 1 or more. A row's weight halves for every so many quarters that it lies before
    the last one fitted. Left out, all quarters count alike, unless a preset sets it."""
    half_life_for: Annotated[Literal["prepay", "default"], Choice] | None = None
    """The one equation that takes the half-life. Left out, both do."""
    preset: PresetName | None = None
    """Writes the formulas to suit the loans, in place of `prepay` and `default`. It also sets a
    baseline and a half-life, unless they are given. The run prints its choices as keys."""

    @property
    def absorbed(self) -> list[str]:
        """The columns that have fixed effects."""
        return distinct(self.absorb)

    @property
    def clusters(self) -> list[str]:
        """With mass points a loan is one observation, even if its errors are robust."""
        is_by_loan = self.errors == "robust" and self.mass_points > 1
        return ["loan_id"] if is_by_loan else super().clusters

    @property
    def columns(self) -> list[str]:
        calendar = ["quarter"] if self.half_life else []
        return distinct([*super().columns, *self.absorbed, *calendar])

    @property
    def recorded(self) -> dict[str, Any]:
        recorded = super().recorded | {"absorb": self.absorbed}
        return {key: value for key, value in recorded.items() if key != "preset" or value}

    @model_validator(mode="after")
    def _has_a_formula(self) -> Self:
        if self.preset and self.formulas:
            raise ValueError(_PRESET_BESIDE_FORMULAS)
        if not self.preset and not self.formulas:
            raise ValueError(
                'give a formula for prepay, for default, or for both, or preset = "forecast"'
            )
        return self

    @model_validator(mode="after")
    def _terms_agree(self) -> Self:
        _check_baseline(self.baseline)
        _check_effects("absorb", self.absorbed)
        cause = self.half_life_for
        if cause and not self.preset and not (self.half_life and self.formulas.get(cause)):
            raise ValueError(f"half_life_for needs a half_life and a formula for {cause}")
        return self

    @model_validator(mode="after")
    def _mass_points_agree(self) -> Self:
        if self.mass_points == 1:
            return self
        if self.absorb:
            raise ValueError(
                "absorb cannot be combined with mass_points. Put the categories in the formulas"
            )
        if self.half_life:
            raise ValueError(
                "half_life cannot be combined with mass_points, whose likelihood takes a loan's "
                "quarters together. Remove either"
            )
        if self.proportional_hazards:
            raise ValueError("test proportional_hazards in a model without mass_points")
        if len(self.formulas) == 1:
            raise ValueError("mass_points needs a formula for both prepay and default")
        return self


class LogitOptions(WeightedOptions):
    """The multinomial logit of prepaying and of defaulting in a quarter, against staying. Its
    coefficients are log odds."""

    baseline: Formula | None = None
    """A formula in `age` alone, such as `"log(age)"` or `"bs(age, df=5)"`, for a smooth baseline.
    Left out, each age has its own effect."""
    half_life: HalfLife | None = None
    """In quarters, 1 or more. A row's weight halves for every so many quarters that it lies before
    the last one fitted. Left out, all quarters count alike, unless a preset sets it."""

    @property
    def columns(self) -> list[str]:
        return distinct([*super().columns, *(["quarter"] if self.half_life else [])])

    @model_validator(mode="after")
    def _has_a_baseline_in_age(self) -> Self:
        _check_baseline(self.baseline)
        return self


class StratifiedOptions(WeightedOptions):
    """A partial likelihood, in which a column's effects are absorbed by making it a stratum."""

    strata: Columns = ()
    """Columns. Each combination of their values has its own baseline hazard."""
    absorb: Columns = ()
    """Further strata, so that a model written for the likelihood can be refitted as it is."""

    @property
    def stratifying(self) -> list[str]:
        """The columns whose values, together, name a stratum."""
        return distinct([*distinct(self.strata), *distinct(self.absorb)])

    @property
    def columns(self) -> list[str]:
        return distinct([*super().columns, *self.stratifying])

    @property
    def recorded(self) -> dict[str, Any]:
        return super().recorded | {"strata": self.stratifying, "absorb": []}

    @model_validator(mode="after")
    def _strata_leave_something(self) -> Self:
        _check_effects("strata", distinct(self.strata))
        _check_effects("absorb", distinct(self.absorb))
        return self


class CoxOptions(StratifiedOptions):
    """A Cox regression for each cause-specific hazard, with Efron's rule for ties."""

    half_life: HalfLife | None = None
    """In quarters, 1 or more. A row's weight halves for every so many quarters that it lies before
    the last one fitted. Left out, all quarters count alike, unless a preset sets it."""
    half_life_for: Annotated[Literal["prepay", "default"], Choice] | None = None
    """The one equation that takes the half-life. Left out, both do."""
    max_rows: Count | None = None
    """Fit a seeded sample of whole loans with at most so many rows. Left out, every row is used."""

    @property
    def columns(self) -> list[str]:
        return distinct([*super().columns, *(["quarter"] if self.half_life else [])])

    @model_validator(mode="after")
    def _half_life_has_its_equation(self) -> Self:
        cause = self.half_life_for
        if cause and not (self.half_life and cause in self.formulas):
            raise ValueError(f"half_life_for needs a half_life and a formula for {cause}")
        return self


class FineGrayOptions(StratifiedOptions):
    """Fine and Gray's regression for cumulative incidence, on covariates that are fixed at
    origination."""

    covariance: Annotated[Literal["robust", "clustered"], Choice] | None = None
    """The standard errors: robust by loan, or clustered. Both allow for the estimated censoring
    weights. Left out, they are clustered if there is a `cluster`, and otherwise robust."""

    @property
    def errors(self) -> str:
        return self.covariance or ("clustered" if self.cluster else "robust")


class MultistateOptions(WeightedOptions):
    """A multinomial logit for each payment state, over the moves from it. Give a `formula` or a
    preset. Here `prepay` and `default` replace `formula` in the moves to those exits."""

    formula: Formula | None = None
    """The terms of every move that has no formula of its own. There are no age effects, so add
    `log(age)` or a spline if you want one. A rare move keeps only the first terms, so write the
    important ones first."""
    moves: Annotated[dict[str, Formula], ByName] = Field(default_factory=dict)
    """The formulas of single moves, as in `moves."current to late_30" = "cltv + fico"`. A move that
    no loan makes gets a warning."""
    preset: PresetName | None = None
    """Writes the formulas, in place of `formula`, `prepay` and `default`. The run prints them as
    keys."""
    forbearance: Flag = True
    """Whether the column `forbearance` enters every move, if any row is in forbearance."""
    half_life: HalfLife | None = None
    """In quarters, 1 or more. A row's weight halves for every so many quarters that it lies before
    the last one fitted. Left out, all quarters count alike, unless a preset sets it."""

    @property
    def formulas(self) -> dict[str, str]:
        """Each exit's, and the others that are stated. A preset's exits have none."""
        exits = {"prepay": self.prepay or self.formula, "default": self.default or self.formula}
        stated = {**exits, "model's": self.formula, **self.moves}
        return {name: formula for name, formula in stated.items() if formula is not None}

    @property
    def columns(self) -> list[str]:
        return distinct(["payment_state", *super().columns, *["quarter"] * bool(self.half_life)])

    @model_validator(mode="after")
    def _has_a_formula(self) -> Self:
        if bool(self.preset) == bool(self.formula):
            raise ValueError(
                'give either a formula, which serves every move, or preset = "forecast"'
            )
        if self.preset and (self.prepay or self.default):
            raise ValueError("a preset writes the exits' formulas. To change one, name it in moves")
        for name in self.moves:
            if not re.fullmatch(r".+ to .+", name):
                raise ValueError(f'moves names "{name}". Write a move as "late_90 to current"')
        read = {name for formula in self.formulas.values() for name in columns_read(formula)}
        if named := read & {"payment_state", "next_payment_state"}:
            raise ValueError(f"each state has its own equations, so remove {min(named)}")
        if "next_payment_state" in self.other_columns["where"]:
            raise ValueError(
                "where names next_payment_state, and choosing rows by their outcome biases every "
                "move. Choose by payment_state, the state as the quarter begins"
            )
        return self


class SpeOptions(WeightedOptions):
    """The semiparametric estimator of Deng, Quigley and Van Order as published, which is biased, or
    with `cells = "auto"` the corrected one. Only the corrected one takes `bins`, `weights`,
    `baseline` and `half_life`."""

    prepay: Formula
    """The formula for prepayment."""
    default: Formula
    """The formula for default."""
    covariance: SpeCovariance | None = "clustered"  # type: ignore[assignment]
    """The standard errors. Unless `cluster` is given, clusters are the cells of the published SPE,
    or the loans of the corrected one. The papers' errors are `"unadjusted"`. Only the published SPE
    takes `"bootstrap"`, and only the corrected one `"robust"`."""
    replications: Annotated[int, Field(ge=2), advised("Give a whole number, 2 or more.")] = 200
    """How many times the bootstrap resamples the loans. It has no effect with another
    `covariance`."""
    regression: Annotated[Literal["loans", "cell_means"], Choice] = "loans"
    """The published SPE's rows: each loan's last quarter, as in the papers, or each cell's means,
    from all loans."""
    cells: Annotated[
        Literal["auto"] | Names | None, advised('Give a list of columns, or "auto".')
    ] = None
    """`"auto"` for the corrected SPE. Or the columns that, with age, form this model's own cells,
    from which it makes its own draw. Left out, they are `cells.by`."""
    choose_cells: (
        Annotated[
            tuple[Names, ...],
            Field(min_length=2),
            BeforeValidator(as_list),
            advised("Give two or more lists of columns. For one, use cells."),
        ]
        | None
    ) = None
    """Two or more candidates for `cells`, such as `[["metro"], ["vintage", "metro"]]`.
    Cross-validation picks one."""
    bins: (
        Annotated[
            int,
            Field(ge=4, le=1000),
            advised("Give a whole number, 4 or more: the limit is 1,000."),
        ]
        | None
    ) = None
    """The corrected SPE's bins for each term, from 4 to 1,000. Left out, they double from 4 until
    the coefficients settle."""
    absorb: Columns = ()
    """Columns whose every value gets a fixed effect in each equation."""
    baseline: Formula | None = None
    """A formula in `age` alone, such as `"log(age)"` or `"bs(age, df=5)"`, for a smooth baseline.
    Left out, each age has its own effect."""
    half_life: HalfLife | None = None
    """In quarters, 1 or more. A row's weight halves for every so many quarters that it lies before
    the last one fitted. Left out, all quarters count alike, unless a preset sets it."""

    @property
    def absorbed(self) -> list[str]:
        """The columns that have fixed effects."""
        return distinct(self.absorb)

    @property
    def columns(self) -> list[str]:
        calendar = ["quarter"] if self.half_life else []
        return distinct([*super().columns, *self.absorbed, *calendar])

    @property
    def recorded(self) -> dict[str, Any]:
        return super().recorded | {"absorb": self.absorbed}

    @property
    def is_corrected(self) -> bool:
        return self.cells == "auto"

    @property
    def foreign_keys(self) -> tuple[str, ...]:
        """The keys that only the other SPE has."""
        if self.is_corrected:
            return "choose_cells", "regression", "replications"
        return "bins", "weights", "baseline", "half_life"

    @property
    def arguments(self) -> dict[str, Any]:
        return self.model_dump(mode="json", exclude=set(self.foreign_keys))

    @property
    def notes(self) -> list[str]:
        """What was stated in vain."""
        is_unused = self.changed("replications") and self.covariance != "bootstrap"
        return ['replications has no effect without covariance = "bootstrap".'] if is_unused else []

    @model_validator(mode="after")
    def _keys_agree(self) -> Self:
        foreign = self.changed(*self.foreign_keys)
        if self.is_corrected and self.covariance == "bootstrap":
            foreign.append('covariance = "bootstrap"')
        if not self.is_corrected and self.covariance in ("robust", None):
            raise ValueError(
                f'covariance = "{self.covariance}" needs cells = "auto". Use that, or make it '
                '"clustered", "unadjusted" or "bootstrap"'
            )
        if foreign and self.is_corrected:
            raise ValueError(f'{foreign[0]} does not apply to cells = "auto". Remove it')
        if foreign:
            raise ValueError(
                f'{foreign[0]} needs cells = "auto". Remove it, or use that or estimator = "mle"'
            )
        if self.cells is not None and self.choose_cells:
            raise ValueError("give cells or choose_cells, not both")
        if self.absorb and self.covariance == "bootstrap":
            raise ValueError(
                "the bootstrap cannot absorb effects, since a replication lacks the thin levels. "
                'Put the category in both formulas, or use covariance = "clustered"'
            )
        _check_baseline(self.baseline)
        _check_effects("absorb", self.absorbed)
        return self


class BoostedOptions(HazardOptions):
    """Boosted trees, as a challenger to a forecast. Their inputs are age and the terms of `prepay`
    and `default`. They need the extra `boosted`."""

    preset: PresetName | None = None
    """Takes as inputs those of the forecast preset's columns that the panel has, drops no row for a
    missing one, and sets `half_life` to 16 unless it is given. It is implied if there is no
    formula."""
    weights: Name | None = None
    """A column with each loan's sampling weight, such as 10 where one loan in ten was kept."""
    half_life: HalfLife | None = None
    """In quarters, 1 or more. A row's weight halves for every so many quarters that it lies before
    the last one fitted. Left out, all quarters count alike, unless a preset sets it."""
    trees: Annotated[
        int, Field(ge=1, le=5_000), advised("Give a whole number, 1 or more and at most 5,000.")
    ] = 150
    """The most trees for each exit, up to 5,000."""
    leaves: Annotated[
        int, Field(ge=2, le=1_024), advised("Give a whole number, 2 or more and at most 1,024.")
    ] = 31
    """The most leaves in a tree, from 2 to 1,024."""
    leaf_rows: Count | None = None
    """The fewest rows in a leaf, as LightGBM estimates them. Left out, it is 500, or 1% of the rows
    if that is less, but at least 20."""
    learning_rate: Annotated[
        float, Field(gt=0, le=1), advised("Give a number above 0, and at most 1.")
    ] = 0.1
    """The share of each tree's step that is taken: above 0, and at most 1."""
    monotone: Annotated[bool, advised("Give true or false.")] = True
    """Whether each market term, such as `cltv`, may move an exit only in the direction that theory
    gives."""

    @property
    def columns(self) -> list[str]:
        return [*distinct(self.weights), *(["quarter"] if self.half_life else [])]

    @model_validator(mode="after")
    def _has_a_formula(self) -> Self:
        if self.preset and self.formulas:
            raise ValueError(_PRESET_BESIDE_FORMULAS)
        return self


class WhatIf(BaseModel):
    """Amounts to add to columns, for loans in the state `previous` or else for all."""

    model_config = Options.model_config

    add: Annotated[dict[str, float], ByName]
    """The amount to add to each column of the formula that is named, in its own units, as in `{ ltv
    = -0.1 }`."""
    previous: Annotated[Literal["current", "late", "serious", "foreclosure"], Choice] | None = None
    """Change only the loans that were in this state. Left out, all are changed."""


class OrderedLogitOptions(StatusOptions):
    """An ordered logit of whether a loan's payment status improves, stays or worsens in a month. A
    positive coefficient means worse."""

    covariance: PlainOrClustered = "clustered"
    """The standard errors. Clustered ones are by loan."""
    holdout: Annotated[
        float, Field(ge=0, lt=1), advised("Use a share below 1, or 0 to fit every loan.")
    ] = 0.25
    """The share of loans, drawn with the study's seed, that is classified but not fitted. With 0,
    all are fitted."""
    by: Name | None = None
    """A column of up to 60 values, each of which is also fitted apart. The saved fit is the pooled
    one."""
    expected_signs: Annotated[dict[str, Annotated[Literal["+", "-"], Choice]], ByName] = Field(
        default_factory=dict
    )
    """The sign that you expect of some terms, spelt as in `estimates.csv`: `{ ltv = "+", fico = "-"
    }`."""
    marginal_effects: Flag = True
    """Whether to compute each variable's effect on the three monthly probabilities."""
    pooled: Annotated[dict[str, Names], ByName] = Field(default_factory=dict)
    """Named sets of variables whose marginal effect is also taken together, as in `{ underwriting =
    ["ltv", "fico"] }`. Write a category's level as `"previous=late"`."""
    what_if: Annotated[dict[str, Annotated[WhatIf, ByName]], ByName] = Field(default_factory=dict)
    """A change to the covariates, such as a principal reduction. The mean probabilities are
    reported before and after it."""

    @model_validator(mode="after")
    def _keys_agree(self) -> Self:
        columns = columns_read(self.formula)
        if not columns:
            raise ValueError("the formula has no terms. Name at least one column")
        if "state" in columns:
            raise ValueError("state is the outcome, so it cannot be a term. Did you mean previous?")
        if self.by == "state":
            raise ValueError("state is the outcome, so fits cannot be by it. Name another column")
        if self.pooled and not self.marginal_effects:
            raise ValueError("pooled needs marginal_effects. Turn them on, or remove pooled")
        for name, case in self.what_if.items():
            if absent := [column for column in case.add if column not in columns]:
                raise ValueError(
                    f"what_if.{name} changes {absent[0]}, which the formula lacks. "
                    f"{suggestion(absent[0], columns)}"
                )
        return self


class MultinomialOptions(StatusOptions):
    """A multinomial logit for each previous payment status, over the monthly moves that occur from
    it, prepayment included."""

    covariance: PlainOrClustered = "unadjusted"
    """The standard errors. Clustered ones are by loan."""

    @model_validator(mode="after")
    def _names_no_state(self) -> Self:
        if {"previous", "state"} & set(columns_read(self.formula)):
            raise ValueError("each previous state has its own equations: remove previous and state")
        return self


class SpreadOptions(Options):
    """A regression of each loan's spread, in percentage points, on five-point LTV buckets, with
    fixed effects for the area and the year of origination.

    In a study `treasury` names a series. The function takes the series itself.
    """

    rows = "loans"

    formula: Formula | None = None
    """The risk controls, from loan columns and their groups. Left out, there are none."""
    product: Annotated[Literal["fixed", "adjustable"], Choice] = "fixed"
    """Which loans to fit. A fixed-rate loan's spread is its note rate less the Treasury yield of
    the month before origination. An adjustable-rate loan's is its margin."""
    treasury: Name | None = None
    """The name of the 10-year yield in `[market.series]`. Left out, it is `gs10`, `dgs10`,
    `treasury`, or the only series without `by`."""
    treasury_units: Annotated[Literal["percent", "decimal"], Choice] | None = None
    """The yield's units. Left out, it is in percent if any value is above 0.2."""
    area: Annotated[str | Literal[False] | None, advised("Name a column, or give false.")] = None
    """The loan column for the area effects, or `false` for none. Left out, it is `msa`, or failing
    that `state`. Loans without an MSA form one rural area."""
    min_term_months: Annotated[int | float, advised("Give a number of months.")] = 180
    """Fixed-rate loans with a shorter term are left out."""
    covariance: PlainOrClustered = "unadjusted"
    """The standard errors. Clustered ones are by area."""

    @property
    def notes(self) -> list[str]:
        """What was stated in vain."""
        is_margin = self.product == "adjustable"
        unused = self.changed("treasury", "treasury_units", "min_term_months") if is_margin else []
        return [f"{key} has no effect on an adjustable-rate loan's spread." for key in unused]

    @field_validator("formula")
    @classmethod
    def _has_no_product(cls, formula: str | None) -> str | None:
        if formula and "adjustable" in columns_read(formula):
            raise ValueError("each product has its own model. Remove adjustable from the formula")
        return formula

    @model_validator(mode="after")
    def _has_clusters(self) -> Self:
        if self.covariance == "clustered" and self.area is False:
            raise ValueError("errors are clustered by area, so name a column in area")
        return self
