"""Each loan's spread, the loans that have one, and its regression on LTV."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Literal

import numpy as np
import pandas as pd

from hazards.compute.arrays import BoolArray
from hazards.compute.workers import Workers
from hazards.data.arguments import as_pandas, check_frame
from hazards.data.partitions import FramePartition, Partition, PartitionedPanel, unique
from hazards.data.quarters import month_of
from hazards.data.rows import require_columns
from hazards.errors import InputError, listing
from hazards.estimators.options import SpreadOptions
from hazards.fitting.driver import add_left_out
from hazards.fitting.fit import Fit
from hazards.formulas.conditions import Where
from hazards.formulas.design import formula_columns
from hazards.spreads.description import cumulative_default, describe
from hazards.spreads.regression import regress_spread

_DESCRIBED = ("amount", "ltv", "note_rate", "term_months", "fico", "dti")
_REQUIRED = ("loan_id", "origination_date", "end_date", "status", "note_rate", "ltv", "term_months")
_SOURCES = ("origination_date", "note_rate", "margin", "product")
_DECIDING = ("adjustable", "term_months", "spread")
_LARGEST_DECIMAL = 0.2  # a yield or a margin above this is in percent
_HIGHEST_YIELD = 30  # percent


def fit_spread(
    loans: pd.DataFrame | PartitionedPanel,
    *,
    formula: str | None = None,
    product: Literal["fixed", "adjustable"] = "fixed",
    treasury: pd.DataFrame | pd.Series | None = None,
    treasury_units: Literal["percent", "decimal"] | None = None,
    area: str | Literal[False] | None = None,
    min_term_months: int = 180,
    covariance: Literal["unadjusted", "clustered"] = "unadjusted",
    where: str | None = None,
) -> Fit:
    """Regress mortgage spreads on LTV buckets, with fixed effects of area and origination year.

    This is eq. 3.1 of Krainer, LeRoy and O (2009). Spreads are in percentage points. The buckets
    are five points wide, from 45% to 100%, and the lowest that has loans is the base.

    Parameters
    ----------
    loans : DataFrame
        A loan table, with rates and ratios as decimals.
    formula : str, optional
        Risk controls from the loans' columns, such as `"fico + log(amount)"`.
    product : {"fixed", "adjustable"}, default "fixed"
        The loans to fit. A fixed-rate loan's spread is its note rate less the Treasury yield of
        the month before it was made. An adjustable one's is its `margin`.
    treasury : DataFrame or Series, optional
        The 10-year yield, as a frame with `date` and `value` or a series by date. Fixed-rate loans
        need it.
    treasury_units : {"percent", "decimal"}, optional
        By default the yield is in percent if any month's is above 0.2.
    area : str or False, optional
        The loans' column of areas, or False for no area effects. By default it is `msa`, or else
        `state`. Loans without an MSA form one rural area.
    min_term_months : int, default 180
        Shorter fixed-rate loans are left out.
    covariance : {"unadjusted", "clustered"}, default "unadjusted"
        The kind of standard errors. Clusters are areas.
    where : str, optional
        A condition that the loans must meet, such as `"vintage >= 2005"`. The descriptions in
        `details` are then of those loans too.

    Returns
    -------
    Fit
        `details["spread_buckets"]` has `controls` (without or with), `bucket`, `ltv_midpoint`,
        `loans`, `estimate` and `std_error`. `spread_summary`, `spread_correlations` and
        `spread_default` describe all the loans: their means by vintage, their correlations, and
        their cumulative incidence of default.

    Examples
    --------
    The simulated loans in the top bucket pay 0.95 points more than those in the lowest.

    >>> from hazards.simulation.histories import simulate_histories
    >>> book = simulate_histories(600, seed=1)
    >>> buckets = fit_spread(book.loans, treasury=book.treasury).details["spread_buckets"]
    >>> buckets[["bucket", "estimate", "std_error"]].tail(1).round(2)
        bucket  estimate  std_error
    7  95-100%      1.02       0.04
    """
    options = SpreadOptions.of({**locals(), "treasury": None if treasury is None else "given"})
    table, excluded, notes = _partitioned(loans), dict[str, int](), options.notes
    if where is not None:
        table, excluded, note = Where(where).restrict(_with_vintage(table))
        notes.append(note)
    controls = formula_columns(formula) if formula else []
    if product == "fixed":
        yields, definition = _monthly_yields(treasury, treasury_units)
        table = _with_spreads(table, yields=yields)
    else:
        table = _with_spreads(table, margin_scale=_margin_scale(_with_spreads(table)))
        definition = "the adjustable-rate loan's margin"
    notes.append(f"The spread is {definition}, in percentage points.")
    area_column = _area_column(options.area, table.columns)
    if "msa" in (area_column, *controls):
        notes.append("Loans without an MSA count as one rural area.")

    reasons = partial(_reasons, product, options.min_term_months)
    left_out = add_left_out(table.map(partial(_count, reasons), _DECIDING))
    if sum(left_out.values()) == table.rows:
        why = listing(f"{reason} ({n:,})" for reason, n in Counter(left_out).most_common())
        raise InputError(f"No loan is left: {why}. Check product and the data's dates.")
    chosen = table.select(partial(_has_none, reasons), _DECIDING)
    fit = regress_spread(chosen, formula, area_column, cluster=covariance == "clustered")
    return replace(
        fit,
        details={**fit.details, **_descriptions(table, controls)},
        left_out={**excluded, **left_out, **fit.left_out},
        notes=(*notes, *fit.notes),
    )


@dataclass(frozen=True)
class _Spreads:
    """A partition of loans with `adjustable`, and `spread` in percentage points."""

    loans: Partition
    columns: tuple[str, ...]
    # Percent by month, or none for the margin. No Series: threads cannot share its index.
    yields: dict[int, float] | None
    margin_scale: float

    def read(self, columns: Sequence[str]) -> pd.DataFrame:
        wanted = unique([*columns, *_SOURCES])
        rows = self.loans.read([name for name in wanted if name in self.columns])
        rows = rows.reindex(columns=wanted)
        margin = pd.to_numeric(rows["margin"], errors="coerce").astype(float)
        if (text := rows["margin"][margin.isna()].dropna()).size:
            raise InputError(f"The loans' margin holds {listing(text.unique())}. Give numbers.")
        rows["product"] = rows["product"].astype(object).where(rows["product"].notna(), "fixed")
        kinds = [k for k in rows["product"].unique() if str(k).lower().startswith(("adj", "arm"))]
        rows["adjustable"] = (rows["product"].isin(kinds) | (margin.fillna(0) != 0)).astype(float)
        if self.yields is None:
            rows["spread"] = margin * self.margin_scale
        else:
            month_before = pd.Series(month_of(rows["origination_date"]) - 1)
            rows["spread"] = 100 * rows["note_rate"] - month_before.map(self.yields).to_numpy()
        if "msa" in columns:
            rows["msa"] = rows["msa"].astype("string").fillna("rural").astype(object)
        return rows[list(columns)]

    def read_before_entry(self, columns: Sequence[str]) -> None:
        return None


@dataclass(frozen=True)
class _Vintages:
    """A partition of loans with `vintage`, the year of origination."""

    loans: Partition

    def read(self, columns: Sequence[str]) -> pd.DataFrame:
        stored = [name for name in columns if name != "vintage"]
        rows = self.loans.read(unique([*stored, "origination_date"]))
        return rows.assign(vintage=month_of(rows["origination_date"]) // 12)[list(columns)]

    def read_before_entry(self, columns: Sequence[str]) -> None:
        return None


def _with_vintage(loans: PartitionedPanel) -> PartitionedPanel:
    if "vintage" in loans.columns:
        return loans
    partitions = tuple(map(_Vintages, loans.partitions))
    return replace(loans, columns=(*loans.columns, "vintage"), partitions=partitions)


def _partitioned(loans: pd.DataFrame | PartitionedPanel) -> PartitionedPanel:
    if isinstance(loans, PartitionedPanel):
        return loans
    loans = check_frame("loans", loans)
    require_columns(_REQUIRED, loans.columns, "A loan table")
    return PartitionedPanel(tuple(loans), (FramePartition(loans, None),), len(loans), Workers(1))


def _with_spreads(
    loans: PartitionedPanel, yields: dict[int, float] | None = None, margin_scale: float = 100.0
) -> PartitionedPanel:
    partitions = (_Spreads(one, loans.columns, yields, margin_scale) for one in loans.partitions)
    columns = unique([*loans.columns, "adjustable", "spread"])
    return replace(loans, columns=tuple(columns), partitions=tuple(partitions))


def _monthly_yields(
    treasury: pd.DataFrame | pd.Series | None, units: str | None
) -> tuple[dict[int, float], str]:
    """The yield in percent by month, and the spread's definition in words."""
    treasury = as_pandas("treasury", treasury)
    if isinstance(treasury, pd.DataFrame):
        require_columns(["date", "value"], treasury.columns, "A market frame")
        treasury = treasury.set_index("date")["value"].rename("treasury")
    if not isinstance(treasury, pd.Series):
        raise InputError("The spread needs the 10-year Treasury yield. Give it as treasury.")
    name, known = treasury.name or "treasury", treasury.dropna()
    by_month = known.astype(float).groupby(month_of(pd.to_datetime(known.index))).mean()
    units = units or ("percent" if by_month.max() > _LARGEST_DECIMAL else "decimal")
    percent = by_month * (100 if units == "decimal" else 1)
    if percent.abs().max() > _HIGHEST_YIELD:
        raise InputError(
            f"The series {name} reaches {percent.abs().max():g}% when read as {units}, so it "
            "is no Treasury yield. Check treasury and treasury_units."
        )
    definition = f"the note rate less {name} (read as {units}) in the month before origination"
    return percent.to_dict(), definition


def _margin_scale(loans: PartitionedPanel) -> float:
    """What turns the margins into percentage points."""
    small, large = np.sum(list(loans.map(_margin_sizes, ["spread"])), axis=0)
    if small and large:
        raise InputError(
            f"{small:,} margins look like decimals and {large:,} like percent. Use one unit."
        )
    return 1.0 if large else 100.0


def _margin_sizes(rows: pd.DataFrame) -> tuple[int, int]:
    sizes = rows["spread"].abs() / 100
    large = sizes > _LARGEST_DECIMAL
    return int(((sizes > 0) & ~large).sum()), int(large.sum())


def _area_column(area: str | Literal[False] | None, columns: Sequence[str]) -> str | None:
    if area is None:
        area = next((name for name in ("msa", "state") if name in columns), None)
        if area is None:
            raise InputError("The loans have no msa or state. Name a column in area, or set false.")
    require_columns([area] if area else [], columns, "The key area")
    return area or None


def _reasons(product: str, min_term_months: float, rows: pd.DataFrame) -> np.ndarray:
    """Why each loan is left out, or an empty text."""
    adjustable, unknown = rows["adjustable"] == 1, rows["spread"].isna()
    if product == "adjustable":
        faults = {"fixed-rate loan": ~adjustable, "lacks margin": unknown}
    else:
        faults = {
            "adjustable-rate loan": adjustable,
            f"term under {min_term_months} months": rows["term_months"] < min_term_months,
            "no Treasury yield in the month before origination": unknown,
        }
    first = np.select(list(faults.values()), range(1, len(faults) + 1))
    return np.array(["", *faults], dtype=object)[first]


def _has_none(reasons: partial[np.ndarray], rows: pd.DataFrame) -> BoolArray:
    return np.asarray(reasons(rows) == "")


def _count(reasons: partial[np.ndarray], rows: pd.DataFrame) -> Counter[str]:
    return Counter(filter(None, reasons(rows)))


def _descriptions(loans: PartitionedPanel, controls: Sequence[str]) -> dict[str, pd.DataFrame]:
    present = [name for name in unique([*_DESCRIBED, *controls]) if name in loans.columns]
    numeric = list(loans.partitions[0].read(present).select_dtypes("number"))
    summary, correlations = describe(loans, [*numeric, "adjustable"])
    return {
        "spread_summary": summary,
        "spread_correlations": correlations,
        "spread_default": cumulative_default(loans),
    }
