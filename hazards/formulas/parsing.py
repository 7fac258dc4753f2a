"""Reading a formula, and the columns that it needs.

Nothing in it is evaluated until it is known to be safe and narrow enough.
"""

import ast
from collections.abc import Container, Iterable, Mapping
from contextlib import suppress
from functools import lru_cache
from typing import Any

import numpy as np
from formulaic import Formula, SimpleFormula
from formulaic.errors import FormulaicError
from formulaic.parser import DefaultFormulaParser
from formulaic.parser.algos.tokenize import tokenize
from formulaic.parser.types import Factor, Term, Token

from hazards.errors import InputError
from hazards.formulas import width
from hazards.formulas.expressions import columns_in, excerpt, syntax_tree
from hazards.formulas.functions import OWN_FUNCTIONS, TAKE_GAPS
from hazards.formulas.operators import check_operators

ARITHMETIC = {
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
SPLINES = ("bs", "cr", "cc")
LONGEST_FORMULA = 50_000
LEARNING = (*SPLINES, "poly", "center", "scale", "fill")
_FUNCTIONS = (
    *("C", "I", *LEARNING),
    *("Treatment", "Sum", "contr.treatment", "contr.sum"),
    *ARITHMETIC,
    *OWN_FUNCTIONS,
    *(f"np.{name}" for name in ARITHMETIC),
)


def parse(formula: str) -> SimpleFormula:
    """The checked formula, with the intercept as its first term."""
    if not isinstance(formula, str):
        raise InputError(
            f'A formula is text, such as "poption + pneq". This is a {type(formula).__name__}.'
        )
    if len(formula) > LONGEST_FORMULA:
        raise InputError(
            f"`{excerpt(formula)}` is over the limit of {LONGEST_FORMULA:,} characters. Shorten it."
        )
    return _parse(formula)


def terms_of(formula: str) -> list[Term]:
    return list(parse(formula))[1:]


def factors_of(formula: str) -> list[Factor]:
    """Each column or expression that the terms multiply, once."""
    return _factors(terms_of(formula))


def columns_of(factor: Factor) -> list[str]:
    return [factor.expr] if is_column(factor) else list(_expression_columns(factor.expr))


def is_column(factor: Factor) -> bool:
    return factor.eval_method is Factor.EvalMethod.LOOKUP


def learning_calls(factors: Iterable[Factor]) -> list[ast.Call]:
    """The calls that take knots, centres or scales from the data, outer ones first."""
    trees = (syntax_tree(factor.expr) for factor in factors if not is_column(factor))
    return [call for tree in trees for call in _learning_calls(tree)]


def check_columns(formula: str, levels: Mapping[str, int]) -> None:
    """Refuse a formula that is too wide, given how many values each of its categories has."""
    _check_columns(formula, terms_of(formula), levels)


def check_meaning(formula: str, categories: Container[str] | None = None) -> None:
    """Refuse to fit a formula in which an operator is not the arithmetic that it looks like."""
    parse(formula)
    check_operators(formula, _tree(formula), categories)


@lru_cache(maxsize=256)
def _tree(formula: str) -> Any:
    return DefaultFormulaParser().get_ast(formula)


@lru_cache(maxsize=256)
def _parse(formula: str) -> SimpleFormula:
    tree = None
    try:
        for token in tokenize(formula):
            if token.kind is Token.Kind.PYTHON:
                _expression_columns(token.token)
        tree = _tree(formula)
        width.check_expansion(formula, tree)
        parsed = Formula(formula)
    except InputError:
        raise
    except (FormulaicError, SyntaxError, ValueError, TypeError, RecursionError) as error:
        cause = excerpt(str(error).partition("\n")[0])
        if tree is not None:
            with suppress(FormulaicError):
                check_operators(formula, tree)
        if cause.startswith(("Unknown operator", "Operator", "Numeric literals")):
            cause += " Arithmetic and conditions go inside I(), as in I(ltv > 0.8)."
        raise InputError(f"Cannot read the formula `{excerpt(formula)}`: {cause}") from error
    if not isinstance(parsed, SimpleFormula):
        raise InputError(f"Write the formula `{formula}` as terms joined by +, without ~ or |.")
    terms = [term for term in parsed if str(term) != "1"]
    for factor in _factors(terms):
        columns_of(factor)
    _check_columns(formula, terms, {})
    return SimpleFormula([Term([Factor("1", eval_method="literal")]), *terms])


def _factors(terms: Iterable[Term]) -> list[Factor]:
    factors = {factor.expr: factor for term in terms for factor in term.factors}
    return [f for f in factors.values() if f.eval_method is not Factor.EvalMethod.LITERAL]


def _check_columns(formula: str, terms: list[Term], levels: Mapping[str, int]) -> None:
    widths = {
        factor.expr: 1 if is_column(factor) else width.basis_width(syntax_tree(factor.expr))
        for factor in _factors(terms)
    }
    names = [[factor.expr for factor in _factors([term])] for term in terms]
    width.check_width(formula, names, widths, levels)


@lru_cache(maxsize=4096)
def _expression_columns(expression: str) -> list[str]:
    columns = columns_in(expression, _FUNCTIONS)
    # formulaic rewrites the text around backticks, and pastes a learning call between double
    # quotes. Either would let quoted text be taken for code.
    pasted = "".join(ast.unparse(call) for call in _learning_calls(syntax_tree(expression)))
    if "`" in expression or '"' in pasted or "\\" in pasted:
        raise InputError(
            f"The quoted text in `{excerpt(expression)}` is not allowed: it holds a quotation "
            "mark, a backtick or a backslash. Compute the term as a column first."
        )
    return columns


def _learning_calls(tree: ast.AST) -> list[ast.Call]:
    calls = (node for node in ast.walk(tree) if isinstance(node, ast.Call))
    return [call for call in calls if ast.unparse(call.func) in LEARNING]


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
