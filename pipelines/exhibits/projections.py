"""The project stage's tables, figures and CSV files. Changing them projects nothing again."""

from dataclasses import dataclass
from pathlib import Path

import pandas as pd

from hazards.errors import InputError, naming
from hazards.reporting.projection_tables import SUBSIDY, Projected, projection_tables
from pipelines.exhibits.files import write_frame, write_table
from pipelines.running.build import Build
from pipelines.running.inputs import Inputs
from pipelines.running.parts import REPORTS, Part
from pipelines.stored.parquet import read_parquet
from pipelines.stored.reports import FIGURES, SIMULATED, TABLES
from pipelines.study.projections import Projection

_PUBLISHED_LABEL = "Model 4 as published by Deng, Quigley and Van Order (1996), assumed baselines"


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
    labels = build.study.model_labels
    wording = build.inputs.only(keys=["labels", "simulated"])
    shown = {
        name: _Shown(name, spec, labels.get(spec.model, _PUBLISHED_LABEL), parts[name], wording)
        for name, spec in specs.items()
    }
    for name, spec in specs.items():
        other = shown[spec.compare] if spec.compare else None
        with naming(f"projections.{name}"):
            build.make(f"report-{name}", _present, shown[name], other)
    build.make("reports", _write_frames, list(shown.values()))


def _load(shown: _Shown) -> Projected:
    name, spec, study, summary = shown.name, shown.spec, shown.wording.study, shown.results.summary
    cases = read_parquet(shown.results.file(f"cases/{name}.parquet"))
    keys = [*(["scenario"] if cases["scenario"].nunique() > 1 else []), *spec.grid]
    order = [pd.factorize(cases[key])[0] for key in keys]
    cases = cases.iloc[pd.MultiIndex.from_arrays(order).argsort()] if keys else cases
    for key, value in spec.priced_as.items():
        priced = cases["loss_per_million"].where(cases[key] == value)
        alike = [cases[other] for other in ["scenario", *keys] if other != key]
        cases = cases.assign(
            **{SUBSIDY: cases["loss_per_million"] - priced.groupby(alike).transform("first")}
        )
    fixed = {k: f"{v:g}" if isinstance(v, float) else v for k, v in spec.cases.items()}
    return Projected(
        spec=spec,
        title=spec.title or name,
        model=shown.model_label,
        keys=keys,
        cases=cases,
        quarters=read_parquet(shown.results.file(f"quarters/{name}.parquet")),
        assumed={k: f"{v}, stated" for k, v in fixed.items() if k not in keys} | summary["assumed"],
        labels=study.labels,
        notes=[SIMULATED] if study.simulated else [],
    )


def _present(shown: _Shown, compared: _Shown | None, folder: Path) -> None:
    # Imported here, since matplotlib is slow to load and most reruns draw nothing.
    from hazards.reporting.projection_figures import projection_figures
    from pipelines.exhibits.pictures import save_figure

    name, projected = shown.name, _load(shown)
    other = _load(compared) if compared else None
    for suffix, table in projection_tables(projected).items():
        write_table(table, folder / TABLES, f"projection_{name}_{suffix}")
    for suffix, figure in projection_figures(projected, other):
        save_figure(figure, folder / FIGURES, f"projection_{name}_{suffix}")


def _write_frames(shown: list[_Shown], folder: Path) -> None:
    found = {one.name: _load(one) for one in shown}
    cases, quarters, assumed, keys = [], [], [], ["projection", "model", "case", "scenario"]
    for name, one in found.items():
        spec = one.spec
        rows = one.cases.assign(projection=name, model=spec.model, quarters=spec.quarters)
        labels = ["projection", "case", "scenario", *spec.cases]
        by_quarter = rows[labels].merge(one.quarters, on="case").rename(columns=spec.names)
        rows = rows.rename(columns=spec.names)
        if rows.columns.has_duplicates or by_quarter.columns.has_duplicates:
            raise InputError(f"projections.{name}.names gives two columns one name. Change it.")
        keys += [spec.names.get(key, key) for key in spec.cases]
        cases.append(rows)
        quarters.append(by_quarter)
        assumed += [(name, *item) for item in one.assumed.items()]
    for file, frames in (("projection.csv", cases), ("projection_quarters.csv", quarters)):
        frame = pd.concat(frames)
        order = [column for column in dict.fromkeys([*keys, *frame]) if column in frame]
        write_frame(frame[order], folder / REPORTS / file)
    frame = pd.DataFrame(assumed, columns=["projection", "subject", "assumption"])
    write_frame(frame, folder / REPORTS / "projection_assumptions.csv")
