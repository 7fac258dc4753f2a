"""A model's equations, such as its log hazards, along paths, for a batch of loans at a time."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence

import numpy as np
import pandas as pd

from hazards.compute.arrays import FloatArray, IntArray
from hazards.covariates.evaluation import Batch
from hazards.errors import InputError
from hazards.fitting.fit import Fit
from hazards.projection.engine.opening import CLOCK, OpeningLoans, counted_within
from hazards.projection.engine.piecewise_linear import (
    Places,
    Ramps,
    SharedParts,
    Terms,
    columns_read,
    fill_scores,
    joined,
    lay_out,
    ramps_of,
    simple_ramps,
)
from hazards.projection.scope import check_both_causes
from hazards.results.absorbed import EFFECTS, absorbed_effects
from hazards.results.prediction import age_effect_rows, term_rows
from hazards.results.strata import check_one_baseline, strata_of
from hazards.results.subdistribution import check_cause_specific

NO_HAZARD_MODEL = (
    "Its model has no baseline hazards of prepayment and default, so it cannot be "
    "projected. Name a hazard model, such as one with estimator spe or mle."
)
_VALUES_AT_ONCE = 4_000_000


class Equations:
    """The equations of one formula, evaluated on every row. Absorbed variables are more columns.

    `lines` gives each one's place among the scores, by its name. `prepare` some loans, then `read`
    each batch of them, and `fill` the scores for each of the `draws` of the parameters.
    """

    cohort_keys: Sequence[str] = ()
    terms: Terms | None = None

    def __init__(
        self, fit: Fit, lines: Mapping[str, int], opening: OpeningLoans, draws: FloatArray
    ) -> None:
        first = next(iter(lines))
        self.design, self.opening = fit.designs[first], opening
        self._lines = np.array([*lines.values()])
        self.fitted_ages = fit.youngest_age, fit.oldest_age
        self.absorbed = {}
        for name in fit.absorbed:
            effects = fit.details[EFFECTS]
            own = (effects["equation"] == first) & (effects["variable"] == name)
            self.absorbed[name] = effects[own]
        slopes = draws.take([term_rows(fit, name) for name in lines], axis=1)
        ones = np.ones((len(draws), len(lines), len(self.absorbed)))
        self._coefficients = np.concatenate([slopes, ones], axis=2)
        ages = np.arange(opening.setting.deviations.shape[1])
        self._baselines = draws.take([age_effect_rows(fit, name, ages) for name in lines], axis=1)
        self.values_per_row = self._coefficients.shape[2] + 4
        self.rows_at_once = _VALUES_AT_ONCE // 2 // self.values_per_row

    def prepare(self, loans: IntArray, cohorts: IntArray) -> None:
        """Work out what all paths share. Here there is nothing."""

    def read(self, batch: Batch, covariates: FloatArray) -> None:
        opening, count = self.opening, batch.starts[-1]
        live = opening.at_risk[batch.loans]
        owners = np.repeat(batch.loans, live * batch.paths)
        ahead = counted_within(np.repeat(live, batch.paths))
        moving = {name: covariates[opening.slots[name], :count] for name in opening.moving}
        columns = self._columns(opening.frame(owners, ahead, moving, self.fitted_ages))
        self._values = np.array(columns).reshape(len(columns), count)
        self._row_ages = opening.age[owners] + ahead

    def fill(self, draw: int, scores: FloatArray) -> None:
        baselines = self._baselines[draw][:, self._row_ages]
        sums = baselines + self._coefficients[draw] @ self._values
        scores[self._lines, : len(self._row_ages)] = sums

    def _columns(self, rows: pd.DataFrame) -> list[FloatArray]:
        if len(rows) == 0:
            return [np.empty(0)] * self._coefficients.shape[2]
        effects = [absorbed_effects(own, rows).sum(axis=0) for own in self.absorbed.values()]
        try:
            terms = self.design.arrays(rows)
        except InputError as error:
            spline = "bs(" in self.design.formula and "extrapolation" not in self.design.formula
            raise InputError(
                f"A term cannot be computed along the paths. {error}"
                + (" A spline passes its bounds only with extrapolation='clip'." if spline else "")
            ) from error
        return [*terms, *effects]


class CompiledEquations(Equations):
    """A formula of `ramps` in the covariates that move, whose sums a kernel works out.

    What multiplies a column's ramps is evaluated once for each loan, at a probe or two. If it
    changes with age or season, it is evaluated by quarter, once for each cohort: the loans of one
    age that are alike in the `cohort_keys`.
    """

    def __init__(
        self,
        fit: Fit,
        lines: Mapping[str, int],
        opening: OpeningLoans,
        draws: FloatArray,
        ramps: Ramps,
        moving: list[str],
    ) -> None:
        super().__init__(fit, lines, opening, draws)
        self._probes = dict(zip(moving, ramps.probes.T, strict=True))
        self._copies = len(ramps.probes)
        self._probe_of = [*ramps.probe_of, *[0] * len(self.absorbed)]
        self._sizes = np.append(ramps.sizes, np.ones(len(self.absorbed)))
        named = [*columns_read(self.design), *([name] for name in self.absorbed)]
        reads = [{*opening.setting.sources(columns)} for columns in named]
        products = [*ramps.products, *[()] * len(self.absorbed)]
        is_timed = np.array([bool(columns & CLOCK) for columns in reads], dtype=bool)
        is_simple = np.array(
            [
                len(product) == 1 and math.isnan(product[0].if_missing) and columns <= {*moving}
                for product, columns in zip(products, reads, strict=True)
            ],
            dtype=bool,
        )
        self._simple, self._timed = np.flatnonzero(is_simple), np.flatnonzero(is_timed)
        self._fixed = np.flatnonzero(~is_simple & ~is_timed)
        self._simple_ramps = [products[column][0] for column in self._simple]
        with_clock = {name for column in self._timed for name in reads[column]}
        self.cohort_keys = sorted(with_clock - CLOCK - {*moving})
        others = [() if is_simple[column] else own for column, own in enumerate(products)]
        self._products, self._product_of = lay_out(others, opening.slots)
        self.values_per_row *= self._copies

    def prepare(self, loans: IntArray, cohorts: IntArray) -> None:
        opening = self.opening
        loans = loans[opening.at_risk[loans] > 0]
        by_life = loans[np.argsort(-opening.at_risk[loans], kind="stable")]
        numbers, firsts = np.unique(cohorts[by_life], return_index=True)
        leaders = by_life[firsts]  # of each cohort, the loan that lives longest
        lives = opening.at_risk[leaders]
        owners = np.concatenate([loans, np.repeat(leaders, lives)])
        ahead = np.concatenate([np.ones_like(loans), counted_within(lives)])
        shared = self._shared_values(owners, ahead)
        coefficients = self._coefficients.swapaxes(0, 1)
        of_first_loan = shared(self._simple, slice(1)).sum(axis=1)  # or zero, if there is none
        weights = coefficients[:, :, self._simple] * of_first_loan
        simple, offsets = simple_ramps(self._simple_ramps, weights, opening.slots)

        def parts(columns: IntArray, rows: slice) -> SharedParts:
            own, values = coefficients.take(columns, axis=2), shared(columns, rows)
            return SharedParts(self._product_of[columns][None], own, values[None])

        fixed_places, own_cohorts = np.zeros((2, len(opening)), dtype=np.int64)
        fixed_places[loans] = np.arange(len(loans))
        own_cohorts[loans] = np.searchsorted(numbers, cohorts[loans])
        products = int(self._products.counts[0])
        self.terms = Terms(
            lines=self._lines,
            formulas=np.zeros_like(self._lines),
            baselines=np.ascontiguousarray(self._baselines.swapaxes(0, 1) + offsets[:, :, None]),
            simple=simple,
            fixed=parts(self._fixed, slice(len(loans))),
            timed=parts(self._timed, slice(len(loans), None)),
            products=self._products,
            places=Places(opening.age, fixed_places, own_cohorts, np.append(0, np.cumsum(lives))),
            weights=np.empty(products),
            by_quarter=np.zeros((products + 2, opening.quarters)),
        )

    def read(self, batch: Batch, covariates: FloatArray) -> None:
        self._batch, self._covariates = batch, covariates

    def fill(self, draw: int, scores: FloatArray) -> None:
        assert self.terms is not None
        fill_scores(self._batch, self.terms, draw, self._covariates, scores)

    def _shared_values(
        self, owners: IntArray, ahead: IntArray
    ) -> Callable[[IntArray, slice], FloatArray]:
        """A function that gives some columns' values over their ramps', on some of these rows."""
        copies, opening = self._copies, self.opening
        moving = dict.fromkeys(opening.moving, np.zeros(len(owners) * copies))
        moving |= {name: probes.repeat(len(owners)) for name, probes in self._probes.items()}
        rows = opening.frame(
            np.tile(owners, copies), np.tile(ahead, copies), moving, self.fitted_ages
        )
        columns = self._columns(rows)

        def shared(chosen: IntArray, some: slice) -> FloatArray:
            values = np.empty((len(chosen), len(owners[some])))
            for own, k in zip(values, chosen, strict=True):
                probed = columns[k].reshape(copies, len(owners))[self._probe_of[k], some]
                np.multiply(probed, 1 / self._sizes[k], out=own)
            return values

        return shared


def equations_of(
    fit: Fit, names: Sequence[str], opening: OpeningLoans, draws: FloatArray
) -> list[Equations]:
    """Those with one design share its terms, unless each has absorbed effects of its own."""
    designs, shared = [fit.designs[name] for name in names], defaultdict[int, dict[str, int]](dict)
    for line, name in enumerate(names):
        shared[line if fit.absorbed else designs.index(designs[line])][name] = line
    return [_compiled_if_possible(fit, lines, opening, draws) for lines in shared.values()]


def _compiled_if_possible(
    fit: Fit, lines: Mapping[str, int], opening: OpeningLoans, draws: FloatArray
) -> Equations:
    design, setting = fit.designs[next(iter(lines))], opening.setting
    columns = [*design.columns, *fit.absorbed]
    moving = [name for name in setting.sources(columns) if name in opening.moving]
    derived = [name for name in columns if name in setting.derived.inputs]
    follows_paths = {*setting.sources(derived)} & {*moving} or setting.derived.look_back(derived)
    ramps = None if follows_paths else ramps_of(design, moving)
    if ramps is None:
        return Equations(fit, lines, opening, draws)
    return CompiledEquations(fit, lines, opening, draws, ramps, moving)


def prepared_loans(
    equations: Sequence[Equations], opening: OpeningLoans
) -> Iterator[tuple[IntArray, Terms | None]]:
    """The loans, as many at a time as the equations can be prepared for.

    With them come all the equations' terms, if all are compiled.
    """
    keys = {key for equation in equations for key in equation.cohort_keys}
    cohorts = opening.alike(["age", *sorted(keys)])
    order = np.lexsort((-opening.at_risk, cohorts))
    is_leader = np.diff(cohorts[order], prepend=-1) != 0
    rows = 1 + is_leader * opening.at_risk[order]
    most_rows = _VALUES_AT_ONCE // max(equation.values_per_row for equation in equations)
    turns = np.cumsum(rows) // most_rows
    for loans in np.split(order, np.flatnonzero(np.diff(turns)) + 1):
        for equation in equations:
            equation.prepare(np.sort(loans), cohorts)
        terms = [equation.terms for equation in equations if equation.terms is not None]
        yield loans, joined(terms) if len(terms) == len(equations) else None


def check_hazard_model(fit: object) -> None:
    check_cause_specific(fit, "projection or back-test")
    if not isinstance(fit, Fit) or not fit.causes:
        raise InputError(NO_HAZARD_MODEL)
    check_one_baseline(strata_of(fit))
    check_both_causes(fit.causes)
    if fit.period != "quarter":
        raise InputError(
            f"The model was fitted on a panel of {fit.period}s, and projections and back-tests go "
            "by quarters. Fit it on a quarterly panel, such as one from build_panel."
        )
