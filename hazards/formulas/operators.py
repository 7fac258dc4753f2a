"""Refusing operators that look like arithmetic, but mean something else in a formula.

Only a formula that is about to be fitted is checked, so a saved fit keeps the meaning that it had.
"""

import ast
from collections.abc import Container
from typing import Any, TypeAlias

from formulaic.parser.types import ASTNode, Token

from hazards.errors import InputError
from hazards.formulas.expressions import excerpt, is_condition, syntax_tree

_BINDING = {"+": 1, "-": 1, "*": 2, "/": 2, "in": 2, ":": 3, "**": 4, "^": 4}
_AS_ARITHMETIC = {":": "*", "^": "**", "in": " %in% ", "+": " + ", "-": " - "}

Node: TypeAlias = ASTNode | Token
"""A part of formulaic's syntax tree, in which the intercept is the first summand."""


def check_operators(formula: str, tree: Node, categories: Container[str] | None = None) -> None:
    """Until the factors that are `categories` are known, any column may be one."""

    def is_number(token: Token) -> bool:
        if token.kind is Token.Kind.VALUE:
            return True
        is_flag = token.kind is Token.Kind.PYTHON and is_condition(syntax_tree(token.token))
        return categories is not None and token.token not in categories and not is_flag

    summands = _outer_sum(tree)
    for node in reversed(_walk(tree)):  # the advice is for the widest part at fault
        if isinstance(node, Token):
            if node.kind is Token.Kind.PYTHON:
                _check_expression(node.token)
            continue
        symbol, left, right = node.operator.symbol, node.args[0], node.args[-1]
        cause = ""
        if symbol in ("**", "^") and _tokens(right)[0].token != "1":
            if _terms(node) == _terms(left):
                cause = "a power crosses the terms of a sum, and here it adds no column"
        elif symbol == "/":
            above, below = _tokens(left), _tokens(right)
            has_constant = any(token.kind is Token.Kind.VALUE for token in (above[-1], *below))
            if has_constant or (is_number(above[-1]) and all(map(is_number, below))):
                cause = "/ nests terms under a category, as in C(a)/b, and does not divide"
        elif symbol in ("*", ":"):
            if symbol == "*" and Token.Kind.VALUE in map(_kind, node.args):
                cause = "* crosses two terms, and does not multiply"
            elif any(map(is_number, _repeated(left, right))):
                cause = "a term crossed with itself is that term, not its square"
        elif symbol == "-":
            is_intercept = id(node) in summands and _text(right) == "1"
            if not is_intercept and (left is right or not _terms(left) & _terms(right)):
                cause = "- removes a term that came before, and does not subtract"
                node = _last_difference(node) if id(node) in summands else node
        if cause:
            raise InputError(
                f"In the formula `{excerpt(formula)}`, {cause}. For arithmetic, write "
                f"I({excerpt(_text(node))})."
            )


def _check_expression(expression: str) -> None:
    """Inside a call the operators are Python's, where some act on bits and on truth values."""
    for node in ast.walk(syntax_tree(expression)):
        remedy = ""
        if isinstance(node, ast.BinOp) and isinstance(node.op, ast.BitXor):
            if not (is_condition(node.left) and is_condition(node.right)):
                power = expression.replace(" ^ ", "**")
                remedy = f"^ is no power. Write {power if power.endswith(')') else f'I({power})'}"
        elif isinstance(node, ast.BinOp) and isinstance(node.op, ast.Add | ast.Sub):
            if is_condition(node.left) and is_condition(node.right):
                remedy = "two conditions do not add as numbers do. Write 1*(...) for each"
        elif isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.USub):
            if is_condition(node.operand):
                remedy = "a minus sign would reverse the condition. Write -1*(...), or use not"
        elif isinstance(node, ast.Compare):
            operators = (getattr(side, "op", None) for side in (node.left, *node.comparators))
            if any(isinstance(operator, ast.BitAnd | ast.BitOr) for operator in operators):
                remedy = "& and | act before a comparison does. Write and, or in their place"
        if remedy:
            raise InputError(f"In `{excerpt(expression)}`, {excerpt(remedy)}.")


def _walk(tree: Any) -> list[Any]:
    """Every node from left to right, the inner ones first. A long sum is too deep for recursion."""
    waiting, nodes = [tree], []
    while waiting:
        nodes.append(waiting.pop())
        waiting.extend(getattr(nodes[-1], "args", ()))
    return nodes[::-1]


def _outer_sum(node: Any) -> set[int]:
    """The ids of the sums and differences that begin with the intercept."""
    found = set()
    while _symbol(node) in ("+", "-"):
        found.add(id(node))
        node = node.args[0]
    return found


def _last_difference(node: ASTNode) -> ASTNode:
    """`b - c` of `1 + a + b - c`."""
    left = node.args[0]
    before = [left.args[-1]] if _symbol(left) == "+" else []
    return ASTNode(node.operator, [*before, node.args[-1]])


def _repeated(left: Node, right: Node) -> list[Token]:
    """The factors of both sides of a product, unless it crosses two sums."""
    if all(len(_terms(side)) > 1 and _symbol(side) != "*" for side in (left, right)):
        return []
    on_left = {token.token for token in _tokens(left) if token.kind is not Token.Kind.VALUE}
    return [token for token in _tokens(right) if token.token in on_left]


def _tokens(node: Node) -> list[Token]:
    return [one for one in _walk(node) if isinstance(one, Token)]


def _terms(node: Any) -> set[Any]:
    return set(node.to_terms())


def _kind(node: Node) -> Token.Kind | None:
    return node.kind if isinstance(node, Token) else None


def _symbol(node: Node) -> str:
    return node.operator.symbol if isinstance(node, ASTNode) else ""


def _text(tree: Node) -> str:
    """The node as arithmetic."""
    texts: dict[int, str] = {}
    for node in _walk(tree):
        if isinstance(node, Token):
            texts[id(node)] = node.token[1:] if node.token.startswith("I(") else node.token
            continue
        symbol, sides = _symbol(node), []
        for place, side in enumerate(node.args):
            binding = _BINDING.get(_symbol(side), 5) - (place > 0) / 2
            text = texts[id(side)]
            sides.append(f"({text})" if binding < _BINDING.get(symbol, 0) else text)
        written = _AS_ARITHMETIC.get(symbol, symbol)
        texts[id(node)] = written.join(sides) if len(sides) > 1 else symbol + sides[0]
    return texts[id(tree)]
