"""Each estimator's options, checked one by one and against each other.

The estimator's function says what they mean. A study's `[models.NAME]` has these keys and `label`.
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
    mass_points: Annotated[
        int, Field(ge=1, le=50), advised("Give a whole number, 1 or more: the limit is 50.")
    ] = 1
    restarts: Count = 4
    absorb: Columns = ()
    baseline: Formula | None = None
    proportional_hazards: Flag = False
    half_life: HalfLife | None = None
    half_life_for: Annotated[Literal["prepay", "default"], Choice] | None = None
    preset: PresetName | None = None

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
    baseline: Formula | None = None
    half_life: HalfLife | None = None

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
    absorb: Columns = ()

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
    half_life: HalfLife | None = None
    half_life_for: Annotated[Literal["prepay", "default"], Choice] | None = None
    max_rows: Count | None = None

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
    """The weights for censoring are estimated, so the errors are always sandwich ones."""

    covariance: Annotated[Literal["robust", "clustered"], Choice] | None = None

    @property
    def errors(self) -> str:
        return self.covariance or ("clustered" if self.cluster else "robust")


class MultistateOptions(WeightedOptions):
    """`prepay` and `default` are the formulas of the moves to those exits."""

    formula: Formula | None = None
    moves: Annotated[dict[str, Formula], ByName] = Field(default_factory=dict)
    preset: PresetName | None = None
    forbearance: Flag = True
    half_life: HalfLife | None = None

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
    """The published SPE, or with `cells = "auto"` the corrected one."""

    prepay: Formula
    default: Formula
    covariance: SpeCovariance | None = "clustered"  # type: ignore[assignment]
    replications: Annotated[int, Field(ge=2), advised("Give a whole number, 2 or more.")] = 200
    regression: Annotated[Literal["loans", "cell_means"], Choice] = "loans"
    cells: Annotated[
        Literal["auto"] | Names | None, advised('Give a list of columns, or "auto".')
    ] = None
    choose_cells: (
        Annotated[
            tuple[Names, ...],
            Field(min_length=2),
            BeforeValidator(as_list),
            advised("Give two or more lists of columns. For one, use cells."),
        ]
        | None
    ) = None
    bins: (
        Annotated[
            int,
            Field(ge=4, le=1000),
            advised("Give a whole number, 4 or more: the limit is 1,000."),
        ]
        | None
    ) = None
    absorb: Columns = ()
    baseline: Formula | None = None
    half_life: HalfLife | None = None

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
    """Boosted trees on the formulas' terms or, without any, on the forecast columns."""

    preset: PresetName | None = None
    weights: Name | None = None
    half_life: HalfLife | None = None
    trees: Annotated[
        int, Field(ge=1, le=5_000), advised("Give a whole number, 1 or more and at most 5,000.")
    ] = 150
    leaves: Annotated[
        int, Field(ge=2, le=1_024), advised("Give a whole number, 2 or more and at most 1,024.")
    ] = 31
    leaf_rows: Count | None = None
    learning_rate: Annotated[
        float, Field(gt=0, le=1), advised("Give a number above 0, and at most 1.")
    ] = 0.1
    monotone: Annotated[bool, advised("Give true or false.")] = True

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
    previous: Annotated[Literal["current", "late", "serious", "foreclosure"], Choice] | None = None


class OrderedLogitOptions(StatusOptions):
    covariance: PlainOrClustered = "clustered"
    holdout: Annotated[
        float, Field(ge=0, lt=1), advised("Use a share below 1, or 0 to fit every loan.")
    ] = 0.25
    by: Name | None = None
    expected_signs: Annotated[dict[str, Annotated[Literal["+", "-"], Choice]], ByName] = Field(
        default_factory=dict
    )
    marginal_effects: Flag = True
    pooled: Annotated[dict[str, Names], ByName] = Field(default_factory=dict)
    what_if: Annotated[dict[str, Annotated[WhatIf, ByName]], ByName] = Field(default_factory=dict)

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
    covariance: PlainOrClustered = "unadjusted"

    @model_validator(mode="after")
    def _names_no_state(self) -> Self:
        if {"previous", "state"} & set(columns_read(self.formula)):
            raise ValueError("each previous state has its own equations: remove previous and state")
        return self


class SpreadOptions(Options):
    """`formula` holds the risk controls: the LTV buckets and the effects are always there.

    `area` is a loan column, or false for none. It defaults to `msa`, or failing that `state`.
    `treasury` names a study's series. The function takes the series itself.
    """

    rows = "loans"

    formula: Formula | None = None
    product: Annotated[Literal["fixed", "adjustable"], Choice] = "fixed"
    treasury: Name | None = None
    treasury_units: Annotated[Literal["percent", "decimal"], Choice] | None = None
    area: Annotated[str | Literal[False] | None, advised("Name a column, or give false.")] = None
    min_term_months: Annotated[int | float, advised("Give a number of months.")] = 180
    covariance: PlainOrClustered = "unadjusted"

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
