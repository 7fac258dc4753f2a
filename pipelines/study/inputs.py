"""The `[market]` section of a study, and the keys that every input table has."""

from typing import Annotated, Any, Literal, Self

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
    area: str | None = Field(default=None, min_length=1, coerce_numbers_to_str=True)
    select: dict[str, Annotated[str, Field(coerce_numbers_to_str=True)]] = Field(
        default_factory=dict
    )
    columns: dict[str, str] = Field(default_factory=dict)
    lag: int = Field(0, ge=0, le=200)
    max_gap: int = Field(4, ge=0)
    extend: int | None = Field(None, ge=0, le=400)

    @model_validator(mode="after")
    def _by_or_area(self) -> Self:
        if self.by is not None and self.area is not None:
            raise ValueError(
                "give either by (each loan takes its own area) or area (one area for all loans)"
            )
        return self


class Series(SeriesFile):
    path: StudyPath
    lags: tuple[Annotated[int, Field(ge=1, le=200)], ...] = ()


_TIMING = ("lag", "max_gap", "extend")


def _handed_down(section: Any, name: str, keys: tuple[str, ...]) -> Any:
    """A section whose subsection `name` has the section's `keys`, unless it sets its own."""
    if not isinstance(section, dict) or not isinstance(section.get(name), dict):
        return section
    return section | {name: {key: section[key] for key in keys if key in section} | section[name]}


class FifteenYearRate(SeriesFile):
    """The rate for short loans. Without a `path`, it is another column of the rate's file."""

    path: StudyPath
    units: Literal["percent", "decimal"] | None = None
    max_term_months: int = Field(180, ge=1)


class Rate(Series):
    units: Literal["percent", "decimal"] | None = None
    fifteen_year: FifteenYearRate | None = None

    @model_validator(mode="before")
    @classmethod
    def _share_keys(cls, section: Any) -> Any:
        short = section.get("fifteen_year") if isinstance(section, dict) else None
        if not isinstance(short, dict) or "path" in short:
            return _handed_down(section, "fifteen_year", _TIMING)
        theirs, own = section.get("columns", {}), short.get("columns", {})
        if isinstance(theirs, dict) and isinstance(own, dict):
            shared = {name: theirs[name] for name in theirs if name not in ("value", "std_error")}
            section = section | {"fifteen_year": short | {"columns": shared | own}}
        keys = {"path", "units", *SeriesFile.model_fields}
        if "by" in short or "area" in short:
            keys -= {"by", "area"}
        return _handed_down(section, "fifteen_year", tuple(sorted(keys)))


class Variance(Section):
    A: float = Field(0.0, ge=0)
    B: float = Field(0.0, ge=0)
    C: float = 0.0


class Fallback(SeriesFile):
    """A published index for the loans that the index above it does not serve."""

    path: StudyPath
    variance: Variance
    fallback: "Fallback | None" = None

    @model_validator(mode="before")
    @classmethod
    def _share_keys(cls, section: Any) -> Any:
        return _handed_down(section, "fallback", (*_TIMING, "variance"))


class HousePrices(SeriesFile):
    path: StudyPath | None = None
    variance: Variance | None = None
    sales: StudyPath | None = None
    start: str | int | None = None
    clean: bool = True
    fallback: Fallback | None = None

    @model_validator(mode="before")
    @classmethod
    def _share_keys(cls, section: Any) -> Any:
        return _handed_down(section, "fallback", (*_TIMING, "variance"))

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
