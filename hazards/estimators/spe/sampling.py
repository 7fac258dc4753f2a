"""The seeded sample of loans to which cell hazards are mapped."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np
import pandas as pd

from hazards.data.ages import HAZARD_COLUMNS
from hazards.data.rows import last_rows, loan_draws, stack
from hazards.errors import InputError

Size = int | Literal["all"]

ZERO_CELL = "its cell has a zero hazard of prepayment or default"
NOT_DRAWN = "not drawn"
MOST_SAMPLED = 1_000_000
_DRAW = "_draw"


@dataclass(frozen=True)
class Sample:
    """Last rows of loans with their cell's number and hazards, and the count of those left out."""

    rows: pd.DataFrame
    left_out: dict[str, int]


def no_cell(key: str) -> str:
    """The reason for leaving out a loan that lacks one of the cells' keys."""
    return f"no {key}, so no cell"


def draw_sample(
    panel: pd.DataFrame, hazards: pd.DataFrame, by: Sequence[str], size: Size, seed: int
) -> Sample:
    """The candidates from one partition: its `size` usable loans with the lowest draws.

    Deng, Quigley and Van Order (1996), note 10: a zero hazard has no logarithm, so loans in such
    cells are not drawn. A loan's draw depends on its id and the seed alone.
    """
    rows = last_rows(panel)
    left_out = {}
    for key in by:
        left_out[no_cell(key)] = int(rows[key].isna().sum())
        rows = rows[rows[key].notna()]
    cell = cell_numbers(rows, hazards, by)
    prepay, default = (hazards[name].to_numpy()[cell] for name in HAZARD_COLUMNS)
    usable = (prepay > 0) & (default > 0)
    left_out[ZERO_CELL] = int(np.sum(~usable))
    rows = rows.assign(cell=cell, prepay_hazard=prepay, default_hazard=default)[usable]
    rows = rows.assign(**{_DRAW: loan_draws(rows["loan_id"], seed, "sample")})
    return _keep_lowest(Sample(rows, left_out), size)


def combine_samples(parts: Iterable[Sample], size: Size) -> Sample:
    """The sample of the whole panel, in the order of loan ids."""
    frames: list[pd.DataFrame] = []
    left_out: dict[str, int] = {NOT_DRAWN: 0}
    for part in parts:
        frames.append(part.rows)
        for reason, loans in part.left_out.items():
            left_out[reason] = left_out.get(reason, 0) + loans
        held = sum(map(len, frames))
        if min(held, held if size == "all" else size) > MOST_SAMPLED:
            raise InputError(
                f"The SPE holds its sample in memory, and takes at most {MOST_SAMPLED:,} loans. "
                'Set sample.size to fewer, or use estimator = "mle", which streams them all.'
            )
        if size != "all" and held > 2 * size:
            kept = _keep_lowest(Sample(stack(frames), left_out), size)
            frames, left_out = [kept.rows], kept.left_out
    sample = _keep_lowest(Sample(stack(frames), left_out), size)
    if sample.rows.empty:
        raise InputError(
            "The sample has no usable rows: no loan ends in a cell that has both a prepayment "
            "and a default.\nUse fewer or coarser groups in cells.by, or more loans."
        )
    rows = sample.rows.drop(columns=_DRAW).sort_values("loan_id", ignore_index=True)
    return Sample(rows, {reason: n for reason, n in sorted(sample.left_out.items()) if n})


def cell_numbers(rows: pd.DataFrame, cells: pd.DataFrame, by: Sequence[str]) -> np.ndarray:
    """Each row's position in a table of cells, or -1."""
    keys = list(dict.fromkeys([*by, "age"]))
    return pd.MultiIndex.from_frame(cells[keys]).get_indexer(pd.MultiIndex.from_frame(rows[keys]))


def _keep_lowest(sample: Sample, size: Size) -> Sample:
    if size == "all" or len(sample.rows) <= size:
        return sample
    not_drawn = sample.left_out.get(NOT_DRAWN, 0) + len(sample.rows) - size
    rows = sample.rows.iloc[np.argpartition(sample.rows[_DRAW].to_numpy(), size)[:size]]
    return Sample(rows, {**sample.left_out, NOT_DRAWN: not_drawn})
