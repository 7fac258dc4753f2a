"""The options of the market's paths: the process that draws them, and what follows a scenario."""

from typing import Self

from pydantic import Field, StrictBool, model_validator

from hazards.market.options import Section


class Regional(Section):
    """Each area's deviation from the nation's growth. What is left out is estimated."""

    reversion: float | None = Field(default=None, gt=0, le=100)
    volatility: float | None = Field(default=None, ge=0, lt=1)


class Process(Section):
    """What is left out is estimated from the study's series."""

    rate_mean: float | None = Field(default=None, gt=0, lt=1)
    rate_reversion: float | None = Field(default=None, gt=0, le=100)
    rate_volatility: float | None = Field(default=None, ge=0, lt=1)
    house_price_growth: float | None = Field(default=None, gt=-1, lt=1)
    growth_reversion: float | None = Field(default=None, gt=0, le=100)
    growth_volatility: float | None = Field(default=None, ge=0, lt=1)
    correlation: float | None = Field(default=None, ge=-1, le=1)
    regional: Regional | StrictBool = False


PROCESS_KEYS = tuple(key for key in Process.model_fields if key != "regional")
"""Those that `cases` may vary."""


class Reversion(Section):
    """Past a scenario's end, each gap to the long run halves every `half_life` quarters.

    With `quarters`, it closes in a straight line over so many. 0 of either closes it at once.
    The rate and the growth are annual decimals, unemployment is in percent, and a forecast's
    `series` are in their own units. What is left out is the mean of the history's last 20 years.
    """

    half_life: float = Field(default=8, ge=0)
    quarters: int | None = Field(default=None, ge=0)
    market_rate: float | None = Field(default=None, gt=0, lt=1)
    house_price_growth: float | None = Field(default=None, gt=-0.5, lt=0.5)
    unemployment: float | None = Field(default=None, ge=1, lt=100)
    series: dict[str, float] = Field(default_factory=dict)

    @model_validator(mode="after")
    def _one_method(self) -> Self:
        if self.quarters is not None and "half_life" in self.model_fields_set:
            raise ValueError("give half_life, or quarters for a straight line, and not both")
        return self


class DatedOptions(Section):
    """The keys that a dated forecast and the Federal Reserve's scenarios share.

    `unemployment` names the series that is the unemployment rate, if not the usual one.
    `house_price_scale` multiplies the change in the log index in each of a scenario's own quarters.
    """

    unemployment: str | None = None
    reversion: Reversion = Reversion()
    house_price_scale: float = Field(default=1, ge=0, le=5)
