"""Which of the formulas' columns may have missing values without a loan being left out."""

import ast
from collections.abc import Mapping
from functools import lru_cache

from hazards.errors import InputError
from hazards.formulas.expressions import syntax_tree
from hazards.formulas.functions import TAKE_GAPS
from hazards.formulas.parsing import columns_of, factors_of, is_column


def required_columns(*formulas: str) -> list[str]:
    """The columns that formulas read, less those only inside `fill`, `missing` and `equals`.

    >>> required_columns("ltv + fill(fico) + missing(fico) + fill(dti)", "dti")
    ['ltv', 'dti']
    """
    return list(dict.fromkeys(name for formula in formulas for name in _required(formula)))


def refuse_gaps(formulas: Mapping[str, str]) -> None:
    """For the estimators that leave out every loan with a missing value."""
    for equation, formula in formulas.items():
        for factor in factors_of(formula):
            nodes = () if is_column(factor) else ast.walk(syntax_tree(factor.expr))
            if any(map(_takes_gaps, nodes)):
                raise InputError(
                    f"The {equation} formula has {factor.expr}, but this estimator leaves out "
                    'loans with missing values. Compute the term as a column, or use "mle".'
                )


@lru_cache(maxsize=256)
def _required(formula: str) -> tuple[str, ...]:
    names: list[str] = []
    for factor in factors_of(formula):
        if is_column(factor):
            names.append(factor.expr)
            continue
        nodes = list(ast.walk(syntax_tree(factor.expr)))
        calls = [node for node in nodes if isinstance(node, ast.Call)]
        excused = [call.args[0] for call in calls if _takes_gaps(call) and call.args]
        excused += [call.func for call in calls]
        bare = {node.id for node in nodes if isinstance(node, ast.Name) and node not in excused}
        names += [name for name in columns_of(factor) if name in bare]
    return tuple(names)


def _takes_gaps(node: ast.AST) -> bool:
    return isinstance(node, ast.Call) and ast.unparse(node.func) in TAKE_GAPS
