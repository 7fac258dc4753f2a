"""The arithmetic that a formula or a filter may hold, and the parts of a term's name.

Anything else in an expression is refused, never run.
"""

import ast
import operator
import re
from collections.abc import Callable, Collection
from functools import lru_cache
from typing import Any

from hazards.errors import InputError, suggestion

DEEPEST = 150
LARGEST_NUMBER = 1e100

_GRAMMAR = (
    *(ast.Expression, ast.BinOp, ast.UnaryOp, ast.BoolOp, ast.Compare, ast.List, ast.Tuple),
    *(ast.Constant, ast.operator, ast.unaryop, ast.boolop, ast.cmpop, ast.expr_context),
    *(ast.keyword, ast.Name, ast.Call),
)
OPERATIONS: dict[type, Callable[..., Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.FloorDiv: operator.floordiv,
    ast.Mod: operator.mod,
    ast.Pow: operator.pow,
    ast.UAdd: operator.pos,
    ast.USub: operator.neg,
}
# On Python's own integers, lists and text, these give results of any size.
_GROWING = (ast.Mult, ast.Pow, ast.Mod, ast.LShift)
_ROW_BY_ROW = (ast.Eq, ast.NotEq, ast.Lt, ast.LtE, ast.Gt, ast.GtE)
_LOGICAL = (ast.And, ast.Or, ast.Not, ast.Invert, ast.BitAnd, ast.BitOr)
_TAKE_MATRICES = ("C", "cr", "cc")
QUOTED = r"""'[^']*'|"[^"]*"|`[^`]*`"""
_STRUCTURE = re.compile(QUOTED + r"|[()\[:,]")
_LEVEL_END = re.compile(r"\](?=:|$)")


def columns_in(expression: str, functions: Collection[str] = ()) -> list[str]:
    """The columns that an expression reads, once it is known to call only `functions`.

    >>> columns_in("log(amount) * (ltv > 0.8)", ["log"])
    ['amount', 'ltv']
    """
    columns: dict[str, None] = {}

    def visit(node: ast.AST, parent: str) -> None:
        children, name = list(ast.iter_child_nodes(node)), ""
        if isinstance(node, ast.Name):
            columns[node.id] = None
        elif isinstance(node, ast.Call):
            name = ast.unparse(node.func)
            if name not in functions:
                raise InputError(f"{name}() is not offered here. {suggestion(name, functions)}")
            children.remove(node.func)
        elif isinstance(node, ast.keyword):
            name = parent
        if not _is_allowed(node, parent):
            raise InputError(
                f"`{excerpt(ast.unparse(node))}` is not allowed. Use columns, numbers, quoted "
                "text, arithmetic and comparisons."
            )
        for child in children:
            visit(child, name)

    visit(syntax_tree(expression), "")
    return list(columns)


@lru_cache(maxsize=4096)
def syntax_tree(expression: str) -> ast.expr:
    """The expression, read but not run. Callers share the tree, so they copy it to change it."""
    try:
        tree = ast.parse(expression.strip(), mode="eval").body
    except (SyntaxError, ValueError, RecursionError, MemoryError) as error:
        raise InputError(
            f"Cannot read `{excerpt(expression)}`. Check its brackets and quotes, and compare "
            "with ==."
        ) from error
    layer: list[ast.AST] = [tree]
    for _ in range(DEEPEST):
        layer = [child for node in layer for child in ast.iter_child_nodes(node)]
    if layer:
        raise InputError(
            f"`{excerpt(expression)}` is nested over {DEEPEST} deep. Compute it as a column first."
        )
    return tree


def number_in(node: ast.AST) -> float | None:
    """The value of arithmetic on numbers alone, or None for anything else.

    >>> number_in(syntax_tree("2 * 3 - 1")), number_in(syntax_tree("2 * ltv"))
    (5.0, None)
    """
    operation: Callable[..., Any]
    operands: list[Any]
    if isinstance(node, ast.Constant) and isinstance(node.value, int | float):
        operation, operands = float, [node.value]
    elif isinstance(node, ast.UnaryOp) and type(node.op) in OPERATIONS:
        operation, operands = OPERATIONS[type(node.op)], [number_in(node.operand)]
    elif isinstance(node, ast.BinOp) and type(node.op) in OPERATIONS:
        operation = OPERATIONS[type(node.op)]
        operands = [number_in(node.left), number_in(node.right)]
    else:
        return None
    if None in operands:
        return None
    try:
        value = operation(*operands)
    except ArithmeticError:
        value = None
    if not isinstance(value, float) or not abs(value) <= LARGEST_NUMBER:
        raise InputError(
            f"A number in the expression is undefined, or beyond the limit of {LARGEST_NUMBER:g}. "
            "Write a smaller one."
        )
    return value


def is_condition(node: ast.AST) -> bool:
    """Whether the value is true or false.

    >>> [is_condition(syntax_tree(text)) for text in ("I(ltv > 0.8)", "not a", "2 * (ltv > 0.8)")]
    [True, True, False]
    """
    if isinstance(node, ast.Call):
        return ast.unparse(node.func) == "I" and any(map(is_condition, node.args[:1]))
    if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Mult | ast.BitXor):
        return is_condition(node.left) and is_condition(node.right)
    return isinstance(node, ast.Compare) or isinstance(getattr(node, "op", None), _LOGICAL)


def excerpt(text: str) -> str:
    """Enough of a user's text for a message."""
    return text if len(text) <= 120 else f"{text[:100]} ..."


def _is_allowed(node: ast.AST, function: str) -> bool:
    """`function` is the one that has the node as an argument, if any."""
    if number_in(node) is not None:
        return True
    if isinstance(node, ast.keyword):
        return node.arg is not None and not node.arg.startswith("_")
    if isinstance(node, ast.List | ast.Tuple) and function not in _TAKE_MATRICES:
        return not any(isinstance(item, ast.List | ast.Tuple) for item in node.elts)
    if isinstance(node, ast.BinOp) and isinstance(node.op, _GROWING):
        sides = (node.left, node.right)
        plain = all(_is_array(side) or number_in(side) is not None for side in sides)
        return plain and _is_array(node)
    return isinstance(node, _GRAMMAR)


def _is_array(node: ast.AST) -> bool:
    """Whether the value is sure to be NumPy's or pandas', whose arithmetic keeps its size."""
    if isinstance(node, ast.Call):
        return ast.unparse(node.func) not in ("I", "C") or any(map(_is_array, node.args[:1]))
    if isinstance(node, ast.BinOp):
        return _is_array(node.left) or _is_array(node.right)
    if isinstance(node, ast.UnaryOp):
        return _is_array(node.operand)
    if isinstance(node, ast.BoolOp):
        return all(map(_is_array, node.values))
    if isinstance(node, ast.Compare):
        if isinstance(node.ops[0], ast.In | ast.NotIn):
            return _is_array(node.left)
        sides = (node.left, node.comparators[0])
        return isinstance(node.ops[0], _ROW_BY_ROW) and any(map(_is_array, sides))
    return isinstance(node, ast.Name)


def factors(term: str) -> list[tuple[str, str | None]]:
    """Each factor's expression and level. A level is the user's text, so it need not balance.

    >>> factors("ltv_group[T.(0.8, 0.9]]:pneq")
    [('ltv_group', 'T.(0.8, 0.9]'), ('pneq', None)]
    """
    stop = first_outside_parentheses(term, "[:")
    expression, level, rest = term[:stop], None, term[stop:]
    if rest.startswith("["):
        end = _LEVEL_END.search(rest)
        if end is None:
            return [(term, None)]
        level, rest = rest[1 : end.start()], rest[end.end() :]
    return [(expression, level), *(factors(rest[1:]) if rest else [])]


def first_outside_parentheses(text: str, marks: str) -> int:
    depth = 0
    for match in _STRUCTURE.finditer(text):
        depth += (match[0] == "(") - (match[0] == ")")
        if depth == 0 and match[0] in set(marks):
            return match.start()
    return len(text)
