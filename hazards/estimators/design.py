"""Formulas, and the covariate columns that they stand for."""

import ast
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cache, reduce
from typing import Any, Self

import numpy as np
import pandas as pd
from formulaic import Formula, ModelSpec, SimpleFormula
from formulaic.errors import FormulaicError
from formulaic.parser.types import Factor
from formulaic.transforms import TRANSFORMS

from hazards.arrays import BoolArray, FloatArray
from hazards.errors import InputError, listing
from hazards.estimators.expressions import columns_in
from hazards.panel.rows import require_columns

_ARITHMETIC = {
    "log": np.log,
    "log10": np.log10,
    "log1p": np.log1p,
    "exp": np.exp,
    "sqrt": np.sqrt,
    "abs": np.abs,
    "minimum": np.minimum,
    "maximum": np.maximum,
    "clip": np.clip,
    "where": np.where,
}
_FUNCTIONS = (
    *("C", "I", "bs", "cr", "cc", "poly", "center", "scale"),
    *("Treatment", "Sum", "contr.treatment", "contr.sum"),
    *_ARITHMETIC,
    *(f"np.{name}" for name in _ARITHMETIC),
)
_MOST_TERMS = 1000


def formula_columns(*formulas: str) -> list[str]:
    """The columns that formulas read.

    >>> formula_columns("poption + pneq:income_group", "bs(ltv, df=4) + pneq")
    ['poption', 'pneq', 'income_group', 'ltv']
    """
    names: list[str] = []
    for factor in (factor for formula in formulas for factor in _factors(formula)):
        if factor.eval_method is Factor.EvalMethod.LOOKUP:
            names.append(factor.expr)
        else:
            names.extend(columns_in(factor.expr, _FUNCTIONS))
    return list(dict.fromkeys(names))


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
            return cls(formula, tuple(str(term) for term in _terms(formula)), {}, {})
        frame = _as_formulaic_reads(rows[formula_columns(formula)])
        spec = _materialize(ModelSpec(formula=_parse(formula)), frame, formula).model_spec
        if len(spec.column_names) > _MOST_TERMS:
            raise InputError(
                f"`{formula}` has {len(spec.column_names):,} columns, and the limit is "
                f"{_MOST_TERMS:,}. Is a column of numbers stored as text? Otherwise group it."
            )
        levels = {
            factor: pd.Index(state["categories"]).tolist()
            for factor, (kind, state) in spec.encoder_state.items()
            if kind is Factor.Kind.CATEGORICAL
        }
        for factor, found in levels.items():
            if len(found) < 2:
                raise InputError(
                    f"{factor} has the one value {found[0]}. Remove it from the formula."
                )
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
                for term in _terms(self.formula)
            ]
        else:
            arrays = list(self._through_formulaic(rows).T)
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
        for factor, levels in self.levels.items():
            known &= _first_argument(factor, frame).isin(levels).to_numpy()
        for call, state in self.transforms.items():
            if call.startswith("bs(") and "extrapolation" not in call:
                bounds = state["lower_bound"], state["upper_bound"]
                known &= _first_argument(call, frame).between(*bounds).to_numpy()
        return known

    def _through_formulaic(self, rows: pd.DataFrame) -> FloatArray:
        frame = _as_formulaic_reads(rows[self.columns])
        for name in {factor.expr for factor in _factors(self.formula)} - set(self.levels):
            if name in frame and not pd.api.types.is_numeric_dtype(frame[name]):
                raise InputError(f"{name} is text here, but a number in the fitted model.")
        for factor, known in self.levels.items():
            unknown = set(pd.unique(_first_argument(factor, frame))) - set(known)
            if unknown:
                raise InputError(
                    f"{factor} takes the value {listing(sorted(map(str, unknown)))}, which the "
                    f"fitted model never saw. It knows {listing(known, 12)}."
                )
        spec = ModelSpec(
            formula=_parse(self.formula),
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
            factor.eval_method is Factor.EvalMethod.LOOKUP
            and pd.api.types.is_numeric_dtype(rows[factor.expr])
            for term in _terms(formula)
            for factor in term.factors
        )


@cache
def _parse(formula: str) -> SimpleFormula:
    try:
        parsed = Formula(formula)
    except (FormulaicError, SyntaxError, ValueError) as error:
        cause = str(error).splitlines()[0]
        raise InputError(f"Cannot read the formula `{formula}`: {cause}") from error
    if not isinstance(parsed, SimpleFormula):
        raise InputError(f"Write the formula `{formula}` as terms joined by +, without ~ or |.")
    one = Formula("1")
    assert isinstance(one, SimpleFormula)
    return SimpleFormula([*one, *(term for term in parsed if str(term) != "1")])


def _terms(formula: str) -> list[Any]:
    return list(_parse(formula))[1:]


def _factors(formula: str) -> list[Factor]:
    factors = (factor for term in _terms(formula) for factor in term.factors)
    return [factor for factor in factors if factor.eval_method is not Factor.EvalMethod.LITERAL]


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
                frame, context=_ARITHMETIC, output="numpy", na_action="ignore"
            )
    except (FormulaicError, ValueError, TypeError) as error:
        cause = str(error.__cause__ or error).splitlines()[0]
        raise InputError(f"Cannot evaluate the formula `{formula}`: {cause}") from error


def _first_argument(factor: str, frame: pd.DataFrame) -> pd.Series:
    """The values behind a factor: a column, or the first argument of `C()` or `bs()`."""
    if factor in frame:
        return frame[factor]
    node = ast.parse(factor, mode="eval").body
    if isinstance(node, ast.Call) and ast.unparse(node.func) in ("C", "bs"):
        node = node.args[0]
    scope = {"__builtins__": {}, **TRANSFORMS, **_ARITHMETIC, **dict(frame.items())}
    return pd.Series(eval(ast.unparse(node), scope))  # formula_columns has checked its grammar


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
