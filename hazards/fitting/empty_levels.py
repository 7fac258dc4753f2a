"""Levels of a category with no event of a kind: their hazard of that kind is zero."""

import ast
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import pandas as pd
from formulaic.parser.types import Factor

from hazards.data.ages import CAUSES
from hazards.data.partitions import PartitionedPanel, unique
from hazards.data.rows import complete_rows
from hazards.errors import listing
from hazards.formulas.design import Design, level_text, required_by
from hazards.formulas.expressions import syntax_tree
from hazards.formulas.parsing import columns_of, factors_of, is_column, terms_of

NEVER = -200.0
"""A log hazard that acts as minus infinity, and leaves sums and saved fits finite."""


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
    surveys = list(panel.map(partial(_survey, designs, required), ["loan_id", "event", *read]))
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


def _survey(
    designs: Mapping[str, Design], required: Sequence[str], rows: pd.DataFrame
) -> dict[tuple[str, str], list[Any]]:
    """By cause and factor, the levels that have an event."""
    rows, found = complete_rows(rows, required)[0], {}
    for cause in designs:
        ending = rows[rows["event"] == CAUSES.index(cause) + 1]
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
