"""The rows that a hazard model was fitted on, and the values that its variables take there."""

import ast
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, Self, TypeVar

import numpy as np
import pandas as pd

from hazards.compute.arrays import FloatArray
from hazards.data.arguments import checked_panel, names_in
from hazards.data.partitions import PartitionedPanel, unique
from hazards.data.rows import complete_rows, require_columns, weights_of
from hazards.errors import InputError
from hazards.fitting.holdout import Holdout
from hazards.formulas.conditions import Where
from hazards.formulas.design import plain_level
from hazards.formulas.factors import is_category, tree_of
from hazards.formulas.parsing import columns_of, factors_of
from hazards.results.estimates import Estimates, require_coefficients
from hazards.results.prediction import covariates_of, required_of
from hazards.results.subdistribution import check_cause_specific

Result = TypeVar("Result")
_MOST_POINTS = 1000  # that stand for a number's values in one partition


@dataclass(frozen=True)
class Variable:
    """`weights` is indexed by value, in order. A number with many values has them thinned."""

    name: str
    weights: pd.Series
    is_discrete: bool

    @property
    def values(self) -> list[Any]:
        return list(self.weights.index.tolist())

    @property
    def typical(self) -> Any:
        """The commonest value of a category or a 0/1 column, and the median of a number."""
        return self.weights.idxmax() if self.is_discrete else self.quantile(0.5)

    def quantile(self, share: float) -> float:
        reached = self.weights.cumsum() >= share * self.weights.sum()
        return float(reached.idxmax())


@dataclass(frozen=True)
class OwnRows:
    """A panel less what a fit's `where` and hold-out set aside, and less its incomplete loans."""

    fit: Estimates
    panel: PartitionedPanel
    required: Sequence[str]

    @classmethod
    def of(cls, fit: Estimates, panel: pd.DataFrame | PartitionedPanel) -> Self:
        check_cause_specific(fit, "marginal effects or effects on the hazards")
        if not isinstance(fit, Estimates) or not fit.causes:
            raise InputError("Effects need a hazard model, such as fit_mle returns.")
        check_no_states(fit)
        require_coefficients(fit, "marginal effects or hazard ratios")
        options = fit.options
        if fit.statistics.get("weighted") and not options:
            raise InputError("This saved fit does not name its weights. Fit it again.")
        others = [*names_in("weights", options.get("weights") or ())]
        others += names_in("cluster", options.get("cluster") or ())
        required = unique([*required_of(fit), *others])
        read = unique([*covariates_of(fit), *others])
        rows = checked_panel(panel, used=read)[0]
        require_columns(read, rows.columns, "The fitted model")
        if condition := options.get("where"):
            rows = Where(condition).restrict(rows)[0]
        if holdout := Holdout.of(options):
            require_columns(holdout.columns, rows.columns, "The fit's hold-out")
            rows = rows.select(holdout.kept, holdout.columns)
        return cls(fit, rows, required)

    def map(self, function: Callable[[pd.DataFrame, FloatArray], Result]) -> Iterator[Result]:
        """`function` of the rows and their weights, in each partition that has any."""
        on_rows = partial(_on_rows, function, self.required, self.fit.options.get("weights"))
        read = unique(["loan_id", "age", *covariates_of(self.fit), *self.required])
        results = self.panel.map(on_rows, read)
        return (result for result in results if result is not None)

    def variables(self) -> dict[str, Variable]:
        """Each column that the formulas read."""
        names = unique([name for design in self.fit.designs.values() for name in design.columns])
        categories = category_columns(self.fit)
        surveys = list(self.map(partial(_survey, names, set(categories))))
        if not surveys:
            raise InputError("No loan of this panel has all that the model needs. Give its own.")
        found = {}
        for name in names:
            weights = pd.concat(survey[name] for survey in surveys).groupby(level=0).sum()
            is_text = not pd.api.types.is_numeric_dtype(weights.index)
            is_discrete = is_text or name in categories or set(weights.index) == {0, 1}
            if name in categories:
                place = {level: place for place, level in enumerate(categories[name])}
                places = [place.get(plain_level(value), len(place)) for value in weights.index]
                weights = weights.iloc[np.argsort(places, kind="stable")]
            found[name] = Variable(name, weights, is_discrete)
        return found


def check_no_states(model: object) -> None:
    """Refuse a multistate fit, or a study's section for one."""
    if getattr(model, "estimator", None) == "multistate":
        raise InputError(
            "A multistate model has an equation for each move, and no one effect on either exit, "
            "so it has no marginal effects or plots of effects. Show its relative risk ratios "
            "with hazard_ratios, or compare predictions or projections."
        )


def category_columns(fit: Estimates) -> dict[str, list[Any]]:
    """The columns that enter a formula as categories, with their levels, the base first."""
    found: dict[str, list[Any]] = {}
    for design in fit.designs.values():
        for factor in factors_of(design.formula):
            tree = tree_of(factor)
            is_wrapped = isinstance(tree, ast.Call) and is_category(tree) and _of_a_column(tree)
            if factor.expr in design.levels and (tree is None or is_wrapped):
                levels, dummies = design.levels[factor.expr], design.dummies(factor.expr)
                base = levels[dummies.index(None) if dummies else 0]
                found.setdefault(columns_of(factor)[0], unique([base, *levels]))
    return found


def with_value(rows: pd.DataFrame, name: str, value: Any) -> pd.DataFrame:
    """The rows with one column set to a value or an array. Categories keep their order."""
    dtype = rows[name].dtype
    if isinstance(dtype, pd.CategoricalDtype):
        known = dtype if value in dtype.categories else pd.CategoricalDtype([value])
        codes = np.full(len(rows), known.categories.get_loc(value))
        value = pd.Categorical.from_codes(codes, dtype=known)
    return pd.DataFrame({**dict(rows.items()), name: value}, index=rows.index, copy=False)


def _of_a_column(call: ast.Call) -> bool:
    return bool(call.args) and isinstance(call.args[0], ast.Name)


def _on_rows(
    function: Callable[[pd.DataFrame, FloatArray], Result],
    required: Sequence[str],
    weights: str | None,
    rows: pd.DataFrame,
) -> Result | None:
    rows = complete_rows(rows, required)[0]
    return function(rows, weights_of(rows, weights)) if len(rows) else None


def _survey(
    names: Sequence[str], categories: set[str], rows: pd.DataFrame, weights: FloatArray
) -> dict[str, pd.Series]:
    found = {}
    for name in names:
        is_number = pd.api.types.is_numeric_dtype(rows[name])
        codes, values = pd.factorize(rows[name], sort=is_number)
        index = np.asarray(values, dtype=float if is_number else object)
        own = pd.Series(np.bincount(codes + 1, weights)[1:], index=index)  # a gap has code -1
        found[name] = _thinned(own) if is_number and name not in categories else own
    return found


def _thinned(weights: pd.Series) -> pd.Series:
    """Evenly spaced quantiles and both extremes, each with the weight since the one before."""
    if len(weights) <= _MOST_POINTS:
        return weights
    running = weights.cumsum().to_numpy()
    marks = np.searchsorted(running, np.linspace(0, running[-1], _MOST_POINTS, endpoint=False))
    kept = np.unique([*marks, len(weights) - 1])
    return pd.Series(np.diff(running[kept], prepend=0), index=weights.index[kept])
