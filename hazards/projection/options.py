"""What to project: the arguments of `hazards.project`, and the keys of `[projections.NAME]`."""

from typing import Annotated, Any, Literal, Self

from pydantic import BaseModel, ConfigDict, Field, StrictFloat, StrictStr, model_validator

NO_TREES_ON_PATHS = (
    "Boosted trees cannot be projected along paths: they are too slow, and flat beyond the markets "
    'that they were fitted on. Back-test them, and project a model with estimator = "mle".'
)
PUBLISHED = "dqvo_1996_published"
"""The name of the 1996 paper's own model 4."""

CALIBRATED = "dqvo_1996_calibrated"
"""The same coefficients, with what the paper leaves out calibrated to its Tables 2 and 3."""

PUBLISHED_LABEL = "Model 4 as published by Deng, Quigley and Van Order (1996), assumed baselines"
NAMED_MODELS = {
    PUBLISHED: PUBLISHED_LABEL,
    CALIBRATED: "Model 4 of Deng, Quigley and Van Order (1996), calibrated to its Tables 2 and 3",
}
"""The models that need no fit, and their labels."""

PATHS = 300
MOST_QUARTERS = 200
LIFETIME = "lifetime"

Value = StrictFloat | StrictStr
Share = Annotated[float, Field(ge=0, le=2)]


class _Checked(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)


class Process(_Checked):
    """What is left out is estimated from the study's series."""

    rate_mean: float | None = Field(default=None, gt=0, lt=1)
    rate_reversion: float | None = Field(default=None, gt=0, le=100)
    rate_volatility: float | None = Field(default=None, ge=0, lt=1)
    house_price_growth: float | None = Field(default=None, gt=-1, lt=1)
    growth_reversion: float | None = Field(default=None, gt=0, le=100)
    growth_volatility: float | None = Field(default=None, ge=0, lt=1)
    correlation: float | None = Field(default=None, ge=-1, le=1)


class Reversion(_Checked):
    """Past a scenario's end, each gap to the long run halves every `half_life` quarters.

    The rate and the growth are annual decimals, and unemployment is in percent. What is left out
    is the mean of the history's last 20 years.
    """

    half_life: float = Field(default=8, ge=0)
    market_rate: float | None = Field(default=None, gt=0, lt=1)
    house_price_growth: float | None = Field(default=None, gt=-0.5, lt=0.5)
    unemployment: float | None = Field(default=None, ge=1, lt=100)


class SeverityBands(_Checked):
    """Without `values`, each band's severity is estimated."""

    breaks: tuple[Annotated[float, Field(gt=0, le=2)], ...] = Field(min_length=1)
    values: tuple[Share, ...] | None = None

    @model_validator(mode="after")
    def _one_value_a_band(self) -> Self:
        if self.values is not None and len(self.values) != len(self.breaks) + 1:
            raise ValueError(f"give {len(self.breaks) + 1} values, one more than the breaks")
        return self


class Options(_Checked):
    """`scenarios` is whatever states the paths, a frame or a file. Others read it."""

    model: str
    title: str | None = None
    loans: Literal["new", "active"] = "new"
    quarters: Annotated[int, Field(ge=1, le=MOST_QUARTERS)] | Literal["lifetime"] = 60
    by_loan: bool = False
    paths: int = Field(PATHS, ge=1, le=10_000)
    draws: int = Field(200, ge=0, le=10_000)
    discount_rate: float = Field(ge=0, lt=1)
    severity: SeverityBands | Share | Literal["estimated", "calibrated"]
    process: Process = Process()
    scenarios: Any = None
    cases: dict[str, Value | tuple[Value, ...]] = Field(default_factory=dict)
    names: dict[str, str] = Field(default_factory=dict)
    priced_as: dict[str, Value] = Field(default_factory=dict, max_length=1)
    figures_by: str | None = None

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
    def scenarios_name(self) -> str:
        """What messages call the scenarios."""
        return "scenarios"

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
        if self.by_loan and self.loans != "active":
            raise ValueError(
                'by_loan is for the active loans: set loans = "active" (in Python, book="active")'
            )
        if self.by_loan and self.quarters != LIFETIME and self.horizon < 4:
            raise ValueError("by_loan gives results over 12 months: make quarters 4 or more")
        if 0 < self.draws < 40:
            raise ValueError("a 95% interval needs draws of 40 or more; 0 gives no intervals")
        process = {*self.process.model_fields_set, *(self.cases.keys() & Process.model_fields)}
        if self.scenarios is not None and (process or "paths" in self.model_fields_set):
            raise ValueError("the scenarios give the paths: remove paths and the process")
        if twice := self.process.model_fields_set & self.cases.keys():
            raise ValueError(f"{min(twice)} is in both process and cases: remove one")
        if unknown := self.names.keys() - self.cases.keys():
            raise ValueError(f"names.{min(unknown)} renames no key of cases: remove it")
        return self
