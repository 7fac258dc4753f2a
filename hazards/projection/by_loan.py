"""Each active loan's own results, which add up to those of the book."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from hazards.compute.arrays import FloatArray
from hazards.projection.kernels import RESULTS
from hazards.projection.opening import OPENING, WEIGHT

REPORTED = (
    "default_probability",
    "default_probability_12m",
    "prepay_probability",
    "expected_loss",
    "expected_loss_12m",
    "expected_life",
)
LOAN_COLUMNS = ("loan_id", "scenario", "balance", *REPORTED, "weight")

TakeLoans = Callable[[pd.DataFrame], None]
"""Is given the results of one partition's loans in some cases."""


def loan_rows(
    loans: pd.DataFrame, cases: Sequence[Mapping[str, Any]], results: FloatArray, weighted: bool
) -> pd.DataFrame:
    """A row for each of the opening rows `loans` in each case. The weight multiplies nothing.

    `results` are by case and loan. A loan's rows stand together, whatever its partition.
    """
    labels = pd.DataFrame(cases)
    columns = {
        "loan_id": loans["loan_id"].infer_objects().to_numpy().repeat(len(cases)),
        **{name: np.tile(values, len(loans)) for name, values in labels.items()},
        "balance": loans[OPENING].to_numpy(dtype=float).repeat(len(cases)),
        **{name: results[:, :, RESULTS.index(name)].T.ravel() for name in REPORTED},
    }
    if weighted:
        columns["weight"] = loans[WEIGHT].to_numpy(dtype=float).repeat(len(cases))
    return pd.DataFrame(columns, copy=False)
