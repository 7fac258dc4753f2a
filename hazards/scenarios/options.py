"""The options of the market's paths: the process that draws them, and what follows a scenario."""

from pydantic import Field, StrictBool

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

    The rate and the growth are annual decimals, and unemployment is in percent. What is left out
    is the mean of the history's last 20 years.
    """

    half_life: float = Field(default=8, ge=0)
    market_rate: float | None = Field(default=None, gt=0, lt=1)
    house_price_growth: float | None = Field(default=None, gt=-0.5, lt=0.5)
    unemployment: float | None = Field(default=None, ge=1, lt=100)
