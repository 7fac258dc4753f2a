"""The sections of a study that name its input files: `[loans]` and `[market]`."""

from typing import Literal, Self

from pydantic import Field, model_validator

from pipelines.study.section import Section, StudyPath


class Loans(Section):
    path: StudyPath
    format: Literal["table"] = "table"
    columns: dict[str, str] = Field(default_factory=dict)
    where: str | None = None
    invalid: Literal["stop", "drop"] = "stop"
    censor_at: str | None = Field(None, pattern=r"^\d{4}Q[1-4]$")
    partition_size: int = Field(20_000, ge=1)


class SeriesFile(Section):
    """The keys that every market series has."""

    by: str | None = None
    columns: dict[str, str] = Field(default_factory=dict)
    lag: int = Field(0, ge=0, le=200)
    max_gap: int = Field(4, ge=0)
    extend: int | None = Field(None, ge=0, le=400)


class Series(SeriesFile):
    path: StudyPath


class Rate(Series):
    pass


class Variance(Section):
    A: float = Field(0.0, ge=0)
    B: float = Field(0.0, ge=0)
    C: float = 0.0


class HousePrices(SeriesFile):
    path: StudyPath | None = None
    variance: Variance | None = None
    sales: StudyPath | None = None
    start: str | int | None = None
    clean: bool = True

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        if (self.path is None) == (self.sales is None):
            raise ValueError("give either path (a published index) or sales (to estimate one)")
        if self.path is not None and self.variance is None:
            raise ValueError(
                "a published index needs the dispersion of single houses around it, such as "
                "variance = { A = 0.0, B = 0.0025, C = 0.0 }"
            )
        return self


class Market(Section):
    rate: Rate | None = None
    house_prices: HousePrices | None = None
    series: dict[str, Series] = Field(default_factory=dict)
