"""Names for people from a formula's column names, in the style of the Deng papers."""

import re
from collections.abc import Mapping

from hazards.formulas.names import QUOTED, factors, first_outside_parentheses

TIMES = " \u00d7 "

# The papers' income dummies are known by these names alone.
_NAMED_LEVELS = {"INCLL", "INCL", "INCH", "INCHH"}
_BASES = dict.fromkeys(("bs", "cr", "cs", "cc"), "spline") | {"poly": "polynomial", "ls": "segment"}
_CALL = re.compile(r"(\w+)\((.*)\)", re.DOTALL)
_VARIABLE = re.compile(QUOTED + r"|(?<![\w.])[^\W\d]\w*(?![\w.(]|\s*=[^=])")


def term_label(term: str, labels: Mapping[str, str]) -> str:
    """The term's label. `labels` may name the term, a factor, a variable or an income group.

    >>> term_label("pneq:income_group[INCLL]", {}).split(TIMES)
    ['PNEQ', 'INCLL']
    >>> term_label("C(purpose)[T.refinance]", {"purpose": "Loan purpose"})
    'Loan purpose: refinance'
    >>> term_label("bs(poption, df=4)[2]", {})
    'POPTION, spline 2'
    """
    if term in labels:
        return labels[term]
    return TIMES.join(_factor_label(*factor, labels) for factor in factors(term))


def names_of(term: str) -> set[tuple[str, ...]]:
    """What a column answers to, each as a `name_key`: its own name, its term's and its variable's.

    >>> name_key("ltv") in names_of("bs(ltv, df=4)[2]")
    True
    """
    expressions = [expression for expression, _ in factors(term)]
    variables = [_unwrapped(expression)[1] for expression in expressions]
    return {name_key(name) for name in (term, ":".join(expressions), ":".join(variables))}


def name_key(name: str) -> tuple[str, ...]:
    """A name whatever its spacing and the order of its factors."""
    return tuple(sorted(map(repr, factors(name.replace(" ", "")))))


def is_basis(term: str) -> bool:
    """Whether a column is one of a spline's or a polynomial's, which mean nothing one by one."""
    return any(_unwrapped(expression)[0] in _BASES for expression, _ in factors(term))


def _unwrapped(expression: str) -> tuple[str, str]:
    """A category's or a basis's function and its variable. Anything else has no function."""
    call = _CALL.fullmatch(expression)
    if call and call[1] in {"C", *_BASES}:
        return call[1], call[2][: first_outside_parentheses(call[2], ",")]
    return "", expression


def _factor_label(expression: str, level: str | None, labels: Mapping[str, str]) -> str:
    if level is None:
        return _expression_label(expression, labels)

    function, variable = _unwrapped(expression)
    value = level.removeprefix("T.")
    for written in (expression, variable):
        for key in (f"{written}[{level}]", f"{written}[{value}]"):
            if key in labels:
                return labels[key]
    if value in _NAMED_LEVELS and not {expression, variable} & labels.keys():
        return labels.get(value, value)
    name = labels.get(expression, _expression_label(variable, labels))
    return f"{name}, {_BASES[function]} {value}" if function in _BASES else f"{name}: {value}"


def _expression_label(expression: str, labels: Mapping[str, str]) -> str:
    def variable_label(match: re.Match[str]) -> str:
        name = match[0].strip("`")
        return name if name.startswith(("'", '"')) else labels.get(name, _capitals(name))

    if expression in labels:
        return labels[expression]
    if expression == "Intercept":
        return expression
    if expression.startswith("I(") and expression.endswith(")"):
        expression = expression[1:]
    return _VARIABLE.sub(variable_label, re.sub(r"\bnp\.", "", expression))


def _capitals(name: str) -> str:
    return name.upper() if name.isascii() else name  # a capital Greek letter is another symbol
