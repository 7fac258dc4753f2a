"""Boosted trees for each exit, grown by LightGBM on every loan-quarter."""

from dataclasses import dataclass, replace
from functools import partial
from numbers import Real
from typing import Any, Literal

import numpy as np
import pandas as pd

from hazards.compute.workers import available_cores
from hazards.data.ages import CAUSES
from hazards.data.arguments import check_frame, check_names, check_whole
from hazards.data.partitions import PartitionedPanel, unique
from hazards.data.rows import require_columns
from hazards.errors import InputError, listing
from hazards.estimators.boosted.inputs import directions, forecast_formula
from hazards.estimators.boosted.rows import DEFAULTED, Rows
from hazards.estimators.preset.preset import HALF_LIFE, check_preset
from hazards.fitting.driver import Sample, fit_hazards
from hazards.fitting.fit import Fit, parameter_table
from hazards.fitting.recency import Recency, check_half_life
from hazards.formulas.design import Design, required_by
from hazards.formulas.learning import learn_designs
from hazards.results.trees import GAIN, Trees, input_terms, load_lightgbm

_LEAF_ROWS, _FEWEST_LEAF_ROWS = 500, 20
_MOST_TREES, _MOST_LEAVES = 5_000, 1_024
_ROWS_PER_THREAD = 500_000  # with fewer, threads mostly wait for each other
_EVENTS = {"prepay": "prepayments", "default": "defaults"}
# Exits are rare, so a leaf with one of them would take a huge Newton step. The penalty acts as so
# many expected exits more in every leaf.
_PENALTY = 50.0


@dataclass(frozen=True)
class _Settings:
    weights: str | None
    half_life: float | None
    trees: int
    leaves: int
    leaf_rows: int | None
    learning_rate: float
    monotone: bool
    seed: int

    def __post_init__(self) -> None:
        check_names(weights=self.weights)
        check_half_life(self.half_life)
        check_whole("seed", self.seed, least=0)
        check_whole("trees", self.trees, least=1)
        check_whole("leaves", self.leaves, least=2)
        if self.leaf_rows is not None:
            check_whole("leaf_rows", self.leaf_rows, least=1)
        if self.trees > _MOST_TREES or self.leaves > _MOST_LEAVES:
            raise InputError(f"Give at most {_MOST_TREES:,} trees of {_MOST_LEAVES:,} leaves.")
        rate: object = self.learning_rate
        if not isinstance(rate, Real) or not 0 < float(rate) <= 1:
            raise InputError(f"learning_rate is {rate!r}. Give a number above 0, and at most 1.")
        if not isinstance(self.monotone, bool | np.bool_):
            raise InputError(f"monotone is {self.monotone!r}. Give True or False.")

    @property
    def columns(self) -> list[str]:
        """What a loan needs besides the formulas' columns."""
        return [*filter(None, [self.weights]), *(["quarter"] if self.half_life else [])]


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
    """Fit each exit's probability in a quarter by boosted trees. It needs the extra `boosted`.

    panel: one row per loan and age at risk, with `loan_id`, `age`, `event` and the covariates.
    prepay, default: formulas whose terms, and age, are the inputs. With only one, that exit alone
        is predicted.
    preset: with `"forecast"`, or with neither formula, the inputs are the forecast columns that
        the panel has, a missing value drops no loan, and `half_life` is 16 unless given.
    weights, half_life, holdout, where: as in `fit_mle`.
    trees, leaves, learning_rate: each exit's trees, their most leaves, and the share of each step.
    leaf_rows: the fewest rows in a leaf; by default 500, or 1% of the rows if that is less.
    monotone: whether each market term may move an exit only in the direction that theory gives.

    The fit predicts, validates and back-tests. It has no coefficients: `details["gain"]` holds each
    input's share of the gain in likelihood.
    """
    load_lightgbm()
    if not isinstance(panel, PartitionedPanel):
        panel = check_frame("panel", panel)
    if preset is not None:
        check_preset(preset, prepay, default)
    elif prepay is None and default is None:
        preset = "forecast"
    if preset and half_life is None and "quarter" in panel.columns:
        half_life = HALF_LIFE
    settings = _Settings(
        weights, half_life, trees, leaves, leaf_rows, learning_rate, monotone, seed
    )
    inputs = {"prepay": prepay, "default": default, "preset": preset}
    options = {**inputs, "holdout": holdout, "where": where, **vars(settings)}
    return fit_hazards(partial(_solve, settings), panel, options, also_required=settings.columns)


def _solve(settings: _Settings, sample: Sample) -> Fit:
    panel, formulas, notes = sample.rows, sample.formulas, list[str]()
    require_columns(settings.columns, panel.columns, "weights or half_life")
    if not formulas:
        formula, lacked = forecast_formula(panel)
        formulas = dict.fromkeys(CAUSES, formula)
        notes += [f"Of the forecast columns, it lacked {', '.join(lacked)}."] if lacked else []
    designs = learn_designs(panel, formulas, settings.columns, takes_gaps=True)
    required = unique([*required_by(designs), *settings.columns])
    recency = Recency.of(panel, settings.half_life)
    rows = Rows.of(panel, designs, required, settings.weights, recency)

    events = {cause: int(np.sum(rows.event == CAUSES.index(cause) + 1)) for cause in designs}
    for cause, count in events.items():
        if not count:
            raise InputError(
                f"The fitted rows have no {_EVENTS[cause]}. Give more loans or later quarters, or "
                "a formula for the other exit alone."
            )
    usual = min(_LEAF_ROWS, max(len(rows.event) // 100, _FEWEST_LEAF_ROWS))
    settings = replace(settings, leaf_rows=settings.leaf_rows or usual)
    boosters = {cause: _grow(settings, rows, designs, cause) for cause in designs}
    gains = [_gain(cause, designs[cause], boosters[cause], settings) for cause in designs]
    gain = pd.concat(gains, ignore_index=True)

    notes.append(
        f"Up to {settings.trees:,} trees for each exit, with {settings.leaves:,} leaves of about "
        f"{settings.leaf_rows:,} rows or more, at a learning rate of {settings.learning_rate:g}."
    )
    notes += [recency.note] if recency else []
    flat = [cause for cause, own in zip(designs, gains, strict=True) if not own["share"].any()]
    doubt = f"The {listing(flat)} trees found no split, so every row gets the same probability."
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
            "weighted": int(settings.weights is not None),
        },
        details={GAIN: gain},
        left_out=rows.left_out,
        warnings=(f"{doubt} Give more loans or inputs, or lower leaf_rows.",) if flat else (),
        notes=tuple(notes),
    )


def _grow(settings: _Settings, rows: Rows, designs: dict[str, Design], cause: str) -> Any:
    """With both exits, prepayment is fitted on the rows that do not default, which come first."""
    lightgbm, design, count = load_lightgbm(), designs[cause], len(rows.event)
    if cause == "prepay" and "default" in designs:
        count -= int(np.sum(rows.event == DEFAULTED))
    threads = min(rows.panel.workers.threads, available_cores(), count // _ROWS_PER_THREAD)
    parameters = {
        "objective": "binary",
        "num_leaves": int(settings.leaves),
        "min_data_in_leaf": min(int(settings.leaf_rows or 0), len(rows.event)),
        "learning_rate": float(settings.learning_rate),
        "lambda_l2": _PENALTY,
        "monotone_constraints": directions(cause, design) if settings.monotone else None,
        "seed": int(settings.seed) % 2**31,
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
    return lightgbm.train(parameters, data, num_boost_round=int(settings.trees))


def _gain(cause: str, design: Design, booster: Any, settings: _Settings) -> pd.DataFrame:
    gains = booster.feature_importance("gain")
    table = pd.DataFrame(
        {
            "equation": cause,
            "input": input_terms(design),
            "share": gains / (gains.sum() or 1),
            "direction": directions(cause, design) if settings.monotone else 0,
        }
    )
    return table.sort_values("share", ascending=False, kind="stable")
