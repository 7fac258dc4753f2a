"""The `[loans]` section of a study."""

from pathlib import Path
from typing import Any, Literal, Self

from pydantic import Field, model_validator

from pipelines.study.inputs import TableFile
from pipelines.study.section import Section, StudyPath

_AGENCY_KEYS = ("default", "forbearance")
_TABLE_KEYS = (*TableFile.model_fields, "columns", "units", "statuses", "types", "history")


class LoanUnits(Section):
    note_rate: Literal["percent", "decimal"] | None = None
    ltv: Literal["percent", "decimal"] | None = None
    term_months: Literal["months", "years"] | None = None


class Statuses(Section):
    """The file's own words or codes for each way that a loan's record ends."""

    prepaid: list[str | int] = Field(default_factory=list)
    defaulted: list[str | int] = Field(default_factory=list)
    censored: list[str | int] = Field(default_factory=list)


class History(TableFile):
    """A table of each loan's monthly payment status. A path alone stands for the section."""

    path: StudyPath
    columns: dict[Literal["loan_id", "month", "delinquency", "balance"], str] = Field(
        default_factory=dict
    )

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
    partition_size: int = Field(20_000, ge=1)
    default: Literal["180_days", "90_days", "exit"] = "180_days"
    forbearance: Literal["counted", "ignored", "censored"] = "counted"

    def only(self, *keys: str) -> Self:
        """The section with these keys, the others at their defaults, and no path."""
        return self.model_construct(set(), **{key: getattr(self, key) for key in keys})

    def without_paths(self) -> Self:
        """How to read any one of the section's files."""
        return self.only(*(key for key, _ in self if key not in ("path", "history")))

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
