"""Naming the category behind a fit that has no maximum, even if it is the base level."""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial

import numpy as np
import pandas as pd

from hazards.compute.arrays import IntArray
from hazards.data.ages import CAUSES
from hazards.data.partitions import PartitionedPanel, unique
from hazards.data.rows import complete_rows
from hazards.errors import listing
from hazards.fitting.collinearity import CollinearError
from hazards.fitting.empty_levels import EmptyLevels
from hazards.fitting.newton import NotConvergedError
from hazards.formulas.design import Design, level_text, required_by
from hazards.formulas.parsing import columns_of, terms_of

Outcomes = dict[str, set[int]]
"""For each level, named as in `zone = a`, the outcomes that its rows have."""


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
        survey = partial(_survey, design, unique(required), outcome)
        read = unique(["loan_id", *required, *design.columns, *deciding])
        counts = sum(panel.map(survey, read), Counter())
        for level, code in sorted(counts):
            found[level].add(code)
    return found


def _events(rows: pd.DataFrame) -> IntArray:
    return rows["event"].to_numpy().astype(np.int64)


def _survey(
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
