"""The options of the market's paths: the process that draws them, and what follows a scenario."""

from typing import Self

from pydantic import Field, StrictBool, model_validator

from hazards.market.options import Section


class Regional(Section):
    """Each area's deviation from the nation's growth. What is left out is estimated."""

    reversion: float | None = Field(default=None, gt=0, le=100)
    """The speed, a year, at which an area's deviation reverts to zero."""
    volatility: float | None = Field(default=None, ge=0, lt=1)
    """The annual volatility of the deviation, for all areas. Without it, each area's own is
    estimated."""


class Process(Section):
    """What is left out is estimated from the study's series."""

    rate_mean: float | None = Field(default=None, gt=0, lt=1)
    """The mortgage rate's long-run mean, as an annual decimal."""
    rate_reversion: float | None = Field(default=None, gt=0, le=100)
    """The speed, a year, at which the rate reverts to its mean."""
    rate_volatility: float | None = Field(default=None, ge=0, lt=1)
    """The rate's annual volatility, which multiplies the square root of the rate."""
    house_price_growth: float | None = Field(default=None, gt=-1, lt=1)
    """The long-run growth of house prices, as an annual decimal. If it is stated, growth starts
    there, and otherwise at its latest value."""
    growth_reversion: float | None = Field(default=None, gt=0, le=100)
    """The speed, a year, at which the growth of prices reverts to its mean."""
    growth_volatility: float | None = Field(default=None, ge=0, lt=1)
    """The annual volatility of the log index's growth rate."""
    correlation: float | None = Field(default=None, ge=-1, le=1)
    """The correlation of the shocks to the rate and to the growth of prices."""
    regional: Regional | StrictBool = False
    """Whether each area's house prices deviate from the nation's along a path of their own. `true`
    estimates the deviations, and a table states their parameters."""


PROCESS_KEYS = tuple(key for key in Process.model_fields if key != "regional")
"""Those that `cases` may vary."""


class Reversion(Section):
    """How the market goes from a dated scenario's last quarter to the long run."""

    half_life: float = Field(default=8, ge=0)
    """The quarters in which a gap to the long run halves. 0 closes it at once."""
    quarters: int | None = Field(default=None, ge=0)
    """In place of the half-life, a straight line that reaches the long run so many quarters after
    the scenario's last. 0 or 1 is at once."""
    market_rate: float | None = Field(default=None, gt=0, lt=1)
    """The nation's long-run mortgage rate, as an annual decimal."""
    house_price_growth: float | None = Field(default=None, gt=-0.5, lt=0.5)
    """The nation's long-run growth of house prices, as an annual decimal."""
    unemployment: float | None = Field(default=None, ge=1, lt=100)
    """The nation's long-run unemployment rate, in percent."""
    series: dict[str, float] = Field(default_factory=dict)
    """The long run of any series in your own forecast, by name and in its own units: `{ divorce =
    3.2 }`."""

    @model_validator(mode="after")
    def _one_method(self) -> Self:
        if self.quarters is not None and "half_life" in self.model_fields_set:
            raise ValueError("give half_life, or quarters for a straight line, and not both")
        return self


class DatedOptions(Section):
    """The keys that a dated forecast and the Federal Reserve's scenarios share."""

    unemployment: str | None = None
    """The series that is the unemployment rate. By default it is `unemploy` or, in your own
    forecast, the one whose name starts so."""
    reversion: Reversion = Reversion()
    """How the market reverts to the long run after a dated scenario, such as a reasonable and
    supportable forecast. A long run that is left out is the mean of the history's last 20 years."""
    house_price_scale: float = Field(default=1, ge=0, le=5)
    """Multiplies the change in log house prices in each of a dated scenario's own quarters. The
    history and the long run are not scaled."""
