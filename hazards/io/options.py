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
    """The code page of a text file, such as `"cp1251"`. UTF-8, UTF-16 and Windows-1252 need no key.
    """
    sheet: str | None = None
    """The sheet of a workbook. A message asks for it if the workbook leaves a choice."""
    decimal: Literal[".", ","] | None = None
    """The decimal mark, if a number such as `6,375` could be read either way."""
    day_first: bool | None = None
    """Whether `3/4/2006` is 3 April, if the column's other dates do not tell."""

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
    """The loans' column that holds their areas, such as `"state"`. A file with several areas needs
    `by` or `area`, never both.
    """
    area: str | None = Field(default=None, min_length=1, coerce_numbers_to_str=True)
    """One area of the file, to serve all loans: a code or a name, such as `"USA"` or `"Ohio"`."""
    select: dict[str, Annotated[str, Field(coerce_numbers_to_str=True)]] = Field(
        default_factory=dict
    )
    """Keep only the rows with these values: `{ series_id = "LNS14000000" }`."""
    columns: dict[str, str] = Field(default_factory=dict)
    """Your headings for `area`, `date`, `year`, `quarter`, `month`, `value` and `std_error`: `{
    value = "index_sa" }`. In a file of sales, for `house_id`, `date`, `price`, `area` and
    `deed`, which is read only if named here.
    """

    @model_validator(mode="after")
    def _by_or_area(self) -> Self:
        if self.by is not None and self.area is not None:
            raise ValueError(
                "give either by (each loan takes its own area) or area (one area for all loans)"
            )
        return self


class Series(SeriesFile):
    path: StudyPath
    """A file, a folder or a glob."""
    lags: Lags = ()
    """Further lags in quarters, each a column of the panel: `[4]` adds `NAME_lag4`, or for the rate
    `market_rate_lag4`.
    """


def _handed_down(section: Any, name: str, keys: tuple[str, ...]) -> Any:
    """A section whose subsection `name` has the section's `keys`, unless it sets its own."""
    if not isinstance(section, dict) or not isinstance(section.get(name), dict):
        return section
    return section | {name: {key: section[key] for key in keys if key in section} | section[name]}


class FifteenYearRate(SeriesFile):
    """The rate for short loans. Without a `path`, it is another column of the rate's file."""

    path: StudyPath
    """A second file, such as FRED's `MORTGAGE15US.csv`. It may be left out: the rate is then the
    survey's 15-year column, or `columns.value`, in the file of `[market.rate]`.
    """
    units: Literal["percent", "decimal"] | None = None
    """The rate's units. By default it is in percent if most of its values are above 0.4."""
    max_term_months: TermMonths = FIFTEEN_YEARS
    """The longest term, in months, that takes this rate."""


class Rate(Series):
    units: Literal["percent", "decimal"] | None = None
    """The rate's units. By default it is in percent if most of its values are above 0.4."""
    fifteen_year: FifteenYearRate | None = None
    """The market rate for short loans. It takes `lag`, `max_gap` and `extend` from `[market.rate]`
    unless it sets its own, and without a `path` also `by` or `area`, and `select`.
    """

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
    """A file, a folder or a glob."""
    variance: VarianceTerms | None = None
    """The dispersion of single houses around this index. By default it is the `variance` stated for
    the index above.
    """
    fallback: "Fallback | None" = None
    """A further index, for the loans that this one does not serve."""

    @model_validator(mode="before")
    @classmethod
    def _share_keys(cls, section: Any) -> Any:
        return _handed_down(section, "fallback", (*TIMING, "variance"))


class HousePrices(SeriesFile):
    path: StudyPath | None = None
    """A published index: a file, a folder or a glob. Give either `path` or `sales`."""
    variance: VarianceTerms | None = None
    """How far single houses stray from the index. After `k` quarters, the variance of a house's log
    price around it is `A + B*k + C*k^2`. A published index needs it, for `pneq`. For an index from
    `sales`, it replaces the estimate.
    """
    sales: StudyPath | None = None
    """House sales, with `house_id`, `date` and `price`, from which to estimate a weighted
    repeat-sales index and its `variance`.
    """
    start: str | int | None = None
    """Leave out the sales before this year, quarter or day: `1977` or `"1977Q2"`."""
    clean: bool = True
    """Whether to remove deeds for several houses, resales within a year and outliers from the
    `sales`.
    """
    fallback: Fallback | None = None
    """A published index for the loans that the one above does not serve, such as the state's for a
    loan in no metro area. It takes that section's `lag`, `max_gap`, `extend` and `variance` unless
    it sets its own, and may have a `fallback` in turn.
    """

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
    """The market's mortgage rate, which becomes `market_rate` and values the prepayment option."""
    house_prices: StudyHousePrices | None = None
    """The house price index behind current LTV and `pneq`: a published one, or one estimated from
    sales.
    """
    series: dict[str, Series] = Field(default_factory=dict)
    """A further series, such as unemployment. It becomes the panel's column `NAME`, in the file's
    own units.
    """


_TABLE_KEYS = (*TableFile.model_fields, "columns", "units", "statuses", "types", "history", "as_of")


class LoanUnits(Section):
    note_rate: Literal["percent", "decimal"] | None = None
    """By default, percent if most values are above 0.4."""
    ltv: Literal["percent", "decimal"] | None = None
    """By default, percent if most values are above 3."""
    term_months: Literal["months", "years"] | None = None
    """By default, months. Terms that are mostly 50 or less look like years, and need this key."""


class Statuses(Section):
    """The file's own words or codes for each way that a loan's record ends."""

    prepaid: list[str | int] = Field(default_factory=list)
    """Your words or codes for a prepayment: `["paid off", 1]`."""
    defaulted: list[str | int] = Field(default_factory=list)
    """Your words or codes for a default."""
    censored: list[str | int] = Field(default_factory=list)
    """Your words or codes for no exit: the loan was still active when last observed."""


_HistoryColumn = Literal["loan_id", "month", "delinquency", "balance", "forbearance", "modified"]


class History(TableFile):
    """A table of each loan's monthly payment status. A path alone stands for the section."""

    path: StudyPath
    """A file, a folder or a glob."""
    columns: dict[_HistoryColumn, str] = Field(default_factory=dict)
    """Your headings for `loan_id`, `month`, `delinquency`, `balance`, `forbearance` and `modified`:
    `{ month = "period" }`.
    """

    @model_validator(mode="before")
    @classmethod
    def _from_a_path(cls, section: Any) -> Any:
        return {"path": section} if isinstance(section, str) else section


class Loans(TableFile):
    path: StudyPath
    """A file, a folder or a glob."""
    format: Literal["table", "freddie", "fannie"] = "table"
    """A table with one row a loan, or Freddie Mac's or Fannie Mae's downloads. Downloads take only
    `path`, `where`, `invalid`, `censor_at`, `partition_size`, `default` and `forbearance`.
    """
    columns: dict[str, str] = Field(default_factory=dict)
    """Your headings, as our name = yours: `{ note_rate = "Coupon" }`."""
    units: LoanUnits = Field(default_factory=LoanUnits)
    """The units of a loan table's columns, where their values do not tell. A value with a percent
    sign is always in percent.
    """
    statuses: Statuses = Field(default_factory=Statuses)
    """What the values of the `status` column mean, if they are not `prepaid`, `defaulted` and
    `censored`.
    """
    types: dict[str, Literal["number", "text"]] = Field(default_factory=dict)
    """Whether a further column holds numbers or text, where its values mislead: `{ msa = "text" }`.
    """
    history: History | None = None
    """A table of each loan's delinquency by month, for payment states and roll rates. `history =
    "history.csv"` is short for this section. It takes no key from `[loans]` on how to read a file.
    """
    where: str | None = None
    """Keep only the loans for which this holds: `"term_months == 360 and vintage >= 2005"`. It
    cannot name a variable or a merged column.
    """
    invalid: Literal["stop", "drop"] = "stop"
    """Whether an invalid row stops the run, or is dropped and counted in `ledger.csv`."""
    censor_at: str | None = Field(None, pattern=r"^\d{4}Q[1-4]$")
    """Follow no loan past this quarter: `"2019Q4"`. Loans that outlive it are right-censored there.
    """
    as_of: str | None = None
    """The date of a tape of live loans: `"2023-12"`. A month or a quarter means its last day. A
    tape needs no `status`, `end_date` or `[models]`, and takes no `censor_at` or `history`.
    """
    partition_size: int = Field(20_000, ge=1)
    """The loans in each stored partition. It changes memory and speed, and no result."""
    default: Literal["180_days", "90_days", "exit"] = "180_days"
    """For an agency's files, what counts as default: the earlier of being so many days late and a
    credit exit, or with `"exit"` the credit exit alone.
    """
    forbearance: Literal["counted", "ignored", "censored"] = "counted"
    """For an agency's files, what arrears in forbearance mean. `"counted"`: they count towards
    default, with a warning. `"ignored"`: such a month cannot be the month of default by arrears.
    `"censored"`: the loan is censored at its first month in forbearance.
    """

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
    """A file, a folder or a glob."""
    columns: dict[str, str] = Field(default_factory=dict)
    """Your headings, as our name = yours: `{ loan_id = "id", event = "status" }`."""
    events: Statuses = Field(default_factory=Statuses)
    """What the values of the `event` column mean. By default 0 is no exit, 1 a prepayment and 2 a
    default. Once this names an exit, 1 and 2 mean only what it says.
    """
    types: dict[str, Literal["number", "text"]] = Field(default_factory=dict)
    """Whether a further column holds numbers or text, where its values mislead: `{ msa = "text" }`.
    """
    period: Literal["quarter", "month"] = "quarter"
    """The period of one row. It sets the wording of the output, and the unit of an age that is
    worked out from dates.
    """
    start: str | Literal[False] | None = None
    """The column with the age before each row's first period, as in R's `Surv(start, stop, event)`;
    or `false` if the gaps between a loan's rows are real. A column named `start`, `tstart` or `_t0`
    needs no key.
    """
    invalid: Literal["stop", "drop"] = "stop"
    """`"drop"` leaves out rows that repeat another in every column, and counts them in
    `ledger.csv`. Other faults still stop the run.
    """
    partition_size: int = Field(20_000, ge=1)
    """About how many loans a stored partition holds. It changes no result."""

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
    """A file, a folder or a glob."""
    on: Annotated[str, advised('Name the column of loan ids, and any dates in "date".')] = "loan_id"
    """The file's column of loan ids. They match as text, so `007` is not `7`."""
    date: str | None = None
    """The file's column of days, months or quarters. A row then serves that calendar quarter and no
    other. Without it, the file has one row a loan.
    """
    columns: tuple[str, ...] | dict[str, str] | None = None
    """The headings to take, or names for them: `{ score = "Credit Score" }`. By default all are
    taken.
    """
    types: dict[str, Literal["number", "text"]] = Field(default_factory=dict)
    """Whether a further column holds numbers or text, where its values mislead: `{ msa = "text" }`.
    """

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
    """A table of numbered quarters, or a dated forecast. With `history`, the Federal Reserve's
    scenarios: a file, a folder, a glob or a zip archive.
    """
    history: StudyPath | None = None
    """The Federal Reserve's historic domestic table, which marks `path` as its scenarios. It may be
    a workbook with a sheet named like `History`.
    """
