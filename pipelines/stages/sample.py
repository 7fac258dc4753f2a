"""The sample stage: the seeded draw of loans, each with its last row and its cell's hazards."""

from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

from hazards.estimators.spe.sampling import Sample, Size, combine_samples, draw_sample
from pipelines.running.build import Build
from pipelines.running.inputs import Inputs
from pipelines.running.listing import StoredFile
from pipelines.stored.cells import SAMPLE_FILE, unweighted_cells
from pipelines.stored.panel import READY_PERIOD, PanelSummary, last_row_files
from pipelines.stored.parquet import read_parquet, write_parquet


def build(build: Build) -> dict[str, Any]:
    summary = build.make("sample", _write, build.inputs).summary
    build.ledger.update(summary["left_out"])
    size = build.study.sample.size
    if size != "all" and summary["loans"] < size:
        build.warnings.append(
            f"sample.size is {size:,}, but only {summary['loans']:,} loans end in a cell with both "
            "a prepayment and a default. All of those are used."
        )
    return dict(summary)


def _write(inputs: Inputs, folder: Path) -> dict[str, Any]:
    panel, cells, study = inputs.upstream["panel"], inputs.upstream["cells"], inputs.study
    hazards, by = unweighted_cells(cells)
    draw = partial(_draw, hazards, by, study.sample.size, study.seed)
    sample = combine_samples(inputs.map(draw, last_row_files(panel)), study.sample.size)
    stored = PanelSummary.of(panel)
    marks = {READY_PERIOD: stored.period} if stored.ready else {}
    write_parquet(sample.rows.assign(**marks), folder / SAMPLE_FILE)
    loans = len(sample.rows)
    return {"headline": f"{loans:,} loans", "loans": loans, "left_out": sample.left_out}


def _draw(
    hazards: StoredFile, by: Sequence[str], size: Size, seed: int, path: StoredFile
) -> Sample:
    return draw_sample(read_parquet(path), read_parquet(hazards), by, size, seed)
