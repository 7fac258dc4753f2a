"""The arithmetic that a formula or a filter may hold. Anything else is refused, never run."""

import ast
from collections.abc import Collection

from hazards.errors import InputError, suggestion

_GRAMMAR = (
    *(ast.Expression, ast.BinOp, ast.UnaryOp, ast.BoolOp, ast.Compare, ast.List, ast.Tuple),
    *(ast.Constant, ast.operator, ast.unaryop, ast.boolop, ast.cmpop, ast.expr_context),
    ast.keyword,
)


def columns_in(expression: str, functions: Collection[str] = ()) -> list[str]:
    """The columns that an expression reads, once it is known to call only `functions`.

    >>> columns_in("log(amount) * (ltv > 0.8)", ["log"])
    ['amount', 'ltv']
    """
    try:
        tree = ast.parse(expression.strip(), mode="eval")
    except (SyntaxError, ValueError, RecursionError) as error:
        raise InputError(
            f"Cannot read `{expression}`. Check its brackets and quotes, and compare with ==."
        ) from error
    columns: dict[str, None] = {}

    def visit(node: ast.AST) -> None:
        children = list(ast.iter_child_nodes(node))
        if isinstance(node, ast.Name):
            columns[node.id] = None
        elif isinstance(node, ast.Call):
            name = ast.unparse(node.func)
            if name not in functions:
                raise InputError(f"{name}() is not offered here. {suggestion(name, functions)}")
            children.remove(node.func)
        elif not isinstance(node, _GRAMMAR):
            raise InputError(
                f"`{ast.unparse(node)}` is not allowed. Use columns, numbers, quoted text, "
                "arithmetic and comparisons."
            )
        for child in children:
            visit(child)

    visit(tree)
    return list(columns)
