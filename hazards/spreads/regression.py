"""Least squares of the spread on LTV buckets, with year effects and absorbed area effects.

Partitions return cross-products and sums by area, so memory does not grow with the loans.
"""

from collections import Counter
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

from hazards.compute.arrays import BoolArray, FloatArray
from hazards.data.groups import Grouping
from hazards.data.partitions import PartitionedPanel, unique
from hazards.errors import InputError, listing
from hazards.fitting.covariance import ClusterScores, clustered
from hazards.fitting.diagnostics import without_confined_errors
from hazards.fitting.fit import Fit, parameter_table
from hazards.fitting.identification import check_rank
from hazards.formulas.design import Design, check_formulas
from hazards.formulas.learning import learn_designs

BUCKETS = Grouping("ltv", tuple(edge / 100 for edge in range(45, 101, 5)))
OUTSIDE = "LTV is not above 45% and at most 100%"
_FEW_LOANS = 30


@dataclass(frozen=True)
class _Layout:
    """The columns: years and buckets but for the first of each, the controls, and the spread."""

    years: list[int]
    buckets: list[int]
    design: Design | None
    area: str | None

    @property
    def terms(self) -> list[str]:
        years = [f"year[T.{year}]" for year in self.years[1:]]
        buckets = [f"ltv_bucket[T.{_label(bucket)}]" for bucket in self.buckets[1:]]
        return [*years, *buckets, *(self.design.terms if self.design else ())]

    def matrix(self, rows: pd.DataFrame) -> FloatArray:
        blocks = [
            _years(rows)[:, None] == np.array(self.years[1:]),
            BUCKETS.cut(rows["ltv"]).codes[:, None] == np.array(self.buckets[1:]),
        ]
        if self.design and self.design.terms:
            blocks.append(self.design.matrix(rows) if len(rows) else self._no_controls())
        return np.column_stack([*blocks, rows["spread"].to_numpy(dtype=float)])

    def areas(self, rows: pd.DataFrame) -> np.ndarray:
        return rows[self.area].astype(str).to_numpy() if self.area else np.full(len(rows), "")

    def _no_controls(self) -> FloatArray:
        return np.empty((0, len(self.design.terms) if self.design else 0))


def regress_spread(
    loans: PartitionedPanel,
    formula: str | None = None,
    area: str | None = None,
    *,
    cluster: bool = False,
) -> Fit:
    """Equation (3.1), on one row per loan with `loan_id`, `origination_date`, `ltv` and `spread`.

    `details["spread_buckets"]` has the buckets' effects without and with the controls in
    `formula`, on the same loans. With `cluster`, errors are clustered by area.
    """
    controls = check_formulas({"spread": formula}, loans.columns) if formula else []
    if "spread" in controls:
        raise InputError("The spread cannot explain itself. Remove it from the formula.")
    needed = unique(["spread", "ltv", "origination_date", *[area or "ltv"], *controls])
    left_out: Counter[str] = Counter()
    years: set[int] = set()
    sizes = np.zeros(len(BUCKETS.names), dtype=int)
    for reasons, found, counts in loans.map(_survey, needed):
        left_out.update(reasons)
        years |= found
        sizes += counts
    buckets = np.flatnonzero(sizes).tolist()
    if len(buckets) < 2:
        why = listing(f"{reason} ({n:,})" for reason, n in left_out.most_common()) or "none"
        raise InputError(
            f"The regression needs loans in two LTV buckets, and has them in {len(buckets)}. "
            f"Loans left out: {why}. Supply what they lack, or use more loans."
        )
    used = loans.select(partial(_usable, needed), needed)
    design = learn_designs(used, {"spread": formula})["spread"] if formula else None
    layout = _Layout(sorted(years), buckets, design, area)
    terms, first = layout.terms, len(years) - 1
    last = first + len(buckets) - 1

    products, sums = np.zeros((len(terms) + 1,) * 2), pd.DataFrame(columns=range(len(terms) + 2))
    for own_products, own_sums in used.map(partial(_accumulate, layout), needed):
        products += own_products
        sums = own_sums if sums.empty else sums.add(own_sums, fill_value=0)
    count, totals = sums[0].to_numpy(dtype=float), sums.iloc[:, 1:].to_numpy(dtype=float)
    means = totals / count[:, None]
    within, n = products - totals.T @ means, int(count.sum())
    if n <= len(count) + len(terms):
        raise InputError(
            f"{n:,} loans are too few for {len(count) + len(terms):,} coefficients and effects. "
            "Use more loans, wider areas or a shorter formula."
        )
    effects = f"the effects of {area}" if area else "the constant"
    check_rank(within[:-1, :-1], np.diag(products)[:-1], terms, "spread", effects)

    def solve(k: int) -> tuple[FloatArray, FloatArray, float, list[str]]:
        """The regression on the first `k` columns."""
        scale = np.outer(*[np.sqrt(np.diag(within)[:k])] * 2)
        bread = np.linalg.inv(within[:k, :k] / scale) / scale
        beta = bread @ within[:k, -1]
        squares = max(float(within[-1, -1] - beta @ within[:k, -1]), 0.0)
        if not cluster:
            return beta, bread * squares / (n - len(count) - k), squares, []
        scores = partial(_scores, layout, sums.index.tolist(), means, beta)
        by_area = ClusterScores()
        for part in used.map(scores, needed):
            by_area.add(part)
        cov, warnings = clustered(bread, by_area.meat(), by_area.count, area or "The area")
        return beta, cov, squares, warnings

    solved = {"without": solve(last)} | ({"with": solve(len(terms))} if last < len(terms) else {})
    beta, cov, squares, warnings = list(solved.values())[-1]
    variation = products[-1, -1] - totals[:, -1].sum() ** 2 / n
    if variation <= 1e-12 * products[-1, -1]:
        raise InputError("Every loan has the same spread. Check the note rates or the margins.")
    table = pd.concat(
        pd.DataFrame(
            {
                "controls": name,
                "bucket": [_label(bucket) for bucket in buckets],
                "ltv_midpoint": [(42.5 + 5 * bucket) / 100 for bucket in buckets],
                "loans": sizes[buckets],
                "estimate": [0.0, *estimates[first:last]],
                "std_error": [np.nan, *np.sqrt(np.diag(covariance))[first:last]],
            }
        )
        for name, (estimates, covariance, _, _) in solved.items()
    )
    base = _label(buckets[0])
    if buckets[0] != 1:
        warnings.append(f"No loan has an LTV of {_label(1)}, so the base bucket is {base}.")
    if thin := [_label(bucket) for bucket in buckets if sizes[bucket] < _FEW_LOANS]:
        warnings.append(f"Fewer than {_FEW_LOANS} loans have an LTV of {listing(thin, 11)}.")
    labels = [("year" if k < first else "coefficient", "spread", t) for k, t in enumerate(terms)]
    areas = f"{area} ({len(count):,}) and " if area else ""
    fit = Fit(
        estimator="spread",
        covariance=f"clustered by {area}" if cluster else "unadjusted",
        parameters=parameter_table(labels, beta),
        joint_cov=cov,
        designs={"spread": design} if design else {},
        statistics={
            "loans": n,
            "areas": len(count),
            **({f"clusters_{area}": len(count)} if cluster else {}),
            "r_squared": float(1 - squares / variation),
            "residual_variance": squares / (n - len(count) - len(terms)),
        },
        details={"spread_buckets": table.reset_index(drop=True)},
        left_out=dict(left_out),
        warnings=warnings,
        notes=[
            f"Least squares with effects of {areas}origination year ({len(years)}). Buckets "
            f"include their upper end, and are relative to an LTV of {base}."
        ],
    )
    return without_confined_errors(fit, used, needed, [area] if cluster and area else [])


def _label(bucket: int) -> str:
    return f"{40 + 5 * bucket}-{45 + 5 * bucket}%"


def _years(rows: pd.DataFrame) -> np.ndarray:
    return rows["origination_date"].to_numpy().astype("datetime64[Y]").astype(int) + 1970


def _reasons(rows: pd.DataFrame) -> np.ndarray:
    """Why each loan is left out, or nothing."""
    codes = BUCKETS.cut(rows["ltv"]).codes
    faults = {f"lacks {name}": rows[name].isna().to_numpy() for name in rows}
    faults[OUTSIDE] = (codes == 0) | (codes == len(BUCKETS.breaks))
    return np.array(["", *faults], dtype=object)[
        np.select(list(faults.values()), range(1, len(faults) + 1))
    ]


def _usable(needed: list[str], rows: pd.DataFrame) -> BoolArray:
    return np.asarray(_reasons(rows[needed]) == "")


def _survey(rows: pd.DataFrame) -> tuple[Counter[str], set[int], np.ndarray]:
    reasons = _reasons(rows)
    kept = rows[reasons == ""]
    sizes = np.bincount(BUCKETS.cut(kept["ltv"]).codes, minlength=len(BUCKETS.names))
    return Counter(reasons[reasons != ""]), set(np.unique(_years(kept)).tolist()), sizes


def _accumulate(layout: _Layout, rows: pd.DataFrame) -> tuple[FloatArray, pd.DataFrame]:
    matrix = layout.matrix(rows)
    counted = pd.DataFrame(np.column_stack([np.ones(len(rows)), matrix]))
    return matrix.T @ matrix, counted.groupby(layout.areas(rows)).sum()


def _scores(
    layout: _Layout, names: list[str], means: FloatArray, beta: FloatArray, rows: pd.DataFrame
) -> ClusterScores:
    areas = layout.areas(rows)
    centred = layout.matrix(rows) - means[pd.Index(names).get_indexer(areas)]
    x = centred[:, : len(beta)]
    scores = pd.DataFrame(x * (centred[:, -1] - x @ beta)[:, None]).groupby(areas).sum()
    return ClusterScores.of(scores.index, scores.to_numpy())
