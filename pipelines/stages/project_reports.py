"""The project stage's tables, figures and CSV files. Changing them projects nothing again."""

from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from hazards.errors import InputError
from pipelines.output.files import write_frame, write_table
from pipelines.output.projection_tables import SUBSIDY, Projected, projection_tables
from pipelines.running.build import Build
from pipelines.running.parts import REPORTS
from pipelines.stages.estimate import naming
from pipelines.stages.parquet import read_parquet
from pipelines.stages.tables import FIGURES, SIMULATED, TABLES

_PUBLISHED_LABEL = "Model 4 as published by Deng, Quigley and Van Order (1996), assumed baselines"


def write_reports(build: Build, summaries: dict[str, Any], digests: dict[str, str]) -> None:
    study, settings = build.study, build.settings["projections"]
    found = {name: _load(build, name, summary) for name, summary in summaries.items()}
    keys = {
        name: [digests[name], settings[name], one.model, one.assumed, one.notes, study.labels]
        for name, one in found.items()
    }
    for name, spec in study.projections.items():
        other = spec.compare or name
        write = partial(_present, name, found[name], found[other] if spec.compare else None)
        with naming(f"projections.{name}"):
            build.write(f"report-{name}", write, [keys[name], keys[other]])
    build.write("reports", partial(_write_frames, build, found), keys)


def _load(build: Build, name: str, summary: dict[str, Any]) -> Projected:
    study, folder = build.study, build.parts.staging
    spec, cases = study.projections[name], read_parquet(folder / "cases" / f"{name}.parquet")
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
        model=study.model_labels.get(spec.model, _PUBLISHED_LABEL),
        keys=keys,
        cases=cases,
        quarters=read_parquet(folder / "quarters" / f"{name}.parquet"),
        assumed={k: f"{v}, stated" for k, v in fixed.items() if k not in keys} | summary["assumed"],
        labels=study.labels,
        notes=[SIMULATED] if study.simulated else [],
    )


def _present(name: str, projected: Projected, other: Projected | None, folder: Path) -> None:
    # Imported here, since matplotlib is slow to load and most reruns draw nothing.
    from pipelines.output.figure_style import save_figure
    from pipelines.output.projection_figures import projection_figures

    for suffix, table in projection_tables(projected).items():
        write_table(table, folder / TABLES, f"projection_{name}_{suffix}")
    for suffix, figure in projection_figures(projected, other):
        save_figure(figure, folder / FIGURES, f"projection_{name}_{suffix}")


def _write_frames(build: Build, found: dict[str, Projected], folder: Path) -> None:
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
