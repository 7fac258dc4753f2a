"""Formulas, and the covariate columns that they stand for."""

import ast
import math
import re
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cache, partial, reduce
from itertools import product
from typing import Any, Self

import numpy as np
import pandas as pd
from formulaic import ModelSpec, SimpleFormula
from formulaic.parser.types import Factor, Term

from hazards.compute.arrays import BoolArray, FloatArray, IntArray
from hazards.data.rows import require_columns, run_starts
from hazards.errors import InputError, listing
from hazards.formulas.conditions import check_comparisons
from hazards.formulas.factors import (
    State,
    columns_by_name,
    evaluating,
    is_category,
    learn_state,
    series_of,
    tree_of,
    values_of,
    with_conditions,
)
from hazards.formulas.functions import OWN_FUNCTIONS
from hazards.formulas.parsing import (
    ARITHMETIC,
    SPLINES,
    check_columns,
    check_meaning,
    columns_of,
    factors_of,
    is_column,
    learning_calls,
    parse,
    required_columns,
    terms_of,
)
from hazards.formulas.width import MOST_COLUMNS, arguments_of, basis_width, too_wide

_ROWS_SHOWN = 200  # to formulaic, besides one of each level, for it to name the columns
_MOST_PRODUCTS = 20_000
_MOST_FRACTIONS = 10  # among a text column's values, before it is taken for numbers
_BAND = re.compile(r"[(\[]\S+, \S+[)\]]")


def formula_columns(*formulas: str) -> list[str]:
    """The columns that formulas read.

    >>> formula_columns("poption + pneq:income_group", "bs(ltv, df=4) + pneq")
    ['poption', 'pneq', 'income_group', 'ltv']
    """
    factors = (factor for formula in formulas for factor in factors_of(formula))
    return list(dict.fromkeys(name for factor in factors for name in columns_of(factor)))


def required_by(designs: Mapping[str, "Design"]) -> list[str]:
    """The columns that a loan must have on every row to be used."""
    return required_columns(*(design.formula for design in designs.values()))


def check_formulas(formulas: Mapping[str, str], available: Iterable[str]) -> list[str]:
    """The columns that the formula of each equation reads, all known to be available."""
    known = [name for name in available if name not in ("loan_id", "event")]
    for equation, formula in formulas.items():
        require_columns(formula_columns(formula), known, f"The {equation} formula")
        check_meaning(formula)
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
        """Fix what the formula takes from the data, on rows that have the required columns."""
        if cls.is_plain(formula, rows):
            check_meaning(formula, categories=())
            return cls(formula, tuple(str(term) for term in terms_of(formula)), {}, {})
        check_meaning(formula)
        frame, state = _as_numbers_or_categories(rows, formula_columns(formula)), State()
        for factor in factors_of(formula):
            if is_column(factor):
                _check_not_numbers_as_text(factor.expr, frame[factor.expr])
            else:
                check_comparisons(factor.expr, frame, factor.expr)
            learn_state(factor, frame, state)
        counts, first_rows = _survey_levels(formula, frame, state)
        check_meaning(formula, categories=counts)
        check_columns(formula, counts)
        spread = np.linspace(0, len(frame) - 1, _ROWS_SHOWN).astype(int)
        shown = frame.iloc[np.union1d(spread, first_rows).astype(int)]
        spec = _materialize(formula, shown, state, {}).model_spec
        if len(spec.column_names) - 1 > MOST_COLUMNS:
            raise too_wide(formula)
        levels = {
            factor: list(map(plain_level, pd.Index(state["categories"])))
            for factor, (kind, state) in spec.encoder_state.items()
            if kind is Factor.Kind.CATEGORICAL
        }
        terms = tuple(map(_tidy_name, spec.column_names[1:]))
        return cls(formula, terms, levels, _to_json(spec.transform_state))

    @property
    def columns(self) -> list[str]:
        return formula_columns(self.formula)

    def arrays(self, rows: pd.DataFrame, terms: Sequence[str] | None = None) -> list[FloatArray]:
        """One array for each term, or for each of those named."""
        terms = self.terms if terms is None else terms
        frame = _as_numbers_or_categories(rows, self.columns)
        for name in {factor.expr for factor in factors_of(self.formula)} - set(self.levels):
            if name in frame and not pd.api.types.is_numeric_dtype(frame[name]):
                raise InputError(f"{name} is text here, but a number in the fitted model.")
        arrays = self._as_products(frame, terms) or self._through_formulaic(frame, terms)
        for term, values in zip(terms, arrays, strict=True):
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
        frame, known = _as_numbers_or_categories(rows, self.columns), np.ones(len(rows), dtype=bool)
        for factor, values in self._categories(frame).items():
            known &= _positions(values, self.levels[factor]) >= 0
        for call in learning_calls(factors_of(self.formula)):
            if _is_bounded(call):
                state = self.transforms[ast.unparse(call)]
                values = series_of(call.args[0], frame, _from_json(self.transforms))
                if not pd.api.types.is_numeric_dtype(values):
                    raise InputError(f"{ast.unparse(call)} needs numbers, and is given text.")
                known &= values.between(state["lower_bound"], state["upper_bound"]).to_numpy()
        return known

    def categories(self, rows: pd.DataFrame) -> dict[str, pd.Series]:
        """The value of each categorical factor on every row."""
        found = self._categories(_as_numbers_or_categories(rows, self.columns))
        return {factor: _with_plain_levels(values) for factor, values in found.items()}

    def codes(self, name: str, rows: pd.DataFrame) -> IntArray:
        """Each row's place among the levels of one categorical factor."""
        factor = next(factor for factor in factors_of(self.formula) if factor.expr == name)
        frame = _as_numbers_or_categories(rows, columns_of(factor))
        values, known = values_of(factor, frame, _from_json(self.transforms)), self.levels[name]
        codes = _positions(values, known)
        if np.any(codes < 0):
            unknown = listing(sorted(map(str, set(values[codes < 0]))))
            raise InputError(
                f"{name} takes the value {unknown}, which the fitted model never saw. It knows "
                f"{listing(known, 12)}."
            )
        return codes

    def dummies(self, factor: str) -> list[str | None]:
        """The column of each level of a category that stands alone against a base, whose is None.

        The list is empty for a factor that has no such columns.
        """
        names = [_tidy_name(f"{factor}[T.{level}]") for level in self.levels.get(factor, ())]
        terms = set(self.terms)
        own = [name if name in terms else None for name in names]
        return own if own.count(None) == 1 and len(set(own)) == len(own) else []

    def _categories(self, frame: pd.DataFrame) -> dict[str, pd.Series]:
        factors = (factor for factor in factors_of(self.formula) if factor.expr in self.levels)
        state = _from_json(self.transforms)
        return {factor.expr: values_of(factor, frame, state) for factor in factors}

    def _as_products(self, frame: pd.DataFrame, terms: Sequence[str]) -> list[FloatArray] | None:
        """The columns as products of their factors' columns, found by name. It is None for those
        with other contrasts than against a base level."""
        state = _from_json(self.transforms)
        named = "\n".join(terms)
        offered = {
            factor.expr: self._offered(factor, frame, state)
            for factor in factors_of(self.formula)
            if factor.expr in self.levels or _tidy_name(factor.expr) in named
        }
        products = {}
        for term in terms_of(self.formula):
            choices = [offered.get(factor.expr, {}) for factor in term.factors]
            if math.prod(map(len, choices)) > _MOST_PRODUCTS:
                return None
            for chosen in product(*(choice.items() for choice in choices)):
                present = {name: make for name, make in chosen if name}
                products[_tidy_name(":".join(present))] = present.values()
        if not products.keys() >= set(terms) or len(set(self.terms)) < len(self.terms):
            return None
        columns = (reduce(np.multiply, (make() for make in products[term])) for term in terms)
        return [np.asarray(column, dtype=float) for column in columns]

    def _offered(self, factor: Factor, frame: pd.DataFrame, state: State) -> dict[str, Any]:
        """By name, a function for each column that a factor can bring to a term."""
        if factor.expr not in self.levels:
            columns = columns_by_name(factor, frame, state)
            return {name: values.view for name, values in columns.items()}
        codes, offered = cache(partial(self.codes, factor.expr, frame)), dict[str, Any]({"": None})
        for code, level in enumerate(self.levels[factor.expr] if _has_base(factor) else ()):
            for name in (f"{factor.expr}[{level}]", f"{factor.expr}[T.{level}]"):
                offered[name] = partial(lambda code: codes() == code, code)
        return offered

    def _through_formulaic(self, frame: pd.DataFrame, terms: Sequence[str]) -> list[FloatArray]:
        if not terms:
            return []
        _check_learnt_once(self.formula)
        matrix = _materialize(self.formula, frame, _from_json(self.transforms), self.levels)
        columns = list(np.asarray(matrix, dtype=float).T[1:])
        if len(columns) != len(self.terms):
            raise InputError(
                f"`{self.formula}` gives {len(columns)} columns here, but {len(self.terms)} in the "
                "fitted model. Give each column the type that it had in the fit."
            )
        return columns if terms is self.terms else [columns[self.terms.index(t)] for t in terms]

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


def plain_level(level: Any) -> Any:
    """A category's value as JSON can hold it: a band, a period or a date becomes its text.

    >>> plain_level(pd.Interval(650, 700)), plain_level(pd.Period("2006Q1")), plain_level(3)
    ('(650, 700]', '2006Q1', 3)
    """
    if isinstance(level, np.number | np.bool_ | np.str_):
        return level.item()
    return level if isinstance(level, str | int | float) else str(level)


def _with_plain_levels(values: pd.Series) -> pd.Series:
    if not isinstance(values.dtype, pd.CategoricalDtype):
        return values
    if values.cat.categories.inferred_type in ("string", "integer", "floating", "boolean"):
        return values
    return values.cat.rename_categories(list(map(plain_level, values.cat.categories)))


def _check_not_numbers_as_text(name: str, values: pd.Series) -> None:
    """Refuse to give a dummy to each value of a quantity, such as an LTV with some "n/a"."""
    if values.dtype != "category" or values.cat.categories.dtype != object or values.cat.ordered:
        return
    levels = values.cat.categories.to_series()
    numbers = pd.to_numeric(levels.astype(str), errors="coerce")
    is_text = levels.map(lambda level: isinstance(level, str)).astype(bool)
    quantities = (numbers % 1 > 0) | (numbers.notna() & ~is_text & is_text.any())
    if quantities.sum() > max(_MOST_FRACTIONS, len(levels) / 2):
        texts = [*levels[numbers.isna()], *levels[is_text]]
        example = f", such as {texts[0]!r}" if texts else ""
        raise InputError(
            f"{name} looks like numbers, but holds text{example}, so each value would get a "
            f"coefficient. Convert it to numbers, or write C({name}) for categories."
        )


def _check_learnt_once(formula: str) -> None:
    """formulaic keeps the state of only one of a factor's like calls, and learns the rest anew."""
    for factor in factors_of(formula):
        for call, count in Counter(map(ast.unparse, learning_calls([factor]))).items():
            if count > 1:
                raise InputError(
                    f"{factor.expr} holds {call} twice, which cannot be combined with other "
                    "contrasts than a base level. Compute the term as a column first."
                )


def _tidy_name(name: str) -> str:
    return re.sub(r"(?<=\d)\.0\]", "]", name)


def _positions(values: pd.Series, levels: Sequence[Any]) -> IntArray:
    """Each value's place among the levels, or -1."""
    codes, distinct = codes_and_values(values)
    places = {_level_key(level): place for place, level in enumerate(levels)}
    known = [places.get(_level_key(value), -1) for value in distinct]
    return np.array([*known, -1], dtype=np.int32).take(codes)


def _level_key(value: Any) -> Any:
    """A band is the same whether its ends are integers or floats."""
    level = plain_level(value)
    is_band = isinstance(level, str) and _BAND.fullmatch(level)
    return re.sub(r"\.0(?=[,)\]])", "", level) if is_band else level


def codes_and_values(values: pd.Series) -> tuple[IntArray, list[Any]]:
    """Each row's code, -1 if it is missing, and the value of each code."""
    if isinstance(values.dtype, pd.CategoricalDtype):
        return values.array.codes, np.asarray(values.array.categories, dtype=object).tolist()
    codes, distinct = pd.factorize(values)
    return codes, distinct.tolist()


def _survey_levels(
    formula: str, frame: pd.DataFrame, state: State
) -> tuple[dict[str, int], list[int]]:
    """How many values each categorical factor has, and a row with each."""
    counts, first_rows = {}, []
    for factor in factors_of(formula):
        tree = tree_of(factor)
        if tree and basis_width(tree) > 1 and not is_category(tree):
            continue
        glimpse = values_of(factor, frame.iloc[:_ROWS_SHOWN], state)
        if is_category(tree) or not pd.api.types.is_numeric_dtype(glimpse):
            values = values_of(factor, frame, state)
            runs = run_starts(values)[:-1]
            rows = runs[~values.iloc[runs].duplicated() & values.iloc[runs].notna()]
            counts[factor.expr] = max(len(rows), _stated_levels(tree))
            first_rows += rows.tolist()
            if counts[factor.expr] < 2:
                raise InputError(
                    f"{factor.expr} has the one value {values.iloc[0]}. Remove it from the formula."
                )
    return counts, first_rows


def _has_base(factor: Factor) -> bool:
    """Whether a category's columns are dummies, as they are unless it states other contrasts."""
    tree = tree_of(factor)
    if not (isinstance(tree, ast.Call) and is_category(tree)):
        return True
    stated = [*tree.args[1:2], *(k.value for k in tree.keywords if k.arg == "contrasts")]
    return all(ast.unparse(one).startswith(("Treatment", "contr.treatment")) for one in stated)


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


def _as_numbers_or_categories(rows: pd.DataFrame, names: Sequence[str]) -> pd.DataFrame:
    """Numbers become floats, so that small integers cannot overflow."""
    columns = {}
    for name in names:
        if pd.api.types.is_numeric_dtype(values := rows[name]):
            columns[name] = values.to_numpy(dtype=float)
        elif isinstance(values.dtype, pd.CategoricalDtype):
            columns[name] = values.array
        else:
            columns[name] = values.astype("category").array
    return pd.DataFrame(columns, index=pd.RangeIndex(len(rows)), copy=False)


def _only_used_categories(frame: pd.DataFrame) -> pd.DataFrame:
    categorical = frame.select_dtypes("category")
    used = {name: values.array.remove_unused_categories() for name, values in categorical.items()}
    return frame.assign(**used).reset_index(drop=True)


def _materialize(
    formula: str, frame: pd.DataFrame, state: State, levels: Mapping[str, list[Any]]
) -> Any:
    """formulaic's matrix, with these `levels` or else those that it finds."""
    frame = _only_used_categories(frame)
    evaluated = with_conditions(factors_of(formula), frame, state)
    looked_up = {expr: Factor(expr, eval_method="lookup") for expr in evaluated}
    terms = [Term(looked_up.get(f.expr, f) for f in term.factors) for term in parse(formula)]
    spec = ModelSpec(
        formula=SimpleFormula(terms),
        transform_state=state,
        encoder_state={
            factor: (Factor.Kind.CATEGORICAL, {"categories": known})
            for factor, known in levels.items()
        },
    )
    plain = pd.DataFrame({name: _with_plain_levels(own) for name, own in frame.items()}, copy=False)
    context = {**ARITHMETIC, **OWN_FUNCTIONS, **evaluated}
    with evaluating(formula):
        return spec.get_model_matrix(plain, context=context, output="numpy", na_action="ignore")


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
