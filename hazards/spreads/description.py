"""Summary statistics, correlations and cumulative default, added up over partitions of loans."""

from collections.abc import Sequence
from functools import partial

import numpy as np
import pandas as pd

from hazards.compute.arrays import FloatArray
from hazards.curves.counts import add_counts, count_cells
from hazards.curves.incidence import cumulative_incidence
from hazards.data.ages import RiskWindows
from hazards.data.groups import Grouping
from hazards.data.partitions import PartitionedPanel

BANDS = Grouping("ltv", (0.65, 0.75, 0.85, 0.95), ("<=65%", "65-75%", "75-85%", "85-95%", ">95%"))
_SCORES = Grouping("fico", (700,))
_KEYS = ["product", "ltv_band", "credit_score", "vintage"]
_SPELL = ["origination_date", "first_observed", "end_date", "term_months", "status"]


def describe(loans: PartitionedPanel, columns: Sequence[str]) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Means and standard deviations, in all and by vintage; and pairwise correlations."""
    by_year: dict[int, FloatArray] = {}
    for part in loans.map(partial(_moments, columns), [*columns, "origination_date"]):
        for year, moments in part.items():
            by_year[year] = by_year.get(year, 0) + moments
    total = np.sum(list(by_year.values()), axis=0)
    frames = []
    with np.errstate(all="ignore"):
        for vintage, moments in [("all", total), *sorted(by_year.items())]:
            n, sums, squares, _ = (np.diag(moment) for moment in moments)
            deviation = np.sqrt(np.maximum(squares - sums**2 / n, 0) / (n - 1))
            found = {"loans": n.astype(int), "mean": sums / n, "std_dev": deviation}
            frames.append(pd.DataFrame({"vintage": str(vintage), "variable": columns, **found}))
        n, sums, squares, products = total
        varying = squares - sums**2 / n
        varying[varying <= 1e-12 * squares] = np.nan
        matrix = (products - sums * sums.T / n) / np.sqrt(varying * varying.T)
    pairs = [(row, column) for row in columns for column in columns]
    correlations = pd.DataFrame(pairs, columns=["variable", "other"])
    return pd.concat(frames, ignore_index=True), correlations.assign(
        loans=n.ravel().astype(int), correlation=matrix.ravel()
    )


def cumulative_default(loans: PartitionedPanel) -> pd.DataFrame:
    """The share defaulted by each quarter of age, with prepayment as a competing exit.

    Each product and LTV band has a curve, and one for each `group` of each `split`.
    """
    columns = [name for name in (*_SPELL, "ltv", "fico", "adjustable") if name in loans.columns]
    counts = add_counts([], _KEYS)
    for part in loans.map(_count, columns):
        counts = add_counts([counts, part], _KEYS)
    frames = []
    for split in ("all", *["credit_score"] * ("fico" in columns), "vintage"):
        by = ["product", "ltv_band", "group"]
        cells = add_counts([counts.assign(group=counts.get(split, "all"))], by)
        curves = cumulative_incidence(cells, by).assign(at_risk=cells["at_risk"], split=split)
        frames.append(curves[["split", *by, "age", "at_risk", "defaulted"]])
    return pd.concat(frames, ignore_index=True).astype({"ltv_band": str, "group": str})


def _moments(columns: Sequence[str], rows: pd.DataFrame) -> dict[int, FloatArray]:
    """By year, over the loans that have both of two columns: count, sum, squares, products."""
    moments = {}
    for year, own in rows.groupby(rows["origination_date"].to_numpy().astype("datetime64[Y]")):
        values = own[list(columns)].to_numpy(dtype=float, na_value=np.nan)
        known, x = np.isfinite(values).astype(float), np.where(np.isfinite(values), values, 0)
        moments[year.year] = np.array([known.T @ known, x.T @ known, (x**2).T @ known, x.T @ x])
    return moments


def _count(loans: pd.DataFrame) -> pd.DataFrame:
    if loans.empty:
        return add_counts([], _KEYS)
    windows = RiskWindows.of(loans)
    scores = _SCORES.cut(loans.get("fico", np.full(len(loans), np.nan)))
    keys = {
        "product": pd.Categorical(np.where(loans["adjustable"], "adjustable", "fixed")),
        "ltv_band": BANDS.cut(loans["ltv"]),
        "credit_score": scores.add_categories("unknown").fillna("unknown"),
        "vintage": pd.Categorical(windows.origination // 4),
    }
    loan = np.repeat(np.arange(len(loans)), windows.rows)
    age = np.arange(len(loan)) + (windows.exit_age + 1 - np.cumsum(windows.rows))[loan]
    event = np.where(age == windows.exit_age[loan], windows.event[loan], 0)
    panel = {name: values.take(loan) for name, values in keys.items()}
    return count_cells(pd.DataFrame({**panel, "age": age, "event": event}), _KEYS)
