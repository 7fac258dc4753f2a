"""The `[projections.NAME]` sections of a study: the library's options, with names and files."""

from typing import Self

from hazards.io.options import ScenarioFile, StudyPath
from hazards.projection.options import Options


class Projection(Options):
    scenarios: ScenarioFile | None = None
    compare: str | None = None
    previous: StudyPath | None = None

    @property
    def scenarios_name(self) -> str:
        return self.scenarios.path.name if self.scenarios else ""

    def without_wording(self) -> Self:
        """Less the keys that only say how the results are shown, and so project nothing again."""
        unset = dict.fromkeys(["title", "figures_by", "compare"])
        return self.model_copy(
            update={**unset, "names": {}, "priced_as": {}, "scenario_weights": {}}
        )
