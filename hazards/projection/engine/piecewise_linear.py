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

from hazards.compute.arrays import FloatArray, IntArray
from hazards.covariates.evaluation import Batch, first_row, row_kernel, row_step
from hazards.formulas.design import Design
from hazards.formulas.expressions import number_in, syntax_tree
from hazards.formulas.parsing import columns_of, factors_of, is_column
from hazards.formulas.width import arguments_of
from hazards.projection.engine.chain import clip

_NEARLY_ZERO = 1e-3  # of a ramp's largest value; dividing by less would cost digits
_LOW, _HIGH, _OFFSET, _SLOPE, _IF_MISSING = range(5)
_RAMPS_AT_ONCE = 4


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
    largest = max(abs(size) for size in map(ramp.at, trials) if not math.isnan(size))
    return abs(ramp.at(value)) > _NEARLY_ZERO * largest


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


class SimpleRamps(NamedTuple):
    """By equation, so many ramps that stand alone, with one slope for all loans and quarters.

    They keep a missing value missing. `bounds` has shape (equations, ramps, 2), and `slopes`
    (equations, draws, ramps). Ramps of zero slope make their number a multiple of `_RAMPS_AT_ONCE`.
    """

    counts: IntArray
    slots: IntArray
    bounds: FloatArray
    slopes: FloatArray


class Products(NamedTuple):
    """By formula, so many other distinct products of ramps, and where each one's ramps end.

    A ramp has a slot and a shape. The first product has no ramp.
    """

    counts: IntArray
    ends: IntArray
    slots: IntArray
    shapes: FloatArray


class SharedParts(NamedTuple):
    """What multiplies some columns' ramps on every path, and which of the `Products` each has.

    `products` has shape (formulas, columns), `coefficients` (equations, draws, columns), and
    `values` (formulas, columns, places).
    """

    products: IntArray
    coefficients: FloatArray
    values: FloatArray


class Places(NamedTuple):
    """By loan: its age, its place among the fixed values, and its cohort.

    The timed values of cohort `c` run by quarter from `starts[c]` to `starts[c + 1]`.
    """

    ages: IntArray
    fixed: IntArray
    cohorts: IntArray
    starts: IntArray


class Terms(NamedTuple):
    """Compiled equations, each with its line among the scores and the number of its formula.

    `baselines` has shape (equations, draws, ages), and holds the `simple` ramps' offsets. The
    `timed` parts change by the quarter, and the `fixed` ones do not. `weights` and `by_quarter` are
    working space, with a line for each product; the latter has two more.
    """

    lines: IntArray
    formulas: IntArray
    baselines: FloatArray
    simple: SimpleRamps
    fixed: SharedParts
    timed: SharedParts
    products: Products
    places: Places
    weights: FloatArray
    by_quarter: FloatArray


def joined(terms: Sequence[Terms]) -> Terms:
    """The terms of several formulas as one, so that one compiled loop serves any number of them."""
    widest = max(terms, key=lambda own: len(own.weights))
    return widest._replace(
        lines=_stacked(*(own.lines for own in terms)),
        formulas=_stacked(*(own.formulas + k for k, own in enumerate(terms))),
        baselines=_stacked(*(own.baselines for own in terms)),
        simple=SimpleRamps(*map(_stacked, *(own.simple for own in terms))),
        fixed=SharedParts(*map(_stacked, *(own.fixed for own in terms))),
        timed=SharedParts(*map(_stacked, *(own.timed for own in terms))),
        products=Products(*map(_stacked, *(own.products for own in terms))),
    )


def _stacked(*arrays: np.ndarray) -> np.ndarray:
    """Arrays one under another. Zeros fill out their other axes."""
    if len(arrays) == 1:
        return arrays[0]
    widths = np.max([array.shape for array in arrays], axis=0)[1:]
    whole, first = np.zeros((sum(map(len, arrays)), *widths), dtype=arrays[0].dtype), 0
    for array in arrays:
        whole[first:][tuple(map(slice, array.shape))] = array
        first += len(array)
    return whole


def lay_out(
    products: Sequence[tuple[Ramp, ...]], slots: Mapping[str, int]
) -> tuple[Products, IntArray]:
    """Some columns' ramps, and each column's product. Columns with the same ramps share one."""
    distinct = [*dict.fromkeys([(), *products])]
    ramps = [ramp for product in distinct for ramp in product]
    shapes = [(r.low, r.high, r.offset, r.slope, r.if_missing) for r in ramps]
    laid_out = Products(
        counts=np.array([len(distinct)]),
        ends=np.cumsum([len(product) for product in distinct], dtype=np.int64)[None],
        slots=np.array([[slots[ramp.column] for ramp in ramps]], dtype=np.int64),
        shapes=np.array(shapes, dtype=float).reshape(1, len(ramps), 5),
    )
    return laid_out, np.array([distinct.index(product) for product in products], dtype=np.int64)


def simple_ramps(
    ramps: Sequence[Ramp], weights: FloatArray, slots: Mapping[str, int]
) -> tuple[SimpleRamps, FloatArray]:
    """For `weights` of shape (equations, draws, ramps). With them comes the sum of the offsets."""
    equations, draws, count = weights.shape
    room = -(-count // _RAMPS_AT_ONCE) * _RAMPS_AT_ONCE
    simple = SimpleRamps(
        counts=np.full(equations, room),
        slots=np.full((equations, room), slots[ramps[0].column] if ramps else 0),
        bounds=np.zeros((equations, room, 2)),
        slopes=np.zeros((equations, draws, room)),
    )
    for r, ramp in enumerate(ramps):
        simple.slots[:, r], simple.bounds[:, r] = slots[ramp.column], (ramp.low, ramp.high)
        simple.slopes[:, :, r] = ramp.slope * weights[:, :, r]
    return simple, weights @ np.array([ramp.offset for ramp in ramps], dtype=float)


@row_kernel
def fill_scores(
    batch: Batch, terms: Terms, draw: int, covariates: FloatArray, scores: FloatArray
) -> None:
    """Set `scores[line, row]` for each of the equations.

    Each column adds its coefficient, times its shared part, times its ramps.
    """
    cohorts = terms.places.cohorts
    for equation in range(len(terms.lines)):
        formula, out, cohort = terms.formulas[equation], scores[terms.lines[equation]], -1
        for k in range(len(batch.loans)):
            loan = batch.loans[k]
            quarters = batch.schedules.quarters[loan]
            if quarters == 0:
                continue
            if cohorts[loan] != cohort:
                cohort = cohorts[loan]
                _weigh_timed(terms, equation, draw, loan)
            constant = _weigh_fixed(terms, equation, draw, loan)
            for path in range(batch.paths):
                first = first_row(batch.starts[k], quarters, path)
                for q in range(quarters):
                    out[first + q] = constant + terms.by_quarter[0, q]
                for product in range(1, terms.products.counts[formula]):
                    _add_product(terms, formula, product, covariates, first, quarters, out)
        _add_simple(terms.simple, equation, draw, covariates, batch.starts[-1], out)


@row_step
def _weigh_timed(terms: Terms, equation: int, draw: int, loan: int) -> None:
    """Set each product's weight `by_quarter` for the loan's cohort. The first has the baseline."""
    (products, coefficients, values), places, out = terms.timed, terms.places, terms.by_quarter
    formula, cohort = terms.formulas[equation], places.cohorts[loan]
    start, age = max(places.starts[cohort], 0), max(places.ages[loan] + 1, 0)
    quarters = places.starts[cohort + 1] - start
    for q in range(min(quarters, terms.baselines.shape[2] - age)):
        out[0, q] = terms.baselines[equation, draw, age + q]
    for product in range(1, terms.products.counts[formula]):
        for q in range(quarters):
            out[product, q] = 0.0
    for column in range(products.shape[1]):
        product, coefficient = products[formula, column], coefficients[equation, draw, column]
        for q in range(quarters):
            out[product, q] += coefficient * values[formula, column, start + q]


@row_step
def _weigh_fixed(terms: Terms, equation: int, draw: int, loan: int) -> float:
    """Set the loan's `weights`. Return the part that no ramp multiplies."""
    (products, coefficients, values), weights = terms.fixed, terms.weights
    formula, place, constant = terms.formulas[equation], terms.places.fixed[loan], 0.0
    for product in range(len(weights)):
        weights[product] = 0.0
    for column in range(products.shape[1]):
        term = coefficients[equation, draw, column] * values[formula, column, place]
        if products[formula, column] == 0:
            constant += term
        else:
            weights[products[formula, column]] += term
    return constant


@row_step
def _add_product(
    terms: Terms,
    formula: int,
    product: int,
    covariates: FloatArray,
    first: int,
    quarters: int,
    out: FloatArray,
) -> None:
    """On one path. The running product lies in each spare line of `by_quarter` in turn."""
    products, by_quarter = terms.products, terms.by_quarter
    weight, line, last = terms.weights[product], product, products.ends[formula, product] - 1
    for r in range(products.ends[formula, product - 1], last + 1):
        slot, own = products.slots[formula, r], products.shapes[formula, r]
        shape = own[_LOW], own[_HIGH], own[_OFFSET], own[_SLOPE], own[_IF_MISSING]
        spare = len(terms.weights) + (r & 1)
        if r < last:
            for q in range(quarters):
                ramp = _ramp(covariates[slot, first + q], shape)
                by_quarter[spare, q] = (weight + by_quarter[line, q]) * ramp
            weight, line = 0.0, spare
        else:
            for q in range(quarters):
                ramp = _ramp(covariates[slot, first + q], shape)
                out[first + q] += (weight + by_quarter[line, q]) * ramp


@row_step
def _add_simple(
    simple: SimpleRamps,
    equation: int,
    draw: int,
    covariates: FloatArray,
    rows: int,
    out: FloatArray,
) -> None:
    """Four ramps to a pass, which saves reading and writing the sum."""
    slots, bounds, slopes = (
        simple.slots[equation],
        simple.bounds[equation],
        simple.slopes[equation, draw],
    )
    for r in range(0, simple.counts[equation], _RAMPS_AT_ONCE):
        slot_a, low_a, high_a, a = slots[r], bounds[r, 0], bounds[r, 1], slopes[r]
        slot_b, low_b, high_b, b = slots[r + 1], bounds[r + 1, 0], bounds[r + 1, 1], slopes[r + 1]
        slot_c, low_c, high_c, c = slots[r + 2], bounds[r + 2, 0], bounds[r + 2, 1], slopes[r + 2]
        slot_d, low_d, high_d, d = slots[r + 3], bounds[r + 3, 0], bounds[r + 3, 1], slopes[r + 3]
        for row in range(rows):
            total = out[row] + a * clip(covariates[slot_a, row], low_a, high_a)
            total += b * clip(covariates[slot_b, row], low_b, high_b)
            total += c * clip(covariates[slot_c, row], low_c, high_c)
            out[row] = total + d * clip(covariates[slot_d, row], low_d, high_d)


@row_step
def _ramp(value: float, shape: tuple[float, ...]) -> float:
    known = shape[_OFFSET] + shape[_SLOPE] * clip(value, shape[_LOW], shape[_HIGH])
    return shape[_IF_MISSING] if math.isnan(value) else known
