"""The limit on a model's width, and counts of its columns made before any of them is built."""

import ast
import math
from collections.abc import Mapping, Sequence
from itertools import combinations
from typing import Any

from formulaic.parser.types import ASTNode

from hazards.errors import InputError
from hazards.formulas.expressions import excerpt, number_in

MOST_COLUMNS = 1000
HIGHEST_DEGREE = 50
# Counts of terms before like ones are merged, and of the products that powers multiply out.
_MOST_UNMERGED = 5 * MOST_COLUMNS
_MOST_PRODUCTS = 500_000
_ARGUMENTS = {
    "bs": ("x", "df", "knots", "degree", "include_intercept", "lower_bound", "upper_bound"),
    "cr": ("x", "df", "knots", "lower_bound", "upper_bound", "constraints", "cyclic"),
    "cc": ("x", "df", "knots", "lower_bound", "upper_bound", "constraints", "cyclic"),
    "poly": ("x", "degree"),
    "ls": ("x", "knots"),
}


def too_wide(formula: str, remedy: str = "Use fewer terms, knots or categories.") -> InputError:
    return InputError(
        f"`{excerpt(formula)}` has too many columns: the limit is {MOST_COLUMNS:,}. {remedy}"
    )


def check_expansion(formula: str, tree: Any) -> None:
    """Refuse products and powers of sums that formulaic's syntax tree would multiply out to."""
    nodes = [tree]
    for node in nodes:
        nodes.extend(node.args if isinstance(node, ASTNode) else ())
    terms: dict[int, int] = {}
    products = 0
    for node in reversed(nodes):
        symbol = node.operator.symbol if isinstance(node, ASTNode) else None
        sizes = [terms[id(argument)] for argument in node.args] if symbol else [1]
        if symbol in ("**", "^"):
            power = _exponent(formula, node.args[1])
            size = sum(math.comb(sizes[0], k) for k in range(1, power + 1))
            products += power * sizes[0] ** power
        elif symbol in (":", "*"):
            size = math.prod(sizes) + (sum(sizes) if symbol == "*" else 0)
        else:
            size = sum(sizes)
        if size > _MOST_UNMERGED:
            raise too_wide(formula)
        if products > _MOST_PRODUCTS:
            raise InputError(
                f"`{excerpt(formula)}` multiplies out to too many terms: the limit is "
                f"{MOST_COLUMNS:,} columns, from {_MOST_PRODUCTS:,} products. Lower the power."
            )
        terms[id(node)] = size


def check_width(
    formula: str,
    terms: Sequence[Sequence[str]],
    widths: Mapping[str, int],
    levels: Mapping[str, int],
) -> None:
    """Refuse terms, given as their factors, that have too many columns between them.

    `widths` has each numeric factor's columns, and `levels` each category's number of values. A
    term with categories spans the terms without some of them, and each of those counts once.
    """
    error = too_wide(formula)
    if levels:
        widest = max(levels, key=lambda factor: levels[factor])
        error = too_wide(
            formula,
            f"{widest} has {levels[widest]:,} values. Is a column of numbers stored as text? "
            "Otherwise group it, or use fewer terms.",
        )
    spanned: set[frozenset[str]] = {frozenset()}
    columns = 0
    for factors in terms:
        categories = [factor for factor in factors if factor in levels]
        numbers = [factor for factor in factors if factor not in levels]
        if 2 ** len(categories) > MOST_COLUMNS:
            raise error
        for count in range(len(categories) + 1):
            for chosen in combinations(categories, count):
                if (part := frozenset([*numbers, *chosen])) not in spanned:
                    spanned.add(part)
                    contrasts = math.prod(levels[factor] - 1 for factor in chosen)
                    columns += contrasts * math.prod(widths[factor] for factor in numbers)
        if columns > MOST_COLUMNS:
            raise error


def basis_width(tree: ast.AST) -> int:
    """The columns of a numeric factor: one, unless it holds splines or polynomials."""
    inner = max((basis_width(child) for child in ast.iter_child_nodes(tree)), default=1)
    if isinstance(tree, ast.Call) and ast.unparse(tree.func) in _ARGUMENTS:
        return inner * _own_width(tree)
    return inner


def arguments_of(call: ast.Call) -> dict[str, ast.expr]:
    """A spline's or a polynomial's arguments by name, less those that are None."""
    names = (*_ARGUMENTS[ast.unparse(call.func)], "extrapolation")
    given = dict(zip(names, call.args, strict=False))
    given |= {str(keyword.arg): keyword.value for keyword in call.keywords}
    return {name: node for name, node in given.items() if ast.unparse(node) != "None"}


def _own_width(call: ast.Call) -> int:
    function, given, text = ast.unparse(call.func), arguments_of(call), excerpt(ast.unparse(call))
    if function == "ls":
        return _segments(given.get("knots"), text)
    sizes = {"degree": {"bs": 3, "poly": 1}.get(function, 0), "df": 0}
    for name in sizes.keys() & given.keys():
        value = number_in(given[name])
        if value is None or value < 0:
            raise InputError(f"In `{text}`, make {name} a whole number, 0 or more.")
        sizes[name] = math.ceil(value)
    if sizes["degree"] > HIGHEST_DEGREE:
        raise InputError(f"In `{text}`, the degree is over the limit of {HIGHEST_DEGREE}.")
    knots = given.get("knots", ast.List(elts=[]))
    if not isinstance(knots, ast.List | ast.Tuple):
        raise InputError(f"In `{text}`, write the knots out, as in knots=[0.6, 0.8].")
    return max(sizes["df"], len(knots.elts) + sizes["degree"], 1)


def _segments(knots: ast.expr | None, text: str) -> int:
    written = knots.elts if isinstance(knots, ast.List | ast.Tuple) else []
    numbers = [number for knot in written if (number := number_in(knot)) is not None]
    if len(numbers) < max(len(written), 2) or numbers != sorted(set(numbers)):
        raise InputError(f"In `{text}`, give two or more rising knots, as in knots=[0.6, 0.8].")
    return len(numbers) - 1


def _exponent(formula: str, node: Any) -> int:
    text = "" if isinstance(node, ASTNode) else node.token
    if text not in map(str, range(1, HIGHEST_DEGREE + 1)):
        raise InputError(
            f"In `{excerpt(formula)}`, a power of terms must be a whole number from 1 to the limit "
            f"of {HIGHEST_DEGREE}. For arithmetic, write I(x**2)."
        )
    return int(text)
