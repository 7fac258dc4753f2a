"""An ordered logit's classification, means by outcome, marginal effects and what-if cases.

Columns move, rather than terms, so that a column's interactions and splines move with it.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from hazards.compute.arrays import FloatArray, IntArray
from hazards.data.partitions import Partition
from hazards.errors import InputError, suggestion
from hazards.estimators.options import WhatIf
from hazards.formulas.design import Design, formula_columns
from hazards.status.ordered_likelihood import OUTCOMES, Block, Specification, Summary, probabilities

SAMPLES = ("in sample", "out of sample")
RULES = ("most likely", "most raised")
_SIGNIFICANT = 0.10


def count_predictions(theta: FloatArray, shares: FloatArray, block: Block) -> IntArray:
    """Transitions by sample, rule, actual outcome and predicted outcome."""
    counts = []
    for x, outcome in ((block.x, block.outcome), (block.held_x, block.held_outcome)):
        chances = probabilities(theta, x)
        for better, same, worse in (chances, chances / shares[:, None]):
            predicted = np.where(worse > np.maximum(better, same), 2, same >= better)
            counts.append(np.bincount(3 * outcome + predicted, minlength=9))
    return np.reshape(counts, (2, 2, 3, 3))


def classification_table(counts: IntArray) -> pd.DataFrame:
    rows = []
    for sample, by_rule in zip(SAMPLES, counts, strict=True):
        for rule, table in zip(RULES, by_rule, strict=True):
            if total := table.sum():
                overall = np.trace(table) / total, table[1].sum() / total
                for k, row in enumerate(table):
                    correct = row[k] / row.sum() if row.any() else np.nan
                    rows.append((sample, rule, OUTCOMES[k], *row, correct, *overall))
    rates = ["correct", "hit_rate", "always_unchanged"]
    return pd.DataFrame(rows, columns=["sample", "rule", "actual", *OUTCOMES, *rates])


def means_by_outcome(terms: Sequence[str], summaries: Sequence[Summary]) -> pd.DataFrame:
    """Each term's means, and Welch's t-test of each pair of outcomes."""
    rows = np.sum([summary.rows for summary in summaries], axis=0)[:, None]
    means = np.sum([summary.sums for summary in summaries], axis=0) / rows
    squares = np.sum([summary.squares for summary in summaries], axis=0) / rows
    variances = np.maximum(squares - means**2, 0) / (rows - 1)
    table = pd.DataFrame({"term": terms, **dict(zip(OUTCOMES, means, strict=True))})
    for a, b in ((2, 0), (2, 1), (0, 1)):
        both = variances[a] + variances[b]
        both[both == 0] = np.nan
        freedom = both**2 / (variances[a] ** 2 / (rows[a] - 1) + variances[b] ** 2 / (rows[b] - 1))
        ratio, pair = (means[a] - means[b]) / np.sqrt(both), f"{OUTCOMES[a]}_{OUTCOMES[b]}"
        table[f"t_{pair}"], table[f"p_{pair}"] = ratio, 2 * special.stdtr(freedom, -np.abs(ratio))
    return table


def sign_agreement(tidy: pd.DataFrame, expected: Mapping[str, str]) -> pd.DataFrame:
    """An estimate agrees unless it has the opposite sign and is significant at 10%."""
    table = tidy.loc[tidy["term"].isin(list(expected)), ["term", "estimate", "p_value"]]
    table = table.assign(
        expected=["positive" if expected[t] == "+" else "negative" for t in table["term"]]
    )
    same = (table["estimate"] > 0) == (table["expected"] == "positive")
    return table.assign(same_sign=same, agrees=same | (table["p_value"] >= _SIGNIFICANT))


@dataclass(frozen=True)
class _Move:
    column: str
    kind: str
    start: Any
    end: Any


def marginal_effects(
    design: Design,
    theta: FloatArray,
    rows: pd.DataFrame,
    expected_signs: Mapping[str, str],
    pooled: Mapping[str, Sequence[str]],
) -> pd.DataFrame:
    """The change in each mean probability over `rows`, for each variable and pooled group."""
    known: dict[tuple[Any, ...], FloatArray] = {}

    def mean_at(*settings: tuple[str, Any]) -> FloatArray:
        if settings not in known:
            known[settings] = _chances(design, theta, _set(rows, settings)).mean(axis=1)
        return known[settings]

    def effect(moves: Sequence[_Move]) -> dict[str, float]:
        after = mean_at(*((move.column, move.end) for move in moves))
        before = mean_at(*((move.column, move.start) for move in moves))
        return dict(zip(OUTCOMES, after - before, strict=True))

    moves: dict[str, _Move] = {}
    table: list[dict[str, Any]] = []
    for column in design.columns:
        values, slope = rows[column], np.nan
        if levels := _levels(design, values):
            found = {
                f"{column}={value_text(level)}": _Move(column, "category", levels[0], level)
                for level in levels[1:]
            }
        elif values.isin([0, 1]).all():
            found = {column: _Move(column, "dummy", 0.0, 1.0)}
        else:
            lower, median, upper = np.quantile(values.to_numpy(float), [0.25, 0.5, 0.75])
            if column in expected_signs:
                rises = expected_signs[column] == "+"
            else:
                rises = mean_at((column, upper))[2] >= mean_at((column, lower))[2]
            found = {column: _Move(column, "continuous", median, upper if rises else lower)}
            slope = _slope(design, theta, rows, column, median)
        moves |= found
        for name, move in found.items():
            row = {"variable": name, "kind": move.kind}
            row |= {"from": value_text(move.start), "to": value_text(move.end)}
            linear = slope * (move.end - move.start) if move.kind == "continuous" else np.nan
            table.append({**row, **effect([move]), "slope": slope, "slope_times_change": linear})
    for name, members in pooled.items():
        for member in members:
            if member not in moves:
                raise InputError(f"pooled.{name} names {member}. {suggestion(member, moves)}")
        if len({moves[member].column for member in members}) < max(len(members), 1):
            raise InputError(f"pooled.{name} must name at least one column, and each only once.")
        together = effect([moves[member] for member in members])
        table.append({"variable": name, "kind": "pooled", "from": "", "to": "", **together})
    return pd.DataFrame(table)


def what_if_sums(
    spec: Specification, theta: FloatArray, cases: Sequence[WhatIf], partition: Partition
) -> FloatArray:
    """For each case: the fitted rows that it covers, and their probabilities before and after."""
    fitted, sums = spec.split(partition)[0], np.zeros((len(cases), 7))
    for case, total in zip(cases, sums, strict=True):
        rows = fitted[fitted["previous"] == case.previous] if case.previous else fitted
        if len(rows):
            for column in case.add:
                if not pd.api.types.is_numeric_dtype(rows[column]):
                    raise InputError(f"what_if adds to {column}, which is text. Name a number.")
            moved = rows.assign(**{c: rows[c].astype(float) + by for c, by in case.add.items()})
            before, after = (_chances(spec.design, theta, r).sum(axis=1) for r in (rows, moved))
            total[:] = len(rows), *before, *after
    return sums


def what_if_table(names: Sequence[str], sums: FloatArray) -> pd.DataFrame:
    rows = []
    for name, total in zip(names, sums, strict=True):
        means = total[1:] / (total[0] or np.nan)
        for outcome, before, after in zip(OUTCOMES, means[:3], means[3:], strict=True):
            rows.append((name, int(total[0]), outcome, before, after, after - before))
    return pd.DataFrame(rows, columns=["case", "rows", "outcome", "before", "after", "change"])


def value_text(value: Any) -> str:
    return f"{value:.7g}" if isinstance(value, float | np.floating) else str(value)


def _levels(design: Design, values: pd.Series) -> list[Any]:
    """The categories of a column, or none if it is a quantity."""
    for factor, levels in design.levels.items():
        if factor == values.name or factor.startswith((f"C({values.name})", f"C({values.name},")):
            return levels
    return [] if pd.api.types.is_numeric_dtype(values) else sorted(values.unique())


def _slope(design: Design, theta: FloatArray, rows: pd.DataFrame, column: str, at: float) -> float:
    """The mean derivative of the chance of worsening: the logistic density times the index's."""
    values = rows[column].to_numpy(float)
    step = 1e-5 * values.std()
    if not step or column in formula_columns(*design.levels):
        return np.nan
    ends = max(at - step, values.min()), min(at + step, values.max())
    low, high = (design.matrix(_set(rows, [(column, end)])) for end in ends)
    worse = probabilities(theta, (low + high).T / 2)[2]
    return float(np.mean(worse * (1 - worse) * ((high - low) @ theta[:-2])) / (ends[1] - ends[0]))


def _set(rows: pd.DataFrame, settings: Sequence[tuple[str, Any]]) -> pd.DataFrame:
    first = np.zeros(len(rows), dtype=np.int8)
    return rows.assign(
        **{
            column: pd.Categorical.from_codes(first, [value]) if isinstance(value, str) else value
            for column, value in settings
        }
    )


def _chances(design: Design, theta: FloatArray, rows: pd.DataFrame) -> FloatArray:
    return probabilities(theta, np.array(design.arrays(rows)))
