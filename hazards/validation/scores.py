"""Actual against predicted exits, from sums that add up over partitions."""

from collections import Counter
from dataclasses import dataclass, field
from functools import partial, reduce
from operator import add
from types import EllipsisType
from warnings import warn

import numpy as np
import pandas as pd

from hazards.compute.arrays import BoolArray, FloatArray, IntArray
from hazards.covariates.payment_states import CURRENT, NEXT_STATE, STATE, STATES
from hazards.data.ages import CAUSES
from hazards.data.arguments import as_pandas, check_names, checked_panel
from hazards.data.partitions import Partition, PartitionedPanel
from hazards.data.rows import loan_starts, require_columns, weights_of
from hazards.errors import DataWarning, InputError
from hazards.estimators.multistate.outcomes import with_next_states
from hazards.fitting.fit import Fit
from hazards.fitting.holdout import Holdout
from hazards.results.multistate import state_codes, states_of
from hazards.results.prediction import (
    covariates_of,
    predict_partition,
    unseen_rows,
    unseen_warnings,
    where_of,
)
from hazards.results.stability import Tallies, compare_inputs, tally_inputs
from hazards.results.subdistribution import check_cause_specific
from hazards.validation.roll_rates import count_moves, roll_rates
from hazards.validation.states import UNKNOWN

SAMPLES = ("in sample", "out of sample")
GROUPINGS = ("age", "quarter", "vintage")
_SUMS = ["rows", "at_risk", "actual", "predicted", "squared_error"]

# Risks are ranked in fixed bins of their log odds, so memory does not grow with the panel.
_BINS_PER_LOGIT = 1024
_WIDEST_LOGIT = 30


@dataclass(frozen=True)
class Validation:
    """A model's predicted exits against the actual ones, as `validate` returns them.

    The three frames by payment state are empty where they do not apply.

    Attributes
    ----------
    scores : DataFrame
        By `sample` and `cause`: `rows`, the weighted `at_risk`, `actual` and `predicted` events,
        `auc`, `brier`, and `brier_constant`, the Brier score of the sample's own mean rate.
    calibration : DataFrame
        The same counts, with `actual_rate` and `predicted_rate` as decimals, for each `group` of
        `by`: age, quarter, vintage and decile of risk.
    left_out : dict
        By reason, the loans with rows that could not be scored in a sample.
    warnings : tuple of str
        They count the scored rows with a level of a fixed effect that the fit never saw, and name
        any input that seems to be in other units or codes.
    stability : DataFrame
        Each input's PSI, as `Fit.stability` gives it, for the rows out of sample if there are any.
    by_state : DataFrame
        The scores within each `payment_state`, for any model, if the panel has states. Judge a
        multistate model by these, since pooling the states flatters it.
    roll_rates, roll_rates_by_quarter : DataFrame
        A multistate model's actual and predicted moves, by `sample`, `origin` and `destination`.
    """

    scores: pd.DataFrame
    calibration: pd.DataFrame
    left_out: dict[str, int]
    warnings: tuple[str, ...] = ()
    stability: pd.DataFrame | None = None
    by_state: pd.DataFrame = field(default_factory=pd.DataFrame)
    roll_rates: pd.DataFrame = field(default_factory=pd.DataFrame)
    roll_rates_by_quarter: pd.DataFrame = field(default_factory=pd.DataFrame)


@dataclass(frozen=True)
class _Tally:
    """The `_SUMS` of each group, by sample, cause and grouping."""

    sums: dict[tuple[str, str, str], pd.DataFrame]
    left_out: Counter[str]
    unseen: Counter[str]
    inputs: list[Tallies]
    moves: list[pd.DataFrame]

    def __add__(self, other: "_Tally") -> "_Tally":
        sums = dict(self.sums)
        for key, frame in other.sums.items():
            sums[key] = sums[key].add(frame, fill_value=0) if key in sums else frame
        left_out, unseen = self.left_out + other.left_out, self.unseen + other.unseen
        return _Tally(sums, left_out, unseen, self.inputs + other.inputs, self.moves + other.moves)


def validate(
    fit: Fit,
    panel: pd.DataFrame,
    *,
    holdout: float | str | EllipsisType | None = ...,
    weights: str | EllipsisType | None = ...,
    before_entry: pd.DataFrame | None = None,
) -> Validation:
    """Compare a hazard model's predicted exits with the actual ones, in and out of sample.

    Only the fit's causes are scored, and only the rows that meet its `where`. Loans with rows that
    cannot be scored give a warning.

    Parameters
    ----------
    fit : Fit
        Any hazard model but Fine-Gray's.
    panel : DataFrame
        The rows to score, with their `event`.
    holdout : float, str or None, optional
        The rows that count as out of sample: a share of the loans, a first quarter such as
        `"2015Q1"`, or None. By default they are those that the fit held out.
    weights : str or None, optional
        A column of sampling weights, or None. By default it is the fit's.
    before_entry : DataFrame, optional
        The late entrants' earlier quarters, for a fit with mass points.

    Returns
    -------
    Validation
        It has `scores` (totals, AUC and Brier scores), `calibration` and `stability` (PSI). A panel
        with payment states gives `by_state` too, and a multistate model its `roll_rates`.

    Examples
    --------
    >>> import hazards
    >>> panel = hazards.simulate(300).panel()
    >>> fit = hazards.fit_mle(panel, prepay="poption", holdout=0.25)
    >>> validate(fit, panel).scores[["sample", "actual", "predicted", "auc"]].round(1)
              sample  actual  predicted  auc
    0      in sample   156.0      156.0  0.8
    1  out of sample    67.0       53.5  0.8
    """
    check_cause_specific(fit, "validation")
    if not isinstance(fit, Fit) or not fit.causes:
        raise InputError("Only a hazard model predicts exits. Give the fit of one, then a panel.")
    rule = fit.options.get("holdout") if holdout is ... else holdout
    held = Holdout.of({"holdout": rule, "seed": fit.options.get("seed", 0)})
    column = fit.options.get("weights") if weights is ... else weights
    check_names(weights=column)
    panel = as_pandas("panel", panel)
    rows, warnings = checked_panel(panel, before_entry)
    require_columns(covariates_of(fit), rows.columns, "The fitted model")
    require_columns(held.columns if held else [], rows.columns, "A hold-out by date")
    weights_of(panel, column)  # refuses those that are not above 0
    result = score_fit(fit, rows, held, column)
    for why, loans in result.left_out.items():
        warnings.append(f"{loans:,} loans have unscored quarters: each {why}.")
    for warning in [*warnings, *result.warnings]:
        warn(warning, DataWarning, stacklevel=2)
    return result


def score_fit(
    fit: Fit, panel: PartitionedPanel, holdout: Holdout | None = None, weights: str | None = None
) -> Validation:
    """Score a fit's probabilities on the rows that meet its `where`. `weights` names a column."""
    if fit.has_states:
        panel = with_next_states(panel)
    if where := where_of(fit):
        panel, _, _ = where.restrict(panel)
    groupings = [name for name in GROUPINGS if name in panel.columns]
    states = [*(states_of(fit) if fit.has_states else STATES), UNKNOWN] * (STATE in panel.columns)
    count = partial(_tally, fit, holdout, weights, groupings, states)
    total = reduce(add, panel.workers.map(count, panel.partitions))
    scores, calibration, by_state = [], [], []
    for sample, cause in ((sample, cause) for sample in SAMPLES for cause in CAUSES):
        if (sample, cause, "risk") not in total.sums:
            continue
        labels = {"sample": sample, "cause": cause}
        ranked = total.sums[sample, cause, "risk"].sort_index()
        scores.append({**labels, **_scores(ranked)})
        for state in states:
            if (own := total.sums.get((sample, cause, f"risk in {state}"))) is not None:
                by_state.append({**labels, STATE: state, **_scores(own.sort_index())})
        groups = {by: total.sums[sample, cause, by].sort_index() for by in groupings}
        for by, sums in {**groups, "decile": _deciles(ranked)}.items():
            named = pd.DataFrame({**labels, "by": by, "group": sums.index.astype(str)})
            calibration.append(named.join(_with_rates(sums).reset_index(drop=True)))
    if not scores:
        raise InputError(
            f"No loan can be scored: each {' or '.join(total.left_out)}. Supply that covariate."
        )
    table = pd.concat(calibration, ignore_index=True)
    stability, suspect = compare_inputs(fit.inputs, total.inputs)
    warnings = (*unseen_warnings(total.unseen, "scored rows"), *suspect)
    if not fit.has_states and all(row[STATE] in (CURRENT, UNKNOWN) for row in by_state):
        by_state = []
    of_states = pd.DataFrame(by_state), *(roll_rates(total.moves) if fit.has_states else ())
    return Validation(
        pd.DataFrame(scores), table, dict(total.left_out), warnings, stability, *of_states
    )


def _tally(
    fit: Fit,
    holdout: Holdout | None,
    weights: str | None,
    groupings: list[str],
    states: list[str],
    partition: Partition,
) -> _Tally:
    weighted = [weights] if weights else []
    columns = ["event", *groupings, *weighted, *(holdout.columns if holdout else [])]
    columns += [STATE] * bool(states) + [NEXT_STATE] * fit.has_states
    rows, predicted, gaps = predict_partition(fit, partition, columns)
    tally = _Tally({}, Counter(), Counter(), [], [])
    if rows.empty:
        return tally
    weight = rows[weights].to_numpy(dtype=float) if weights else np.ones(len(rows))
    gaps[f"lacks {weights}"] = gaps.get(f"lacks {weights}", False) | np.isnan(weight)
    held = holdout.held(rows) if holdout else np.zeros(len(rows), dtype=bool)
    starts, event = loan_starts(rows["loan_id"]), rows["event"].to_numpy()
    groups = {by: _coded(rows[by]) for by in groupings}
    unseen = unseen_rows(fit, rows)
    opening = state_codes(rows[STATE], states[:-1]) if states else np.empty(0, dtype=np.int8)
    compared = held if holdout else slice(None)
    tally.inputs.append(tally_inputs(fit.inputs, rows[compared], np.nan_to_num(weight[compared])))
    for sample, chosen in zip(SAMPLES, (~held, held), strict=True):
        for reason, gap in gaps.items():
            lacking = np.logical_or.reduceat(gap & chosen, starts[:-1])
            if lacking.any():
                tally.left_out[f"{reason} ({sample})"] += int(lacking.sum())
                chosen = chosen & ~gap
        if not chosen.any():
            continue
        own = {by: (codes[chosen], names) for by, (codes, names) in groups.items()}
        tally.unseen.update({name: int(np.sum(new & chosen)) for name, new in unseen.items()})
        if fit.has_states:
            tally.moves.append(count_moves(fit, rows, chosen, weight, sample))
        codes_chosen = opening[chosen] if states else opening
        in_state = {states[code]: codes_chosen == code for code in np.unique(codes_chosen)}
        for cause in fit.causes:
            k = CAUSES.index(cause)
            risk = predicted[k][chosen]
            values = _row_values(event[chosen] == k + 1, risk, weight[chosen])
            for by, (codes, names) in {**own, "risk": _risk_bins(risk)}.items():
                tally.sums[sample, cause, by] = _group_sums(codes, names, values)
            for state, among in in_state.items():
                within = [None if column is None else column[among] for column in values]
                ranked = _group_sums(*_risk_bins(risk[among]), within)
                tally.sums[sample, cause, f"risk in {state}"] = ranked
    return tally


def _group_sums(
    codes: IntArray, names: np.ndarray, values: list[FloatArray | None]
) -> pd.DataFrame:
    sums = [np.bincount(codes, column, len(names)) for column in values]
    frame = pd.DataFrame(dict(zip(_SUMS, sums, strict=True)), index=names)
    return frame[frame["at_risk"] > 0]


def _row_values(
    happened: BoolArray, risk: FloatArray, weight: FloatArray
) -> list[FloatArray | None]:
    return [None, weight, weight * happened, weight * risk, weight * (happened - risk) ** 2]


def _coded(values: pd.Series) -> tuple[IntArray, np.ndarray]:
    codes, names = pd.factorize(values, use_na_sentinel=False)
    return codes, np.asarray(names)


def _risk_bins(risk: FloatArray) -> tuple[IntArray, np.ndarray]:
    with np.errstate(divide="ignore"):
        logit = np.clip(np.log(risk / (1 - risk)), -_WIDEST_LOGIT, _WIDEST_LOGIT)
    bins = np.floor(logit * _BINS_PER_LOGIT).astype(np.int64)
    return bins - bins.min(), np.arange(bins.min(), bins.max() + 1)


def _scores(ranked: pd.DataFrame) -> dict[str, float]:
    """Totals, AUC and Brier scores. Rows in one bin are ties, and a tie counts a half."""
    total = ranked.sum()
    events, others = ranked["actual"], ranked["at_risk"] - ranked["actual"]
    pairs, rate = events.sum() * others.sum(), total["actual"] / total["at_risk"]
    return {
        "rows": int(total["rows"]),
        **total[["at_risk", "actual", "predicted"]],
        "auc": events @ (others.cumsum() - others / 2) / pairs if pairs > 0 else np.nan,
        "brier": total["squared_error"] / total["at_risk"],
        "brier_constant": rate * (1 - rate),
    }


def _deciles(ranked: pd.DataFrame) -> pd.DataFrame:
    """Each bin goes whole to the tenth of the rows at risk in which its middle lies."""
    middle = (ranked["at_risk"].cumsum() - ranked["at_risk"] / 2) / ranked["at_risk"].sum()
    return ranked.groupby(np.minimum((10 * middle).astype(int), 9) + 1).sum()


def _with_rates(sums: pd.DataFrame) -> pd.DataFrame:
    return sums.drop(columns="squared_error").assign(
        rows=sums["rows"].astype(int),
        actual_rate=sums["actual"] / sums["at_risk"],
        predicted_rate=sums["predicted"] / sums["at_risk"],
    )
