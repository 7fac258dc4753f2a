"""The challenger: boosted trees for each exit, grown by LightGBM on every loan-quarter.

LightGBM bins its inputs on a sample that it draws by position. So the rows are put in an order that
depends on neither the partitions nor the file's order, with the defaults last.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from typing import Any, Literal, NamedTuple, Self

import numpy as np
import pandas as pd

from hazards.compute.arrays import FloatArray, IntArray
from hazards.compute.workers import available_cores, half_of_memory
from hazards.data.ages import CAUSES
from hazards.data.arguments import check_frame, check_whole
from hazards.data.partitions import PartitionedPanel, unique
from hazards.data.rows import complete_rows, loan_draws, loan_starts, loan_weights, require_columns
from hazards.errors import InputError, listing
from hazards.estimators.options import BoostedOptions
from hazards.estimators.preset.preset import HALF_LIFE, forecast_columns
from hazards.estimators.preset.terms import COLUMNS
from hazards.fitting.driver import Sample, add_left_out, fit_hazards, no_usable_rows
from hazards.fitting.fit import Fit, parameter_table
from hazards.fitting.recency import Recency
from hazards.formulas.design import Design, required_by
from hazards.formulas.learning import learn_designs
from hazards.results.trees import GAIN, Trees, input_matrix, input_terms, load_lightgbm

_LEAF_ROWS, _FEWEST_LEAF_ROWS = 500, 20
_ROWS_PER_THREAD = 500_000  # with fewer, threads mostly wait for each other
_EVENTS = {"prepay": "prepayments", "default": "defaults"}
# Exits are rare, so a leaf with one of them would take a huge Newton step. The penalty acts as so
# many expected exits more in every leaf.
_PENALTY = 50.0
_MOST_LEVELS = 60
_DIRECTIONS = {
    "prepay": {
        **dict.fromkeys(("incentive", "poption", "latpoption", "new_low"), 1),
        **dict.fromkeys(("price_growth", "eqr"), 1),
        **dict.fromkeys(("cltv", "pneq", "logpneq", "unemploy"), -1),
    },
    "default": {
        **dict.fromkeys(("cltv", "pneq", "logpneq", "unemploy"), 1),
        **dict.fromkeys(("price_growth", "eqr"), -1),
    },
}
DEFAULTED = 2
_PROGRAM_BYTES = 600 * 2**20
_BYTES_PER_INPUT = 6  # single precision, and LightGBM's bins
_BYTES_PER_ROW = 80  # labels, weights, gradients and the rows' order


@dataclass(frozen=True)
class Rows:
    """Each row's `event` and `weight`, whose mean is 1. `places` are each partition's rows'."""

    panel: PartitionedPanel
    required: Sequence[str]
    places: Sequence[IntArray]
    event: IntArray
    weight: FloatArray
    loans: int
    oldest_age: int
    left_out: Mapping[str, int]

    @classmethod
    def of(
        cls,
        panel: PartitionedPanel,
        designs: Mapping[str, Design],
        required: Sequence[str],
        weights: str | None,
        recency: Recency | None,
    ) -> Self:
        """The rows of the loans that have the `required` columns, if they fit in memory."""
        parts, count = [], 0
        inputs = max(len(input_terms(design)) for design in designs.values())
        read = partial(_outcomes, required, weights, recency)
        for part in panel.map(read, ["loan_id", "age", "event", *required]):
            parts.append(part)
            count += len(part.age)
            _check_memory(count, inputs, panel.workers.memory or half_of_memory())
        left_out = add_left_out(part.left_out for part in parts)
        if not count:
            raise no_usable_rows(left_out)
        draw, age, event, weight = (np.concatenate([part[k] for part in parts]) for k in range(4))
        order = np.lexsort((age, draw, event == DEFAULTED))
        places = np.empty(count, dtype=np.int64)
        places[order] = np.arange(count)
        ends = np.cumsum([0, *(len(part.age) for part in parts)])
        weight = weight[order]
        return cls(
            panel=panel,
            required=required,
            places=[places[start:end] for start, end in pairwise(ends)],
            event=event[order],
            weight=(weight / weight.mean()).astype(np.float32),
            loans=sum(part.loans for part in parts),
            oldest_age=int(age.max()),
            left_out=left_out,
        )

    def inputs(self, design: Design) -> np.ndarray:
        """A row for each row and a column for each input, in single precision."""
        matrix = np.empty((len(self.event), len(input_terms(design))), dtype=np.float32)
        columns = ["loan_id", "age", *design.columns, *self.required]
        blocks = self.panel.map(partial(_inputs, design, self.required), columns)
        for places, block in zip(self.places, blocks, strict=True):
            matrix[places] = block
        return matrix


def fit_boosted(
    panel: pd.DataFrame | PartitionedPanel,
    *,
    prepay: str | None = None,
    default: str | None = None,
    preset: Literal["forecast"] | None = None,
    weights: str | None = None,
    half_life: float | None = None,
    trees: int = 150,
    leaves: int = 31,
    leaf_rows: int | None = None,
    learning_rate: float = 0.1,
    monotone: bool = True,
    seed: int = 0,
    holdout: float | str | None = None,
    where: str | None = None,
) -> Fit:
    """Fit each exit's probability in a quarter by boosted trees, as a challenger model.

    It needs LightGBM, from the extra `boosted`, and holds every row in memory.

    Parameters
    ----------
    panel : DataFrame
        One row per loan and age at risk, with `loan_id`, `age`, `event` and the covariates.
    prepay, default : str, optional
        Formulas whose terms, and age, are the inputs. With only one, that exit alone is predicted.
    preset : {"forecast"}, optional
        With it, or with neither formula, the inputs are the forecast preset's columns that the
        panel has, and a missing value drops no row.
    weights : str, optional
        A column of sampling weights, with one value for each loan.
    half_life : float, optional
        The quarters over which an earlier row's weight halves. With the preset it is 16 by default.
    trees, leaves : int
        The trees for each exit, and the most leaves in each.
    leaf_rows : int, optional
        The fewest rows in a leaf, as LightGBM estimates them. By default 500, or 1% of the rows if
        that is less, but at least 20.
    learning_rate : float
        The share of each tree's step that is taken.
    monotone : bool
        Whether each market term may move an exit only in the direction that theory gives.
    seed : int
        Draws the loans of a hold-out.
    holdout : float or str, optional
        A share of the loans, or a first quarter such as `"2015Q1"`, to keep for validation.
    where : str, optional
        A condition that the rows must meet.

    Returns
    -------
    Fit
        It predicts, validates and back-tests. It has no coefficients: `details["gain"]` holds each
        input's `share` of the gain in likelihood.

    Examples
    --------
    >>> import hazards
    >>> fit = fit_boosted(hazards.simulate(300).panel(), prepay="poption + ltv", trees=10)
    >>> fit.details["gain"].nlargest(1, "share")["input"].item()
    'poption'
    """
    options = BoostedOptions.of(locals())
    check_whole("seed", seed, least=0)
    load_lightgbm()
    if not isinstance(panel, PartitionedPanel):
        panel = check_frame("panel", panel)
    if not options.formulas:
        usual = HALF_LIFE if "quarter" in panel.columns else None
        options = options.model_copy(
            update={"preset": "forecast", "half_life": options.half_life or usual}
        )
    return fit_hazards(partial(_solve, options), panel, options, seed)


def _solve(options: BoostedOptions, sample: Sample) -> Fit:
    panel, formulas, notes = sample.rows, sample.formulas, list[str]()
    require_columns(options.columns, panel.columns, "weights or half_life")
    if not formulas:
        formula, lacked = forecast_formula(panel)
        formulas = dict.fromkeys(CAUSES, formula)
        notes += [f"Of the forecast columns, it lacked {', '.join(lacked)}."] if lacked else []
    designs = learn_designs(panel, formulas, options.columns, takes_gaps=True)
    required = unique([*required_by(designs), *options.columns])
    recency = Recency.of(panel, options.half_life)
    rows = Rows.of(panel, designs, required, options.weights, recency)

    events = {cause: int(np.sum(rows.event == CAUSES.index(cause) + 1)) for cause in designs}
    for cause, count in events.items():
        if not count:
            raise InputError(
                f"The fitted rows have no {_EVENTS[cause]}. Give more loans or later quarters, or "
                "a formula for the other exit alone."
            )
    usual = min(_LEAF_ROWS, max(len(rows.event) // 100, _FEWEST_LEAF_ROWS))
    options = options.model_copy(update={"leaf_rows": options.leaf_rows or usual})
    boosters = {cause: _grow(options, rows, designs, cause, sample.seed) for cause in designs}
    gains = [_gain(cause, designs[cause], boosters[cause], options) for cause in designs]
    gain = pd.concat(gains, ignore_index=True)

    notes.append(
        f"Up to {options.trees:,} trees for each exit, with {options.leaves:,} leaves of about "
        f"{options.leaf_rows:,} rows or more, at a learning rate of {options.learning_rate:g}."
    )
    notes += [recency.note] if recency else []
    flat = [cause for cause, own in zip(designs, gains, strict=True) if not own["share"].any()]
    warning = f"The {listing(flat)} trees found no split, so every row gets the same probability."
    return Fit(
        estimator="boosted",
        covariance="none",
        parameters=parameter_table([], np.empty(0)),
        joint_cov=np.empty((0, 0)),
        designs=designs,
        trees={cause: Trees.of(booster) for cause, booster in boosters.items()},
        statistics={
            "rows": len(rows.event),
            "loans": rows.loans,
            **{_EVENTS[cause]: count for cause, count in events.items()},
            "oldest_age": rows.oldest_age,
            "weighted": int(options.weights is not None),
        },
        details={GAIN: gain},
        left_out=rows.left_out,
        warnings=(f"{warning} Give more loans or inputs, or lower leaf_rows.",) if flat else (),
        notes=tuple(notes),
    )


def _grow(
    options: BoostedOptions, rows: Rows, designs: dict[str, Design], cause: str, seed: int
) -> Any:
    """With both exits, prepayment is fitted on the rows that do not default, which come first."""
    lightgbm, design, count = load_lightgbm(), designs[cause], len(rows.event)
    if cause == "prepay" and "default" in designs:
        count -= int(np.sum(rows.event == DEFAULTED))
    threads = min(rows.panel.workers.threads, available_cores(), count // _ROWS_PER_THREAD)
    parameters = {
        "objective": "binary",
        "num_leaves": options.leaves,
        "min_data_in_leaf": min(options.leaf_rows or 0, len(rows.event)),
        "learning_rate": options.learning_rate,
        "lambda_l2": _PENALTY,
        "monotone_constraints": directions(cause, design) if options.monotone else None,
        "seed": int(seed) % 2**31,
        "deterministic": True,
        "force_col_wise": True,  # sums that do not depend on the number of threads
        "feature_pre_filter": False,
        "num_threads": max(threads, 1),
        "verbosity": -1,
    }
    happened = rows.event[:count] == CAUSES.index(cause) + 1
    data = lightgbm.Dataset(
        rows.inputs(design)[:count], happened, weight=rows.weight[:count], params=parameters
    )
    return lightgbm.train(parameters, data, num_boost_round=options.trees)


def _gain(cause: str, design: Design, booster: Any, options: BoostedOptions) -> pd.DataFrame:
    gains = booster.feature_importance("gain")
    table = pd.DataFrame(
        {
            "equation": cause,
            "input": input_terms(design),
            "share": gains / (gains.sum() or 1),
            "direction": directions(cause, design) if options.monotone else 0,
        }
    )
    return table.sort_values("share", ascending=False, kind="stable")


@dataclass(frozen=True)
class _Seen:
    """Whether a column has gaps and numbers in some rows, and its values if it is text."""

    has_gaps: bool
    has_numbers: bool
    levels: frozenset[str]


def forecast_formula(panel: PartitionedPanel) -> tuple[str, list[str]]:
    """A formula of the forecast columns by which no row is lost, and the columns that it lacks.

    A market term without gaps stands bare, so that no median replaces a series that ends early.
    """
    columns = [name for name in forecast_columns(panel.columns) if name != "age"]
    surveys = list(panel.map(partial(_survey, columns), ["age", *columns]))
    terms, lacked = ["age"], [name for name in COLUMNS if name not in panel.columns]
    for name in columns:
        seen = [survey[name] for survey in surveys]
        has_gaps = any(one.has_gaps for one in seen)
        if levels := sorted(frozenset[str]().union(*(one.levels for one in seen))):
            terms += _dummies(name, levels)
        elif not any(one.has_numbers for one in seen):
            lacked.append(f"{name} (no values)")
        elif has_gaps:
            terms += [f"fill({name})", f"missing({name})"]
        else:
            terms.append(name if name in _DIRECTIONS["prepay"] else f"fill({name})")
    return " + ".join(terms), lacked


def directions(cause: str, design: Design) -> list[int]:
    """For each input, 1 if the cause's probability may only rise with it, -1 if only fall, or 0."""
    bare = _DIRECTIONS[cause]
    known = bare | {f"fill({name})": sign for name, sign in bare.items()}
    return [known.get(term, 0) for term in input_terms(design)]


def _survey(columns: Sequence[str], rows: pd.DataFrame) -> Mapping[str, _Seen]:
    found = {}
    for name in columns:
        values, gaps = rows[name], rows[name].isna()
        if pd.api.types.is_numeric_dtype(values):
            found[name] = _Seen(bool(gaps.any()), not gaps.all(), frozenset())
        else:
            found[name] = _Seen(bool(gaps.any()), False, frozenset(values[~gaps].unique()))
    return found


def _dummies(name: str, levels: Sequence[str]) -> list[str]:
    if len(levels) > _MOST_LEVELS:
        raise InputError(
            f"{name} is text with {len(levels):,} values ({listing(levels)}), and the limit is "
            f"{_MOST_LEVELS}. Give it as numbers, or write the model's formulas."
        )
    return [f"equals({name}, {level!r})" for level in levels]


class _Outcomes(NamedTuple):
    draw: FloatArray
    age: IntArray
    event: IntArray
    weight: FloatArray
    loans: int
    left_out: Mapping[str, int]


def _check_memory(rows: int, inputs: int, allowed: int) -> None:
    most = (allowed - _PROGRAM_BYTES) // (inputs * _BYTES_PER_INPUT + _BYTES_PER_ROW)
    if rows > most:
        raise InputError(
            f"Boosted trees hold every row in memory, and {allowed / 2**30:.1f} GiB is enough for "
            f"{max(most, 0):,} rows of {inputs} inputs. The panel has more. Raise --memory, or "
            "fit on a share of the loans, as with holdout = 0.5."
        )


def _outcomes(
    required: Sequence[str], weights: str | None, recency: Recency | None, rows: pd.DataFrame
) -> _Outcomes:
    rows, left_out = complete_rows(rows, required)
    starts = loan_starts(rows["loan_id"])
    lengths = np.diff(starts)
    weight = np.repeat(loan_weights(weights, rows, starts), lengths)
    return _Outcomes(
        draw=np.repeat(loan_draws(rows["loan_id"].iloc[starts[:-1]], 0, "boosted"), lengths),
        age=rows["age"].to_numpy().astype(np.int16),
        event=rows["event"].to_numpy().astype(np.int8),
        weight=weight * recency.weights(rows["quarter"]) if recency and len(rows) else weight,
        loans=len(lengths),
        left_out=left_out,
    )


def _inputs(design: Design, required: Sequence[str], rows: pd.DataFrame) -> np.ndarray:
    rows = complete_rows(rows, required)[0]
    if rows.empty:
        return np.empty((0, len(input_terms(design))), dtype=np.float32)
    return input_matrix(design, rows)
