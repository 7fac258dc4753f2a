"""What a committee reads: losses by scenario and group, their weighted mean, and their causes."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from hazards.projection.by_group import SUMMED, WHOLE_BOOK
from hazards.projection.kernels import NINE_QUARTERS
from hazards.projection.options import WEIGHTED_MEAN
from hazards.projection.summaries import MILLION

COLUMNS = (
    "prepay_probability",
    "default_probability",
    "expected_loss",
    "loss_per_million",
    "default_probability_9q",
    "expected_loss_9q",
    "loss_per_million_9q",
)


def losses_by_group(
    labels: pd.DataFrame, sums: pd.DataFrame, weights: Mapping[str, float], quarters: int
) -> pd.DataFrame:
    """A row for each case and group. `labels` has each `case`, its `scenario` and its values.

    The weighted means of the scenarios follow, and have no `case`.
    """
    rows = labels.merge(sums, on="case").astype({"case": "Int64"})
    if weights:
        alike = [*labels.columns.drop(["case", "scenario"]), "by", "group"]
        weighted = rows.copy()
        weighted[list(SUMMED)] = rows[list(SUMMED)].mul(rows["scenario"].map(weights), axis=0)
        rules = {"loans": "first", "balance": "first", **dict.fromkeys(SUMMED, "sum")}
        means = weighted.groupby(alike, sort=False, as_index=False).agg(rules)
        rows = pd.concat([rows, means.assign(scenario=WEIGHTED_MEAN)], ignore_index=True)
    return _as_shares(rows, [*labels, "by", "group", "loans", "balance"], quarters)


def steps_by_driver(
    labels: pd.DataFrame, steps: pd.DataFrame, sums: pd.DataFrame, quarters: int
) -> pd.DataFrame:
    """A row for each case and driver: what the driver adds to the baseline's results."""
    sizes = sums.loc[sums["by"] == WHOLE_BOOK, ["case", "loans", "balance"]]
    rows = labels.merge(steps, on="case").merge(sizes, on="case")
    return _as_shares(rows, [*labels, "baseline_case", "driver"], quarters)


def _as_shares(rows: pd.DataFrame, keys: Sequence[str], quarters: int) -> pd.DataFrame:
    """Expected numbers of loans become probabilities, and losses are given per million too."""
    found = {}
    for name in SUMMED:
        is_unknown = name.endswith("_9q") and quarters < NINE_QUARTERS
        values = rows[name] * (np.nan if is_unknown else 1)
        if "probability" in name:
            found[name] = values / rows["loans"]
        else:
            per_million = name.replace("expected_loss", "loss_per_million")
            found[name], found[per_million] = values, values * MILLION / rows["balance"]
    return rows[list(keys)].assign(**{name: found[name] for name in COLUMNS})
