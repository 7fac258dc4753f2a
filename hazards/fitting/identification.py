"""What the rows cannot identify: collinear terms, levels with no event, and separation.

A level with no event of a kind gets zero hazard of that kind. The other two are refused, with the
name of the term or the level at fault, even if it is the base level.
"""

import ast
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from formulaic.parser.types import Factor

from hazards.compute.arrays import FloatArray, IntArray
from hazards.data.ages import CAUSES
from hazards.data.partitions import PartitionedPanel, unique
from hazards.data.rows import complete_rows
from hazards.errors import InputError, listing
from hazards.fitting.newton import NotConvergedError
from hazards.formulas.design import Design, level_text, required_by
from hazards.formulas.expressions import syntax_tree
from hazards.formulas.parsing import columns_of, factors_of, is_column, terms_of

_TOLERANCE = 1e-10
NEVER = -200.0
"""A log hazard that acts as minus infinity, and leaves sums and saved fits finite."""
Outcomes = dict[str, set[int]]
"""For each level, named as in `zone = a`, the outcomes that its rows have."""


class CollinearError(InputError):
    """A term adds nothing to the others."""


def check_rank(
    within: FloatArray,
    total: FloatArray,
    terms: Sequence[str],
    equation: str,
    effects: str = "the age effects",
) -> None:
    """Refuse the first term that adds nothing to those before it.

    `within` holds the terms' cross-products once the effects are taken out, and `total` their
    plain sums of squares.
    """
    for k, term in enumerate(terms):
        if within[k, k] <= 1e-13 * total[k]:
            raise CollinearError(
                f"The term {term} in the {equation} formula is collinear with {effects}: "
                "it has no variation of its own. Remove it."
            )
    scale = np.sqrt(np.diag(within))
    correlation = within / np.outer(scale, scale)
    if len(terms) < 2 or np.linalg.eigvalsh(correlation)[0] > _TOLERANCE:
        return
    for k in range(1, len(terms)):
        weights = np.linalg.solve(correlation[:k, :k], correlation[:k, k])
        if 1 - correlation[:k, k] @ weights <= _TOLERANCE * (1 + weights @ weights):
            partners = listing(terms[j] for j in range(k) if abs(weights[j]) > 1e-5)
            raise CollinearError(
                f"The term {terms[k]} in the {equation} formula is collinear with {partners}: "
                "their effects cannot be told apart. Remove one of them."
            )


@dataclass(frozen=True)
class EmptyLevels:
    """The designs with base levels that have events, and by cause the levels that have none.

    `terms` names their columns, and `levels` the levels themselves, as in `zone = a`.
    """

    designs: dict[str, Design]
    terms: dict[str, list[str]]
    levels: dict[str, list[str]]
    notes: list[str]


def find_empty_levels(
    panel: PartitionedPanel, designs: Mapping[str, Design], also_required: Sequence[str] = ()
) -> EmptyLevels:
    """Look in the categories that enter a formula once, alone, as dummies against a base level."""
    found = EmptyLevels(
        dict(designs), {cause: [] for cause in CAUSES}, {cause: [] for cause in CAUSES}, []
    )
    if not any(design.levels for design in designs.values()):
        return found
    required = unique([*required_by(designs), *also_required])
    read = unique([*(name for design in designs.values() for name in design.columns), *required])
    surveys = list(
        panel.map(partial(_levels_with_events, designs, required), ["loan_id", "event", *read])
    )
    for cause in designs:
        for factor in _lone_categories(designs[cause]):
            design, name = found.designs[cause], factor.expr
            ending = {level for survey in surveys for level in survey.get((cause, name), ())}
            empty = [level for level in design.levels[name] if level not in ending]
            if not empty or not ending:
                continue
            if design.levels[name][0] in empty and _has_default_base(factor):
                base = next(level for level in design.levels[name] if level in ending)
                design = _rebased(design, name, base)
            dummies = [_dummy(name, level) for level in empty]
            if set(dummies) <= set(design.terms):
                found.designs[cause] = design
                found.terms[cause] += dummies
                found.levels[cause] += [f"{name} = {level_text(level)}" for level in empty]
                found.notes.append(_note(cause, design, name, empty))
    return found


def _levels_with_events(
    designs: Mapping[str, Design], required: Sequence[str], rows: pd.DataFrame
) -> dict[tuple[str, str], list[Any]]:
    """By cause and factor, the levels that have an event."""
    ended, found = rows.take(np.flatnonzero(rows["event"].to_numpy() > 0)), {}
    ended = complete_rows(ended, required)[0]
    for cause in designs:
        ending = ended[ended["event"].to_numpy() == CAUSES.index(cause) + 1]
        for factor, values in designs[cause].categories(ending).items() if len(ending) else ():
            found[cause, factor] = list(values.unique())
    return found


def _lone_categories(design: Design) -> list[Factor]:
    terms = [term.factors for term in terms_of(design.formula)]
    return [
        factor
        for factor in factors_of(design.formula)
        if factor.expr in design.levels
        and [len(term) for term in terms if factor in term] == [1]
        and columns_of(factor) != ["age"]  # which is refused as collinear
    ]


def _has_default_base(factor: Factor) -> bool:
    tree = None if is_column(factor) else syntax_tree(factor.expr)
    if isinstance(tree, ast.Call) and ast.unparse(tree.func) == "C":
        return len(tree.args) + len(tree.keywords) == 1
    return True


def _rebased(design: Design, factor: str, base: Any) -> Design:
    levels = design.levels[factor]
    others = [level for level in levels if level != base]
    renamed = {
        _dummy(factor, old): _dummy(factor, new)
        for old, new in zip(levels[1:], others, strict=True)
    }
    if not renamed.keys() <= set(design.terms):
        return design
    terms = tuple(renamed.get(term, term) for term in design.terms)
    return replace(design, terms=terms, levels={**design.levels, factor: [base, *others]})


def _dummy(factor: str, level: Any) -> str:
    return f"{factor}[T.{level_text(level)}]"


def _note(cause: str, design: Design, factor: str, empty: Sequence[Any]) -> str:
    levels = design.levels[factor]
    base = next(level for level in levels if _dummy(factor, level) not in design.terms)
    return (
        f"Levels of {factor} with no {cause} event, and so zero hazard in the fit and in "
        f"predictions: {len(empty)} of {len(levels)} ({listing(map(level_text, empty), 12)}). "
        f"The others are against {level_text(base)}."
    )


@contextmanager
def explained_by(find_faults: Callable[[], list[str]]) -> Iterator[None]:
    """If the fit fails, look for levels that are to blame. Otherwise its own error stands."""
    try:
        yield
    except (NotConvergedError, CollinearError) as error:
        if faults := find_faults():
            raise NotConvergedError(
                f"Separation: {listing(faults, 8)}. Such a level has no finite coefficient. "
                "Merge it with another, leave its loans out, or remove the term."
            ) from error
        raise


def levels_without_events(
    panel: PartitionedPanel, empty: EmptyLevels, also_required: Sequence[str] = ()
) -> list[str]:
    """The levels in a hazard model that never end in their equation's way, or never survive.

    Those that `empty` gives zero hazard are no fault.
    """
    designs = empty.designs
    required = [*required_by(designs), *also_required]
    faults = []
    for cause in designs:
        code = CAUSES.index(cause) + 1
        found = outcomes_by_level(panel, designs[cause], required, ["event"], _events)
        for level, events in found.items():
            if code not in events and level not in empty.levels[cause]:
                faults.append(f"{level} has no {cause} event")
            elif events == {code}:
                faults.append(f"{level} has a {cause} event on every row")
    return faults


def outcomes_by_level(
    panel: PartitionedPanel,
    design: Design,
    required: Sequence[str],
    deciding: Sequence[str],
    outcome: Callable[[pd.DataFrame], IntArray],
) -> Outcomes:
    """Among loans with the `required` columns. `outcome` codes rows by the `deciding` ones."""
    found: Outcomes = defaultdict(set)
    if design.levels:
        survey = partial(_count_outcomes, design, unique(required), outcome)
        read = unique(["loan_id", *required, *design.columns, *deciding])
        counts = sum(panel.map(survey, read), Counter())
        for level, code in sorted(counts):
            found[level].add(code)
    return found


def _events(rows: pd.DataFrame) -> IntArray:
    return rows["event"].to_numpy().astype(np.int64)


def _count_outcomes(
    design: Design,
    required: Sequence[str],
    outcome: Callable[[pd.DataFrame], IntArray],
    rows: pd.DataFrame,
) -> Counter[tuple[str, int]]:
    rows, counts = complete_rows(rows, required)[0], Counter[tuple[str, int]]()
    if rows.empty:
        return counts
    categories, codes = design.categories(rows), outcome(rows)
    for term in terms_of(design.formula):
        names = [factor.expr for factor in term.factors]
        if not set(names) <= set(categories):
            continue
        if {column for factor in term.factors for column in columns_of(factor)} == {"age"}:
            continue  # refused as collinear, whatever its events
        cells = pd.MultiIndex.from_arrays([codes, *(categories[name] for name in names)])
        for code, *levels in cells.unique():
            parts = (
                f"{name} = {level_text(level)}" for name, level in zip(names, levels, strict=True)
            )
            counts[" with ".join(parts), int(code)] += 1
    return counts
