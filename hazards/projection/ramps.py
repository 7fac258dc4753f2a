"""Reading a formula's columns as ramps in the path covariates, times what all paths share."""

import ast
import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any, Self

import numpy as np

from hazards.compute.arrays import FloatArray
from hazards.formulas.design import Design
from hazards.formulas.expressions import number_in, syntax_tree
from hazards.formulas.parsing import columns_of, factors_of, is_column
from hazards.formulas.width import arguments_of

_NEARLY_ZERO = 1e-3  # of a ramp's largest value; dividing by less would cost digits


@dataclass(frozen=True)
class Ramp:
    """`offset + slope * clip(column, low, high)`, or `if_missing` where the column has no value.

    Clipping, shifting or scaling a ramp gives another.
    """

    column: str
    low: float = -math.inf
    high: float = math.inf
    offset: float = 0.0
    slope: float = 1.0
    if_missing: float = math.nan

    def at(self, value: float) -> float:
        if math.isnan(value):
            return self.if_missing
        return self.offset + self.slope * min(max(value, self.low), self.high)

    def moved(self, times: float = 1.0, plus: float = 0.0) -> Self:
        return replace(
            self,
            offset=self.offset * times + plus,
            slope=self.slope * times,
            if_missing=self.if_missing * times + plus,
        )

    def clipped(self, least: float, most: float) -> Self:
        start, end = sorted((bound - self.offset) / self.slope for bound in (least, most))
        low, high = np.clip([self.low, self.high], start, end).tolist()
        if_missing = float(np.clip(self.if_missing, least, most))
        return replace(self, low=low, high=high, if_missing=if_missing)


@dataclass(frozen=True)
class Ramps:
    """Each column of a design, as a product of ramps and a part that is the same on every path.

    That part is found by evaluating the design at `probes[probe_of[column]]`, which holds a value
    for each path covariate, and dividing by the ramps' value there, `sizes[column]`.
    """

    products: list[tuple[Ramp, ...]]
    probes: FloatArray
    probe_of: list[int]
    sizes: FloatArray


def ramps_of(design: Design, moving: list[str]) -> Ramps | None:
    """The design's ramps in the `moving` columns, or None if it has other functions of them."""
    named = _named_ramps(design, moving)
    if named is None:
        return None
    trials = {name: _trial_values(name, named.values()) for name in moving}
    products, probes, probe_of, sizes = [], dict[tuple[float, ...], int](), [], []
    for term in design.terms:
        product = tuple(ramp for name, ramp in named.items() if _has_factor(term, name))
        probe = {name: values[0] for name, values in trials.items()}
        for name in {ramp.column for ramp in product}:
            own = [ramp for ramp in product if ramp.column == name]
            usable = [v for v in trials[name] if all(_is_clear(r, v, trials[name]) for r in own)]
            if not usable:
                return None
            probe[name] = usable[0]
        products.append(product)
        probe_of.append(probes.setdefault(tuple(probe.values()), len(probes)))
        sizes.append(math.prod(ramp.at(probe[ramp.column]) for ramp in product))
    points = np.array([*probes] or [(1.0,) * len(moving)], dtype=float)
    return Ramps(products, points, probe_of, np.array(sizes, dtype=float))


def columns_read(design: Design) -> list[list[str]]:
    """For each of a design's columns, those of the rows that it may depend on."""
    factors = factors_of(design.formula)

    def read_by(term: str) -> list[str]:
        own = (
            factor
            for factor in factors
            if _has_factor(term, factor.expr) or _holds(term, f":{factor.expr}[")
        )
        return [column for factor in own for column in columns_of(factor)] or design.columns

    return [read_by(term) for term in design.terms]


def _has_factor(term: str, name: str) -> bool:
    return _holds(term, f":{name}:")


def _holds(term: str, text: str) -> bool:
    """A term's name joins its factors' by colons, and drops the `.0` that ends a list."""
    return text.replace(".0]", "]") in f":{term}:".replace(".0]", "]")


def _trial_values(column: str, ramps: Collection[Ramp]) -> tuple[float, float, float]:
    """A value above all of a column's bends, one below them, and none."""
    bounds = [bound for ramp in ramps if ramp.column == column for bound in (ramp.low, ramp.high)]
    bends = [0.0, *filter(math.isfinite, bounds)]
    return max(bends) + 1, min(bends) - 1, math.nan


def _is_clear(ramp: Ramp, value: float, trials: Collection[float]) -> bool:
    """Whether the ramp is far enough from zero at this value to be divided by."""
    largest = np.nanmax([abs(ramp.at(trial)) for trial in trials])
    return bool(abs(ramp.at(value)) > _NEARLY_ZERO * largest)


def _named_ramps(design: Design, moving: Collection[str]) -> dict[str, Ramp] | None:
    """The columns of the factors that read a moving column, by their names within terms."""
    named = {}
    for factor in factors_of(design.formula):
        if not {*columns_of(factor)} & {*moving}:
            continue
        if is_column(factor):
            named[factor.expr] = Ramp(factor.expr)
            continue
        tree = syntax_tree(factor.expr)
        spline = arguments_of(tree) if isinstance(tree, ast.Call) and _called(tree) == "ls" else {}
        ramp = _ramp(spline.get("x", tree), design.transforms)
        if ramp is None:
            return None
        if not spline:
            named[factor.expr] = ramp
        knots: list[Any] = [number_in(knot) for knot in getattr(spline.get("knots"), "elts", ())]
        for number, (low, high) in enumerate(pairwise(knots), start=1):
            named[f"{factor.expr}[{number}]"] = ramp.clipped(low, high).moved(plus=-low)
    return named


def _called(call: ast.Call) -> str:
    return ast.unparse(call.func).removeprefix("np.")


def _ramp(node: ast.expr, learnt: Mapping[str, Any]) -> Ramp | None:
    """The ramp that an expression in one column and some numbers comes to, if it is one."""
    if isinstance(node, ast.Name):
        return Ramp(node.id)
    if isinstance(node, ast.UnaryOp):
        operands = [node.operand]
    elif isinstance(node, ast.BinOp):
        operands = [node.left, node.right]
    elif isinstance(node, ast.Call) and not node.keywords:
        operands = node.args
    else:
        return None
    numbers = [number_in(operand) for operand in operands]
    if numbers.count(None) != 1:
        return None
    place = numbers.index(None)
    inner = _ramp(operands[place], learnt)
    if inner is None:
        return None
    operation = _called(node) if isinstance(node, ast.Call) else type(node.op).__name__
    match operation, place, [number for number in numbers if number is not None]:
        case "I" | "UAdd", 0, []:
            return inner
        case "USub", 0, []:
            return inner.moved(times=-1)
        case "Add", _, [number]:
            return inner.moved(plus=number)
        case "Sub", 0, [number]:
            return inner.moved(plus=-number)
        case "Sub", 1, [number]:
            return inner.moved(times=-1, plus=number)
        case "Mult", _, [number] if number:
            return inner.moved(times=number)
        case "Div", 0, [number] if number:
            return inner.moved(times=1 / number)
        case "minimum", _, [most]:
            return inner.clipped(-math.inf, most)
        case "maximum", _, [least]:
            return inner.clipped(least, math.inf)
        case "clip", 0, [least, most] if least <= most:
            return inner.clipped(least, most)
        case "fill", 0, [] if math.isnan(inner.if_missing):
            return replace(inner, if_missing=learnt[ast.unparse(node)]["median"])
        case "missing", 0, [] if math.isnan(inner.if_missing):
            return Ramp(inner.column, low=0.0, high=0.0, if_missing=1.0)
    return None
