"""The cells stage: exits and loans at risk by cell, and the curves by LTV group."""

from pathlib import Path
from typing import Any

from hazards.curves.counts import (
    Split,
    count_panel,
    count_splits,
    with_hazards,
)
from hazards.curves.incidence import cumulative_incidence, curves_of
from hazards.curves.risk_sets import RiskSets
from hazards.data.groups import LTV_GROUP, ltv_grouping
from hazards.data.partitions import unique
from hazards.data.rows import require_columns
from hazards.errors import listing
from pipelines.exhibits.files import write_frame
from pipelines.exhibits.findings import WEIGHTING
from pipelines.running.build import Build
from pipelines.running.inputs import Inputs
from pipelines.running.parts import REPORTS
from pipelines.stored.cells import UNWEIGHTED
from pipelines.stored.panel import PanelSummary, stored_panel
from pipelines.stored.parquet import write_parquet


def build(build: Build) -> dict[str, Any]:
    summary = dict(build.make("cells", _write, build.inputs).summary)
    weighting = build.study.weighting
    if weights := weighting.of_book:
        build.notes.append(f"{weighting.statement} Counts are sums of weights.")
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


def _split_for_curves(panel: PanelSummary) -> Split:
    """By the study's LTV groups or the usual ones. A panel without LTVs has one curve."""
    if panel.ltv_units is None:
        return Split([])
    unit = 100 if panel.ltv_units == "percent" else 1
    return Split([LTV_GROUP], {LTV_GROUP: ltv_grouping(panel.groups, unit)})


def _write(inputs: Inputs, folder: Path) -> dict[str, Any]:
    panel, weighting = stored_panel(inputs), inputs.study.weighting
    by = unique(inputs.study.cells.by) if inputs.study.cells else []
    by = [key for key in by if key != "age"]  # cells are always by age
    usable = [name for name in panel.columns if name not in ("loan_id", "event")]
    require_columns(by, usable, "cells.by")
    stored = PanelSummary.of(inputs.upstream["panel"])
    curves = _split_for_curves(stored)

    weights = weighting.of_book
    require_columns([weights] if weights else [], usable, "weights")
    (cells, ltv_counts), without_weight = count_splits(panel, [Split(by), curves], weights)
    hazards = with_hazards(cells)
    said = {WEIGHTING: weighting.statement} if weighting.statement else {}
    for name, frame in {
        "cell_hazards": hazards,
        "hazards_by_ltv": with_hazards(ltv_counts),
        "survival_by_ltv": curves_of(RiskSets(panel, curves, weights, ltv_counts))[0],
        "incidence_by_ltv": cumulative_incidence(ltv_counts, curves.by),
    }.items():
        write_parquet(frame.assign(**said), folder / f"{name}.parquet")
        write_frame(frame, folder / REPORTS / f"{name}.csv")
    summary = {"headline": f"{len(hazards):,} cells", "cells": len(hazards), "by": by}
    summary["period"] = stored.period
    if weights:
        write_parquet(with_hazards(count_panel(panel, by)), folder / UNWEIGHTED)
        summary |= {
            "headline": f"{len(hazards):,} cells, weighted by {weights}",
            "without_weight": without_weight,
        }
    return summary
