"""Cutting a wide table into panels that each fit across a page."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import TypeVar

from hazards.reporting.grid import Grid, Row, placed

_MOST_COLUMNS = 8

Item = TypeVar("Item")


def panels(table: Grid, most_columns: int = _MOST_COLUMNS) -> list[Grid]:
    """The table cut where no cell spans the cut, with the row labels repeated."""
    starts = [{first for first, _, _ in placed(row)} for row in table.rows]
    cuts = sorted(set.intersection(*starts) - {0})
    if not cuts:
        return [table]
    groups = [range(a, b) for a, b in zip(cuts, [*cuts[1:], table.width], strict=True)]

    def within(rows: tuple[Row, ...], run: list[range]) -> tuple[Row, ...]:
        kept = {*range(cuts[0]), *range(run[0].start, run[-1].stop)}
        return tuple(
            tuple(cell for cell, at in zip(row, placed(row), strict=True) if at[0] in kept)
            for row in rows
        )

    return [
        replace(
            table,
            header=within(table.header, run),
            body=within(table.body, run),
            footer=within(table.footer, run),
        )
        for run in packed(groups, [len(group) for group in groups], most_columns)
    ]


def packed(items: Sequence[Item], sizes: Sequence[int], most: int) -> list[list[Item]]:
    """The items in order, in runs of about equal size that exceed `most` only by one alone."""
    even = sum(sizes) / max(1, math.ceil(sum(sizes) / most))
    runs: list[list[Item]] = [[]]
    filled = 0
    for item, size in zip(items, sizes, strict=True):
        if filled and (filled >= even or filled + size > most):
            runs.append([])
            filled = 0
        runs[-1].append(item)
        filled += size
    return runs
