"""Choosing among definitions of cells by leaving out one loan at a time.

Deng, Quigley and Van Order (1996), note 10. A loan has at most one row in a cell, as cells are by
age, so the hazard without it follows from the cell's counts and nothing is refitted.
"""

from collections.abc import Sequence
from functools import partial

import numpy as np
import pandas as pd

from hazards.curves.counts import count_panel
from hazards.data.partitions import PartitionedPanel, unique
from hazards.data.rows import has_values
from hazards.errors import InputError


def score_cells(panel: PartitionedPanel, candidates: Sequence[Sequence[str]]) -> pd.DataFrame:
    """Each candidate's skill at predicting the exits of loans that it has not seen.

    Skill is the share by which the Brier score falls below that of cells by age alone, and `score`
    is its mean over the two causes. All candidates are scored on the rows that have every key.
    """
    keys = unique([key for by in candidates for key in by])
    panel = panel.select(partial(has_values, keys), keys)
    by_age = count_panel(panel, []).set_index("age")
    benchmark = _brier(by_age.reset_index(), by_age)
    if not np.all(benchmark > 0):
        raise InputError(
            "choose_cells needs both prepayments and defaults among the loans that have all of "
            f"{', '.join(keys)}. Remove the candidates whose columns are mostly empty."
        )
    rows = []
    for by in candidates:
        counts = count_panel(panel, by)
        skill = 1 - _brier(counts, by_age) / benchmark
        rows.append((", ".join([*by, "age"]), len(counts), *skill, skill.mean()))
    table = pd.DataFrame(rows, columns=["by", "cells", "skill_prepay", "skill_default", "score"])
    return table.assign(chosen=table.index == table["score"].idxmax())


def _brier(counts: pd.DataFrame, by_age: pd.DataFrame) -> np.ndarray:
    """Summed squared errors for each cause. A loan alone in its cell gets its age's hazard."""
    causes = ["prepaid", "defaulted"]
    at_risk, exits = counts[["at_risk"]].to_numpy(float), counts[causes].to_numpy(float)
    ages = by_age.loc[counts["age"]]
    others = np.maximum(np.where(at_risk > 1, at_risk, ages[["at_risk"]]) - 1, 1)
    pooled = np.where(at_risk > 1, exits, ages[causes])
    errors = exits * (1 - (pooled - 1) / others) ** 2 + (at_risk - exits) * (pooled / others) ** 2
    return errors.sum(axis=0)
