"""Fixing a formula's categories and knots once, for a panel that lies in partitions."""

import ast
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd
from formulaic.parser.types import Factor

from hazards.compute.arrays import BoolArray
from hazards.data.partitions import PartitionedPanel, unique
from hazards.data.rows import complete_rows, loan_draws, loan_starts, run_starts
from hazards.errors import InputError
from hazards.formulas.design import Design, check_formulas
from hazards.formulas.factors import tree_of
from hazards.formulas.parsing import (
    columns_of,
    factors_of,
    is_column,
    learning_calls,
    refuse_gaps,
    required_columns,
)

LEARNING_ROWS = 1_000_000
_MOST_LEVELS = 2_000
_GLANCE = 10_000
_GIVE_NUMBERS = ("ls", "clip", "log", "minimum", "maximum", "equals", "missing")


@dataclass(frozen=True)
class _Survey:
    """A partition's drawn rows, the first row of its lowest id, and what only its others hold."""

    drawn: pd.DataFrame
    first: pd.DataFrame
    seen: dict[str, pd.Series]
    others: dict[str, pd.Series]


def learn_designs(
    panel: PartitionedPanel,
    formulas: Mapping[str, str],
    also_required: Sequence[str] = (),
    takes_gaps: bool = False,
) -> dict[str, Design]:
    """Each equation's design, from the loans that have the formulas' required columns.

    In a large panel, knots and centres come from about a million rows, of loans chosen by their
    ids. Categories and ranges come from every row, and nothing depends on the partitions.
    `takes_gaps` says that the estimator keeps the loans that `fill` and its like provide for.
    """
    if not takes_gaps:
        refuse_gaps(formulas)
    required = [*required_columns(*formulas.values()), *also_required]
    columns = check_formulas(formulas, panel.columns)
    rows = panel.partitions[0].read(columns)
    if learnt := _columns_learnt_from(formulas, rows):
        survey = partial(_survey, required, learnt, LEARNING_ROWS / panel.rows)
        surveys = [one for one in panel.map(survey, ["loan_id", *columns, *also_required]) if one]
        if not surveys:
            raise InputError(
                f"No loan has all of {', '.join(columns)}. Supply them, or shorten the formulas."
            )
        rows = _stacked([*(one.drawn for one in surveys), *_rows_for_unseen(surveys, learnt)])
        plain = np.broadcast_to(0.0, len(rows))
        unlearnt = {name: plain for name in columns if name not in learnt}
        rows = pd.DataFrame({**dict(rows.items()), **unlearnt}, copy=False)
    else:  # only the names matter, and the first partition may have no row
        rows = pd.DataFrame(0.0, index=[0], columns=columns)
    designs = {formula: Design.learn(formula, rows) for formula in set(formulas.values())}
    return {equation: designs[formula] for equation, formula in formulas.items()}


def _columns_learnt_from(formulas: Mapping[str, str], rows: pd.DataFrame) -> list[str]:
    """All but the columns that enter only as the numbers that they are."""
    factors = [factor for formula in formulas.values() for factor in factors_of(formula)]
    numbers = {name for name in rows if pd.api.types.is_numeric_dtype(rows[name])}
    plain = [f for f in factors if is_column(f) and f.expr in numbers]
    # Every column surveyed adds its extremes to the draw, which would move knots and centres.
    if all(ast.unparse(call.func) == "fill" for call in learning_calls(factors)):
        plain += [f for f in factors if _is_arithmetic(f) and numbers.issuperset(columns_of(f))]
    return unique([name for f in factors if f not in plain for name in columns_of(f)])


def _is_arithmetic(factor: Factor) -> bool:
    """Whether it is a call that gives numbers, and takes nothing from the data."""
    tree = tree_of(factor)
    gives_numbers = isinstance(tree, ast.Call) and ast.unparse(tree.func) in _GIVE_NUMBERS
    return gives_numbers and not learning_calls([factor])


def _survey(
    required: Sequence[str], learnt: Sequence[str], share: float, rows: pd.DataFrame
) -> _Survey | None:
    rows = complete_rows(rows, required)[0]
    if rows.empty:
        return None
    if share >= 1:
        return _Survey(rows[list(learnt)], rows[:0], {}, {})
    starts = loan_starts(rows["loan_id"])
    ids = rows["loan_id"].iloc[starts[:-1]].astype(object)
    is_drawn = np.repeat(loan_draws(ids, 0, "design") < share, np.diff(starts))
    drawn, rest = (_chosen(rows, learnt, own) for own in (is_drawn, ~is_drawn))
    lowest = int(ids.astype(str).to_numpy().argmin())
    first = rows.iloc[[starts[lowest]]][list(learnt)].set_axis([str(ids.iloc[lowest])])
    seen, others = ({name: _telling(own[name]) for name in learnt} for own in (drawn, rest))
    return _Survey(drawn, first, seen, others)


def _chosen(rows: pd.DataFrame, columns: Sequence[str], is_chosen: BoolArray) -> pd.DataFrame:
    return pd.DataFrame({name: rows[name].array[is_chosen] for name in columns}, copy=False)


def _rows_for_unseen(surveys: Sequence[_Survey], learnt: Sequence[str]) -> list[pd.DataFrame]:
    """One loan's row, repeated with each category and extreme value that the draw lacks."""
    if not surveys[0].seen:
        return []
    first, extra = min((one.first for one in surveys), key=lambda row: row.index[0]), []
    for name in learnt:
        seen = _stacked([one.seen[name].to_frame() for one in surveys])[name]
        others = _stacked([one.others[name].to_frame() for one in surveys])[name]
        values = _telling(pd.concat([seen, others]) if len(others) and len(seen) else others)
        unseen = values[~values.isin(seen)]
        extra.append(first.iloc[np.zeros(len(unseen), dtype=int)].assign(**{name: unseen.array}))
    return extra


def _telling(values: pd.Series) -> pd.Series:
    """The distinct values; of many numbers, only the lowest and the highest few."""
    if not pd.api.types.is_numeric_dtype(values):
        return values.iloc[run_starts(values)[:-1]].drop_duplicates()
    step, numbers = max(len(values) // _GLANCE, 1), values.to_numpy(dtype=float)
    glance = np.unique(numbers[::step])
    if len(glance) <= _MOST_LEVELS:
        distinct = values.drop_duplicates()
    else:  # a value that is glanced at stands for about `step` of them, and surely for one
        for count in (min(2 * _MOST_LEVELS // step + 1, _MOST_LEVELS), _MOST_LEVELS):
            ends = np.flatnonzero((numbers <= glance[0]) | (numbers >= glance[-count]))
            if len(distinct := values.iloc[ends].drop_duplicates()) > _MOST_LEVELS:
                break
    if len(distinct) > _MOST_LEVELS:
        return distinct.sort_values().iloc[[0, *range(-_MOST_LEVELS, 0)]]
    return distinct


def _stacked(frames: Sequence[pd.DataFrame]) -> pd.DataFrame:
    """Rows of several partitions. Categories without an order of their own are sorted."""
    frames = [frame for frame in frames if len(frame)] or frames[:1]
    columns = {name: _joined([frame[name] for frame in frames]) for name in frames[0]}
    return pd.DataFrame(columns, copy=False)


def _joined(pieces: Sequence[pd.Series]) -> pd.Series:
    if not all(
        isinstance(one.dtype, pd.CategoricalDtype) and not one.dtype.ordered for one in pieces
    ):
        return pd.concat(pieces, ignore_index=True)
    own = [np.asarray(one.array.categories, dtype=object) for one in pieces]
    levels = pd.Categorical(np.concatenate(own)).categories
    places = [np.append(levels.get_indexer(names), -1) for names in own]  # the last is for gaps
    codes = [place[one.array.codes] for place, one in zip(places, pieces, strict=True)]
    return pd.Series(pd.Categorical.from_codes(np.concatenate(codes), levels, validate=False))
