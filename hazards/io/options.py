"""The keys of every input file: a study's sections, and the arguments of the `read_` functions."""

from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import (
    AfterValidator,
    Field,
    ValidationInfo,
    field_validator,
    model_validator,
)

from hazards.market.options import (
    FIFTEEN_YEARS,
    TIMING,
    Lags,
    Section,
    TermMonths,
    Timing,
    VarianceTerms,
)
from hazards.scenarios.options import DatedOptions
from hazards.settings import advised, last_day

_AGENCY_KEYS = ("default", "forbearance")
NEEDS_LOANS = "needs [loans] and [market], and this study has a ready [panel] in their place"


def _beside_the_study(path: Path, info: ValidationInfo) -> Path:
    return (info.context or {}).get("folder", Path()) / path.expanduser()


StudyPath = Annotated[Path, AfterValidator(_beside_the_study)]
"""A file, folder or glob, relative to the study file."""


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


class SeriesFile(Timing, TableFile):
    """The keys that every market series has."""

    by: str | None = None
    area: str | None = Field(default=None, min_length=1, coerce_numbers_to_str=True)
    select: dict[str, Annotated[str, Field(coerce_numbers_to_str=True)]] = Field(
        default_factory=dict
    )
    columns: dict[str, str] = Field(default_factory=dict)

    @model_validator(mode="after")
    def _by_or_area(self) -> Self:
        if self.by is not None and self.area is not None:
            raise ValueError(
                "give either by (each loan takes its own area) or area (one area for all loans)"
            )
        return self


class Series(SeriesFile):
    path: StudyPath
    lags: Lags = ()


def _handed_down(section: Any, name: str, keys: tuple[str, ...]) -> Any:
    """A section whose subsection `name` has the section's `keys`, unless it sets its own."""
    if not isinstance(section, dict) or not isinstance(section.get(name), dict):
        return section
    return section | {name: {key: section[key] for key in keys if key in section} | section[name]}


class FifteenYearRate(SeriesFile):
    """The rate for short loans. Without a `path`, it is another column of the rate's file."""

    path: StudyPath
    units: Literal["percent", "decimal"] | None = None
    max_term_months: TermMonths = FIFTEEN_YEARS


class Rate(Series):
    units: Literal["percent", "decimal"] | None = None
    fifteen_year: FifteenYearRate | None = None

    @model_validator(mode="before")
    @classmethod
    def _share_keys(cls, section: Any) -> Any:
        short = section.get("fifteen_year") if isinstance(section, dict) else None
        if not isinstance(short, dict) or "path" in short:
            return _handed_down(section, "fifteen_year", TIMING)
        theirs, own = section.get("columns", {}), short.get("columns", {})
        if isinstance(theirs, dict) and isinstance(own, dict):
            shared = {name: theirs[name] for name in theirs if name not in ("value", "std_error")}
            section = section | {"fifteen_year": short | {"columns": shared | own}}
        keys = {"path", "units", *SeriesFile.model_fields}
        if "by" in short or "area" in short:
            keys -= {"by", "area"}
        return _handed_down(section, "fifteen_year", tuple(sorted(keys)))


class Fallback(SeriesFile):
    """A published index for the loans that the index above it does not serve."""

    path: StudyPath
    variance: VarianceTerms | None = None
    fallback: "Fallback | None" = None

    @model_validator(mode="before")
    @classmethod
    def _share_keys(cls, section: Any) -> Any:
        return _handed_down(section, "fallback", (*TIMING, "variance"))


class HousePrices(SeriesFile):
    path: StudyPath | None = None
    variance: VarianceTerms | None = None
    sales: StudyPath | None = None
    start: str | int | None = None
    clean: bool = True
    fallback: Fallback | None = None

    @model_validator(mode="before")
    @classmethod
    def _share_keys(cls, section: Any) -> Any:
        return _handed_down(section, "fallback", (*TIMING, "variance"))

    def levels(self) -> dict[str, "HousePrices | Fallback"]:
        """The index and those below it, by their keys: "", "fallback", "fallback.fallback"..."""
        levels: dict[str, HousePrices | Fallback] = {"": self}
        index = self.fallback
        while index:
            levels[".".join(["fallback"] * len(levels))] = index
            index = index.fallback
        return levels

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        if (self.path is None) == (self.sales is None):
            raise ValueError("give either path (a published index) or sales (to estimate one)")
        return self


class StudyHousePrices(HousePrices):
    """A study has no other place for a `variance`, whereas `build_panel` takes one."""

    @model_validator(mode="after")
    def _published_indexes_have_a_variance(self) -> Self:
        for level, index in self.levels().items():
            if index.path is not None and index.variance is None:
                raise ValueError(
                    "a published index needs the dispersion of single houses around it, such as "
                    f"{level and f'{level}.'}variance = {{ A = 0.0, B = 0.0025, C = 0.0 }}"
                )
        return self


class Market(Section):
    rate: Rate | None = None
    house_prices: StudyHousePrices | None = None
    series: dict[str, Series] = Field(default_factory=dict)


_TABLE_KEYS = (*TableFile.model_fields, "columns", "units", "statuses", "types", "history", "as_of")


class LoanUnits(Section):
    note_rate: Literal["percent", "decimal"] | None = None
    ltv: Literal["percent", "decimal"] | None = None
    term_months: Literal["months", "years"] | None = None


class Statuses(Section):
    """The file's own words or codes for each way that a loan's record ends."""

    prepaid: list[str | int] = Field(default_factory=list)
    defaulted: list[str | int] = Field(default_factory=list)
    censored: list[str | int] = Field(default_factory=list)


_HistoryColumn = Literal["loan_id", "month", "delinquency", "balance", "forbearance", "modified"]


class History(TableFile):
    """A table of each loan's monthly payment status. A path alone stands for the section."""

    path: StudyPath
    columns: dict[_HistoryColumn, str] = Field(default_factory=dict)

    @model_validator(mode="before")
    @classmethod
    def _from_a_path(cls, section: Any) -> Any:
        return {"path": section} if isinstance(section, str) else section


class Loans(TableFile):
    path: StudyPath
    format: Literal["table", "freddie", "fannie"] = "table"
    columns: dict[str, str] = Field(default_factory=dict)
    units: LoanUnits = Field(default_factory=LoanUnits)
    statuses: Statuses = Field(default_factory=Statuses)
    types: dict[str, Literal["number", "text"]] = Field(default_factory=dict)
    history: History | None = None
    where: str | None = None
    invalid: Literal["stop", "drop"] = "stop"
    censor_at: str | None = Field(None, pattern=r"^\d{4}Q[1-4]$")
    as_of: str | None = None
    partition_size: int = Field(20_000, ge=1)
    default: Literal["180_days", "90_days", "exit"] = "180_days"
    forbearance: Literal["counted", "ignored", "censored"] = "counted"

    def only(self, *keys: str) -> Self:
        """The section with these keys, the others at their defaults, and no path."""
        return self.model_construct(set(), **{key: getattr(self, key) for key in keys})

    def without_paths(self) -> Self:
        """How to read any one of the section's files."""
        return self.only(*(key for key, _ in self if key not in ("path", "history")))

    @field_validator("as_of", mode="before")
    @classmethod
    def _as_a_day(cls, as_of: object) -> str | None:
        return None if as_of is None else last_day(as_of)

    @model_validator(mode="after")
    def _a_tape_has_one_date(self) -> Self:
        for key in ("censor_at", "history") if self.as_of else ():
            if getattr(self, key):
                raise ValueError(
                    f"with as_of the table is a tape, which has each loan as it stood on that "
                    f"date. Remove {key} or as_of"
                )
        return self

    @model_validator(mode="after")
    def _keys_suit_the_format(self) -> Self:
        for key in _AGENCY_KEYS if self.format == "table" else _TABLE_KEYS:
            if getattr(self, key) != type(self).model_fields[key].get_default(
                call_default_factory=True
            ):
                serves = 'format = "freddie" or "fannie"' if key in _AGENCY_KEYS else "a loan table"
                raise ValueError(
                    f'{key} is a key for {serves}, and format is "{self.format}". '
                    "Remove the key, or change the format"
                )
        return self


class NewLoans(Loans):
    """Other loans, read as the study's own were. `kinds` says what each further column holds."""

    kinds: dict[str, str]

    @classmethod
    def like(cls, spec: Loans, path: Path, kinds: dict[str, str]) -> Self:
        return cls.model_construct(**dict(spec) | {"path": path, "history": None, "kinds": kinds})


class ReadyPanel(TableFile):
    path: StudyPath
    columns: dict[str, str] = Field(default_factory=dict)
    events: Statuses = Field(default_factory=Statuses)
    types: dict[str, Literal["number", "text"]] = Field(default_factory=dict)
    period: Literal["quarter", "month"] = "quarter"
    start: str | Literal[False] | None = None
    invalid: Literal["stop", "drop"] = "stop"
    partition_size: int = Field(20_000, ge=1)

    def without_path(self) -> Self:
        """How to read any one of the section's files."""
        return self.model_construct(set(), **{key: item for key, item in self if key != "path"})


class NewRows(ReadyPanel):
    """Rows to predict, which need no event. `kinds` says what each further column holds."""

    kinds: dict[str, str]

    @classmethod
    def like(cls, spec: ReadyPanel, path: Path, kinds: dict[str, str]) -> Self:
        return cls.model_construct(**dict(spec) | {"path": path, "kinds": kinds})


class FirstRows(ReadyPanel):
    """A section whose files are each read for about `most_rows` rows, for a quick look."""

    most_rows: int

    @classmethod
    def of(cls, spec: ReadyPanel, files: int) -> Self:
        return cls.model_construct(**dict(spec), most_rows=max(200_000 // files, 100))


class Merge(TableFile):
    """A file of further columns. `on` and `date` are its headings of loan ids and of any dates.

    `columns` lists the headings to take, or gives each a name. By default all are taken.
    """

    path: StudyPath
    on: Annotated[str, advised('Name the column of loan ids, and any dates in "date".')] = "loan_id"
    date: str | None = None
    columns: tuple[str, ...] | dict[str, str] | None = None
    types: dict[str, Literal["number", "text"]] = Field(default_factory=dict)

    @model_validator(mode="after")
    def _names_can_be_used(self) -> Self:
        for name in self.columns if isinstance(self.columns, dict) else ():
            if not name.isidentifier() or name.startswith("_"):
                raise ValueError(
                    f"columns.{name} becomes a term in formulas: start its name with a letter, "
                    'and write it as in { score = "Credit Score" }'
                )
        return self


class ScenarioFile(TableFile, DatedOptions):
    """With a `history`, the files are the Federal Reserve's."""

    path: StudyPath
    history: StudyPath | None = None
