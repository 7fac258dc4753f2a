"""Each active loan's own results, which add up to those of the book."""

from collections.abc import Callable

import pandas as pd

from hazards.compute.arrays import FloatArray, kernel
from hazards.projection.covariates import OPENING, WEIGHT
from hazards.projection.kernels import ACTIVE, DEFAULTED, LOSS, PREPAID, add_times

RESULTS = (
    "default_probability",
    "default_probability_12m",
    "prepay_probability",
    "expected_loss",
    "expected_loss_12m",
    "expected_life",
)
LOAN_COLUMNS = ("loan_id", "scenario", "balance", *RESULTS, "weight")
_YEAR = 4  # quarters

TakeLoans = Callable[[pd.DataFrame], None]
"""Is given the results of one partition's loans in one case."""


@kernel()
def fill_results(flows: FloatArray, out: FloatArray) -> None:
    """Set a loan's `RESULTS` from its `flows[measure, quarter, path]` at a weight of 1.

    Its life counts each quarter that it begins, which is the first and each that follows survival.
    """
    paths = flows.shape[2]
    out[0] = flows[DEFAULTED].sum() / paths
    out[1] = flows[DEFAULTED, :_YEAR].sum() / paths
    out[2] = flows[PREPAID].sum() / paths
    out[3] = flows[LOSS].sum() / paths
    out[4] = flows[LOSS, :_YEAR].sum() / paths
    out[5] = (1 + flows[ACTIVE, :-1].sum() / paths) / _YEAR


@kernel()
def move_flows(flows: FloatArray, weight: float, total: FloatArray) -> None:
    """Add a loan's flows to the total, and clear them for the next loan."""
    own = flows.reshape(-1)
    add_times(total.reshape(-1), weight, own)
    own[:] = 0.0


def loan_rows(loans: pd.DataFrame, results: FloatArray, weighted: bool) -> pd.DataFrame:
    """A row for each of the opening rows `loans`. No value in it is multiplied by the weight."""
    columns = {
        "loan_id": loans["loan_id"].infer_objects().to_numpy(),
        "balance": loans[OPENING].to_numpy(dtype=float),
        **dict(zip(RESULTS, results.T, strict=True)),
    }
    if weighted:
        columns["weight"] = loans[WEIGHT].to_numpy(dtype=float)
    return pd.DataFrame(columns)
