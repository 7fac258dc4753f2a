"""Conditions such as `ltv <= 0.95 and state != 'CA'`: a model's `where`, or a 0/1 term."""

import ast
import operator
from dataclasses import dataclass, replace
from functools import reduce
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from hazards.compute.arrays import BoolArray
from hazards.data.arguments import check_names
from hazards.data.partitions import PartitionedPanel
from hazards.data.rows import loan_starts, require_columns
from hazards.errors import InputError
from hazards.formulas.expressions import columns_in, excerpt, number_in, syntax_tree

_LIKE_WITH_LIKE = "Compare numbers with numbers, and text or dates with quoted text."
_COMPARISONS = {
    "Eq": operator.eq,
    "NotEq": operator.ne,
    "Lt": operator.lt,
    "LtE": operator.le,
    "Gt": operator.gt,
    "GtE": operator.ge,
}
_NUMBERS = ("integer", "floating", "mixed-integer-float", "decimal", "boolean")
_QUOTED = ("string", "date", "datetime", "datetime64", "period", "interval")
EXCLUDED = "excluded by where"


def rows_meeting(condition: str, rows: pd.DataFrame, key: str) -> BoolArray:
    """`rows` has the columns that the condition names. `key` names it in messages."""
    columns = {name: _comparable(rows[name]) for name in columns_in(condition)}
    for node in ast.walk(syntax_tree(condition)):
        # Text times a number is that text repeated, without limit.
        if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Mult | ast.Mod):
            for name in columns_in(ast.unparse(node)):
                if columns[name].dtype == object or columns[name].dtype == "category":
                    raise InputError(f"{key} computes with {name}, which is text. Compare it.")
    # As in pandas, & and | join comparisons here. No name or number holds them.
    in_words = condition.replace("&", " and ").replace("|", " or ")
    check_comparisons(in_words, rows, key)
    for name in _bare_conditions(syntax_tree(in_words)):
        if columns[name].dtype.kind in "if" and columns[name].dropna().isin([0, 1]).all():
            columns[name] = columns[name].astype("boolean")
    frame = pd.DataFrame(columns, index=rows.index, copy=False)
    try:
        result = frame.eval(condition.strip(), engine="python", local_dict={}, global_dict={})
    except (TypeError, ValueError, NotImplementedError, SyntaxError) as error:
        raise InputError(f"{key} cannot be evaluated ({error}). {_LIKE_WITH_LIKE}") from error
    if not isinstance(result, pd.Series) or not pd.api.types.is_bool_dtype(result):
        raise InputError(f'{key} must be true or false for each loan, as in "ltv <= 0.95".')
    return result.to_numpy(dtype=bool, na_value=False)


def _bare_conditions(node: ast.expr) -> list[str]:
    """The columns that stand alone as conditions, as one of 0 and 1 may."""
    if isinstance(node, ast.BoolOp):
        return [name for part in node.values for name in _bare_conditions(part)]
    if isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.Not | ast.Invert):
        return _bare_conditions(node.operand)
    return [node.id] if isinstance(node, ast.Name) else []


def check_comparisons(expression: str, rows: pd.DataFrame, key: str) -> None:
    """Refuse to compare a column of text with a number, or one of numbers with text.

    They are never equal, so the condition would be the same on every row.
    """
    comparisons = (n for n in ast.walk(syntax_tree(expression)) if isinstance(n, ast.Compare))
    pairs = (pair for node in comparisons for pair in pairwise([node.left, *node.comparators]))
    for column, other in (both for pair in pairs for both in (pair, pair[::-1])):
        if not isinstance(column, ast.Name):
            continue
        values = rows[column.id]
        held = values.cat.categories if values.dtype == "category" else values
        kind = pd.api.types.infer_dtype(held)
        for item in getattr(other, "elts", [other]):
            is_text = isinstance(item, ast.Constant) and isinstance(item.value, str)
            is_number = number_in(item) is not None
            is_unlike = (is_text and kind in _NUMBERS) or (is_number and kind in _QUOTED)
            if is_unlike and values.notna().any():
                example = values.dropna().iloc[0]
                shown = example if kind in _NUMBERS else repr(excerpt(str(example)))
                raise InputError(
                    f"{key} compares {column.id} with {ast.unparse(item)}, but it holds values "
                    f"such as {shown}. {_LIKE_WITH_LIKE}"
                )


class RowByRow(ast.NodeTransformer):
    """Rewrites a formula's conditions as calls of `ROW_BY_ROW`, since Python's own `and`, `not`
    and `in` take one value at a time."""

    def visit_Compare(self, node: ast.Compare) -> ast.expr:
        self.generic_visit(node)
        links = zip(node.ops, pairwise([node.left, *node.comparators]), strict=True)
        calls = (_call("compare_", ast.Constant(type(op).__name__), *pair) for op, pair in links)
        return _call("all_of_", *calls)

    def visit_BoolOp(self, node: ast.BoolOp) -> ast.expr:
        self.generic_visit(node)
        return _call("all_of_" if isinstance(node.op, ast.And) else "any_of_", *node.values)

    def visit_BinOp(self, node: ast.BinOp) -> ast.expr:
        self.generic_visit(node)
        name = {ast.BitAnd: "all_of_", ast.BitOr: "any_of_"}.get(type(node.op))
        return _call(name, node.left, node.right) if name else node

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.expr:
        self.generic_visit(node)
        return _call("not_", node.operand) if isinstance(node.op, ast.Not | ast.Invert) else node


def _call(function: str, *arguments: ast.expr) -> ast.Call:
    return ast.Call(ast.Name(function), list(arguments), [])


def _compare(kind: str, left: Any, right: Any) -> Any:
    """`kind` is the name of the operator's node in the syntax tree."""
    if isinstance(right, list | tuple) and kind in ("In", "NotIn", "Eq", "NotEq"):
        values = pd.Series(_comparable(left) if isinstance(left, pd.Series) else left)
        listed = pd.Series(right, dtype=values.dtype if values.dtype.kind in "MO" else None)
        return values.isin(listed) == (kind in ("In", "Eq"))
    if kind not in _COMPARISONS:
        raise ValueError("list the values, as in state in ['CA', 'TX'], or use == or missing().")
    is_label = isinstance(right, str) and kind in ("Eq", "NotEq")
    if (
        is_label
        and getattr(left, "dtype", None) == "category"
        and right in list(left.cat.categories)
    ):
        return _COMPARISONS[kind](left, right)  # on the codes, which is quicker
    left, right = (_comparable(one) if isinstance(one, pd.Series) else one for one in (left, right))
    try:
        return _COMPARISONS[kind](left, right)
    except TypeError as error:
        raise ValueError(f"{str(error).rstrip('.')}. {_LIKE_WITH_LIKE}") from None


def _truth(values: Any) -> Any:
    if not pd.api.types.is_bool_dtype(values):
        if pd.api.types.infer_dtype(np.atleast_1d(values)) not in (*_NUMBERS, "empty"):
            raise ValueError("and, or and not take conditions, such as state == 'CA'.")
        return np.asarray(values, dtype=float) != 0
    return values if isinstance(values.dtype, np.dtype) else np.asarray(values, dtype=bool)


ROW_BY_ROW = {
    "compare_": _compare,
    "all_of_": lambda *conditions: reduce(operator.and_, map(_truth, conditions)),
    "any_of_": lambda *conditions: reduce(operator.or_, map(_truth, conditions)),
    "not_": lambda condition: ~_truth(condition),
}


def _comparable(values: pd.Series) -> pd.Series:
    """Small integers would overflow, and categories without an order refuse `<`. Bands and dates
    are to be compared with text."""
    if isinstance(values.dtype, pd.CategoricalDtype):
        levels = values.cat.categories
        if isinstance(levels, pd.IntervalIndex):
            values = values.cat.rename_categories([str(band) for band in levels])
        if isinstance(levels, pd.DatetimeIndex | pd.PeriodIndex):
            return values.astype(levels.dtype)
        values = values if values.cat.ordered else values.astype(object)
    if values.dtype == object and pd.api.types.infer_dtype(values) == "date":
        return pd.to_datetime(values)
    return values.astype("int64") if values.dtype.name in ("int8", "int16", "int32") else values


@dataclass(frozen=True)
class Where:
    """A condition on a row's columns. A row that lacks one of them does not meet it."""

    condition: str

    def __post_init__(self) -> None:
        check_names(where=self.condition)
        if outcomes := {"event", "status", "end_date"} & set(self.columns):
            raise InputError(
                f"where names {min(outcomes)}, and choosing rows by their outcome biases every "
                "hazard. To model one exit alone, leave the other's formula out."
            )

    @property
    def columns(self) -> list[str]:
        return columns_in(self.condition)

    def met(self, rows: pd.DataFrame) -> BoolArray:
        own = rows[self.columns]
        return rows_meeting(self.condition, own, "where") & own.notna().all(axis=1).to_numpy()

    def restrict(self, panel: PartitionedPanel) -> tuple[PartitionedPanel, dict[str, int], str]:
        """The rows that meet it, the loans that have none, and a sentence on them."""
        require_columns(self.columns, panel.columns, "where")
        counts = panel.map(self._count, ["loan_id", *self.columns])
        rows, lacking, loans = sum(counts, np.zeros(3, int)).tolist()
        if rows == 0:
            raise InputError(f"No row meets where = `{self.condition}`. Widen it.")
        note = f"Fitted on the {rows:,} of {panel.rows:,} rows where {self.condition.strip()}."
        if lacking:
            note += f" Of the others, {lacking:,} lack a value that it names."
        chosen = replace(panel.select(self.met, self.columns), rows=rows)
        return chosen, {EXCLUDED: loans} if loans else {}, note

    def _count(self, rows: pd.DataFrame) -> np.ndarray:
        met, starts = self.met(rows), loan_starts(rows["loan_id"])[:-1]
        unused = np.sum(~np.logical_or.reduceat(met, starts)) if len(rows) else 0
        return np.array([met.sum(), rows[self.columns].isna().any(axis=1).sum(), unused])
