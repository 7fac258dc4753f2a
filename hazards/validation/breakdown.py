"""A back-test's actual and predicted exits, by incentive, CLTV, credit score and vintage."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from hazards.compute.arrays import FloatArray
from hazards.data.ages import CAUSES
from hazards.data.groups import Grouping

SIDES = ("actual", "predicted")
COUNTS = [f"{side}_{count}" for side in SIDES for count in ("at_risk", *CAUSES)]
_KEYS = ["by", "position", "group"]

_INCENTIVES = (-0.1, -0.05, 0.0, 0.05, 0.1, 0.15)
_SCORES = (660.0, 700.0, 740.0, 780.0)
# Of each line, the first column that the rows have as numbers is used.
_GROUPINGS = (
    (Grouping("incentive", _INCENTIVES), Grouping("poption", _INCENTIVES)),
    (Grouping("cltv", (0.4, 0.6, 0.8, 1.0)),),
    (Grouping("fico", _SCORES), Grouping("credit_score", _SCORES)),
)


def tally(rows: pd.DataFrame, counts: FloatArray) -> pd.DataFrame:
    """Sum `counts`, which has a line for each of `COUNTS` and a column for each row, by group."""
    numbers = rows.select_dtypes("number").columns
    groups = {}
    for choices in _GROUPINGS:
        if grouping := next((one for one in choices if one.of in numbers), None):
            codes = grouping.cut(rows[grouping.of].to_numpy(float, na_value=np.nan)).codes
            names = [*grouping.names, "missing"]
            groups[grouping.of] = np.where(codes < 0, len(names) - 1, codes), names
    years = rows["vintage"].to_numpy()
    groups["vintage"] = years, list(map(str, range(years.max(initial=0) + 1)))

    lines = []
    for by, (codes, names) in groups.items():
        sums = np.array([np.bincount(codes, count) for count in counts])
        lines += [(by, int(code), names[code], *sums[:, code]) for code in np.unique(codes)]
    return pd.DataFrame(lines, columns=[*_KEYS, *COUNTS])


def add_tallies(tallies: Iterable[pd.DataFrame]) -> pd.DataFrame:
    """The sum of several tallies, with each variable's groups in their order."""
    stacked = pd.concat(one for one in tallies if len(one))
    ranks = {by: rank for rank, by in enumerate(stacked["by"].unique())}
    total = stacked.groupby(_KEYS, as_index=False)[COUNTS].sum()
    return total.sort_values("by", key=lambda by: by.map(ranks), kind="stable", ignore_index=True)


def hazards_by_group(total: pd.DataFrame) -> pd.DataFrame:
    """Each group's loan-quarters at risk, and its actual and predicted quarterly hazards."""
    total = total[total["actual_at_risk"] > 0]
    hazards = {
        f"{side}_{cause}_hazard": total[f"{side}_{cause}"] / total[f"{side}_at_risk"]
        for side in SIDES
        for cause in CAUSES
    }
    return total[["by", "group"]].assign(at_risk=total["actual_at_risk"], **hazards)
