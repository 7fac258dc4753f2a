"""The analyst's own variables: named expressions of a panel's columns, with `lag` and `diff`.

An expression is worked out node by node, and never run. A row's value depends on that row and on
its loan's earlier ages alone, so neither partitions nor later quarters can change it.
"""

import ast
import keyword
import re
from collections import Counter
from collections.abc import Callable, Collection, Container, Iterable, Mapping
from dataclasses import dataclass, field
from functools import cached_property, reduce
from graphlib import CycleError, TopologicalSorter
from itertools import pairwise
from typing import Any, Self

import numpy as np
import pandas as pd

from hazards.compute.arrays import BoolArray, FloatArray, IntArray
from hazards.data.ages import HAZARD_COLUMNS
from hazards.data.dates import FrameDates
from hazards.data.groups import Grouping
from hazards.errors import InputError, naming, suggestion
from hazards.formulas.conditions import ROW_BY_ROW
from hazards.formulas.expressions import OPERATIONS, columns_in, excerpt, number_in, syntax_tree
from hazards.formulas.parsing import ARITHMETIC, LEARNING

Values = Any
"""Numbers as an array of floats, or text as a `Categorical`. A constant is a float or a str."""
Lag = Callable[[str, Values, int], Values]
"""Takes an expression, its values and a number of ages, and gives its values that much earlier."""

LONGEST_LAG = 600
_LAGS = ("lag", "diff")
_ARGUMENTS = {
    **dict.fromkeys(ARITHMETIC, (1,)),
    **dict.fromkeys(("minimum", "maximum", "equals"), (2,)),
    **dict.fromkeys(("clip", "where"), (3,)),
    **dict.fromkeys(("missing", "I"), (1,)),
    **dict.fromkeys(_LAGS, (1, 2)),
}
"""How many arguments each function takes."""
_FUNCTIONS = (*_ARGUMENTS, *(f"np.{name}" for name in ARITHMETIC))
_FOR_FORMULAS = (*LEARNING, "C", "ls")
_TAKEN = (
    "loan_id",
    "age",
    "event",
    "quarter",
    "cell",
    *HAZARD_COLUMNS,
    "C",
    "np",
    "self",
    *_ARGUMENTS,
)
_OUTCOMES = ("event", "status", "end_date")
_LOGICAL = {ast.And: np.all, ast.BitAnd: np.all, ast.Or: np.any, ast.BitOr: np.any}


@dataclass(frozen=True)
class Variables:
    """Each variable's expression, and the groups, which may be cut from one or named in one.

    >>> own = Variables.of({"change": "diff(x)", "rose": "change > 0"})
    >>> rows = pd.DataFrame({"loan_id": 7, "age": [1, 2, 4], "x": [5, 8, 9]})
    >>> own.add(rows)["rose"].tolist(), own.sources(["rose"])
    ([nan, 1.0, nan], ['x', 'age'])
    """

    expressions: Mapping[str, str] = field(default_factory=dict)
    groups: Mapping[str, Grouping] = field(default_factory=dict)

    @classmethod
    def of(cls, expressions: object, groups: Mapping[str, Grouping] | None = None) -> Self:
        """The variables of a study or a caller, checked as far as they can be without rows."""
        expressions = {} if expressions is None else expressions
        if not isinstance(expressions, Mapping):
            raise InputError('Give variables by name, as in {"burden": "amount / income"}.')
        for name, expression in expressions.items():
            with naming(f"variables.{name}"):
                _check_name(name, groups or ())
                _check_expression(expression)
        variables = cls(dict(expressions), groups or {})
        variables.needed_for(expressions)  # refuses a circle
        return variables

    @cached_property
    def inputs(self) -> dict[str, list[str]]:
        """What each variable and group names, each after all that it is made from."""
        named = {name: [group.of] for name, group in self.groups.items()}
        for name, text in self.expressions.items():
            named[name] = columns_in(text, _FUNCTIONS) + ["age"] * bool(_lag_calls(text))
        try:
            order = list(TopologicalSorter(named).static_order())
        except CycleError as error:
            circle = " uses ".join(reversed(error.args[1]))
            raise InputError(
                f"These are defined in a circle: {circle}. Give each a name of its own, and "
                "define one of them from the panel's columns."
            ) from None
        return {name: named[name] for name in order if name in named}

    def needed_for(self, names: Iterable[str], given: Container[str] = ()) -> list[str]:
        """The variables and groups to work out for these names, in order, but for those `given`."""
        wanted = set(names)
        for name in reversed(self.inputs if wanted else {}):
            if name in wanted and name not in given:
                wanted.update(self.inputs[name])
        return [name for name in self.inputs if name in wanted and name not in given]

    def sources(self, names: Iterable[str], given: Container[str] = ()) -> list[str]:
        """The columns that these names are, or are made from. A lag is made from `age` too."""
        found: list[str] = []
        for name in names:
            derived = self.needed_for([name], given)
            named = [own for one in derived for own in self.inputs[one]] or [name]
            found += [own for own in named if own not in derived]
        return list(dict.fromkeys(found))

    def look_back(self, names: Iterable[str]) -> int:
        """How many earlier ages these may read, at most."""
        ages: dict[str, int] = {}
        for name in self.needed_for(names):
            own = sum(map(_ages_of, _lag_calls(self.expressions.get(name, "0"))))
            ages[name] = own + max((ages.get(one, 0) for one in self.inputs[name]), default=0)
        return max(ages.values(), default=0)

    def only(self, names: Iterable[str]) -> Self:
        """These variables and groups, and those that they are made from."""
        kept = set(self.needed_for(names))
        return type(self)(
            {name: text for name, text in self.expressions.items() if name in kept},
            {name: group for name, group in self.groups.items() if name in kept},
        )

    def without(self, columns: Collection[str]) -> Self:
        """Those that are made from none of these columns."""
        return self.only(n for n in self.inputs if not set(self.sources([n])) & set(columns))

    def made_from(self, columns: Collection[str]) -> Self:
        """Those that are made from these columns alone."""
        return self.only(n for n in self.inputs if set(self.sources([n])) <= set(columns))

    def groups_before(self, later: Collection[str] = ()) -> dict[str, Grouping]:
        """The groups that can be cut before the variables, and any `later` columns, are added."""
        waiting = {*self.expressions, *later}
        return {name: group for name, group in self.groups.items() if group.of not in waiting}

    def add(self, rows: pd.DataFrame, undefined: Counter[str] | None = None) -> pd.DataFrame:
        """The rows with every variable, and with the groups that they still lack.

        `undefined` counts, by variable, the rows that are missing as x / 0 or log(0) is.
        """
        cut_here = [name for name, group in self.groups.items() if group.of in self.expressions]
        for name in (*self.expressions, *cut_here):
            if name in rows and name not in self.groups.keys() & {"income_group"}:
                raise InputError(
                    f"{self._key(name)}: there is already a column {name}. Rename one of them."
                )
        names = [*self.expressions, *(n for n in self.groups if n in cut_here or n not in rows)]
        if not names:
            return rows
        given = {name: values for name, values in rows.items() if name not in names}
        found = self.compute(given, names, undefined=undefined)
        return pd.DataFrame(given | {name: found[name] for name in names}, rows.index, copy=False)

    def compute(
        self,
        columns: Any,
        names: Iterable[str],
        lag: Lag | None = None,
        undefined: Counter[str] | None = None,
    ) -> dict[str, Values]:
        """The variables and groups that these names need, and that `columns` lack.

        `columns` is a frame, or arrays by name. Without a `lag`, earlier ages are among its rows.
        """
        evaluation = _Evaluation(columns, lag or _EarlierRows(columns).lag)
        for name in self.needed_for(names, given=columns):
            with naming(self._key(name)), np.errstate(all="ignore"):
                if name in self.groups:
                    source = _numbers(evaluation.column(self.groups[name].of), self.groups[name].of)
                    evaluation.found[name] = self.groups[name].cut(source)
                else:
                    count = evaluation.define(name, self.expressions[name])
                    if count and undefined is not None:
                        undefined[name] += count
        return evaluation.found

    @cached_property
    def of_age(self) -> list[str]:
        """Those that are functions of the row's own age, without a lag."""
        return [n for n in self.inputs if "age" in self.sources([n]) and not self.look_back([n])]

    def at_ages(self, columns: Any, ages: Any) -> dict[str, Values]:
        """Those `of_age` among the columns, worked out again at other ages."""
        given = {name: values for name, values in columns.items() if name not in self.of_age}
        names = [name for name in self.of_age if name in columns]
        return self.compute(given | {"age": ages}, names)

    def pasts(self, rows: pd.DataFrame, last: IntArray) -> dict[str, Values]:
        """What each lag reads in the ages up to these `last` rows, for `lag_along_paths`.

        A loan that has no row has -1 in `last`.
        """
        earlier, pasts = _EarlierRows(rows), {}

        def remember(expression: str, values: Values, ages: int) -> Values:
            for back in range(ages):
                places = np.where(last < 0, -1, earlier.places(back, last))
                pasts[_past_column(expression, back)] = _take(values, places)
            return earlier.lag(expression, values, ages)

        given = {name: values for name, values in rows.items() if name not in self.expressions}
        self.compute(given, self.expressions, remember)
        return pasts

    def _key(self, name: str) -> str:
        return f"{'groups' if name in self.groups else 'variables'}.{name}"


def lag_along_paths(
    loans: pd.DataFrame, owners: IntArray, ahead: IntArray, expression: str, values: Values, k: int
) -> Values:
    """A `Lag` for future rows, which lie in runs of quarters `ahead`, each counted from 1.

    A run's first `k` rows read the `pasts` of their `owners` among `loans`. New loans have none.
    """
    is_text = isinstance(values, pd.Categorical)
    lagged = _take(values, np.where(ahead > k, np.arange(len(ahead)) - k, -1))
    lagged = np.asarray(lagged, dtype=object if is_text else float)
    for back in range(k):
        if (column := _past_column(expression, back)) in loans:
            early = np.flatnonzero(ahead == k - back)
            lagged[early] = loans[column].to_numpy()[owners[early]]
    return pd.Categorical(lagged) if is_text else lagged


def undefined_warnings(undefined: Mapping[str, int]) -> list[str]:
    return [
        f"The variable {name} is undefined on {count:,} rows, as a division by zero or the "
        "logarithm of zero is. It is missing there."
        for name, count in undefined.items()
    ]


def _past_column(expression: str, back: int) -> str:
    return f"_lag({expression}, {back})"


def _check_name(name: object, groups: Container[str]) -> None:
    if not isinstance(name, str) or not re.fullmatch(r"[A-Za-z]\w*", name, re.ASCII):
        raise InputError("Start its name with a letter, and use only letters, digits and _.")
    if name in _TAKEN or keyword.iskeyword(name) or name in groups:
        raise InputError(f"The name {name} is taken by a column, group or function. Rename it.")


def _check_expression(expression: object) -> None:
    if not isinstance(expression, str):
        raise InputError('Give an expression as text, such as "amount / income".')
    nodes = list(ast.walk(syntax_tree(expression)))
    calls = [node for node in nodes if isinstance(node, ast.Call)]
    for call in calls:
        if _function(call) in _FOR_FORMULAS:
            raise InputError(
                f"{_function(call)}() learns from the fitted rows or gives several columns, so it "
                "belongs in the formula. Name the variable inside it there."
            )
    if outcomes := set(columns_in(expression, _FUNCTIONS)) & set(_OUTCOMES):
        raise InputError(f"{min(outcomes)} is the outcome, and no covariate may be made from it.")
    for call in calls:
        counts = _ARGUMENTS[_function(call)]
        if call.keywords or len(call.args) not in counts:
            wanted = " or ".join(map(str, counts))
            raise InputError(f"{_function(call)}() takes {wanted} arguments, without names.")
        if _function(call) in _LAGS:
            _ages_of(call)
    lists: list[ast.AST] = []
    for node in nodes:
        if isinstance(node, ast.Compare):
            lists += node.comparators[-1:]
        if remedy := _misuse(node, node in lists):
            raise InputError(f"`{excerpt(ast.unparse(node))}` is not allowed. {remedy}")


def _misuse(node: ast.AST, may_be_list: bool) -> str:
    """The remedy for a node that Python reads otherwise than an analyst would, if it is one."""
    if isinstance(node, ast.BinOp) and type(node.op) not in (*OPERATIONS, *_LOGICAL):
        return "Arithmetic has + - * / // and %, and a power is written **."
    if isinstance(node, ast.Constant) and not isinstance(node.value, str | int | float):
        return "Use numbers and quoted text. To find missing values, write missing(x)."
    if isinstance(node, ast.List | ast.Tuple):
        are_plain = (
            number_in(one) is not None or isinstance(one, ast.Constant) for one in node.elts
        )
        if not may_be_list or not all(are_plain):
            return "A list holds numbers or quoted text, as in state in ['CA', 'TX']."
    if isinstance(node, ast.Compare):
        for side in (node.left, *node.comparators):
            if isinstance(getattr(side, "op", None), ast.BitAnd | ast.BitOr):
                return "& and | act before a comparison does. Write and, or in their place."
    return ""


def _function(call: ast.Call) -> str:
    return ast.unparse(call.func).removeprefix("np.")


def _lag_calls(expression: str) -> list[ast.Call]:
    nodes = ast.walk(syntax_tree(expression))
    return [node for node in nodes if isinstance(node, ast.Call) and _function(node) in _LAGS]


def _ages_of(call: ast.Call) -> int:
    ages = number_in(call.args[1]) if call.args[1:] else 1.0
    if ages is None or ages % 1 or not 1 <= ages <= LONGEST_LAG:
        raise InputError(
            f"In `{excerpt(ast.unparse(call))}`, give a whole number of ages from 1 to "
            f"{LONGEST_LAG}. A variable cannot look ahead."
        )
    return int(ages)


class _EarlierRows:
    """Finds a loan's row at an earlier age, whatever the rows' order and gaps."""

    def __init__(self, columns: Any) -> None:
        self.columns = columns

    @cached_property
    def _index(self) -> pd.Index:
        """A number for each loan and age, with room for any lag below a loan's first."""
        if "loan_id" not in self.columns or "age" not in self.columns:
            raise InputError("lag and diff need a panel's rows, with loan_id and age.")
        loan = pd.factorize(self.columns["loan_id"])[0]
        age = _numbers(_as_values(self.columns["age"]), "age")
        if np.any(loan < 0) or not np.all((age >= 0) & (age % 1 == 0)):
            raise InputError("lag and diff need a loan_id and a whole age on every row.")
        span = int(age.max(initial=0)) + LONGEST_LAG + 1
        index = pd.Index(loan * span + age.astype(np.int64))
        if not index.is_unique:
            raise InputError("A loan has two rows at one age. Give it one, so that a lag is known.")
        return index

    def places(self, ages: int, rows: Any = slice(None)) -> IntArray:
        """The place of the row so many ages before each of these `rows`, or -1."""
        return np.asarray(self._index.get_indexer(self._index[rows] - ages))

    def lag(self, expression: str, values: Values, ages: int) -> Values:
        return _take(values, self.places(ages))


class _Evaluation:
    """Works out expressions on some columns. What is missing or undefined is NaN at every step."""

    def __init__(self, columns: Any, lag: Lag) -> None:
        self.columns, self.lag = columns, lag
        self.size = next((len(values) for _, values in columns.items()), 0)
        self.found: dict[str, Values] = {}
        self._undefined: BoolArray = np.zeros(0, dtype=bool)

    def define(self, name: str, expression: str) -> int:
        """Add a variable to those `found`, and count the rows on which it is undefined."""
        self._undefined = np.zeros(self.size, dtype=bool)
        self.found[name] = self._on_every_row(syntax_tree(expression))
        return int(np.sum(self._undefined & pd.isna(self.found[name])))

    def column(self, name: str) -> Values:
        if name in self.found:
            return self.found[name]
        if name in self.columns:
            return _as_values(self.columns[name])
        if name == "year" and "quarter" in self.columns:
            dates = FrameDates.of(
                pd.Series(self.columns["quarter"]), "year is read from quarter. It"
            )
            return pd.DatetimeIndex(dates.start).year.to_numpy(dtype=float)
        known = [str(one) for one in (*self.columns, *self.found)]
        advice = "Add it, or a column quarter with dates." if name == "year" else ""
        raise InputError(f"{name} is no column or variable. {advice or suggestion(name, known)}")

    def _on_every_row(self, node: ast.expr) -> Values:
        values = self._value(node)
        if isinstance(values, str):
            return pd.Categorical.from_codes(np.zeros(self.size, dtype=int), [values])
        return values.copy() if np.ndim(values) else np.full(self.size, values)

    def _number(self, node: ast.expr) -> FloatArray:
        return _numbers(self._value(node), ast.unparse(node))

    def _value(self, node: ast.expr) -> Values:
        if (number := number_in(node)) is not None:
            return number
        match node:
            case ast.Constant(value):
                return value
            case ast.Name(name):
                return self.column(name)
            case ast.List(items) | ast.Tuple(items):
                return [self._value(item) for item in items]
            case ast.Compare(left, operators, others):
                links = zip(operators, pairwise([left, *others]), strict=True)
                return _logical(np.all, [self._compare(one, *pair) for one, pair in links])
            case ast.BoolOp(operator, parts):
                return _logical(_LOGICAL[type(operator)], list(map(self._number, parts)))
            case ast.BinOp(left, operator, right) if type(operator) in _LOGICAL:
                return _logical(_LOGICAL[type(operator)], [self._number(left), self._number(right)])
            case ast.BinOp(left, operator, right):
                return self._arithmetic(OPERATIONS[type(operator)], [left, right])
            case ast.UnaryOp(ast.Not() | ast.Invert(), operand):
                return 1 - _logical(np.all, [self._number(operand)])
            case ast.UnaryOp(operator, operand):
                return self._arithmetic(OPERATIONS[type(operator)], [operand])
        assert isinstance(node, ast.Call)
        return self._call(_function(node), node)

    def _call(self, function: str, call: ast.Call) -> Values:
        first = call.args[0]
        if function in _LAGS:
            values = self._on_every_row(first)
            earlier = self.lag(ast.unparse(first), values, _ages_of(call))
            return earlier if function == "lag" else _numbers(values, ast.unparse(first)) - earlier
        if function == "I":
            return self._value(first)
        if function == "missing":
            return pd.isna(self._on_every_row(first)).astype(float)
        if function == "equals":
            return np.nan_to_num(self._compare(ast.Eq(), first, call.args[1]))
        if function == "where":
            return self._choose(*call.args)
        return self._arithmetic(ARITHMETIC[function], call.args)

    def _arithmetic(self, function: Any, nodes: list[ast.expr]) -> FloatArray:
        operands = [self._number(node) for node in nodes]
        result, is_missing = function(*operands), reduce(np.logical_or, map(np.isnan, operands))
        is_finite = np.isfinite(result)
        self._undefined |= ~is_finite & ~is_missing
        return np.where(is_finite & ~is_missing, result, np.nan)

    def _choose(self, condition: ast.expr, first: ast.expr, second: ast.expr) -> Values:
        test = _numbers(self._on_every_row(condition), ast.unparse(condition))
        sides = [self._on_every_row(first), self._on_every_row(second)]
        texts = [isinstance(side, pd.Categorical) for side in sides]
        if any(texts) != all(texts):
            raise InputError("where() chooses between two numbers or two texts, not one of each.")
        chosen = np.where(np.isnan(test), np.nan, np.where(test != 0, *map(np.asarray, sides)))
        return pd.Categorical(chosen) if all(texts) else chosen

    def _compare(self, operator: ast.cmpop, left: ast.expr, right: ast.expr) -> FloatArray:
        """1 or 0, and NaN where either side is missing."""
        one, other = self._on_every_row(left), self._value(right)
        is_text = isinstance(one, pd.Categorical)
        if pd.isna(one).all():  # a column without a value has no kind
            return np.full(self.size, np.nan)
        for item in other if isinstance(other, list) else [other]:
            if isinstance(item, str | pd.Categorical) != is_text:
                raise InputError(
                    f"It compares {excerpt(ast.unparse(left))} with {excerpt(ast.unparse(right))}. "
                    "Compare numbers with numbers, and text or dates with quoted text."
                )
        rows = np.flatnonzero(pd.notna(one) & (isinstance(other, list) or pd.notna(other)))
        codes: Any = slice(None)
        if is_text and isinstance(other, str | list):  # once for each level, which is quicker
            codes = one.codes[rows]
            one = pd.Categorical(one.categories, dtype=one.dtype)
        else:
            one = one[rows]
            other = other if isinstance(other, list) or not np.ndim(other) else other[rows]
            if is_text:
                one, other = np.asarray(one), np.asarray(other)
        try:
            holds = ROW_BY_ROW["compare_"](type(operator).__name__, pd.Series(one), other)  # type: ignore[operator]
        except ValueError as error:
            raise InputError(f"It cannot be worked out: {error}") from None
        result = np.full(self.size, np.nan)
        result[rows] = np.asarray(holds, dtype=float)[codes]
        return result


def _as_values(column: Any) -> Values:
    values = pd.Series(column, copy=False)
    held = values.cat.categories if values.dtype == "category" else values
    if pd.api.types.is_numeric_dtype(held) and len(held):
        return values.astype(float).to_numpy()
    if pd.api.types.is_numeric_dtype(values) or pd.api.types.infer_dtype(held) == "boolean":
        return values.astype(float).to_numpy()
    return values.astype("category").array


def _numbers(values: Values, expression: str) -> FloatArray:
    if isinstance(values, str | list | pd.Categorical):
        raise InputError(f"{excerpt(expression)} is text, where a number is needed. Compare it.")
    return np.asarray(values, dtype=float)


def _logical(join: Any, conditions: list[FloatArray]) -> FloatArray:
    """`np.all` or `np.any` of conditions, as 1 or 0. It is missing if any of them is."""
    stacked = np.array(np.broadcast_arrays(*conditions))
    return np.where(np.isnan(stacked).any(axis=0), np.nan, join(stacked != 0, axis=0))


def _take(values: Values, places: IntArray) -> Values:
    """The values at these places, and missing at -1."""
    return pd.api.extensions.take(values, places, allow_fill=True)
