"""The loans that are still at risk when the data end, as the start of a projection."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from hazards.arrays import FloatArray
from hazards.estimators import prediction
from hazards.estimators.results import Fit
from hazards.options.annuities import annuity
from hazards.panel.partitions import Partition, unique
from hazards.panel.rows import loan_starts
from hazards.projection.covariates import OPENING, STATE, Setting
from hazards.quarters import quarter_label

ENDED_EARLIER = "was censored before the last quarter"


@dataclass(frozen=True)
class History:
    """Some loans' panel rows, and their quarters before entry."""

    rows: pd.DataFrame
    before_entry: pd.DataFrame | None

    @classmethod
    def read(cls, fit: Fit, partitions: Sequence[Partition], ids: pd.Series) -> "History":
        columns = unique(["loan_id", "age", *prediction.covariates_of(fit)])
        wanted = ids.to_numpy(dtype=object)

        def keep(rows: pd.DataFrame) -> pd.DataFrame:
            return rows[rows["loan_id"].isin(wanted)].astype({"loan_id": object})

        rows = pd.concat([keep(partition.read(columns)) for partition in partitions])
        unseen = (partition.read_before_entry(columns) for partition in partitions)
        earlier = [keep(frame) for frame in unseen if frame is not None]
        return cls(rows, pd.concat(earlier) if earlier else None)

    def survived(self, fit: Fit, ids: pd.Series, estimates: FloatArray | None = None) -> FloatArray:
        """`hazards_survived` of these loans, under the fit's estimates or under others."""
        if estimates is not None:
            fit = replace(fit, parameters=fit.parameters.assign(estimate=estimates))
        own = pd.Index(self.rows["loan_id"].iloc[loan_starts(self.rows["loan_id"])[:-1]])
        hazards = prediction.hazards_survived(fit, self.rows, self.before_entry)
        return hazards[own.get_indexer(ids.to_numpy(dtype=object))]


def active_loans(last_rows: pd.DataFrame, setting: Setting) -> tuple[pd.DataFrame, Counter[str]]:
    """The last rows of loans with a quarter at risk ahead, with their scheduled balances.

    Without an `amount` column, every loan was made for the same amount.
    """
    term = np.ceil(last_rows["term_months"] / 3)
    running = (last_rows["event"] == 0) & (last_rows["age"] < term - 1)
    current = last_rows["quarter"] == quarter_label(setting.quarter)
    loans, term = last_rows[running & current], term[running & current]
    rate = loans["note_rate"]
    owed = annuity(rate, term - loans["age"]) / annuity(rate, term) * loans.get("amount", 1.0)
    left_out = Counter({ENDED_EARLIER: int((running & ~current).sum())})
    return loans.assign(**{OPENING: owed}), left_out


def usable_loans(
    fit: Fit, loans: pd.DataFrame, further: Sequence[str], partition: Partition
) -> tuple[pd.DataFrame, FloatArray | None, Mapping[str, int]]:
    """The loans that the model can project, their `hazards_survived`, and why others cannot be."""
    left_out: Counter[str] = Counter()
    covariates = prediction.covariates_of(fit)

    def keep(loans: pd.DataFrame, usable: np.ndarray, reason: str) -> pd.DataFrame:
        left_out[reason] += int(np.sum(~usable))
        return loans[usable]

    for name in unique([*covariates, *further, *STATE]):
        if name != "burnout" or name in further:
            loans = keep(loans, loans[name].notna().to_numpy(), f"lacks {name}")
    loans = keep(loans, (loans[OPENING] > 0).to_numpy(), "lacks amount")
    loans = keep(loans, prediction.accepted_rows(fit, loans), prediction.OUT_OF_RANGE)
    if loans.empty or not prediction.has_types(fit):
        return loans, None, left_out
    survived = History.read(fit, [partition], loans["loan_id"]).survived(fit, loans["loan_id"])
    known = np.isfinite(survived.sum(axis=1))
    loans = keep(loans, known, "has an earlier quarter with no prediction")
    return loans, survived[known], left_out
