"""The multistate model: moves between payment states, to prepayment and to default."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Literal

import numpy as np
import pandas as pd

from hazards.compute.workers import Kept, one_blas_thread
from hazards.covariates.payment_states import FORBEARANCE, NEXT_STATE, STATE
from hazards.data.arguments import checked_panel
from hazards.data.partitions import PartitionedPanel
from hazards.data.rows import require_columns
from hazards.errors import InputError
from hazards.estimators.multistate.blocks import Specification, Summary, add_summaries, make_block
from hazards.estimators.multistate.layout import Layout
from hazards.estimators.multistate.outcomes import find_moves, with_next_states
from hazards.estimators.multistate.terms import (
    LOANS_PER_PARAMETER,
    Formulas,
)
from hazards.estimators.options import MultistateOptions
from hazards.estimators.preset.preset import PRESET
from hazards.estimators.preset.terms import TEXT_COLUMNS
from hazards.fitting.driver import (
    Sample,
    fit_hazards,
    likelihood_of,
    no_usable_rows,
    period_of,
)
from hazards.fitting.fit import Fit
from hazards.fitting.identification import check_rank
from hazards.fitting.multinomial import Block
from hazards.fitting.newton import Maximum, NotConvergedError, maximize
from hazards.fitting.recency import Recency
from hazards.formulas.design import check_formulas, formula_columns
from hazards.formulas.learning import learn_designs
from hazards.results.estimates import MOVES
from hazards.results.multistate import (
    MOVE_COLUMNS,
)

_CAUTION = (1, 3, 10)  # times the usual loans for each parameter, until the fit converges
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
    panel : DataFrame
        One row for each loan and quarter at risk, as `build_panel` makes it when given `history`.
        It has `loan_id`, `age`, `event`, the covariates, and `payment_state`, the state as the
        quarter begins. The state as it ends is `next_payment_state`, or else that of the loan's
        next row.
    formula : str, optional
        The terms of every move that has no formula of its own, the most important first. There
        are no age effects unless it has a term such as `log(age)`. Give this or `preset`.
    prepay, default : str, optional
        The terms of every move to that exit, in place of `formula`.
    moves : dict of str, optional
        The terms of single moves, as in `{"current to late_30": "cltv + fico + log(age)"}`.
    preset : {"forecast"}, optional
        Writes the formulas from the panel's columns. `details["preset"]` has them as study keys.
    forbearance : bool, default True
        Whether the column of that name enters every move, if any row is in forbearance.
    covariance : {"unadjusted", "robust", "clustered"}, optional
        By default it is clustered if `cluster`, `weights` or `half_life` is given, and otherwise
        unadjusted.
    cluster : str or list of str, optional
        The column to cluster by, or two for two-way clustering. By default it is the loan.
    weights : str, optional
        A column with each loan's weight, such as 10 where one loan in ten was kept.
    half_life : float, optional
        A row's weight halves for every so many quarters that it lies before the last.
    holdout : float or str, optional
        A share of the loans, or a first quarter such as `"2015Q1"`. These rows are kept from the
        fit, for `validate`.
    seed : int, default 0
        Seeds the draw of the loans that are held out.
    where : str, optional
        A condition that the rows must meet, such as `"year < 2020"`. It may not name
        `next_payment_state`.

    Returns
    -------
    Fit
        Its equations are the moves. `details["moves"]` has the observed roll rates, with the
        columns `origin`, `destination`, `transitions`, `loans` and `share`, and
        `details["formulas"]` each move's formula. `predict` gives the chance of each exit and
        each state.

    Examples
    --------
    Of 100 late loans, 10 prepay, 30 default, 20 cure and 40 stay late. With only a constant, the
    fit gives those shares back.

    >>> import pandas as pd
    >>> import hazards
    >>> rows = pd.DataFrame({"loan_id": range(100), "age": 1, "payment_state": "late_90"})
    >>> rows["event"] = [1] * 10 + [2] * 30 + [0] * 60
    >>> rows["next_payment_state"] = ["late_90"] * 80 + ["current"] * 20
    >>> hazards.fit_multistate(rows, formula="1").predict(rows[:1]).round(6)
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
    spec = Specification(states, designs, options, Recency.of(panel, options.half_life))
    with panel.workers.keep(partial(make_block, spec), panel.partitions) as blocks:
        summary = add_summaries(blocks.summaries)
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
    fitted = {name: designs[name] for name in reported.ages}
    written = pd.DataFrame({"move": [*fitted], "formula": [d.formula for d in fitted.values()]})
    reported.notes += [*formulas.notes, *layout.notes()]
    reported.notes += [spec.recency.note] if spec.recency else []
    reported.warnings += [*formulas.warnings, *layout.warnings()]
    details = {MOVES: _move_table(spec, summary), "formulas": written}
    return reported.fit(
        covariance,
        estimator="multistate",
        designs=fitted,
        statistics={**layout.statistics(top), **covariance.counts},
        details=details if formulas.keys is None else {**details, PRESET: formulas.keys},
        left_out=summary.left_out,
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


def _check(spec: Specification, summary: Summary) -> None:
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
    spec: Specification, summary: Summary, blocks: Kept[Block, Summary]
) -> tuple[Layout, Maximum]:
    """A few loans may still be told from the rest by their terms. Rare moves then get fewer."""
    for caution in _CAUTION:
        layout = Layout(spec, summary, caution * LOANS_PER_PARAMETER)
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


def _move_table(spec: Specification, summary: Summary) -> pd.DataFrame:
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
