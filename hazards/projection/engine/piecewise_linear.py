"""Formulas that are piecewise linear in the covariates that move, and their compiled sums.

A ramp is a clipped straight line in one covariate. Linear splines, `clip`, `fill` and their
products all come to a product of ramps, times a part that is the same on every path. That part is
evaluated once for each loan, and a kernel adds up the rest.
"""

import ast
import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any, NamedTuple, Self

import numpy as np

from hazards.compute.arrays import FloatArray, IntArray, kernel
from hazards.covariates.evaluation import Batch, first_row
from hazards.formulas.design import Design
from hazards.formulas.expressions import number_in, syntax_tree
from hazards.formulas.parsing import columns_of, factors_of, is_column
from hazards.formulas.width import arguments_of
from hazards.projection.engine.chain import clip

_NEARLY_ZERO = 1e-3  # of a ramp's largest value; dividing by less would cost digits
_LOW, _HIGH, _OFFSET, _SLOPE, _IF_MISSING = range(5)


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
        ramp = _segment_in(spline.get("x", tree), design.transforms)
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


def _segment_in(node: ast.expr, learnt: Mapping[str, Any]) -> Ramp | None:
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
    inner = _segment_in(operands[place], learnt)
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


class Products(NamedTuple):
    """The distinct products of ramps: each column's, and where each one's ramps end.

    A ramp has a slot and a shape. The first product has no ramp. So many `simple` ones follow: one
    ramp each, which keeps a missing value missing, and whose weight is the same in every quarter.
    """

    of_column: IntArray
    ends: IntArray
    slots: IntArray
    shapes: FloatArray
    simple: int


class SharedParts(NamedTuple):
    """What multiplies each column's ramps on every path, for the loan in each of `places`.

    `fixed[place]` has the values of the `fixed_columns`. Those of the `timed_columns` change by the
    quarter, and run in `timed[column]` from `starts[place]`, which loans of a cohort share.
    """

    places: IntArray
    fixed_columns: IntArray
    fixed: FloatArray
    timed_columns: IntArray
    timed: FloatArray
    starts: IntArray


class Terms(NamedTuple):
    """Compiled equations of one formula, whose scores go to these `lines`.

    `baselines` has shape (draws, equations, ages), and `coefficients` (draws, equations, columns).
    """

    lines: IntArray
    baselines: FloatArray
    coefficients: FloatArray
    shared: SharedParts
    products: Products


def lay_out(
    products: Sequence[tuple[Ramp, ...]], timed: Sequence[bool], slots: Mapping[str, int]
) -> Products:
    """The ramps of each column, for the kernel. Columns that have the same share a product."""
    changing = {product for product, is_timed in zip(products, timed, strict=True) if is_timed}

    def is_simple(product: tuple[Ramp, ...]) -> bool:
        return len(product) == 1 and math.isnan(product[0].if_missing) and product not in changing

    found = [product for product in dict.fromkeys(products) if product]
    distinct = [(), *sorted(found, key=is_simple, reverse=True)]
    ramps = [ramp for product in distinct for ramp in product]
    shapes = [(r.low, r.high, r.offset, r.slope, r.if_missing) for r in ramps]
    return Products(
        np.array([distinct.index(product) for product in products], dtype=np.int64),
        np.cumsum([len(product) for product in distinct], dtype=np.int64),
        np.array([slots[ramp.column] for ramp in ramps], dtype=np.int64),
        np.array(shapes, dtype=float).reshape(-1, 5),
        sum(map(is_simple, found)),
    )


@kernel(fastmath={"contract"})
def fill_scores(
    batch: Batch,
    ages: IntArray,
    terms: Terms,
    draw: int,
    covariates: FloatArray,
    scores: FloatArray,
) -> None:
    """Set `scores[line, row]` for each of the equations. `ages` are the loans' at the start."""
    for k, line in enumerate(terms.lines):
        baseline, coefficients = terms.baselines[draw, k], terms.coefficients[draw, k]
        _fill_equation(batch, ages, terms, baseline, coefficients, covariates, scores[line])


@kernel(inline="always")
def _fill_equation(
    batch: Batch,
    ages: IntArray,
    terms: Terms,
    baseline: FloatArray,
    coefficients: FloatArray,
    covariates: FloatArray,
    out: FloatArray,
) -> None:
    """Each column adds its coefficient, times its shared part, times its ramps."""
    shared, products = terms.shared, terms.products
    of_column, ends, slots, shapes, simple = products
    longest = 0
    for loan in batch.loans:
        longest = max(longest, batch.schedules.quarters[loan])
    weights, by_quarter = np.empty(len(ends)), np.empty((len(ends), longest))
    running, cohort = np.empty(longest), -1
    for k in range(len(batch.loans)):
        loan, start = batch.loans[k], batch.starts[k]
        quarters = batch.schedules.quarters[loan]
        if quarters == 0:
            continue
        place = shared.places[loan]
        if shared.starts[place] != cohort:
            cohort = shared.starts[place]
            _weigh_timed(shared, cohort, coefficients, of_column, by_quarter)
            by_age = baseline[ages[loan] + 1 : ages[loan] + 1 + longest]
            for q in range(len(by_age)):
                by_quarter[0, q] += by_age[q]
        weights[:] = 0.0
        for j, column in enumerate(shared.fixed_columns):
            weights[of_column[column]] += coefficients[column] * shared.fixed[place, j]
        constant = weights[0]
        for r in range(simple):
            constant += shapes[r, _OFFSET] * weights[r + 1]
        for path in range(batch.paths):
            first = first_row(start, quarters, path)
            for q in range(quarters):
                out[first + q] = constant + by_quarter[0, q]
            for product in range(simple + 1, len(ends)):
                weight, lead, last = weights[product], ends[product - 1], ends[product] - 1
                slot, shape = slots[last], _shape(shapes, last)
                if lead == last:
                    for q in range(quarters):
                        ramp = _ramp(covariates[slot, first + q], shape)
                        out[first + q] += (weight + by_quarter[product, q]) * ramp
                    continue
                other, its_shape = slots[lead], _shape(shapes, lead)
                for q in range(quarters):
                    ramp = _ramp(covariates[other, first + q], its_shape)
                    running[q] = (weight + by_quarter[product, q]) * ramp
                for r in range(lead + 1, last):
                    other, its_shape = slots[r], _shape(shapes, r)
                    for q in range(quarters):
                        running[q] *= _ramp(covariates[other, first + q], its_shape)
                for q in range(quarters):
                    out[first + q] += running[q] * _ramp(covariates[slot, first + q], shape)
        _add_simple(products, weights, covariates, start, batch.starts[k + 1], out)


@kernel(fastmath={"contract"})
def _weigh_timed(
    shared: SharedParts, start: int, coefficients: FloatArray, of_column: IntArray, out: FloatArray
) -> None:
    """Each product's weight by quarter. Any quarters beyond the cohort's own are never read."""
    out[:] = 0.0
    for j, column in enumerate(shared.timed_columns):
        total, values = out[of_column[column]], shared.timed[j, start : start + out.shape[1]]
        for q in range(len(values)):
            total[q] += coefficients[column] * values[q]


@kernel(fastmath={"contract"}, forceinline=True)
def _add_simple(
    products: Products,
    weights: FloatArray,
    covariates: FloatArray,
    start: int,
    end: int,
    out: FloatArray,
) -> None:
    """Four ramps to a pass, which saves reading and writing the sum."""
    sums = out[start:end]
    for r in range(0, products.simple, 4):
        slot_a, low_a, high_a, a = _simple_ramp(r, products, weights)
        slot_b, low_b, high_b, b = _simple_ramp(r + 1, products, weights)
        slot_c, low_c, high_c, c = _simple_ramp(r + 2, products, weights)
        slot_d, low_d, high_d, d = _simple_ramp(r + 3, products, weights)
        of_a, of_b = covariates[slot_a, start:end], covariates[slot_b, start:end]
        of_c, of_d = covariates[slot_c, start:end], covariates[slot_d, start:end]
        for row in range(len(sums)):
            total = sums[row] + a * clip(of_a[row], low_a, high_a)
            total += b * clip(of_b[row], low_b, high_b)
            total += c * clip(of_c[row], low_c, high_c)
            sums[row] = total + d * clip(of_d[row], low_d, high_d)


@kernel(forceinline=True)
def _simple_ramp(
    r: int, products: Products, weights: FloatArray
) -> tuple[int, float, float, float]:
    """A ramp's slot, bounds and weighted slope. Past the last ramp, one that adds nothing."""
    slots, shapes = products.slots, products.shapes
    if r >= products.simple:
        return slots[0], 0.0, 0.0, 0.0
    return slots[r], shapes[r, _LOW], shapes[r, _HIGH], shapes[r, _SLOPE] * weights[r + 1]


@kernel(inline="always")
def _shape(shapes: FloatArray, r: int) -> tuple[float, ...]:
    return shapes[r, 0], shapes[r, 1], shapes[r, 2], shapes[r, 3], shapes[r, 4]


@kernel(fastmath={"contract"}, forceinline=True)
def _ramp(value: float, shape: tuple[float, ...]) -> float:
    known = shape[_OFFSET] + shape[_SLOPE] * clip(value, shape[_LOW], shape[_HIGH])
    return shape[_IF_MISSING] if math.isnan(value) else known
