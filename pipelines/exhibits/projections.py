"""The project stage's tables, figures and CSV files. Changing them projects nothing again."""

from collections import defaultdict
from dataclasses import dataclass
from pathlib import Path

import pandas as pd

from hazards.errors import naming
from hazards.projection.options import NAMED_MODELS
from hazards.projection.results.projected import Projected
from hazards.projection.results.schedules import schedule_workbook
from hazards.projection.results.tables import projection_tables
from pipelines.exhibits.files import FIGURES, SIMULATED, TABLES, write_frame, write_table
from pipelines.running.build import Build
from pipelines.running.inputs import Inputs
from pipelines.running.parts import REPORTS, Part
from pipelines.stored.projections import load_projection
from pipelines.study.projections import Projection


@dataclass(frozen=True)
class _Shown:
    """A projection's stored results, and all that words them."""

    name: str
    spec: Projection
    model_label: str
    results: Part
    wording: Inputs


def write_reports(build: Build, parts: dict[str, Part]) -> None:
    specs = build.study.projections
    labels = NAMED_MODELS | build.study.model_labels
    wording = build.inputs.only(keys=["labels", "simulated"])
    shown = {
        name: _Shown(
            name, spec, labels.get(spec.model, Path(spec.model).name), parts[name], wording
        )
        for name, spec in specs.items()
    }
    for name, spec in specs.items():
        other = shown[spec.compare] if spec.compare else None
        with naming(f"projections.{name}"):
            build.make(f"report-{name}", _present, shown[name], other)
    build.make("reports", _write_frames, list(shown.values()))


def _load(shown: _Shown) -> Projected:
    study = shown.wording.study
    return Projected(
        spec=shown.spec,
        computed=load_projection(shown.results, shown.name),
        title=shown.spec.title or shown.name,
        model=shown.model_label,
        labels=study.labels,
        notes=[SIMULATED] if study.simulated else [],
    )


def _present(shown: _Shown, compared: _Shown | None, folder: Path) -> None:
    # Imported here, since matplotlib is slow to load and most reruns draw nothing.
    from hazards.projection.results.figures import projection_figures
    from pipelines.exhibits.pictures import save_figure

    name, projected = shown.name, _load(shown)
    projected.check_names()
    other = _load(compared) if compared else None
    for suffix, table in projection_tables(projected, other).items():
        write_table(table, folder / TABLES, f"projection_{name}_{suffix}")
    if len(projected.schedules):
        workbook = schedule_workbook(projected.schedules, [projected.source, *projected.notes])
        (folder / REPORTS / f"projection_schedules_{name}.xlsx").write_bytes(workbook)
    if basis := projected.basis:
        basis.write(folder / REPORTS, name)
    for suffix, figure in projection_figures(projected, other):
        save_figure(figure, folder / FIGURES, f"projection_{name}_{suffix}")


def _write_frames(shown: list[_Shown], folder: Path) -> None:
    """Each CSV file holds all the projections, with the columns that name a case first."""
    files: dict[str, list[pd.DataFrame]] = defaultdict(list)
    labels = ["projection", "model", "case", "scenario"]
    for one in shown:
        projected = _load(one)
        frames = {
            "projection.csv": projected.cases,
            "projection_quarters.csv": projected.quarters,
            "projection_assumptions.csv": projected.assumptions,
            "projection_losses.csv": projected.losses,
            "projection_attribution.csv": projected.attribution,
            "projection_percentiles.csv": projected.percentiles,
            "projection_reconciliation.csv": projected.reconciliation,
            "projection_change.csv": projected.change,
            "projection_experience.csv": projected.experience,
            "projection_stability.csv": projected.stability,
            "projection_schedules.csv": projected.schedules,
        }
        for file, frame in frames.items():
            if len(frame):
                files[file].append(frame.assign(projection=one.name))
        labels += [one.spec.names.get(key, key) for key in one.spec.cases]
    for file, parts in files.items():
        frame = pd.concat(parts)
        order = [column for column in dict.fromkeys([*labels, *frame]) if column in frame]
        write_frame(frame[order], folder / REPORTS / file)
