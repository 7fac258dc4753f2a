"""What a likelihood takes from the panel: dense terms, coded factors and the baseline's terms."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import pandas as pd

from hazards.compute.arrays import FloatArray, IntArray
from hazards.data.partitions import unique
from hazards.fitting.recency import Recency
from hazards.formulas.design import Design, required_by
from hazards.results.absorbed import level_codes

CONSTANT = "(constant)"
_ROWS_AT_ONCE = 2**17  # a formula's working arrays are as large again as its columns
_FEWEST_CODED = 3  # levels; the one column of two levels is quicker as it is


@dataclass(frozen=True)
class Coded:
    """A factor that enters by each row's level.

    A category has `design`, and `dummies` gives its levels' columns in each equation that has it.
    An absorbed factor has neither.
    """

    name: str
    levels: Sequence[object]
    design: Design | None = None
    dummies: Mapping[str, Sequence[str | None]] = field(default_factory=dict)

    def codes(self, rows: pd.DataFrame) -> IntArray:
        if self.design:
            return self.design.codes(self.name, rows)
        return level_codes(rows[self.name], self.levels)


@dataclass(frozen=True)
class Baseline:
    """The terms of a smooth baseline, with a row of `values` for each and a column for each age."""

    terms: Sequence[str]
    values: FloatArray


@dataclass(frozen=True, kw_only=True)
class Recipe:
    """`designs` has the causes that are modelled, and `absorbed` each such column's levels.

    With `stand_in_ages`, loans get rows for the ages that they survived unobserved, and it gives
    the age whose effects such a row takes. `trends` names, by cause, terms to multiply by age;
    `CONSTANT` stands for age itself. Such a term is first centred on its `typical` value at each
    age, if it has one.
    """

    designs: Mapping[str, Design]
    weights: str | None = None
    recency: Recency | None = None
    clusters: Sequence[str] = ()
    absorbed: Mapping[str, Sequence[str]] = field(default_factory=dict)
    baseline: Baseline | None = None
    dense: bool = False
    stand_in_ages: IntArray | None = None
    trends: Mapping[str, Sequence[str]] = field(default_factory=dict)
    typical: Mapping[str, FloatArray] = field(default_factory=dict)

    @cached_property
    def coded(self) -> list[Coded]:
        """The rows of `Block.codes`. The absorbed factor with most levels comes last."""
        categories: dict[str, Coded] = {}
        for cause, design in () if self.dense else self.designs.items():
            for name, levels in design.levels.items():
                if len(levels) >= _FEWEST_CODED and (dummies := design.dummies(name)):
                    factor = categories.setdefault(name, Coded(name, levels, design, {}))
                    by_level = dict(zip(levels, dummies, strict=True))
                    own = {**factor.dummies, cause: [by_level[level] for level in factor.levels]}
                    categories[name] = Coded(name, factor.levels, factor.design, own)
        by_size = sorted(self.absorbed, key=lambda name: (len(self.absorbed[name]), name))
        return [*categories.values(), *(Coded(name, self.absorbed[name]) for name in by_size)]

    def own_terms(self, cause: str) -> list[str]:
        """A formula's terms that need a column."""
        coded = {term for factor in self.coded for term in factor.dummies.get(cause, ())}
        return [term for term in self.designs[cause].terms if term not in coded]

    def terms_of(self, cause: str) -> list[str]:
        """All of an equation's columns: the formula's, the baseline's, and the trends."""
        if cause not in self.designs:
            return []
        smooth = self.baseline.terms if self.baseline else ()
        return [*self.own_terms(cause), *smooth, *map(trend_of, self.trends.get(cause, ()))]

    @cached_property
    def terms(self) -> list[str]:
        """The rows of `Block.x`. A term of both equations is stored once."""
        return unique([term for cause in self.designs for term in self.terms_of(cause)])

    @property
    def covariates(self) -> list[str]:
        return unique([column for design in self.designs.values() for column in design.columns])

    @property
    def required(self) -> list[str]:
        """The columns that a row must have."""
        weights = [*filter(None, [self.weights]), *(["quarter"] if self.recency else [])]
        clusters = [name for name in self.clusters if name != "loan_id"]
        return unique([*required_by(self.designs), *weights, *clusters, *self.absorbed])

    @property
    def is_weighted(self) -> bool:
        return bool(self.weights or self.recency)

    def columns_for(self, rows: pd.DataFrame) -> FloatArray:
        """`Block.x` for some rows."""
        x = np.empty((len(self.terms), len(rows)))
        for start in range(0, len(rows), _ROWS_AT_ONCE):
            some = slice(start, start + _ROWS_AT_ONCE)
            self._fill_columns(x[:, some], rows.iloc[some])
        return x

    def _fill_columns(self, x: FloatArray, rows: pd.DataFrame) -> None:
        place, age = {term: k for k, term in enumerate(self.terms)}, rows["age"].to_numpy(np.int64)
        arrays: dict[str, FloatArray] = {CONSTANT: np.ones(1)}
        for cause, design in self.designs.items():
            trends = self.trends.get(cause, ())
            wanted = [t for t in unique([*self.own_terms(cause), *trends]) if t not in arrays]
            if wanted:
                arrays |= dict(zip(wanted, design.arrays(rows, wanted), strict=True))
            for term in trends:
                centre = self.typical[term][age] if term in self.typical else 0
                arrays[trend_of(term)] = (arrays[term] - centre) * age
        for term in place.keys() & arrays.keys():
            x[place[term]] = arrays[term]
        self.fill_baseline(x, age)

    def fill_baseline(self, x: FloatArray, age: IntArray) -> None:
        if self.baseline:
            for term, values in zip(self.baseline.terms, self.baseline.values, strict=True):
                x[self.terms.index(term)] = values.take(age, mode="clip")


def trend_of(term: str) -> str:
    return f"{term} by age"
