"""The cells stage: exits and loans at risk by cell, and the curves by LTV group."""

from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from hazards.curves.counts import MOST_CELLS, add_counts, cell_hazards, count_cells
from hazards.curves.incidence import cumulative_incidence, survival_curves
from hazards.errors import InputError, listing
from hazards.panel.groups import Grouping
from hazards.panel.partitions import unique
from hazards.panel.rows import require_columns
from hazards.panel.weights import weights_of
from pipelines.exhibits.files import write_frame
from pipelines.exhibits.findings import WEIGHTING
from pipelines.running.build import Build
from pipelines.running.inputs import Inputs
from pipelines.running.listing import StoredFile
from pipelines.running.parts import REPORTS
from pipelines.stored.cells import LTV_GROUP, UNWEIGHTED
from pipelines.stored.parquet import read_parquet, write_parquet

_DEFAULT_LTV_GROUPS = {"of": "ltv", "breaks": (0.8, 0.9)}


def build(build: Build) -> dict[str, Any]:
    summary = dict(build.make("cells", _write, build.inputs).summary)
    weighting = build.study.weighting
    if weights := weighting.of_book:
        build.notes.append(
            f"{weighting.statement} Counts are sums of weights. Survival bands treat a loan of "
            "weight 10 as ten loans, so they leave out the error of sampling the book."
        )
        if others := [model for model, own in weighting.by_model.items() if not own]:
            build.warnings.append(
                f"Curves and cell hazards are weighted by {weights}, but these models are fitted "
                f"without weights, and may be biased: {listing(others)}."
            )
        if lacking := summary["without_weight"]:
            build.ledger[f"lacks {weights}"] = lacking
            build.warnings.append(f"{lacking:,} loans lack {weights}, and are in no curve or cell.")
    elif weighting.statement:
        build.warnings.append(f"Curves and cell hazards: {weighting.statement}")
    return summary


def _write(inputs: Inputs, folder: Path) -> dict[str, Any]:
    panel = inputs.upstream["panel"]
    by = list(dict.fromkeys(inputs.study.cells.by)) if inputs.study.cells else []
    by = [key for key in by if key != "age"]  # cells are always by age
    usable = [name for name in panel.summary["columns"] if name not in ("loan_id", "event")]
    require_columns(by, usable, "cells.by")
    of_ltv = [group for group in panel.summary["groups"].values() if group["of"] == "ltv"]
    ltv_groups = Grouping(**(of_ltv[0] if of_ltv else _DEFAULT_LTV_GROUPS))

    weighting = inputs.study.weighting
    weights = weighting.of_book
    require_columns([weights] if weights else [], usable, "weights")
    cells, ltv_counts, without_weight = _count_all(inputs, by, ltv_groups, weights)
    if cells.empty and without_weight:
        raise InputError(f"No loan in a cell has a weight in {weights}. Name another column.")
    hazards = cell_hazards(cells)
    said = {WEIGHTING: weighting.statement} if weighting.statement else {}
    for name, frame in {
        "cell_hazards": hazards,
        "hazards_by_ltv": cell_hazards(ltv_counts),
        "survival_by_ltv": survival_curves(ltv_counts, [LTV_GROUP]),
        "incidence_by_ltv": cumulative_incidence(ltv_counts, [LTV_GROUP]),
    }.items():
        write_parquet(frame.assign(**said), folder / f"{name}.parquet")
        write_frame(frame, folder / REPORTS / f"{name}.csv")
    summary = {"headline": f"{len(hazards):,} cells", "cells": len(hazards), "by": by}
    if weights:
        unweighted = _count_all(inputs, by, ltv_groups, None)[0]
        write_parquet(cell_hazards(unweighted), folder / UNWEIGHTED)
        summary |= {
            "headline": f"{len(hazards):,} cells, weighted by {weights}",
            "without_weight": without_weight,
        }
    return summary


def _count_all(
    inputs: Inputs, by: Sequence[str], ltv_groups: Grouping, weights: str | None
) -> tuple[pd.DataFrame, pd.DataFrame, int]:
    """The counts by cell and by LTV group, and the number of loans that lack a weight."""
    panel = inputs.upstream["panel"]
    cells: list[pd.DataFrame] = []
    by_ltv: list[pd.DataFrame] = []
    without_weight = 0
    paths = [panel.file(name) for name in panel.summary["partitions"]]
    count = partial(_count, by, ltv_groups, weights)
    for cell_counts, ltv_counts, lacking in inputs.map(count, paths):
        cells.append(cell_counts)
        by_ltv.append(ltv_counts)
        without_weight += lacking
        if len(cells) > 32 or sum(map(len, cells)) > MOST_CELLS:
            cells, by_ltv = [add_counts(cells, by)], [add_counts(by_ltv, [LTV_GROUP])]
            if len(cells[0]) > MOST_CELLS:
                raise InputError(
                    f"cells.by makes more than {MOST_CELLS:,} cells. Cut its numeric columns "
                    "into [groups] first."
                )
    return add_counts(cells, by), add_counts(by_ltv, [LTV_GROUP]), without_weight


def _count(
    by: Sequence[str], ltv_groups: Grouping, weights: str | None, path: StoredFile
) -> tuple[pd.DataFrame, pd.DataFrame, int]:
    weighing = ["loan_id", weights] if weights else []
    rows = read_parquet(path, unique([*by, "age", "event", "ltv", *weighing]))
    weight, lacking = None, 0
    if weights:
        weight = weights_of(rows, weights)
        lacking = rows["loan_id"][np.isnan(weight)].nunique()
        weight = np.where(np.isnan(weight), 0, weight)
    by_ltv = rows[["age", "event"]].assign(**{LTV_GROUP: ltv_groups.cut(rows["ltv"])})
    return count_cells(rows, by, weight), count_cells(by_ltv, [LTV_GROUP], weight), lacking
