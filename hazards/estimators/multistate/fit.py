"""The multistate model: moves between payment states, to prepayment and to default."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd

from hazards.compute.arrays import BoolArray, FloatArray, IntArray
from hazards.compute.workers import Kept, one_blas_thread
from hazards.covariates.payment_states import FORBEARANCE, NEXT_STATE, STATE
from hazards.data.arguments import checked_panel
from hazards.data.partitions import Partition, PartitionedPanel, unique
from hazards.data.rows import complete_rows, loan_starts, loan_weights, require_columns
from hazards.errors import InputError, listing
from hazards.estimators.mle.layout import Label
from hazards.estimators.mle.reported import Reported
from hazards.estimators.multistate.outcomes import find_moves, outcomes_of, with_next_states
from hazards.estimators.multistate.terms import (
    LOANS_PER_PARAMETER,
    Chosen,
    Formulas,
    Moments,
    discriminant,
)
from hazards.estimators.options import MultistateOptions
from hazards.estimators.preset.preset import PRESET
from hazards.estimators.preset.terms import TEXT_COLUMNS
from hazards.fitting.driver import (
    Sample,
    add_left_out,
    fit_hazards,
    likelihood_of,
    no_usable_rows,
    period_of,
)
from hazards.fitting.fit import Fit, parameter_table
from hazards.fitting.identification import NEVER, check_rank
from hazards.fitting.multinomial import Block, Multinomial
from hazards.fitting.newton import Maximum, NotConvergedError, maximize
from hazards.fitting.recency import Recency
from hazards.formulas.design import Design, check_formulas, formula_columns, required_by
from hazards.formulas.learning import learn_designs
from hazards.results.estimates import MOVES, OMITTED, ZERO_HAZARD
from hazards.results.multistate import (
    CONSTANT,
    EXITS,
    MOVE_COLUMNS,
    move_name,
    nearest,
    state_codes,
)

_CAUTION = (1, 3, 10)  # times the usual loans for each parameter, until the fit converges
_MANY_UNKNOWN = 0.25  # of a state's rows
_NO_ODDS = (
    "The rows of each state all end alike, so there are no odds to estimate. Use more loans or a "
    f"longer period, and check {STATE}."
)


@one_blas_thread
def fit_multistate(
    panel: pd.DataFrame | PartitionedPanel,
    *,
    formula: str | None = None,
    prepay: str | None = None,
    default: str | None = None,
    moves: Mapping[str, str] | None = None,
    preset: Literal["forecast"] | None = None,
    forbearance: bool = True,
    covariance: Literal["unadjusted", "robust", "clustered"] | None = None,
    cluster: str | Sequence[str] | None = None,
    weights: str | None = None,
    half_life: float | None = None,
    holdout: float | str | None = None,
    seed: int = 0,
    where: str | None = None,
) -> Fit:
    """Fit a multinomial logit for each payment state, over the moves that occur from it.

    Each move, such as `late_90 to current`, has an equation for its log odds against staying. A
    move needs ten loans for each parameter, so a rare one keeps its formula's first terms only.

    Parameters
    ----------
    panel
        Loan-quarters with `payment_state`, the state as the quarter begins. The state as it ends
        is `next_payment_state`, or else that of the loan's next row. `event` gives the exits.
    formula
        The terms of every move that has no formula of its own.
    prepay, default
        Those of every move to that exit.
    moves
        Those of single moves, as in `{"current to late_30": "cltv + fico + log(age)"}`.
    preset
        `"forecast"` writes the formulas. `details["preset"]` has them as a study's keys, and
        `details["formulas"]` by move.
    forbearance
        Whether the column of that name enters every move, if any row is in forbearance.
    covariance, cluster, weights, half_life, holdout, seed, where
        As for `fit_mle`.

    Returns
    -------
    Fit
        `details["moves"]` counts the moves. `predict` gives the chance of each exit and each state.

    Examples
    --------
    >>> rows = pd.DataFrame({"loan_id": range(100), "age": 1, "payment_state": "late_90"})
    >>> rows["event"] = [1] * 10 + [2] * 30 + [0] * 60
    >>> rows["next_payment_state"] = ["late_90"] * 80 + ["current"] * 20
    >>> fit_multistate(rows, formula="1").predict(rows[:1]).round(6)
       prepay  default  current  late_90
    0     0.1      0.3      0.2      0.4
    """
    options = MultistateOptions.of(locals())
    texts = [STATE, NEXT_STATE, *(TEXT_COLUMNS if preset else ())]
    read = [*formula_columns(*options.formulas.values()), *options.columns, *texts]
    rows, warnings = checked_panel(panel, used=read)
    if preset and period_of(panel) != "quarter":
        raise InputError("The preset's terms are for a panel of quarters. Give a formula.")
    fit = fit_hazards(partial(_solve, options), with_next_states(rows), options, seed)
    return replace(fit, warnings=(*fit.warnings, *warnings), period=period_of(panel))


@dataclass(frozen=True)
class _Specification:
    """`designs` has each move's, by its name. Moves with one formula share a design."""

    states: Sequence[str]
    designs: Mapping[str, Design]
    options: MultistateOptions
    recency: Recency | None

    @property
    def outcomes(self) -> list[str]:
        return [*self.states, *EXITS]

    @cached_property
    def distinct(self) -> dict[str, Design]:
        return {design.formula: design for design in self.designs.values()}

    @cached_property
    def terms(self) -> list[str]:
        """Those of `Block.x`."""
        return unique([CONSTANT, *(term for one in self.distinct.values() for term in one.terms)])

    def places_of(self, design: Design) -> IntArray:
        return np.array([self.terms.index(term) for term in design.terms], dtype=np.int64)


class _Summary(NamedTuple):
    """`counts`, `weighted` and `movers`, which counts loans, are laid out as `Block.counts`."""

    counts: IntArray
    weighted: FloatArray
    movers: IntArray
    loans_by_state: IntArray
    moments: Moments
    lowest: FloatArray
    highest: FloatArray
    ages: tuple[float, float]
    loans: int
    left_out: dict[str, int]


def _solve(options: MultistateOptions, sample: Sample) -> Fit:
    panel = sample.rows
    require_columns(options.columns, panel.columns, "weights, half_life or cluster")
    check_formulas(options.formulas, panel.columns)
    states, moves = find_moves(panel)
    if not moves:
        raise InputError(_NO_ODDS)
    if options.preset:
        formulas = Formulas.of_preset(options, states, moves, panel)
    else:
        formulas = Formulas.stated(options, states, moves)
    if options.forbearance and FORBEARANCE in panel.columns:
        formulas = _with_forbearance(formulas, panel)
    one_move_each = {formula: move for move, formula in formulas.by_move.items()}
    distinct = {move: formula for formula, move in one_move_each.items()}
    learnt = learn_designs(panel, distinct, options.columns, takes_gaps=True)
    designs = {move: learnt[one_move_each[own]] for move, own in formulas.by_move.items()}
    spec = _Specification(states, designs, options, Recency.of(panel, options.half_life))
    with panel.workers.keep(partial(_block, spec), panel.partitions) as blocks:
        summary = _added(blocks.summaries)
        _check(spec, summary)
        layout, top = _maximum(spec, summary, blocks)
        reported = layout.report(top)
        covariance = layout.model.covariance(
            blocks,
            top,
            np.array(reported.derivatives),
            options.errors,
            options.clusters,
            is_weighted=bool(options.weights or spec.recency),
        )
    cov, one_way_covs = reported.covariances(covariance)
    fitted = {name: designs[name] for name in reported.ages}
    written = pd.DataFrame({"move": [*fitted], "formula": [d.formula for d in fitted.values()]})
    notes = [*formulas.notes, *layout.notes(), *([spec.recency.note] if spec.recency else [])]
    details = {MOVES: _move_table(spec, summary), "formulas": written}
    return Fit(
        estimator="multistate",
        covariance=covariance.description,
        parameters=parameter_table(reported.labels, np.array(reported.values)),
        joint_cov=cov,
        one_way_covs=one_way_covs,
        designs=fitted,
        ages=dict(reported.ages),
        statistics={**layout.statistics(top), **covariance.counts},
        details=details if formulas.keys is None else {**details, PRESET: formulas.keys},
        left_out=summary.left_out,
        warnings=(*formulas.warnings, *layout.warnings(), *reported.warnings, *covariance.warnings),
        notes=tuple(notes),
    )


def _with_forbearance(formulas: Formulas, panel: PartitionedPanel) -> Formulas:
    """It comes first, so that even a rare move keeps it."""
    lacking = {
        own for own in {*formulas.by_move.values()} if FORBEARANCE not in formula_columns(own)
    }
    if not lacking or not sum(panel.map(_has_forbearance, [FORBEARANCE])):
        return formulas
    added = {m: f"{FORBEARANCE} + {own}" for m, own in formulas.by_move.items() if own in lacking}
    note = f"Some rows are in forbearance, so {FORBEARANCE} is a term of every move."
    return replace(formulas, by_move={**formulas.by_move, **added}, notes=[*formulas.notes, note])


def _has_forbearance(rows: pd.DataFrame) -> bool:
    flags = rows[FORBEARANCE]
    if not pd.api.types.is_numeric_dtype(flags) or not flags.dropna().isin([0, 1]).all():
        raise InputError(
            f"{FORBEARANCE} must be 1 or 0 on each row. Recode it, or set forbearance = false."
        )
    return bool(flags.any())


def _block(spec: _Specification, partition: Partition) -> tuple[Block, _Summary]:
    options, covariates = spec.options, formula_columns(*spec.distinct)
    required = unique([*required_by(spec.distinct), *options.columns])
    rows = partition.read(unique(["loan_id", "age", "event", NEXT_STATE, *covariates, *required]))
    rows, left_out = complete_rows(rows, required)
    values = dict.fromkeys(spec.terms[1:], np.empty(0))
    for design in spec.distinct.values() if len(rows) else ():
        if wanted := [term for term in design.terms if not len(values[term])]:
            values |= zip(wanted, design.arrays(rows, wanted), strict=True)
    starts, weight = loan_starts(rows["loan_id"]), None
    if options.weights:
        weight = np.repeat(loan_weights(options.weights, rows, starts), np.diff(starts))
    if spec.recency:
        weight = spec.recency.weights(rows["quarter"]) * (1 if weight is None else weight)
    state, outcome = state_codes(rows[STATE], spec.states), outcomes_of(rows, spec.states)
    shape, loans = (len(spec.states), len(spec.outcomes)), len(starts) - 1
    block = Block.of(rows, [*values.values()], state, outcome, shape, weight, options.clusters)
    made = np.zeros((shape[0], shape[1] + 1, loans), dtype=bool)
    made[state, outcome, np.repeat(np.arange(loans), np.diff(starts))] = True
    age = rows["age"].to_numpy()
    return block, _Summary(
        counts=block.counts,
        weighted=block.weighted_counts,
        movers=np.count_nonzero(made, axis=2),
        loans_by_state=np.count_nonzero(made.any(axis=1), axis=1),
        moments=Moments.of(block),
        lowest=block.x.min(axis=1, initial=np.inf),
        highest=block.x.max(axis=1, initial=-np.inf),
        ages=(age.min(), age.max()) if len(age) else (np.inf, -np.inf),
        loans=loans,
        left_out=left_out,
    )


def _added(parts: Sequence[_Summary]) -> _Summary:
    return _Summary(
        counts=np.sum([part.counts for part in parts], axis=0),
        weighted=np.sum([part.weighted for part in parts], axis=0),
        movers=np.sum([part.movers for part in parts], axis=0),
        loans_by_state=np.sum([part.loans_by_state for part in parts], axis=0),
        moments=Moments.pooled([part.moments for part in parts]),
        lowest=np.min([part.lowest for part in parts], axis=0),
        highest=np.max([part.highest for part in parts], axis=0),
        ages=(min(part.ages[0] for part in parts), max(part.ages[1] for part in parts)),
        loans=sum(part.loans for part in parts),
        left_out=add_left_out(part.left_out for part in parts),
    )


def _check(spec: _Specification, summary: _Summary) -> None:
    """Refuse rows with no move, and a stated term that adds nothing in any state."""
    if not summary.loans:
        raise no_usable_rows(summary.left_out)
    if np.all(np.count_nonzero(summary.counts[:, :-1], axis=1) < 2):
        raise InputError(_NO_ODDS)
    rows, means, products = summary.moments.overall()
    for design in () if spec.options.preset else spec.distinct.values():
        own = spec.places_of(design)
        total = products.diagonal()[own] + rows * means[own] ** 2
        check_rank(products[np.ix_(own, own)], total, design.terms, "model's", "the constant")


def _maximum(
    spec: _Specification, summary: _Summary, blocks: Kept[Block, _Summary]
) -> tuple["_Layout", Maximum]:
    """A few loans may still be told from the rest by their terms. Rare moves then get fewer."""
    for caution in _CAUTION:
        layout = _Layout(spec, summary, caution * LOANS_PER_PARAMETER)
        labels, start, fixed, ranges = zip(*layout.parameters, strict=True)
        names = [f"{term} in {move}" for _, move, term in labels]
        evaluate = likelihood_of(blocks, layout.model.derivatives)
        try:
            top = maximize(
                evaluate, np.array(start), names, ranges=np.array(ranges), fixed=np.array(fixed)
            )
        except NotConvergedError:
            if caution == _CAUTION[-1]:
                raise
        else:
            break
    return layout, top


class _Layout:
    """Each move's base outcome, its `chosen` terms, and their places among the `parameters`.

    A parameter has a label, a start, whether it is fixed, and its term's range.
    """

    def __init__(self, spec: _Specification, summary: _Summary, loans_per_parameter: int) -> None:
        self.spec, self.summary, self.loans_per_parameter = spec, summary, loans_per_parameter
        self.bases = [self._base(state) for state in range(len(spec.states))]
        overall = summary.moments.overall()
        is_dummy = _are_dummies(overall, summary)
        self.chosen = {
            (state, outcome): self._choose(state, outcome, is_dummy)
            for state, outcome in np.argwhere(summary.counts[:, :-1]).tolist()
            if outcome != self.bases[state]
        }
        places = np.full((len(spec.states), len(spec.outcomes), len(spec.terms)), -1)
        centres, spread = np.append(0, overall.means[1:]), summary.highest - summary.lowest
        self.parameters: list[tuple[Label, float, bool, float]] = []
        for chosen in self.chosen.values():
            centres[chosen.never] = 0
        for (state, outcome), chosen in self.chosen.items():
            move, weights = self._name(state, outcome), summary.weighted[state]
            terms = [0, *chosen.free, *chosen.never]
            places[state, outcome, terms] = len(self.parameters) + np.arange(len(terms))
            odds = weights[outcome] / (weights[self.bases[state]] or weights[-1])
            movers, base = (summary.moments.at(state, s) for s in (outcome, self.bases[state]))
            shift, slopes = discriminant(movers, base, chosen.free, centres)
            constant = math.log(odds) + shift
            self.parameters.append((("coefficient", move, CONSTANT), constant, False, 1.0))
            for term, slope in zip(chosen.free, slopes, strict=True):
                label = ("coefficient", move, spec.terms[term])
                self.parameters.append((label, slope, False, spread[term]))
            for term in chosen.never:
                self.parameters.append(((ZERO_HAZARD, move, spec.terms[term]), NEVER, True, 1.0))
        survives = np.arange(len(spec.outcomes)) < len(spec.states)
        self.model = Multinomial(places, centres, survives)

    def _base(self, state: int) -> int:
        """Staying. If no loan stays, the commonest move, to another state if there is any."""
        counts, live = self.summary.counts[state], len(self.spec.states)
        if counts[state] or not counts[:-1].any() or (counts[-1] and not counts[:live].any()):
            return state
        return int(np.argmax(counts[:live] if counts[:live].any() else counts[:-1]))

    def _choose(self, state: int, outcome: int, is_dummy: BoolArray) -> Chosen:
        sides = outcome, self.bases[state]
        loans = int(self.summary.movers[state, list(sides)].min())
        terms = self.spec.places_of(self.spec.designs[self._name(state, outcome)])
        movers, base = (self.summary.moments.at(state, side) for side in sides)
        return Chosen.of(terms, movers, base, loans // self.loans_per_parameter - 1, is_dummy)

    def _name(self, state: int, outcome: int) -> str:
        return move_name(self.spec.states[state], self.spec.outcomes[outcome])

    def report(self, top: Maximum) -> Reported:
        """Every term of each move. One that is left out is zero, as are all of a base move's."""
        reported, linear = Reported(), self.model.uncentring()
        for state, outcome in np.argwhere(self.summary.counts[:, :-1]).tolist():
            if outcome == state:
                continue
            move = self._name(state, outcome)
            ages = map(int, self.summary.ages)
            reported.ages[move] = dict.fromkeys(ages, len(reported.labels))
            for term in (0, *self.spec.places_of(self.spec.designs[move])):
                if (place := self.model.places[state, outcome, term]) < 0:
                    reported.add((OMITTED, move, self.spec.terms[term]), 0, np.zeros(len(linear)))
                else:
                    reported.add(
                        self.parameters[place][0], linear[place] @ top.point, linear[place]
                    )
        return reported

    def notes(self) -> Iterator[str]:
        spec, counts = self.spec, self.summary.counts
        yield "Coefficients are log odds against staying."
        for state, base in enumerate(self.bases):
            if base != state:
                yield (
                    f"No loan stays {spec.states[state]}, so its moves are against "
                    f"{spec.outcomes[base]}."
                )
        if unknown := int(counts[:, -1].sum()):
            yield (
                f"{unknown:,} rows end in a state that is not known. They count as quarters that "
                "the loan survived."
            )
        for (state, outcome), chosen in self.chosen.items():
            move, loans = self._name(state, outcome), self.summary.movers[state, outcome]
            crowded, flat, never = (
                listing([spec.terms[term] for term in terms], 6)
                for terms in (chosen.crowded, chosen.flat, chosen.never)
            )
            if chosen.crowded and not chosen.free:
                yield f"{move} is too rare for more than a constant: {loans:,} loans make it."
            elif chosen.crowded:
                yield f"{move} is rare, with {loans:,} loans, and falls back to omit {crowded}."
            if chosen.flat:
                yield f"{move} omits {flat}, for want of variation among its rows."
            if chosen.never:
                yield f"No loan moves from {move} with {never}, so that has zero probability."

    def warnings(self) -> Iterator[str]:
        states, counts = self.spec.states, self.summary.counts
        origins = {states[state] for state, _ in self.chosen}
        origins |= {name for state, name in enumerate(states) if self.bases[state] != state}
        made = {self._name(*pair) for pair in np.argwhere(counts[:, :-1]).tolist()}
        if lost := [move for move in self.spec.designs if move not in made]:
            yield (
                f"Every row that moves from {listing(lost)} is left out for a missing value, so "
                "the model predicts that no loan will. Supply the values, or drop their terms."
            )
        for state, (name, own) in enumerate(zip(states, counts, strict=True)):
            if not own[:-1].any() and not counts[:, state].any():
                yield f"No usable row moves to or from {name}, so it has no predictions."
            elif name not in origins:
                other = nearest(name, origins)
                fate = f"takes the equations of {other}" if other else "is never left"
                yield f"No loan is seen to leave {name}, so in predictions it {fate}."
            elif own[-1] > _MANY_UNKNOWN * own.sum():
                yield (
                    f"{own[-1] / own.sum():.0%} of the rows that begin in {name} end in a state "
                    "that is not known. If that depends on where they ended, as it does when a "
                    "panel's rows are chosen by their state, the estimates are biased."
                )
        for cause, own in zip(EXITS, counts[:, len(states) : -1].T, strict=True):
            if not own.any():
                yield f"No loan in these rows has {cause}, so the model predicts that none will."

    def statistics(self, top: Maximum) -> dict[str, float]:
        summary, states = self.summary, self.spec.states
        parameters = sum(not is_fixed for _, _, is_fixed, _ in self.parameters)
        prepayments, defaults, unknown = summary.counts[:, len(states) :].sum(axis=0).tolist()
        by_state = {"rows": summary.counts.sum(axis=1), "loans": summary.loans_by_state}
        return {
            "rows": int(summary.counts.sum()),
            "loans": summary.loans,
            "prepayments": prepayments,
            "defaults": defaults,
            "unknown_outcomes": unknown,
            "log_likelihood": top.value,
            "parameters": parameters,
            "aic": 2 * parameters - 2 * top.value,
            "bic": math.log(summary.loans) * parameters - 2 * top.value,
            "iterations": top.iterations,
            "weighted": int(self.spec.options.weights is not None),
            **{
                f"{key}_{state}": int(count)
                for key, counts in by_state.items()
                for state, count in zip(states, counts, strict=True)
            },
        }


def _are_dummies(overall: Moments, summary: _Summary) -> BoolArray:
    """A term between 0 and 1 takes only those values if its square has the same mean."""
    squares = overall.products.diagonal() / overall.rows + overall.means**2
    is_bounded = (summary.lowest == 0) & (summary.highest == 1)
    return is_bounded & np.isclose(squares, overall.means, rtol=1e-9, atol=0)


def _move_table(spec: _Specification, summary: _Summary) -> pd.DataFrame:
    """The shares are of the rows whose outcome is known, with their weights."""
    weights = summary.weighted[:, :-1]
    lines = [
        (
            spec.states[state],
            spec.outcomes[outcome],
            int(summary.counts[state, outcome]),
            int(summary.movers[state, outcome]),
            weights[state, outcome] / weights[state].sum(),
        )
        for state, outcome in np.argwhere(weights).tolist()
    ]
    return pd.DataFrame(lines, columns=MOVE_COLUMNS)
