"""Which ages share a baseline hazard for prediction, and what terms in age then need.

Each age's effect offsets the mean of a term such as `ltv:age` at that age, so neighbouring ages
cannot share an effect as it stands: the result would depend on how the term was centred. They share
the hazard of a typical loan instead. The terms are fitted less their values for that loan, which
changes no coefficient, and afterwards every age gets back its own effect.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import groupby
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from hazards.compute.arrays import FloatArray, IntArray
from hazards.data.partitions import PartitionedPanel, unique
from hazards.data.rows import complete_rows, loan_starts
from hazards.errors import InputError
from hazards.fitting.fit import Fit, parameter_table
from hazards.formulas.design import Design, required_by
from hazards.results.prediction import age_effect_rows, term_rows

FEWEST_EVENTS = 10
FEWEST_LOANS = 50
MOST_AGES = 2000
_MOST_COPIES = 100
_TELLING_AGES = 5
_ROUNDING = 1e-9


def pool_ages(events: FloatArray, at_risk: FloatArray) -> IntArray:
    """The number of each age's pool, from its events of one kind and its loans at risk.

    Nothing is pooled if every age has an event and `FEWEST_LOANS`. Otherwise an age with
    `FEWEST_EVENTS` keeps its own hazard, and a run of sparser ones is cut into pools of so many
    events. A run too short for that joins the age after it, or else the one before, unless it has
    an event and loans enough to show that its hazard is lower. An age with no loans goes with the
    next older one. The oldest pool serves all later ages, so it always has `FEWEST_EVENTS`.

    >>> pool_ages(np.array([0, 12, 30, 6, 0, 5, 9, 1, 0, 1]), np.full(10, 100)).tolist()
    [0, 0, 1, 2, 2, 2, 3, 3, 3, 3]
    """
    seen = np.flatnonzero(at_risk > 0)
    events, at_risk = events[seen], at_risk[seen]
    enough = FEWEST_EVENTS * (1 - _ROUNDING)
    opens = np.ones(len(seen), dtype=bool)  # whether an age is the first of its pool
    well_filled = events.all() and at_risk.min() >= FEWEST_LOANS * (1 - _ROUNDING)
    for is_sparse, places in groupby(range(len(seen)), lambda k: events[k] < enough):
        run = list(places)
        if well_filled or not is_sparse:
            continue
        left, gathered = events[run].sum(), 0.0
        for k in run[:-1]:
            left, gathered = left - events[k], gathered + events[k]
            opens[k + 1] = gathered >= enough and left >= enough
            if opens[k + 1]:
                gathered = 0.0
        if events[run].sum() < enough and len(run) < len(seen):
            neighbour = run[-1] + 1 if run[-1] + 1 < len(seen) else run[0] - 1
            expected = at_risk[run].sum() * events[neighbour] / at_risk[neighbour]
            if not events[run].any() or expected < enough:
                opens[max(neighbour, run[0])] = False
    events_from = np.cumsum(events[::-1])[::-1]
    opens[1:] &= events_from[1:] >= enough
    return (np.cumsum(opens) - 1)[np.searchsorted(seen, np.arange(seen[-1] + 1))]


def weight_of_one_loan(events: FloatArray, lightest: float, heaviest: float) -> float:
    """What counts as one event, given the weighted events at each age with loans at risk.

    It is the lightest weight, so that the weights' scale does not matter. Where events are so rare
    that some age has none, and all come in multiples of one amount, that amount is one loan's:
    so it is with one prepayment in ten kept at weight 10, and with ten copies of each.

    >>> weight_of_one_loan(np.array([30, 0, 10, 0]), lightest=1, heaviest=10)
    10.0
    >>> weight_of_one_loan(np.array([0, 50, 100]), lightest=1, heaviest=1)
    1.0
    """
    least = float(events[events > 0].min())
    with_events, without = np.count_nonzero(events), np.sum(events == 0)
    # A few large counts can be multiples of each other by chance.
    is_telling = without > 0 and (with_events >= _TELLING_AGES or without >= with_events)
    if is_telling and np.allclose(events / least, np.round(events / least), _ROUNDING, 0):
        return least
    return float(max(lightest, heaviest / _MOST_COPIES))


def check_ages(with_events: int) -> None:
    """Each such age is a parameter."""
    if with_events > MOST_AGES:
        raise InputError(
            f"Loans end at {with_events:,} different ages, and the limit is {MOST_AGES:,}. "
            "Count age in longer periods, such as quarters."
        )


def pool_name(ages: IntArray) -> str:
    return f"age {ages[0]}" if len(ages) == 1 else f"ages {ages[0]}-{ages[-1]}"


def age_notes(cause: str, events: FloatArray, pools: IntArray) -> list[str]:
    """How many ages had no event, and how many were pooled. Both arrays are of ages with loans."""
    event_free, sizes = int(np.sum(events == 0)), np.bincount(pools)
    shared = sizes[sizes > 1]
    if not len(shared):
        return []
    return [
        f"Ages with no {cause} event, and so zero hazard in the fit: {event_free} of {len(events)}."
        f" For prediction, {shared.sum()} ages are pooled into {len(shared)}."
    ]


@dataclass(frozen=True)
class CentredByAge(Design):
    """A design whose terms are less `typical[term][age]`, where they have such an entry."""

    typical: Mapping[str, FloatArray]

    def arrays(self, rows: pd.DataFrame, terms: Sequence[str] | None = None) -> list[FloatArray]:
        age = rows["age"].to_numpy().astype(np.int64)
        named = zip(
            self.terms if terms is None else terms, super().arrays(rows, terms), strict=True
        )
        return [
            values - self.typical[term].take(age, mode="clip") if term in self.typical else values
            for term, values in named
        ]


def centred_by_age(
    panel: PartitionedPanel, designs: Mapping[str, Design], required: Sequence[str]
) -> dict[str, Design]:
    """The designs, with those that read `age` centred on the typical loan.

    That loan has each column's median, or commonest level, over the loans' first rows.
    """
    moving = {cause: design for cause, design in designs.items() if "age" in design.columns}
    if not moving:
        return dict(designs)
    columns = unique(["age", *(name for design in moving.values() for name in design.columns)])
    parts = panel.map(partial(_first_rows, columns, required), ["loan_id", *columns, *required])
    counts = [part for part in parts if part]
    if not counts:
        return dict(designs)
    totals = {
        name: pd.concat(own[name] for own in counts).groupby(level=0).sum() for name in columns
    }
    ages = totals.pop("age").index.astype(np.int64)
    age = np.maximum(np.arange(ages.max() + 1), ages.min())
    loan = pd.DataFrame({"age": age, **{name: _typical(own) for name, own in totals.items()}})
    return {**designs, **{cause: _centred(design, loan) for cause, design in moving.items()}}


def with_borrowed_age_effects(fit: Fit, panel: PartitionedPanel) -> Fit:
    """For a fit of the plain terms that pools no ages: effects for the ages that have none."""
    designs = centred_by_age(panel, fit.designs, required_by(fit.designs))
    return with_own_age_effects(replace(fit, designs=designs), was_fitted_centred=False)


def with_own_age_effects(fit: Fit, was_fitted_centred: bool = True) -> Fit:
    """The fit in its plain terms, with an effect for every age of each `CentredByAge` equation.

    If the terms were not centred in the fit, only the ages that borrow an effect change.
    """
    centred = {c: d for c, d in fit.designs.items() if isinstance(d, CentredByAge)}
    if not centred:
        return fit
    labels = list(fit.parameters[["kind", "equation", "term"]].itertuples(index=False, name=None))
    replaced = {row for cause in centred for row in fit.ages[cause].values()}
    kept = [row for row in range(len(labels)) if row not in replaced]
    place = {row: new for new, row in enumerate(kept)}
    new_labels, entries = [labels[row] for row in kept], [(place[row], row, 1.0) for row in kept]
    ages = {
        c: {a: place[r] for a, r in own.items()} for c, own in fit.ages.items() if c not in centred
    }
    for cause, design in centred.items():
        fitted_ages = np.array(sorted(fit.ages[cause]))
        every_age = np.arange(fitted_ages[0], fitted_ages[-1] + 1)
        slopes = dict(zip(design.terms, term_rows(fit, cause), strict=True))
        ages[cause] = {}
        for age, source in zip(every_age, age_effect_rows(fit, cause, every_age), strict=True):
            row = ages[cause][int(age)] = len(new_labels)
            new_labels.append(("baseline", cause, f"age {age}"))
            entries.append((row, source, 1.0))
            lender = fitted_ages[np.searchsorted(fitted_ages, age)]
            for term, typical in design.typical.items():
                offset = 0.0 if was_fitted_centred else typical[lender]
                entries.append((row, slopes[term], offset - typical[age]))
    rows, columns, values = zip(*entries, strict=True)
    linear = sparse.csr_array((values, (rows, columns)), (len(new_labels), len(labels)))
    plain = {c: Design(d.formula, d.terms, d.levels, d.transforms) for c, d in centred.items()}
    return replace(
        fit,
        parameters=parameter_table(new_labels, linear @ fit.parameters["estimate"].to_numpy()),
        joint_cov=linear @ (linear @ fit.joint_cov).T,
        one_way_covs=[linear @ (linear @ cov).T for cov in fit.one_way_covs],
        designs={**fit.designs, **plain},
        ages={cause: ages[cause] for cause in fit.ages},
    )


def _first_rows(
    columns: Sequence[str], required: Sequence[str], rows: pd.DataFrame
) -> dict[str, pd.Series]:
    """How many loans start with each value of each column. For `age`, the ages of all rows."""
    rows = complete_rows(rows, required)[0]
    if rows.empty:
        return {}
    first = rows.iloc[loan_starts(rows["loan_id"])[:-1]]
    counts = {}
    for name in columns:
        values = (rows if name == "age" else first)[name]
        is_number = pd.api.types.is_numeric_dtype(values)
        counts[name] = values.astype(float if is_number else object).value_counts()
    return counts


def _typical(counts: pd.Series) -> Any:
    if counts.empty:
        return np.nan
    if not pd.api.types.is_numeric_dtype(counts.index):
        return counts.idxmax()
    return (counts.cumsum() >= counts.sum() / 2).idxmax()


def _centred(design: Design, loan: pd.DataFrame) -> Design:
    """An age for which the formula has no value, as in a category of ages, is not centred."""
    known = design.accepts(loan)
    values = np.zeros((len(loan), len(design.terms)))
    if known.any():
        values[known] = design.matrix(loan[known])
    typical = {
        term: column
        for term, column in zip(design.terms, values.T, strict=True)
        if known.any() and np.ptp(column[known]) > 0
    }
    return CentredByAge(design.formula, design.terms, design.levels, design.transforms, typical)
