"""The `[market]` section of a study, and the keys that every input table has."""

from typing import Annotated, Literal, Self

from pydantic import Field, field_validator, model_validator

from pipelines.study.section import Section, StudyPath


class TableFile(Section):
    """The keys that settle what a file's own content leaves open."""

    encoding: str | None = None
    sheet: str | None = None
    decimal: Literal[".", ","] | None = None
    day_first: bool | None = None

    @field_validator("encoding")
    @classmethod
    def _known_encoding(cls, name: str | None) -> str | None:
        try:
            if name is not None:
                "a".encode(name)
        except (LookupError, ValueError):
            raise ValueError('give the name of a text encoding, such as "cp1252"') from None
        return name


class SeriesFile(TableFile):
    """The keys that every market series has."""

    by: str | None = None
    columns: dict[str, str] = Field(default_factory=dict)
    lag: int = Field(0, ge=0, le=200)
    max_gap: int = Field(4, ge=0)
    extend: int | None = Field(None, ge=0, le=400)


class Series(SeriesFile):
    path: StudyPath
    lags: tuple[Annotated[int, Field(ge=1, le=200)], ...] = ()


class Rate(Series):
    units: Literal["percent", "decimal"] | None = None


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
