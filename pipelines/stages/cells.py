"""The cells stage: exits and loans at risk by cell, and the curves by LTV group."""

from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from hazards.cells.counts import MOST_CELLS, add_counts, cell_hazards, count_cells
from hazards.cells.curves import cumulative_incidence, survival_curves
from hazards.errors import InputError
from hazards.panel.groups import Grouping
from hazards.panel.rows import require_columns
from pipelines.output.files import write_frame
from pipelines.running.build import Build
from pipelines.running.parts import REPORTS
from pipelines.stages.parquet import read_parquet, write_parquet

LTV_GROUP = "ltv_group"
_DEFAULT_LTV_GROUPS = {"of": "ltv", "breaks": (0.8, 0.9)}


def build(build: Build) -> dict[str, Any]:
    return dict(build.write("cells", partial(_write, build)))


def _write(build: Build, folder: Path) -> dict[str, Any]:
    panel = build.upstream["panel"]
    by = list(dict.fromkeys(build.study.cells.by)) if build.study.cells else []
    by = [key for key in by if key != "age"]  # cells are always by age
    usable = [name for name in panel.summary["columns"] if name not in ("loan_id", "event")]
    require_columns(by, usable, "cells.by")
    of_ltv = [group for group in panel.summary["groups"].values() if group["of"] == "ltv"]
    ltv_groups = Grouping(**(of_ltv[0] if of_ltv else _DEFAULT_LTV_GROUPS))

    cells: list[pd.DataFrame] = []
    by_ltv: list[pd.DataFrame] = []
    paths = [panel.folder / name for name in panel.summary["partitions"]]
    for cell_counts, ltv_counts in build.map(partial(_count, by, ltv_groups), paths):
        cells.append(cell_counts)
        by_ltv.append(ltv_counts)
        if len(cells) > 32 or sum(map(len, cells)) > MOST_CELLS:
            cells, by_ltv = [add_counts(cells, by)], [add_counts(by_ltv, [LTV_GROUP])]
            if len(cells[0]) > MOST_CELLS:
                raise InputError(
                    f"cells.by makes more than {MOST_CELLS:,} cells. Cut its numeric columns "
                    "into [groups] first."
                )
    hazards = cell_hazards(add_counts(cells, by))
    ltv_counts = add_counts(by_ltv, [LTV_GROUP])
    for name, frame in {
        "cell_hazards": hazards,
        "hazards_by_ltv": cell_hazards(ltv_counts),
        "survival_by_ltv": survival_curves(ltv_counts, [LTV_GROUP]),
        "incidence_by_ltv": cumulative_incidence(ltv_counts, [LTV_GROUP]),
    }.items():
        write_parquet(frame, folder / f"{name}.parquet")
        write_frame(frame, folder / REPORTS / f"{name}.csv")
    return {"headline": f"{len(hazards):,} cells", "cells": len(hazards), "by": by}


def _count(
    by: Sequence[str], ltv_groups: Grouping, path: Path
) -> tuple[pd.DataFrame, pd.DataFrame]:
    rows = read_parquet(path, list(dict.fromkeys([*by, "age", "event", "ltv"])))
    by_ltv = rows[["age", "event"]].assign(**{LTV_GROUP: ltv_groups.cut(rows["ltv"])})
    return count_cells(rows, by), count_cells(by_ltv, [LTV_GROUP])
