"""What boosted trees show in place of coefficients."""

import re
from collections.abc import Mapping, Sequence

from hazards.reporting.comparison import equation_label
from hazards.reporting.grid import Cell, Number, Row, Span
from hazards.reporting.table import Table
from hazards.reporting.term_labels import term_label
from hazards.results.estimates import Estimates
from hazards.results.trees import GAIN

_DIRECTIONS = {1: "rises", -1: "falls", 0: ""}


def gain_table(
    fit: Estimates, heading: str, labels: Mapping[str, str], notes: Sequence[str] = ()
) -> Table:
    """Each input's share of each exit's gain. A column's gaps and levels count as that column."""
    gain = fit.details[GAIN]
    gain = gain.assign(input=gain["input"].map(_column_of))
    summed = gain.groupby(["input", "equation"])[["share", "direction"]].sum()
    totals = gain.groupby("input")["share"].sum().sort_values(ascending=False, kind="stable")
    body: list[Row] = []
    for name in totals.index:
        cells: list[Cell] = []
        for cause in fit.causes:
            if (name, cause) in summed.index:
                share, direction = summed.loc[name, cause]
                cells += [Number(share, 1, percent=True), _DIRECTIONS.get(direction, "")]
            else:
                cells += ["", ""]
        body.append((term_label(name, labels), *cells))
    return Table(
        f"Boosted trees, each input's share of the gain: {heading}",
        header=(
            ("", *(Span(equation_label(cause), 2) for cause in fit.causes)),
            ("Input", *("Share", "Monotone") * len(fit.causes)),
        ),
        body=tuple(body),
        notes=(
            "The gain is the rise in the fitted rows' likelihood from the splits on an input. It "
            "is no effect and no test, and it favours inputs with many values. Trees have no "
            "coefficients, so regression tables and plots leave this model out.",
            *notes,
            *fit.notes,
            *(f"Warning: {warning}" for warning in fit.warnings),
        ),
    )


def _column_of(term: str) -> str:
    """
    >>> _column_of("equals(purpose, 'C')"), _column_of("fill(fico):ltv")
    ('purpose', 'fill(fico):ltv')
    """
    match = re.fullmatch(r"(?:fill|missing)\((\w+)\)|equals\((\w+), '[^']*'\)", term)
    return (match[1] or match[2]) if match else term
