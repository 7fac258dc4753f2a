"""Fixing a formula's categories and knots once, for a panel that lies in partitions."""

from collections.abc import Mapping, Sequence
from functools import partial

import numpy as np
import pandas as pd

from hazards.errors import InputError
from hazards.formulas.design import Design, check_formulas
from hazards.panel.partitions import PartitionedPanel
from hazards.panel.rows import complete_loans, loan_draws, loan_starts, stack

LEARNING_ROWS = 1_000_000
_MOST_LEVELS = 2_000


def learn_designs(
    panel: PartitionedPanel, formulas: Mapping[str, str], also_required: Sequence[str] = ()
) -> dict[str, Design]:
    """Each equation's design, from the loans that have all the formulas' columns.

    In a large panel, knots and centres come from about a million rows, of loans chosen by their
    ids. Categories and ranges come from every row, and nothing depends on the partitions.
    """
    columns = check_formulas(formulas, panel.columns)
    rows = panel.partitions[0].read(columns)
    if not all(Design.is_plain(formula, rows) for formula in formulas.values()):
        survey = partial(_survey, columns, also_required, LEARNING_ROWS / panel.rows)
        surveys = list(panel.map(survey, ["loan_id", *columns, *also_required]))
        rows = stack([sample for sample, _ in surveys])
        if rows.empty:
            raise InputError(
                f"No loan has all of {', '.join(columns)}. Supply them, or shorten the formulas."
            )
        first = rows.loc[[rows["loan_id"].astype(str).idxmin()]]
        for column in columns:
            values = _telling(stack([found[column] for _, found in surveys])[column])
            unseen = values[~values.isin(rows[column])]
            extra = first.iloc[np.zeros(len(unseen), dtype=int)].assign(**{column: unseen.array})
            rows = stack([rows, extra])
    return {equation: Design.learn(formula, rows) for equation, formula in formulas.items()}


def _survey(
    columns: Sequence[str], also_required: Sequence[str], share: float, rows: pd.DataFrame
) -> tuple[pd.DataFrame, dict[str, pd.DataFrame]]:
    rows = complete_loans(rows, [*columns, *also_required])[0]
    starts = loan_starts(rows["loan_id"])
    drawn = loan_draws(rows["loan_id"].iloc[starts[:-1]], 0, "design") < share
    values = {column: _telling(rows[column]).to_frame() for column in columns}
    return rows[np.repeat(drawn, np.diff(starts))], values


def _telling(values: pd.Series) -> pd.Series:
    """The distinct values; of many numbers, only the lowest and the highest few."""
    distinct = values.drop_duplicates()
    if len(distinct) > _MOST_LEVELS and pd.api.types.is_numeric_dtype(values):
        ordered = distinct.sort_values()
        return ordered.iloc[[0, *range(-_MOST_LEVELS, 0)]]
    return distinct
