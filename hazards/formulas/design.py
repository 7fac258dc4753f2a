"""Formulas, and the covariate columns that they stand for."""

import ast
import re
from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import reduce
from typing import Any, Self

import numpy as np
import pandas as pd
from formulaic import ModelSpec
from formulaic.errors import FormulaicError
from formulaic.parser.types import Factor
from formulaic.transforms import TRANSFORMS
from formulaic.utils.stateful_transforms import stateful_eval

from hazards.compute.arrays import BoolArray, FloatArray
from hazards.errors import InputError, listing
from hazards.formulas.expressions import syntax_tree
from hazards.formulas.parsing import (
    ARITHMETIC,
    SPLINES,
    check_columns,
    columns_of,
    factors_of,
    is_column,
    learning_calls,
    parse,
    terms_of,
)
from hazards.formulas.width import MOST_COLUMNS, arguments_of, basis_width, too_wide
from hazards.panel.rows import require_columns

_CANNOT_EVALUATE = (
    *(FormulaicError, ValueError, TypeError),
    *(LookupError, ArithmeticError, AttributeError, RuntimeError),
)


def formula_columns(*formulas: str) -> list[str]:
    """The columns that formulas read.

    >>> formula_columns("poption + pneq:income_group", "bs(ltv, df=4) + pneq")
    ['poption', 'pneq', 'income_group', 'ltv']
    """
    factors = (factor for formula in formulas for factor in factors_of(formula))
    return list(dict.fromkeys(name for factor in factors for name in columns_of(factor)))


def check_formulas(formulas: Mapping[str, str], available: Iterable[str]) -> list[str]:
    """The columns that the formula of each equation reads, all known to be available."""
    known = [name for name in available if name not in ("loan_id", "event")]
    for equation, formula in formulas.items():
        require_columns(formula_columns(formula), known, f"The {equation} formula")
    return formula_columns(*formulas.values())


@dataclass(frozen=True)
class Design:
    """A formula with its categories, knots and centres fixed, so that any rows give like columns.

    There is no intercept among the terms: the estimators' own effects take its place.
    """

    formula: str
    terms: tuple[str, ...]
    levels: Mapping[str, list[Any]]
    transforms: Mapping[str, Any]

    @classmethod
    def learn(cls, formula: str, rows: pd.DataFrame) -> Self:
        """Fix what the formula takes from the data, on rows that have no missing value."""
        if cls.is_plain(formula, rows):
            return cls(formula, tuple(str(term) for term in terms_of(formula)), {}, {})
        frame = _as_formulaic_reads(rows[formula_columns(formula)])
        _check_learnt_once(formula)
        check_columns(formula, _count_levels(formula, frame))
        spec = _materialize(ModelSpec(formula=parse(formula)), frame, formula).model_spec
        if len(spec.column_names) - 1 > MOST_COLUMNS:
            raise too_wide(formula)
        levels = {
            factor: pd.Index(state["categories"]).tolist()
            for factor, (kind, state) in spec.encoder_state.items()
            if kind is Factor.Kind.CATEGORICAL
        }
        terms = tuple(re.sub(r"(?<=\d)\.0\]", "]", name) for name in spec.column_names[1:])
        return cls(formula, terms, levels, _to_json(spec.transform_state))

    @property
    def columns(self) -> list[str]:
        return formula_columns(self.formula)

    def arrays(self, rows: pd.DataFrame) -> list[FloatArray]:
        """One array for each term."""
        if not self.levels and self.is_plain(self.formula, rows):
            arrays = [
                reduce(np.multiply, (rows[f.expr].to_numpy(dtype=float) for f in term.factors))
                for term in terms_of(self.formula)
            ]
        else:
            arrays = list(self._through_formulaic(rows).T)
        if len(arrays) != len(self.terms):
            raise InputError(
                f"`{self.formula}` gives {len(arrays)} columns here, but {len(self.terms)} in the "
                "fitted model. Give each column the type that it had in the fit."
            )
        for term, values in zip(self.terms, arrays, strict=True):
            if not np.isfinite(values.sum()):
                raise InputError(
                    f"The term {term} is infinite or undefined on some rows, as the logarithm of "
                    "zero is. Change the term, or leave those loans out."
                )
        return arrays

    def matrix(self, rows: pd.DataFrame) -> FloatArray:
        """The terms side by side: one row per row, one column per term."""
        return np.array(self.arrays(rows)).reshape(len(self.terms), len(rows)).T

    def accepts(self, rows: pd.DataFrame) -> BoolArray:
        """Which rows have only known categories, and lie within the splines' bounds."""
        frame, known = _as_formulaic_reads(rows[self.columns]), np.ones(len(rows), dtype=bool)
        for factor, values in self._categories(frame).items():
            known &= values.isin(self.levels[factor]).to_numpy()
        for call in learning_calls(factors_of(self.formula)):
            if _is_bounded(call):
                state = self.transforms[ast.unparse(call)]
                values = _evaluate(call.args[0], frame, self.transforms)
                if not pd.api.types.is_numeric_dtype(values):
                    raise InputError(f"{ast.unparse(call)} needs numbers, and is given text.")
                known &= values.between(state["lower_bound"], state["upper_bound"]).to_numpy()
        return known

    def categories(self, rows: pd.DataFrame) -> dict[str, pd.Series]:
        """The value of each categorical factor on every row."""
        return self._categories(_as_formulaic_reads(rows[self.columns]))

    def _categories(self, frame: pd.DataFrame) -> dict[str, pd.Series]:
        factors = (factor for factor in factors_of(self.formula) if factor.expr in self.levels)
        return {factor.expr: _values(factor, frame, self.transforms) for factor in factors}

    def _through_formulaic(self, rows: pd.DataFrame) -> FloatArray:
        frame = _as_formulaic_reads(rows[self.columns])
        for name in {factor.expr for factor in factors_of(self.formula)} - set(self.levels):
            if name in frame and not pd.api.types.is_numeric_dtype(frame[name]):
                raise InputError(f"{name} is text here, but a number in the fitted model.")
        for factor, values in self._categories(frame).items():
            known = self.levels[factor]
            unknown = set(pd.unique(values)) - set(known)
            if unknown:
                raise InputError(
                    f"{factor} takes the value {listing(sorted(map(str, unknown)))}, which the "
                    f"fitted model never saw. It knows {listing(known, 12)}."
                )
        spec = ModelSpec(
            formula=parse(self.formula),
            transform_state=_from_json(self.transforms),
            encoder_state={
                factor: (Factor.Kind.CATEGORICAL, {"categories": known})
                for factor, known in self.levels.items()
            },
        )
        return np.asarray(_materialize(spec, frame, self.formula), dtype=float)[:, 1:]

    @staticmethod
    def is_plain(formula: str, rows: pd.DataFrame) -> bool:
        """Whether every term is a numeric column or a product of them."""
        return all(
            is_column(factor) and pd.api.types.is_numeric_dtype(rows[factor.expr])
            for term in terms_of(formula)
            for factor in term.factors
        )


def level_text(level: object) -> str:
    """A category's value as it stands in a column's name."""
    return str(level).removesuffix(".0") if isinstance(level, float) else str(level)


def _check_learnt_once(formula: str) -> None:
    """formulaic keeps the state of only one of a factor's like calls, and learns the rest anew."""
    for factor in factors_of(formula):
        for call, count in Counter(map(ast.unparse, learning_calls([factor]))).items():
            if count > 1:
                raise InputError(
                    f"{factor.expr} holds {call} twice. Write it once, as in I({call}**2) or "
                    f"maximum({call}, 0), or compute the term as a column first."
                )


def _count_levels(formula: str, frame: pd.DataFrame) -> dict[str, int]:
    """How many values each categorical factor has."""
    counts = {}
    for factor in factors_of(formula):
        tree = None if is_column(factor) else syntax_tree(factor.expr)
        if tree and basis_width(tree) > 1 and not _is_category(tree):
            continue
        values = _values(factor, frame, {})
        if _is_category(tree) or not pd.api.types.is_numeric_dtype(values):
            counts[factor.expr] = max(values.nunique(), _stated_levels(tree))
            if counts[factor.expr] < 2:
                raise InputError(
                    f"{factor.expr} has the one value {values.iloc[0]}. Remove it from the formula."
                )
    return counts


def _is_category(tree: ast.expr | None) -> bool:
    return isinstance(tree, ast.Call) and ast.unparse(tree.func) == "C"


def _stated_levels(tree: ast.expr | None) -> int:
    for keyword in tree.keywords if isinstance(tree, ast.Call) else ():
        if keyword.arg == "levels":
            if not isinstance(keyword.value, ast.List | ast.Tuple):
                raise InputError("Write a category's levels out, as in levels=['a', 'b'].")
            return len(keyword.value.elts)
    return 0


def _is_bounded(call: ast.Call) -> bool:
    """Whether this is a spline that has no value beyond its bounds."""
    function = ast.unparse(call.func)
    if function not in SPLINES or not call.args:
        return False
    rule = arguments_of(call).get("extrapolation")
    return function == "bs" if rule is None else ast.unparse(rule) in ("'raise'", "'na'")


def _as_formulaic_reads(rows: pd.DataFrame) -> pd.DataFrame:
    """Floats, so that small integers cannot overflow, and only the categories that occur."""
    columns = {}
    for name, values in rows.items():
        if pd.api.types.is_numeric_dtype(values):
            columns[name] = values.to_numpy(dtype=float)
        else:
            columns[name] = values.astype("category").array.remove_unused_categories()
    return pd.DataFrame(columns, index=pd.RangeIndex(len(rows)), copy=False)


def _materialize(spec: ModelSpec, frame: pd.DataFrame, formula: str) -> Any:
    try:
        with np.errstate(all="ignore"):
            return spec.get_model_matrix(
                frame, context=ARITHMETIC, output="numpy", na_action="ignore"
            )
    except _CANNOT_EVALUATE as error:
        raise _cannot_evaluate(formula, error) from error


def _values(factor: Factor, frame: pd.DataFrame, transforms: Mapping[str, Any]) -> pd.Series:
    """The values behind a factor: a column, an expression, or the first argument of `C()`."""
    if is_column(factor):
        return frame[factor.expr]
    tree = syntax_tree(factor.expr)
    if isinstance(tree, ast.Call) and _is_category(tree):
        named = [keyword.value for keyword in tree.keywords if keyword.arg == "data"]
        tree = [*tree.args, *named, tree][0]
    return _evaluate(tree, frame, transforms)


def _evaluate(node: ast.expr, frame: pd.DataFrame, transforms: Mapping[str, Any]) -> pd.Series:
    """A part of a checked formula, with the centres and scales that were learnt."""
    scope = {**TRANSFORMS, **ARITHMETIC, **dict(frame.items())}
    try:
        with np.errstate(all="ignore"):
            values = stateful_eval(ast.unparse(node), scope, None, _from_json(transforms), None)
        values = getattr(values, "__wrapped__", values)
        if isinstance(values, dict):  # a spline of one column
            values = np.column_stack(list(values.values()))
        return pd.Series(values[:, 0] if np.ndim(values) == 2 else values, index=frame.index)
    except _CANNOT_EVALUATE as error:
        raise _cannot_evaluate(ast.unparse(node), error) from error


def _cannot_evaluate(formula: str, error: Exception) -> InputError:
    cause = str(error.__cause__ or error).partition("\n")[0]
    return InputError(f"Cannot evaluate the formula `{formula}`: {cause}")


def _to_json(state: Any) -> Any:
    if isinstance(state, dict):
        if all(isinstance(key, str) for key in state):
            return {key: _to_json(value) for key, value in state.items()}
        return {"@items": [[int(key), _to_json(value)] for key, value in state.items()]}
    if isinstance(state, np.ndarray):
        return {"@array": state.tolist()}
    if isinstance(state, list | tuple):
        return [_to_json(value) for value in state]
    return state.item() if isinstance(state, np.generic) else state


def _from_json(state: Any) -> Any:
    if not isinstance(state, Mapping):
        return state
    if "@array" in state:
        return np.array(state["@array"])
    return {key: _from_json(value) for key, value in state.get("@items", state.items())}
