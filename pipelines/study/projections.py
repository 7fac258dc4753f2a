"""The `[projections.NAME]` sections of a study: the library's options, with names and files."""

from typing import Self

from pydantic import model_validator

from hazards.projection.options import Options
from hazards.scenarios.options import Reversion
from pipelines.study.inputs import TableFile
from pipelines.study.section import StudyPath


class ScenarioFile(TableFile):
    """With a `history`, the files are the Federal Reserve's."""

    path: StudyPath
    history: StudyPath | None = None
    unemployment: str | None = None
    reversion: Reversion = Reversion()

    @model_validator(mode="after")
    def _keys_need_history(self) -> Self:
        if self.history is None and (keys := self.model_fields_set & {"unemployment", "reversion"}):
            raise ValueError(f"{min(keys)} is for the Federal Reserve's files: give their history")
        return self


class Projection(Options):
    scenarios: ScenarioFile | None = None
    compare: str | None = None

    @property
    def scenarios_name(self) -> str:
        return self.scenarios.path.name if self.scenarios else ""

    def without_wording(self) -> Self:
        """Less the keys that only say how the results are shown, and so project nothing again."""
        unset = dict.fromkeys(["title", "figures_by", "compare"])
        return self.model_copy(
            update={**unset, "names": {}, "priced_as": {}, "scenario_weights": {}}
        )
