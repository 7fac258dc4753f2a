"""The `[projections.NAME]` sections of a study: the library's options, with names and files."""

from pathlib import Path
from typing import Self

from hazards.io.options import ScenarioFile, StudyPath
from hazards.projection.options import Options

VALIDATION_CSV = "validation.csv"


class Projection(Options):
    scenarios: ScenarioFile | None = None
    """Paths of the market from a file, in place of simulated ones: a dated forecast, the Federal
    Reserve's scenarios, or numbered quarters."""
    compare: str | None = None
    """Another projection, such as a challenger's. Their cumulative prepayment and default are drawn
    together, and for active loans their losses stand in one table."""
    previous: StudyPath | None = None
    """An earlier run's reports folder, to split the change in expected loss since then by cause.
    Both runs need `by_loan`, `scenarios`, and no list in `cases`."""

    @property
    def scenarios_name(self) -> str:
        return self.scenarios.path.name if self.scenarios else ""

    def without_wording(self) -> Self:
        """Less the keys that only say how the results are shown, and so project nothing again."""
        unset = dict.fromkeys(["title", "figures_by", "compare"])
        return self.model_copy(
            update={**unset, "names": {}, "priced_as": {}, "scenario_weights": {}}
        )


def validation_files(model: Path) -> list[Path]:
    """What may hold a saved fit's validation: its own study's scores and records, or a CSV file."""
    fit = model.resolve()
    validate = fit.parent.parent / "validate"
    scores = [validate / kind / f"{fit.stem}.parquet" for kind in ("scores", "by_state")]
    records = [stage / "_manifest.json" for stage in (fit.parent, validate)]
    is_in_its_study = all(file.is_file() for file in (scores[0], *records))
    files = [*scores, *records] if is_in_its_study else [model.with_name(VALIDATION_CSV)]
    return [file for file in files if file.is_file()]
