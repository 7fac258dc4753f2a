"""Names for people from a formula's column names, in the style of the Deng papers."""

import ast
import re
from collections.abc import Collection, Iterable, Mapping
from contextlib import suppress
from difflib import get_close_matches
from functools import lru_cache
from keyword import iskeyword

from hazards.errors import InputError
from hazards.formulas.expressions import (
    QUOTED,
    factors,
    first_outside_parentheses,
    number_in,
    syntax_tree,
)
from hazards.formulas.width import arguments_of
from hazards.panel.building import COMPUTED_COLUMNS
from hazards.panel.loan_table import FIELDS

TIMES = " \u00d7 "

# The papers' income dummies are known by these names alone.
_NAMED_LEVELS = {"INCLL", "INCL", "INCH", "INCHH"}
_BASES = dict.fromkeys(("bs", "cr", "cs", "cc"), "spline") | {"poly": "polynomial", "ls": "segment"}
_CALL = re.compile(r"(\w+)\((.*)\)", re.DOTALL)
_VARIABLE = re.compile(QUOTED + r"|(?<![\w.])[^\W\d]\w*(?![\w.(]|\s*=[^=])")
_USUAL_COLUMNS = {
    *(*FIELDS, *COMPUTED_COLUMNS, *_NAMED_LEVELS),
    *("amount", "fico", "dti", "borrowers", "purpose", "occupancy", "relief_refinance"),
    *("incentive", "incentive_burnout", "new_low", "price_growth", "unemploy"),
    *("income", "income_ratio", "income_group", "payment_to_income", "median_income", "divorce"),
    *("state", "msa", "zip3", "metro", "district", "region", "ltv_group"),
}


class CheckedLabels(dict[str, str]):
    """A study's labels. It checks them against all its models, so no one table warns of them."""


def term_label(term: str, labels: Mapping[str, str]) -> str:
    """The term's label. `labels` may name the term, a factor, a variable or an income group.

    >>> term_label("pneq:income_group[INCLL]", {}).split(TIMES)
    ['PNEQ', 'INCLL']
    >>> term_label("C(purpose)[T.refinance]", {"purpose": "Loan purpose"})
    'Loan purpose: refinance'
    >>> term_label("bs(poption, df=4)[2]", {})
    'POPTION, spline 2'
    >>> term_label("ls(cltv, knots=[0.4, 0.6, 0.8])[2]", {})
    'CLTV 0.6 to 0.8'
    """
    if (label := own_label(term, labels)) is not None:
        return label
    return TIMES.join(_factor_label(*factor, labels) for factor in factors(term))


def own_label(name: str, labels: Mapping[str, str]) -> str | None:
    """The label whose key is this name, however the two are spaced."""
    if name in labels:
        return labels[name]
    return next((label for key, label in labels.items() if name_key(key) == name_key(name)), None)


def label_keys(term: str) -> set[str]:
    """Every name under which `labels` can rename a column or a part of it."""
    keys = {term}
    for expression, level in factors(term):
        variable = _unwrapped(expression)[1]
        keys |= {expression, variable, *_variables(variable)}
        if level is not None:
            keys |= {*_level_keys(expression, level), *_NAMED_LEVELS & {level.removeprefix("T.")}}
    return keys


def unmatched_labels(labels: Iterable[str], names: Collection[str]) -> list[str]:
    """The keys of `labels` that are none of these `label_keys`."""
    known = set(map(name_key, names))
    return [key for key in labels if name_key(key) not in known]


def may_serve_another_table(key: str, names: Collection[str]) -> bool:
    """Whether an unmatched key names only usual columns, and no level that is not among `names`."""
    known = set(map(name_key, names))
    return all(
        _USUAL_COLUMNS.issuperset(_variables(expression) or [""])
        and (level is None or name_key(expression) not in known)
        for expression, level in factors(key)
    )


def is_misspelt(key: str, names: Collection[str]) -> bool:
    """Whether an unmatched key is near one of `names`, and is not itself a usual column."""
    return bool(_nearest_name(key, names)) and not may_serve_another_table(key, names)


def _nearest_name(key: str, names: Collection[str]) -> str | None:
    """The name that an unmatched key may be a misspelling of."""
    by_lower_case = {name.lower(): name for name in sorted(names)}
    nearest = get_close_matches(key.lower(), by_lower_case, n=1, cutoff=0.75)
    return by_lower_case[nearest[0]] if nearest else None


def unmatched_warning(place: str, key: str, names: Collection[str]) -> str:
    nearest = _nearest_name(key, names)
    remedy = f"Did you mean {nearest}?" if nearest else "Correct it, or remove it."
    return f"{place} has the key {key}, which matches no term. {remedy}"


def segment_of(expression: str, level: str | None) -> tuple[str, float, float] | None:
    """The variable and the two knots of a linear spline's column."""
    function, variable = _unwrapped(expression)
    if function == "ls" and level and level.isdecimal():
        with suppress(InputError, LookupError, ValueError):  # `truth` may name any term
            call = syntax_tree(expression)
            knots = arguments_of(call)["knots"] if isinstance(call, ast.Call) else None
            ends = getattr(knots, "elts", [])[int(level) - 1 : int(level) + 1]
            low, high = map(number_in, ends)
            if low is not None and high is not None:
                return variable, low, high
    return None


def names_of(term: str) -> set[tuple[str, ...]]:
    """What a column answers to, each as a `name_key`: its own name, its term's and its variable's.

    >>> name_key("ltv") in names_of("bs(ltv, df=4)[2]")
    True
    """
    expressions = [expression for expression, _ in factors(term)]
    variables = [_unwrapped(expression)[1] for expression in expressions]
    return {name_key(name) for name in (term, ":".join(expressions), ":".join(variables))}


@lru_cache(maxsize=16_384)
def name_key(name: str) -> tuple[str, ...]:
    """A name whatever its spacing, its kind of quotes and the order of its factors."""
    parts = factors(re.sub(r"\s", "", str(name)))
    return tuple(sorted(repr((_standard(expression), level)) for expression, level in parts))


def _standard(expression: str) -> str:
    """With its numbers and quotes as formulaic writes them, such as 0.8 for .80."""
    numbers = re.sub(
        r"(?<![\w.])(\d+\.\d*|\.\d+)(?![\w.])", lambda match: repr(float(match[0])), expression
    )
    return numbers.replace('"', "'").strip("`{}")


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
    for key in _level_keys(expression, level):
        if (label := own_label(key, labels)) is not None:
            return label
    name = own_label(expression, labels)
    if value in _NAMED_LEVELS and name is None and own_label(variable, labels) is None:
        return labels.get(value, value)
    if name is None:
        name = _expression_label(variable, labels)
    if segment := segment_of(expression, level):
        return f"{name} {segment[1]:.10g} to {segment[2]:.10g}"
    return f"{name}, {_BASES[function]} {value}" if function in _BASES else f"{name}: {value}"


def _level_keys(expression: str, level: str) -> list[str]:
    names, levels = (expression, _unwrapped(expression)[1]), (level, level.removeprefix("T."))
    return [f"{name}[{own}]" for name in names for own in levels]


def _variables(expression: str) -> list[str]:
    names = (match[0].strip("`") for match in _VARIABLE.finditer(expression))
    return [name for name in names if not name.startswith(("'", '"')) and not iskeyword(name)]


def _expression_label(expression: str, labels: Mapping[str, str]) -> str:
    def variable_label(match: re.Match[str]) -> str:
        name = match[0].strip("`")
        is_variable = not name.startswith(("'", '"')) and not iskeyword(name)
        return labels.get(name, _capitals(name)) if is_variable else name

    if (label := own_label(expression, labels)) is not None:
        return label
    if expression == "Intercept":
        return expression
    if expression.startswith("I(") and expression.endswith(")"):
        expression = expression[1:]
    return _VARIABLE.sub(variable_label, re.sub(r"\bnp\.", "", expression))


def _capitals(name: str) -> str:
    return name.upper() if name.isascii() else name  # a capital Greek letter is another symbol
