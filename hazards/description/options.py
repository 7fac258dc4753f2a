"""The options of a table of summary statistics, for `describe` and `[summaries.NAME]` alike."""

import re
from typing import Annotated, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from hazards.fitting.options import Name, Names, Options, as_list
from hazards.reporting.options import Label
from hazards.settings import advised

OUTCOME = "outcome"
"""How a loan's last row in the sample ends, unless the panel has a column of this name."""

COUNTS_AND_MOMENTS = ("count", "missing", "mean", "sd", "min", "max")
USUAL_STATISTICS = ("count", "missing", "mean", "sd", "min", "p25", "median", "p75", "max")


def name_of(column: str) -> str:
    """The panel's column. `C(vintage)` asks for a number's values as categories."""
    match = re.fullmatch(r"C\((.+)\)", column)
    return match[1] if match else column


def probability_of(statistic: str) -> float | None:
    """The share of the sample below a statistic that is a quantile.

    >>> probability_of("p2.5"), probability_of("median"), probability_of("mean")
    (0.025, 0.5, None)
    """
    match = re.fullmatch(r"p(\d\d?(?:\.\d{1,4})?)", "p50" if statistic == "median" else statistic)
    return float(match[1]) / 100 if match else None


def _known(statistics: tuple[str, ...]) -> tuple[str, ...]:
    if not statistics or not all(s in COUNTS_AND_MOMENTS or probability_of(s) for s in statistics):
        raise ValueError
    return tuple(dict.fromkeys(statistics))


Statistics = Annotated[
    tuple[str, ...],
    BeforeValidator(as_list),
    AfterValidator(_known),
    advised(f'Choose from {", ".join(COUNTS_AND_MOMENTS)}, median, and percentiles such as "p95".'),
]


class SummaryOptions(Options):
    """What a table of summary statistics shows."""

    rows = "panel"

    columns: Names | None = None
    """The panel's columns to describe. Text and groups get the count and share of each value, as
    does a number written `C(vintage)`. Left out, they are the variables of `model`."""
    by: Names | None = None
    """One column or several, whose groups stand side by side. `"outcome"` is how the loan's last
    row in the sample ends, and `"event"` how the row itself does. Missing values form a group."""
    unit: Annotated[
        Literal["loans", "rows"], advised('Use "loans", or "rows" for loan-quarters.')
    ] = "loans"
    """Whether each loan counts once, or each loan-quarter, so that long-lived loans count more."""
    at: Annotated[Literal["first", "last"], advised('Use "first" or "last".')] = "first"
    """Which of a loan's rows in the sample gives its values, where each loan counts once."""
    weights: Name | None = None
    """A column of sampling weights. Counts are never weighted."""
    statistics: Statistics | None = None
    """Any of `count`, `missing`, `mean`, `sd`, `min`, `median`, `max`, and percentiles such as
    `p95`. Left out, a table with `by` has the mean and SD, and any other has all, with the
    quartiles."""
    digits: (
        Annotated[int, Field(ge=0, le=10), advised("Give a whole number from 0 to 10.")] | None
    ) = None
    """Decimals, from 0 to 10. Left out, there are 3, or fewer for large numbers, and 2 for
    correlations."""
    title: Label | None = None
    """The table's title."""

    @property
    def named(self) -> list[str]:
        """The columns that `columns` and `by` name."""
        return [name_of(column) for column in (*(self.columns or ()), *(self.by or ()))]

    @model_validator(mode="after")
    def _at_is_for_loans(self) -> Self:
        if self.unit == "rows" and self.changed("at"):
            raise ValueError('at chooses one row of each loan, so it needs unit = "loans"')
        return self

    @property
    def shown(self) -> tuple[str, ...]:
        """The table's statistics. Groups stand side by side, so by default they get fewer."""
        return self.statistics or (("mean", "sd") if self.by else USUAL_STATISTICS)
