"""The `[panel]` section of a study: loan-periods that come ready made."""

from pathlib import Path
from typing import Literal, Self

from pydantic import Field

from pipelines.study.inputs import TableFile
from pipelines.study.loans import Statuses
from pipelines.study.section import StudyPath

NEEDS_LOANS = "needs [loans] and [market], and this study has a ready [panel] in their place"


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
