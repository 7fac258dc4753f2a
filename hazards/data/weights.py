"""Sampling weights: how many loans of the whole book each loan stands for."""

import numpy as np
import pandas as pd

from hazards.compute.arrays import FloatArray, IntArray
from hazards.data.rows import require_columns
from hazards.errors import InputError


def weights_of(rows: pd.DataFrame, column: str | None) -> FloatArray:
    """Each loan's or panel row's weight: 1 without a `column`, and NaN where it is missing."""
    if column is None:
        return np.ones(len(rows))
    require_columns([column], rows.columns, "weights")
    if not pd.api.types.is_numeric_dtype(rows[column]):
        raise InputError(f"The weights, {column}, are text. Name a column of numbers.")
    weights = rows[column].to_numpy(dtype=float)
    wrong = (weights <= 0) | np.isinf(weights)
    if wrong.any():
        first = wrong.argmax()
        raise InputError(
            f"Loan {rows['loan_id'].iloc[first]} has the weight {weights[first]:g} in {column}. "
            "Give each loan one weight above 0."
        )
    return weights


def loan_weights(column: str | None, rows: pd.DataFrame, starts: IntArray) -> FloatArray:
    """Each loan's weight, from a panel's complete rows and their `loan_starts`."""
    if column is None:
        return np.ones(len(starts) - 1)
    if not pd.api.types.is_numeric_dtype(rows[column]):
        raise InputError(f"The weights, {column}, are text. Name a column of numbers.")
    by_row = rows[column].to_numpy(dtype=float)
    weight = by_row[starts[:-1]]
    wrong = (by_row != np.repeat(weight, np.diff(starts))) | (by_row <= 0) | np.isinf(by_row)
    if wrong.any():
        raise InputError(
            f"Loan {rows['loan_id'].iloc[wrong.argmax()]} has the weight "
            f"{by_row[wrong.argmax()]:g} in {column}. Give each loan one weight above 0."
        )
    return weight
