"""The values of a formula's factors, with the knots, centres and scales that were learnt."""

import ast
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from copy import deepcopy
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd
from formulaic import FactorValues
from formulaic.errors import FormulaicError
from formulaic.parser.types import Factor
from formulaic.transforms import TRANSFORMS
from formulaic.utils.stateful_transforms import stateful_eval

from hazards.compute.arrays import FloatArray
from hazards.errors import InputError
from hazards.formulas.conditions import ROW_BY_ROW, RowByRow
from hazards.formulas.expressions import is_condition, number_in, syntax_tree
from hazards.formulas.functions import OWN_FUNCTIONS
from hazards.formulas.parsing import ARITHMETIC, LEARNING, is_column, learning_calls
from hazards.formulas.splines import basis_splines
from hazards.formulas.width import arguments_of, basis_width

State = dict[str, dict[Any, Any]]
"""What each learning call, by its text, has taken from the data."""

_CANNOT_EVALUATE = (
    *(FormulaicError, ValueError, TypeError),
    *(LookupError, ArithmeticError, AttributeError, RuntimeError),
)


@contextmanager
def evaluating(text: str) -> Iterator[None]:
    """Whatever goes wrong in a user's expression is bad input."""
    try:
        with np.errstate(all="ignore"):
            yield
    except InputError:
        raise
    except _CANNOT_EVALUATE as error:
        cause = str(error.__cause__ or error).partition("\n")[0]
        raise InputError(f"Cannot evaluate the formula `{text}`: {cause}") from error


def is_category(tree: ast.expr | None) -> bool:
    return isinstance(tree, ast.Call) and ast.unparse(tree.func) == "C"


def tree_of(factor: Factor) -> ast.expr | None:
    return None if is_column(factor) else syntax_tree(factor.expr)


def learn_state(factor: Factor, frame: pd.DataFrame, state: State) -> None:
    """Add to `state` what a factor takes from these rows."""
    tree = tree_of(factor)
    with evaluating(factor.expr):
        if isinstance(tree, ast.Call) and _is_plain_spline(tree):  # its columns are not needed
            _learn_spline(tree, _evaluate(tree.args[0], frame, state), state)
        elif tree and any(ast.unparse(call) not in state for call in learning_calls([factor])):
            _evaluate(_without_coding(tree), frame, state)


def values_of(factor: Factor, frame: pd.DataFrame, state: State) -> pd.Series:
    """The values behind a factor: a column, an expression, or the first argument of `C()`."""
    tree = tree_of(factor)
    return series_of(_without_coding(tree), frame, state) if tree else frame[factor.expr]


def series_of(node: ast.expr, frame: pd.DataFrame, state: State) -> pd.Series:
    """A part of a checked formula, or the first of its columns."""
    with evaluating(ast.unparse(node)):
        values = _unwrapped(_evaluate(node, frame, state))
        if isinstance(values, dict):
            values = next(iter(values.values()))
        return pd.Series(values[:, 0] if np.ndim(values) == 2 else values, index=frame.index)


def columns_by_name(factor: Factor, frame: pd.DataFrame, state: State) -> dict[str, FloatArray]:
    """A numeric factor's columns, under the names that formulaic gives them."""
    tree = tree_of(factor)
    with evaluating(factor.expr):
        found = _evaluate(tree, frame, state) if tree else frame[factor.expr]
        values = _unwrapped(found)
        if not isinstance(values, dict) and np.ndim(values) == 2:
            names = getattr(getattr(found, "__formulaic_metadata__", None), "column_names", None)
            values = dict(zip(names or range(values.shape[1]), values.T, strict=True))
        if isinstance(values, dict):
            return {f"{factor.expr}[{key}]": np.asarray(v, float) for key, v in values.items()}
        return {factor.expr: np.broadcast_to(np.asarray(values, float), len(frame))}


def with_conditions(factors: Iterable[Factor], frame: pd.DataFrame, state: State) -> dict[str, Any]:
    """The values of the factors that hold a condition, which formulaic cannot work out itself."""
    found = {}
    for factor in factors:
        tree = tree_of(factor)
        if tree and any(map(is_condition, ast.walk(tree))):
            with evaluating(factor.expr):
                found[factor.expr] = _evaluate(tree, frame, state)
    return found


def _without_coding(tree: ast.expr) -> ast.expr:
    if isinstance(tree, ast.Call) and is_category(tree):
        named = [keyword.value for keyword in tree.keywords if keyword.arg == "data"]
        return [*tree.args, *named, tree][0]
    return tree


def _unwrapped(values: Any) -> Any:
    return getattr(values, "__wrapped__", values)


def _evaluate(node: ast.expr, frame: pd.DataFrame, state: State) -> Any:
    """Each learning call is worked out apart. formulaic itself would keep the state of only one
    of an expression's like calls, and learn the others anew."""
    plan = _plan(node)
    columns = {name: frame[name] for name in plan.names if name in frame}
    functions = {**TRANSFORMS, **ARITHMETIC, "clip": _clip}
    scope = {**functions, **columns, **plan.called, **ROW_BY_ROW}
    scope = {name: scope[name] for name in plan.names if name in scope}
    for name, written, call in plan.learning:
        scope[name] = _learning_call(written, call, scope, state)
    if plan.text in scope:
        return scope[plan.text]
    return stateful_eval(plan.text, scope, None, {}, None)


def _clip(values: Any, *bounds: Any, **named: Any) -> Any:
    """NumPy hands a Series to pandas' own `clip`, which takes ten times as long."""
    are_numbers = len(bounds) == 2 and all(isinstance(bound, int | float) for bound in bounds)
    is_plain = are_numbers and bounds[0] <= bounds[1] and not named
    if is_plain and isinstance(values, pd.Series) and values.dtype == float:
        return pd.Series(np.clip(values.to_numpy(), *bounds), values.index, copy=False)
    return np.clip(values, *bounds, **named)


@dataclass
class _Plan(ast.NodeTransformer):
    """An expression as it is worked out: `text` has a name in the place of each learning call.

    `learning` has those names, inner ones first, each with its call as written and as worked out.
    `names` are all that these read, and `called` our own functions among them.
    """

    text: str = ""
    names: set[str] = field(default_factory=set)
    called: dict[str, Any] = field(default_factory=dict)
    learning: list[tuple[str, ast.Call, ast.Call]] = field(default_factory=list)

    def visit_Call(self, call: ast.Call) -> ast.expr:
        if ast.unparse(call.func) not in LEARNING:
            self.generic_visit(call)
            return call
        written = deepcopy(call)
        self.generic_visit(call)
        name = f"learnt_{len(self.learning)}_"
        while name in self.names:  # a column has it
            name += "_"
        self.learning.append((name, written, RowByRow().visit(call)))
        return ast.Name(name)


@lru_cache(maxsize=4096)
def _plan(node: ast.expr) -> _Plan:
    names = {own.id for own in ast.walk(node) if isinstance(own, ast.Name)}
    plan = _Plan(names=names | ROW_BY_ROW.keys(), called=_called(node))
    plan.text = ast.unparse(RowByRow().visit(plan.visit(deepcopy(node))))
    return plan


def _called(node: ast.expr) -> dict[str, Any]:
    """Our functions that an expression calls. Elsewhere their names are free for columns."""
    names = {ast.unparse(call.func) for call in ast.walk(node) if isinstance(call, ast.Call)}
    return {name: OWN_FUNCTIONS[name] for name in names & OWN_FUNCTIONS.keys()}


def _learning_call(written: ast.Call, call: ast.Call, scope: dict[str, Any], state: State) -> Any:
    """`call` is the call as `written`, with the learning calls inside it worked out."""
    if _is_plain_spline(written):
        x = stateful_eval(ast.unparse(call.args[0]), scope, None, {}, None)
        own = _learn_spline(written, x, state)
        x = np.asarray(x, dtype=float)
        knots = np.array(own["knots"], dtype=float)
        within = np.all((x >= own["lower_bound"]) & (x <= own["upper_bound"]))
        if (
            x.ndim == 1
            and within
            and np.all(np.diff(knots) >= 0)
            and len(knots) > 2 * _degree(written) + 1
        ):
            basis = basis_splines(x, knots, _degree(written))
            return FactorValues(dict(enumerate(basis[1:], start=1)), kind="numerical")
    text = ast.unparse(call)
    return stateful_eval(
        text, scope, None, {text: state.setdefault(ast.unparse(written), {})}, None
    )


def _is_plain_spline(call: ast.Call) -> bool:
    """A `bs` of a stated size, with nothing else but its degree or its knots."""
    if ast.unparse(call.func) != "bs" or not call.args or basis_width(call.args[0]) > 1:
        return False
    given = arguments_of(call)
    sizes = [given[name] for name in ("df", "degree") if name in given]
    are_whole = all(isinstance(size, ast.Constant) and type(size.value) is int for size in sizes)
    knots = getattr(given.get("knots"), "elts", ())
    are_numbers = all(number_in(knot) is not None for knot in knots)
    return given.keys() <= {"x", "df", "degree", "knots"} and are_whole and are_numbers


def _degree(call: ast.Call) -> int:
    given = arguments_of(call)
    return int(ast.literal_eval(given["degree"])) if "degree" in given else 3


def _learn_spline(call: ast.Call, x: Any, state: State) -> dict[Any, Any]:
    """formulaic checks the arguments and lays out the state, but is shown only the two bounds."""
    name = ast.unparse(call)
    if name not in state:
        values = np.asarray(x, dtype=float)
        values = values[~np.isnan(values)] if np.isnan(values).any() else values
        bounds = np.array([values.min(), values.max()])
        on_bounds = ast.unparse(ast.Call(call.func, [ast.Name("x"), *call.args[1:]], call.keywords))
        own: dict[Any, Any] = {}
        stateful_eval(on_bounds, {**TRANSFORMS, "x": bounds}, None, {on_bounds: own}, None)
        if "df" in arguments_of(call):
            inner = slice(_degree(call) + 1, -_degree(call) - 1)
            shares = np.linspace(0, 1, len(own["knots"][inner]) + 2)[1:-1]
            own["knots"][inner] = np.quantile(values, shares).tolist()
        state[name] = own
    return state[name]
