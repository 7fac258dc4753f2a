"""Weights that halve with each half-life that a row lies before the panel's last quarter."""

import re
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd

from hazards.compute.arrays import FloatArray
from hazards.data.partitions import PartitionedPanel
from hazards.data.quarters import QUARTER_PATTERN, quarter_label, quarter_number
from hazards.data.rows import require_columns
from hazards.errors import InputError
from hazards.fitting.fit import Fit


@dataclass(frozen=True)
class Recency:
    """`latest` is the number of the quarter whose rows have weight 1."""

    half_life: float
    latest: int

    @classmethod
    def of(cls, panel: PartitionedPanel, half_life: float | None) -> Self | None:
        if half_life is None:
            return None
        require_columns(["quarter"], panel.columns, "half_life")
        return cls(half_life, max(panel.map(_latest, ["quarter"])))

    def weights(self, quarters: pd.Series) -> FloatArray:
        """Each row's weight.

        >>> recency = Recency(half_life=4, latest=quarter_number("2021Q1"))
        >>> recency.weights(pd.Series(["2019Q1", "2020Q1", "2021Q1"])).tolist()
        [0.25, 0.5, 1.0]
        """
        return np.exp2((_numbers(quarters) - self.latest) / self.half_life)

    @property
    def note(self) -> str:
        last = quarter_label(self.latest)
        return f"A row's weight halves for every {self.half_life:g} quarters before {last}."


def with_one_equation_of(unweighted: Fit, weighted: Fit, cause: str) -> Fit:
    """The equation of `cause` from the fit with a half-life, and the other from the fit without.

    The covariance between the equations is taken as zero. The statistics are the weighted fit's.
    """
    own = (weighted.parameters["equation"] == cause).to_numpy()

    def spliced(ours: FloatArray, theirs: FloatArray) -> FloatArray:
        return np.where(np.outer(own, own), ours, np.where(np.outer(~own, ~own), theirs, 0))

    details = {}
    for name, table in weighted.details.items():
        both = pd.concat([table, unweighted.details[name]], keys=[True, False])
        wanted = (both["equation"] == cause) == both.index.get_level_values(0)
        details[name] = both[wanted].sort_values("equation", ascending=False, kind="stable")
    estimates = np.where(own, weighted.parameters["estimate"], unweighted.parameters["estimate"])
    note = (
        f"The half-life serves the {cause} equation alone. The other is that of the same model "
        "without it, and the covariance between the two is taken as zero."
    )
    return replace(
        weighted,
        parameters=weighted.parameters.assign(estimate=estimates),
        joint_cov=spliced(weighted.joint_cov, unweighted.joint_cov),
        one_way_covs=list(map(spliced, weighted.one_way_covs, unweighted.one_way_covs)),
        details={name: table.reset_index(drop=True) for name, table in details.items()},
        notes=(*weighted.notes, note),
        warnings=tuple(dict.fromkeys([*weighted.warnings, *unweighted.warnings])),
    )


def _latest(rows: pd.DataFrame) -> int:
    return int(np.nanmax(_numbers(rows["quarter"]), initial=0))


def _numbers(quarters: pd.Series) -> FloatArray:
    """Each row's quarter as a number, or NaN."""
    coded = quarters.astype("category").array
    labels = [str(label) for label in coded.categories]
    for label in labels:
        if not re.fullmatch(QUARTER_PATTERN, label):
            raise InputError(f"half_life needs quarters such as 2015Q1, and one is {label}.")
    return np.array([*map(quarter_number, labels), np.nan])[coded.codes]
