"""The spread regression: each loan's spread from the stored loans and Treasury yields."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from hazards.compute.arrays import BoolArray
from hazards.errors import InputError, listing
from hazards.fitting.results import Fit
from hazards.formulas.design import formula_columns
from hazards.panel.groups import Grouping
from hazards.panel.partitions import PartitionedPanel, unique
from hazards.panel.rows import require_columns
from hazards.quarters import month_of
from hazards.spreads.description import cumulative_default, describe
from hazards.spreads.regression import fit_spread
from pipelines.running.inputs import Inputs
from pipelines.running.listing import StoredFile
from pipelines.stored.parquet import read_parquet
from pipelines.study.spread import Spread

_TREASURY_NAMES = ("gs10", "dgs10", "treasury")
_DESCRIBED = ("amount", "ltv", "note_rate", "term_months", "fico", "dti")
_SOURCES = ("origination_date", "note_rate", "margin", "product")
_LARGEST_DECIMAL = 0.2  # a yield or a margin above this is in percent


@dataclass(frozen=True)
class _Loans:
    """A stored partition with `adjustable`, the groups, and `spread` in percentage points."""

    path: StoredFile
    groups: Mapping[str, Grouping]
    # Percent by month, or none for the margin. No Series: threads cannot share its index.
    yields: dict[int, float] | None = None
    margin_scale: float = 100.0

    def read(self, columns: Sequence[str]) -> pd.DataFrame:
        groups = {name: group for name, group in self.groups.items() if name in columns}
        wanted = unique([*columns, *_SOURCES, *(group.of for group in groups.values())])
        stored = pq.read_schema(self.path).names
        rows = read_parquet(self.path, [name for name in wanted if name in stored])
        rows = rows.reindex(columns=wanted)
        if "product" not in stored:
            rows["product"] = "fixed"
        margin = pd.to_numeric(rows["margin"], errors="coerce").astype(float)
        if (text := rows["margin"][margin.isna()].dropna()).size:
            raise InputError(f"The loans' margin holds {listing(text.unique())}. Give numbers.")
        kinds = [k for k in rows["product"].unique() if str(k).lower().startswith(("adj", "arm"))]
        rows["adjustable"] = (rows["product"].isin(kinds) | (margin.fillna(0) != 0)).astype(float)
        rows["spread"] = margin * self.margin_scale
        if self.yields is not None:
            before = pd.Series(month_of(rows["origination_date"]) - 1).map(self.yields).to_numpy()
            rows["spread"] = 100 * rows["note_rate"] - before
        if "msa" in columns:
            rows["msa"] = rows["msa"].astype("string").fillna("rural").astype(object)
        for name, group in groups.items():
            rows[name] = group.cut(rows[group.of])
        return rows[list(columns)]

    def read_before_entry(self, columns: Sequence[str]) -> None:
        return None


def fit(inputs: Inputs, model: Spread) -> Fit:
    stage = inputs.upstream["loans"]
    paths = [stage.file(f"{name}.parquet") for name in stage.summary["partitions"]]
    others = stage.summary.get("other_products", [])
    paths += [stage.file(f"_other_products/{name}.parquet") for name in others]
    types = {field.name: field.type for path in paths for field in pq.read_schema(path)}
    groups = {name: Grouping(**group.model_dump()) for name, group in inputs.study.groups.items()}
    groups = {name: group for name, group in groups.items() if group.of in types}
    controls = formula_columns(model.formula) if model.formula else []
    if "adjustable" in controls:
        raise InputError("Each product has its own model. Remove adjustable from the formula.")
    columns = tuple(unique([*types, *groups, "adjustable", "spread"]))
    rows = sum(pq.read_metadata(path).num_rows for path in paths)
    partitions = tuple(_Loans(path, groups) for path in paths)
    loans = PartitionedPanel(columns, partitions, rows, inputs.workers)

    warnings: list[str] = []
    if model.product == "fixed":
        yields, source = _treasury(inputs, model)
        if not model.treasury and str(yields.name).lower() not in _TREASURY_NAMES:
            warnings.append(
                f"market.series.{yields.name} is taken for the 10-year Treasury yield. "
                f'Set treasury = "{yields.name}" if it is, or add [market.series.gs10].'
            )
        partitions = tuple(replace(partition, yields=yields.to_dict()) for partition in partitions)
    else:
        scale, source = _margin_scale(loans), "the adjustable-rate loan's margin"
        partitions = tuple(replace(partition, margin_scale=scale) for partition in partitions)
    loans = replace(loans, partitions=partitions)
    notes = [f"The spread is {source}, in percentage points."]

    area = model.area or None
    if model.area is None:
        area = next((name for name in ("msa", "state") if name in types), None)
        if area is None:
            raise InputError("The loans have no msa or state. Name a column in area, or set false.")
    require_columns([area] if area else [], columns, "The key area")
    if "msa" in (area, *controls):
        notes.append("Loans without an MSA count as one rural area.")

    deciding = ["adjustable", "term_months", "spread"]
    left_out = sum(loans.map(partial(_count_reasons, model), deciding), Counter[str]())
    if left_out.total() == rows:
        why = listing(f"{reason} ({n:,})" for reason, n in left_out.most_common())
        raise InputError(f"No loan is left: {why}. Check product and the data's dates.")
    chosen = loans.select(partial(_chosen, model), deciding)
    result = fit_spread(chosen, model.formula, area, cluster=model.covariance == "clustered")

    numeric = [
        name
        for name in unique([*_DESCRIBED, *controls])
        if name in types and (pa.types.is_floating(types[name]) or pa.types.is_integer(types[name]))
    ]
    summary, correlations = describe(loans, [*numeric, "adjustable"])
    described = {
        "spread_summary": summary,
        "spread_correlations": correlations,
        "spread_default": cumulative_default(loans),
    }
    return replace(
        result,
        details={**result.details, **described},
        left_out={**left_out, **result.left_out},
        notes=(*notes, *result.notes),
        warnings=(*warnings, *result.warnings),
    )


def exhibit(inputs: Inputs, name: str, fit: Fit, folder: Path) -> None:
    # Imported here, since matplotlib is slow to load.
    from hazards.reporting.spread_figures import spread_figures
    from hazards.reporting.spread_tables import spread_tables
    from pipelines.exhibits.files import write_table
    from pipelines.exhibits.pictures import save_figure
    from pipelines.stored.reports import FIGURES, SIMULATED, TABLES

    label = inputs.study.model_labels[name]
    notes = [SIMULATED] if inputs.study.simulated else []
    for subject, table in spread_tables(fit, label, inputs.study.labels, notes).items():
        write_table(table, folder / TABLES, f"{name}_{subject}")
    for subject, figure in spread_figures(fit, label, notes).items():
        save_figure(figure, folder / FIGURES, f"{name}_{subject}")


def _treasury(inputs: Inputs, model: Spread) -> tuple[pd.Series, str]:
    """The yield in percent by month, and the spread's definition in words."""
    market = inputs.upstream["market"]
    series = market.summary["series"]
    national = [name for name in series if not series[name]["by"]]
    named = [name for name in national if name.lower() in _TREASURY_NAMES]
    candidates = [model.treasury] if model.treasury else named or national
    if len(candidates) != 1 or candidates[0] not in national:
        raise InputError(
            "The spread needs the 10-year Treasury yield. Add it as [market.series.gs10], or set "
            f"treasury to a series without `by`. The study has {listing(national) or 'none'}."
        )
    name = candidates[0]
    months = read_parquet(market.file(series[name]["monthly"])).dropna(subset="value")
    values = pd.Series(months["value"].to_numpy(dtype=float), index=month_of(months["month"]))
    units = model.treasury_units or ("percent" if values.max() > _LARGEST_DECIMAL else "decimal")
    yields = values.rename(name) * (100 if units == "decimal" else 1)
    if yields.abs().max() > 30:
        raise InputError(
            f"market.series.{name} reaches {yields.abs().max():g}% when read as {units}, so it "
            "is no Treasury yield. Check treasury and treasury_units."
        )
    return yields, f"the note rate less {name} (read as {units}) in the month before origination"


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
    return int(sizes.between(0, _LARGEST_DECIMAL, "right").sum()), int(
        (sizes > _LARGEST_DECIMAL).sum()
    )


def _reasons(model: Spread, rows: pd.DataFrame) -> np.ndarray:
    if model.product == "adjustable":
        faults = {"fixed-rate loan": rows["adjustable"] == 0, "lacks margin": rows["spread"].isna()}
    else:
        faults = {
            "adjustable-rate loan": rows["adjustable"] == 1,
            f"term under {model.min_term_months} months": rows["term_months"]
            < model.min_term_months,
            "no Treasury yield in the month before origination": rows["spread"].isna(),
        }
    first = np.select(list(faults.values()), range(1, len(faults) + 1))
    return np.array(["", *faults], dtype=object)[first]


def _chosen(model: Spread, rows: pd.DataFrame) -> BoolArray:
    return np.asarray(_reasons(model, rows) == "")


def _count_reasons(model: Spread, rows: pd.DataFrame) -> Counter[str]:
    reasons = _reasons(model, rows)
    return Counter(reasons[reasons != ""])
