"""Names for people from a formula's column names, in the style of the Deng papers."""

import ast
import math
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
from hazards.reporting.maths import as_label, joined
from hazards.reporting.options import Text

TIMES = " \u00d7 "

# The papers' income dummies are known by these names alone.
_NAMED_LEVELS = {"INCLL", "INCL", "INCH", "INCHH"}
_BASES = dict.fromkeys(("bs", "cr", "cs", "cc"), "spline") | {"poly": "polynomial", "ls": "segment"}
_OPEN_END = 1e9  # a knot this far out stands for no bound
_POWERS = {"2": " squared", "3": " cubed"}
_POWER = re.compile(r"(\w+|`[^`]*`) ?\*\* ?([23])")
_SHIFT = re.compile(r"(\w+|\w+\(\w+\)|`[^`]*`) ?([-+] ?[\d.]+)")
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


def term_label(term: str, labels: Mapping[str, Text]) -> str:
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
    return _product([(_factor_label(*factor, labels), factor[0]) for factor in factors(term)])


def whole_label(term: str, labels: Mapping[str, Text]) -> str:
    """The label of all columns of a term together, without a level or a segment.

    >>> whole_label("bs(poption, df=4)[2]", {})
    'POPTION'
    """
    if all(level is None for _, level in factors(term)):
        return term_label(term, labels)
    parts = [
        (own_label(name, labels) or _expression_label(_unwrapped(name)[1], labels), name)
        for name, _ in factors(term)
    ]
    return _product(parts)


def categories_of(term: str) -> list[str]:
    """The variables of a column that is a dummy or a product of dummies. Otherwise none.

    >>> categories_of("C(year)[T.2007]:state[T.CA]"), categories_of("ltv:state[T.CA]")
    (['year', 'state'], [])
    """
    parts = factors(term)
    if is_basis(term) or any(level is None for _, level in parts):
        return []
    return [_unwrapped(expression)[1].strip("`") for expression, _ in parts]


def own_label(name: str, labels: Mapping[str, Text]) -> str | None:
    """The label whose key is this name, however the two are spaced."""
    if name in labels:
        return as_label(labels[name])
    alike = (as_label(label) for key, label in labels.items() if name_key(key) == name_key(name))
    return next(alike, None)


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


def _factor_label(expression: str, level: str | None, labels: Mapping[str, Text]) -> str:
    if level is None:
        return _expression_label(expression, labels)

    function, variable = _unwrapped(expression)
    value = level.removeprefix("T.")
    for key in _level_keys(expression, level):
        if (label := own_label(key, labels)) is not None:
            return label
    name = own_label(expression, labels)
    if value in _NAMED_LEVELS and name is None and own_label(variable, labels) is None:
        return as_label(labels.get(value, value))
    if name is None:
        name = _expression_label(variable, labels)
    if segment := segment_of(expression, level):
        return joined(name, " ", _range(*segment[1:]))
    if function in _BASES:
        return joined(name, f", {_BASES[function]} {value}")
    return name if level == "T.True" else joined(name, f": {value}")


def _product(parts: list[tuple[str, str]]) -> str:
    """Factors, each as its label and expression. A sum or a condition among them is bracketed."""
    if len(parts) == 1:
        return parts[0][0]
    bracketed = (
        joined("(", label, ")")
        if expression.startswith("I(") and re.search(r" [-+<>=!&|]+ ", label)
        else label
        for label, expression in parts
    )
    return joined(*bracketed, between=TIMES)


def _range(low: float, high: float) -> str:
    """
    >>> _range(0.6, 0.8), _range(-math.inf, 0.6), _range(0.8, 1e9)
    ('0.6 to 0.8', 'below 0.6', 'above 0.8')
    """
    if low <= -_OPEN_END:
        return "throughout" if high >= _OPEN_END else f"below {high:.10g}"
    return f"above {low:.10g}" if high >= _OPEN_END else f"{low:.10g} to {high:.10g}"


def _level_keys(expression: str, level: str) -> list[str]:
    names, levels = (expression, _unwrapped(expression)[1]), (level, level.removeprefix("T."))
    return [f"{name}[{own}]" for name in names for own in levels]


def _variables(expression: str) -> list[str]:
    names = (match[0].strip("`") for match in _VARIABLE.finditer(expression))
    return [name for name in names if not name.startswith(("'", '"')) and not iskeyword(name)]


def _expression_label(expression: str, labels: Mapping[str, Text]) -> str:
    """
    >>> terms = "clip(cltv - 0.8, 0, 0.4)", "log(fill(amount))", "missing(dti)", "I(ltv ** 2)"
    >>> [_expression_label(term, {}) for term in terms]
    ['CLTV 0.8 to 1.2', 'log(AMOUNT)', 'DTI missing', 'LTV squared']
    """
    if (label := own_label(expression, labels)) is not None:
        return label
    if expression == "Intercept":
        return expression
    if expression == "constant":
        return "Constant"
    expression = re.sub(r"\bnp\.", "", expression)
    function, arguments = _call(expression)
    if bounded := _bounded(function, arguments):
        variable, low, high = bounded
        is_one_name = _call(variable)[0] or re.fullmatch(r"\w+|`[^`]*`", variable)
        name = _expression_label(variable, labels)
        return joined(name, " " if is_one_name else ", ", _range(low, high))
    if function == "equals" and len(arguments) == 2:
        return _factor_label(arguments[0], arguments[1].strip("'\""), labels)
    if len(arguments) == 1:
        inner = _expression_label(arguments[0], labels)
        if function in ("I", "fill"):
            return inner
        if function == "missing":
            return joined(inner, " missing")
        return joined(function, "(", inner, ")")
    if power := _POWER.fullmatch(expression):
        return joined(_expression_label(power[1], labels), _POWERS[power[2]])
    return _with_variables_named(re.sub(r"\bfill\((\w+)\)", r"\1", expression), labels)


def _with_variables_named(expression: str, labels: Mapping[str, Text]) -> str:
    parts, done = [], 0
    for match in _VARIABLE.finditer(expression):
        name = match[0].strip("`")
        if not name.startswith(("'", '"')) and not iskeyword(name):
            parts += [expression[done : match.start()], as_label(labels.get(name, _capitals(name)))]
            done = match.end()
    return joined(*parts, expression[done:])


def _call(expression: str) -> tuple[str, list[str]]:
    """The function and arguments of an expression that is one call. Anything else has neither."""
    call = _CALL.fullmatch(expression)
    if not call or first_outside_parentheses(expression, ")") < len(expression) - 1:
        return "", []
    arguments, rest = [], call[2]
    while rest:
        stop = first_outside_parentheses(rest, ",")
        arguments.append(rest[:stop].strip())
        rest = rest[stop + 1 :]
    return call[1], arguments


def _bounded(function: str, arguments: list[str]) -> tuple[str, float, float] | None:
    """The variable of a `clip`, `maximum` or `minimum`, and the range in which it has a slope."""
    if function == "clip" and len(arguments) == 3:
        variable, low, high = arguments
    elif function in ("maximum", "minimum") and len(arguments) == 2:
        bound, variable = sorted(arguments, key=lambda text: bool(_variables(text)))
        low, high = (bound, "None") if function == "maximum" else ("None", bound)
    else:
        return None
    try:
        lowest = -math.inf if low == "None" else float(low)
        highest = math.inf if high == "None" else float(high)
        if (shifted := _SHIFT.fullmatch(variable)) and _variables(shifted[1]):
            shift = float(shifted[2].replace(" ", ""))
            return shifted[1], round(lowest - shift, 12), round(highest - shift, 12)
    except ValueError:  # a bound that is no plain number
        return None
    return variable, lowest, highest


def _capitals(name: str) -> str:
    return name.upper() if name.isascii() else name  # a capital Greek letter is another symbol
