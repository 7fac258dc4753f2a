"""What to project: the arguments of `hazards.project`, and the keys of `[projections.NAME]`."""

import math
from collections.abc import Collection
from typing import Annotated, Any, Literal, Self

from pydantic import (
    BeforeValidator,
    Discriminator,
    Field,
    StrictFloat,
    StrictStr,
    Tag,
    ValidationInfo,
    field_validator,
    model_validator,
)
from pydantic_core import PydanticKnownError

from hazards.errors import InputError, suggestion
from hazards.market.options import Section
from hazards.scenarios.options import PROCESS_KEYS, Process
from hazards.settings import advised

NO_TREES_ON_PATHS = (
    "Boosted trees cannot be projected along paths: they are too slow, and flat beyond the markets "
    'that they were fitted on. Back-test them, and project a model with estimator = "mle".'
)
PUBLISHED = "dqvo_1996_published"
"""The name of the 1996 paper's own model 4."""

CALIBRATED = "dqvo_1996_calibrated"
"""The same coefficients, with what the paper leaves out calibrated to its Tables 2 and 3."""

FEDERAL_RESERVE = "federal_reserve_2025"
"""The Federal Reserve's proposed first-lien model, which has a severity of its own."""

PUBLISHED_LABEL = "Model 4 as published by Deng, Quigley and Van Order (1996), assumed baselines"
NAMED_MODELS = {
    PUBLISHED: PUBLISHED_LABEL,
    CALIBRATED: "Model 4 of Deng, Quigley and Van Order (1996), calibrated to its Tables 2 and 3",
    FEDERAL_RESERVE: "Our reading of the Federal Reserve's first-lien model as proposed in October "
    "2025, not a supervisory result",
}
"""The models that need no fit, and their labels."""

ACTIVE_ONLY = "A tape has no history to draw new loans from, so only its own can be projected."

PATHS = 300
MOST_QUARTERS = 200
LIFETIME = "lifetime"
WEIGHTED_MEAN = "Weighted mean"
"""What the results call the mean of the scenarios."""

COMPARABLE = "by_loan = true, stated scenarios, and no list in cases"
"""What a run must have to be compared with another."""

Value = StrictFloat | StrictStr
Share = Annotated[float, Field(ge=0, le=2)]


def is_saved_fit(model: str) -> bool:
    """Whether a projection's `model` names a file."""
    return model.lower().endswith(".json")


class SeverityBands(Section):
    """A loss given default (LGD) for each band of original LTV."""

    breaks: tuple[Annotated[float, Field(gt=0, le=2)], ...] = Field(min_length=1)
    """The LTVs between the bands, as decimals. A loan on a break is in the lower band."""
    values: tuple[Share, ...] | None = None
    """Each band's LGD, so one more than the breaks. Without them, each is estimated from the band's
    defaults, of which it needs ten."""

    @model_validator(mode="after")
    def _one_value_a_band(self) -> Self:
        if self.values is not None and len(self.values) != len(self.breaks) + 1:
            raise ValueError(f"give {len(self.breaks) + 1} values, one more than the breaks")
        return self


class SeverityTerms(Section):
    """An LGD that follows house prices: the sum of these terms, kept between 0 and 2."""

    intercept: float = Field(ge=-10, le=10)
    """The LGD when every other term is zero."""
    cltv: float = Field(default=0, ge=-10, le=10)
    """The slope in the current LTV, a decimal, in the quarter of default."""
    mortgage_insurance: float = Field(default=0, ge=-10, le=10)
    """The slope in the loans' column of this name: the insured share, from 0 to 1."""
    log_amount: float = Field(default=0, ge=-10, le=10)
    """The slope in `ln(amount / 200,000)`."""


class SeverityColumn(Section):
    """Each loan's own LGD."""

    column: str
    """The loan column that holds it, as a decimal from 0 to 2."""


def _kind_of_severity(given: Any) -> str:
    if isinstance(given, SeverityColumn) or (isinstance(given, dict) and "column" in given):
        return SeverityColumn.__name__
    has_terms = isinstance(given, dict) and given.keys() & SeverityTerms.model_fields.keys()
    if has_terms or isinstance(given, SeverityTerms):
        return SeverityTerms.__name__
    return SeverityBands.__name__ if isinstance(given, dict | SeverityBands) else "plain"


GivenSeverity = Annotated[
    Annotated[SeverityBands, Tag(SeverityBands.__name__)]
    | Annotated[SeverityTerms, Tag(SeverityTerms.__name__)]
    | Annotated[SeverityColumn, Tag(SeverityColumn.__name__)]
    | Annotated[Share | Literal["estimated", "regression", "calibrated"], Tag("plain")],
    Discriminator(_kind_of_severity),
]
Names = Annotated[tuple[str, ...], BeforeValidator(lambda one: [one] if type(one) is str else one)]


DiscountRate = Annotated[
    Annotated[float, Field(ge=0, lt=1)] | Literal["note_rate"],
    advised('Give an annual decimal, 0 or more and below 1, or "note_rate" for each loan\'s own.'),
]


def _as_ids(given: Any) -> Any:
    ids = given if isinstance(given, list | tuple) else [given]
    return [str(one) if type(one) is int else one for one in ids]


class Options(Section):
    """`scenarios` is whatever states the paths, and `previous` an earlier run. Others read them."""

    model: str
    """A hazard or multistate model of the study, or the path of a saved fit, a `.json` file.
    `"federal_reserve_2025"`, `"dqvo_1996_published"` and `"dqvo_1996_calibrated"` need no fit."""
    title: str | None = None
    """The heading of the projection's tables and figures, by default its name."""
    loans: Literal["new", "active"] = "new"
    """Whether to project a typical new loan in each case, or the loans that are live when the data
    end. In Python this is `book`."""
    quarters: Annotated[int, Field(ge=1, le=MOST_QUARTERS)] | Literal["lifetime"] = 60
    """How many quarters to project, up to 200. `"lifetime"` follows each loan to its maturity."""
    by_loan: bool = False
    """Whether to write each active loan's PD, LGD, EAD and expected loss. It needs 4 quarters or
    more."""
    by: Names = ()
    """Columns by which to sum the active loans' losses, one at a time: loan columns, groups, or the
    panel's columns as they stand at the start, with up to 1,000 values. `ltv_group` is the study's
    first group of `ltv`, or else cuts at 0.8 and 0.9."""
    paths: int = Field(PATHS, ge=1, le=10_000)
    """How many paths of the market to simulate. It cannot go with `scenarios`."""
    draws: int = Field(200, ge=0, le=10_000)
    """How many draws of the model's parameters give the 95% intervals: 40 or more, or 0 for no
    intervals."""
    discount_rate: DiscountRate
    """An annual decimal, compounded quarterly, or `"note_rate"` for each loan's own. 0 gives plain
    sums."""
    severity: GivenSeverity | None = Field(default=None, validate_default=True)
    """The loss given default (LGD), as a share of the balance. `"estimated"` is past defaults'
    `loss` over their `balance_at_default`, `"regression"` fits that on CLTV, insurance and size,
    and `"calibrated"` suits the 1996 paper's Table 3. A table has one of the three forms below.
    Only the Federal Reserve's model can do without it."""
    schedules: Annotated[tuple[str, ...], BeforeValidator(_as_ids), Field(max_length=100)] = ()
    """The ids of up to 100 active loans, for a workbook of their losses quarter by quarter."""
    forbearance_quarters: int = Field(0, ge=0, le=40)
    """How many quarters the active loans that are in forbearance stay in it, if the model has that
    term."""
    process: Process = Process()
    """The process that simulates mortgage rates and house prices when there are no `scenarios`.
    What is left out is estimated from the study's series."""
    scenarios: Any = None
    scenario_weights: dict[str, Annotated[float, Field(ge=0, le=1)]] = Field(default_factory=dict)
    """Each scenario's probability, by name, for the active loans' weighted mean. Every scenario
    needs one, and they add up to 1. Changing them projects nothing again."""
    baseline: str | None = None
    """The scenario from which each other's step in the active loans' loss is attributed to house
    prices, the rate and each series."""
    previous: Any = None
    previous_scenarios: dict[str, str] = Field(default_factory=dict)
    """For each scenario that was renamed, its name in the `previous` run, by its present name."""
    cases: dict[str, Value | tuple[Value, ...]] = Field(default_factory=dict)
    """Values of series, of the process's keys, of the starting `market_rate` and, for new loans, of
    covariates. Lists give every combination: `{ ltv = [0.9, 0.95], unemploy = 8 }`."""
    names: dict[str, str] = Field(default_factory=dict)
    """Other names for the columns of `cases` in the CSV files."""
    priced_as: dict[str, Value] = Field(default_factory=dict, max_length=1)
    """One value of a list in `cases`, such as `{ ltv = 0.9 }`. It adds the subsidy: each case's
    loss less that of the same case at this value."""
    figures_by: str | None = None
    """A key of `cases` that holds a list. Each of its values gets a figure of loss curves."""

    @property
    def horizon(self) -> int:
        """The number of quarters. A lifetime has none until `with_horizon` has seen the loans."""
        assert isinstance(self.quarters, int)
        return self.quarters

    @property
    def grid(self) -> dict[str, tuple[Value, ...]]:
        """The cases' keys that take several values."""
        return {key: values for key, values in self.cases.items() if isinstance(values, tuple)}

    @property
    def is_comparable(self) -> bool:
        """Whether the run keeps what splitting a change in its loss needs."""
        return self.by_loan and self.scenarios is not None and not self.grid

    @property
    def scenarios_name(self) -> str:
        """What messages call the scenarios."""
        return "scenarios"

    def check_scenario_names(self, names: Collection[str]) -> None:
        """Refuse a `baseline` or `scenario_weights` that do not suit the scenarios' names."""
        stated = [("scenario_weights", name) for name in self.scenario_weights]
        stated += [("baseline", self.baseline)] if self.baseline is not None else []
        for key, name in stated:
            if len(names) < 2:
                raise InputError(f"{key} needs two scenarios or more. Add one, or remove it.")
            if name not in names:
                raise InputError(f'{key}: "{name}" is no scenario. {suggestion(name, names)}')
        for name in names if self.scenario_weights else ():
            if name == WEIGHTED_MEAN:
                raise InputError(f'The results have a "{name}" of their own. Rename that scenario.')
            if name not in self.scenario_weights:
                raise InputError(
                    f'scenario_weights lacks "{name}". Give it a weight, which may be 0.'
                )

    @field_validator("severity")
    @classmethod
    def _severity_is_known(cls, severity: Any, info: ValidationInfo) -> Any:
        if severity is None and info.data.get("model") != FEDERAL_RESERVE:
            raise PydanticKnownError("missing")
        return severity

    @model_validator(mode="after")
    def _keys_suit_the_book(self) -> Self:
        if self.model == FEDERAL_RESERVE and self.loans != "active":
            raise ValueError(
                f'{FEDERAL_RESERVE} is for the active loans: set loans = "active" '
                '(in Python, book="active")'
            )
        of_live_loans = {
            key: getattr(self, key)
            for key in ("by_loan", "by", "schedules", "forbearance_quarters")
        }
        compared = {
            "scenario_weights": self.scenario_weights,
            "baseline": self.baseline is not None,
        }
        for key, is_set in {**of_live_loans, **compared}.items():
            if is_set and self.loans != "active":
                raise ValueError(
                    f'{key} is for the active loans: set loans = "active" '
                    '(in Python, book="active")'
                )
            if is_set and key in compared and self.scenarios is None:
                raise ValueError(f"{key} compares scenarios: give them, or remove it")
        if len({*self.by}) < len(self.by):
            raise ValueError("by names a column twice: remove one")
        total = sum(self.scenario_weights.values())
        if self.scenario_weights and not math.isclose(total, 1, abs_tol=1e-6):
            raise ValueError(f"scenario_weights add up to {total:.7g}: make that 1")
        return self

    @model_validator(mode="after")
    def _previous_can_be_compared(self) -> Self:
        if self.previous is not None and not self.is_comparable:
            raise ValueError(f"previous needs {COMPARABLE}")
        if self.previous is None and self.previous_scenarios:
            raise ValueError("previous_scenarios pairs two runs' scenarios: give previous too")
        return self

    @model_validator(mode="after")
    def _keys_agree(self) -> Self:
        for key, values in self.grid.items():
            if not values or len({*values}) < len(values) or len({*map(type, values)}) > 1:
                raise ValueError(f"cases.{key} must list different values, all numbers or all text")
        for key, value in self.priced_as.items():
            if value not in self.grid.get(key, ()):
                raise ValueError(f"priced_as.{key} must be one of the values in a list cases.{key}")
        if self.figures_by is not None and self.figures_by not in self.grid:
            raise ValueError("figures_by must name a key of cases that holds a list")
        if self.by_loan and self.quarters != LIFETIME and self.horizon < 4:
            raise ValueError("by_loan gives results over 12 months: make quarters 4 or more")
        if 0 < self.draws < 40:
            raise ValueError("a 95% interval needs draws of 40 or more; 0 gives no intervals")
        process = {*self.process.model_fields_set, *(self.cases.keys() & PROCESS_KEYS)}
        if self.scenarios is not None and (process or "paths" in self.model_fields_set):
            raise ValueError("the scenarios give the paths: remove paths and the process")
        if twice := self.process.model_fields_set & self.cases.keys() & {*PROCESS_KEYS}:
            raise ValueError(f"{min(twice)} is in both process and cases: remove one")
        if unknown := self.names.keys() - self.cases.keys():
            raise ValueError(f"names.{min(unknown)} renames no key of cases: remove it")
        return self
