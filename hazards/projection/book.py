"""The loans and the market that projections and back-tests start from."""

from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, Protocol, TypeVar

import pandas as pd

from hazards.data.groups import Grouping
from hazards.data.partitions import PartitionedPanel
from hazards.market.whole import Market

Result = TypeVar("Result")


class ReadLoans(Protocol):
    def __call__(self, columns: Collection[str] | None = None) -> pd.DataFrame:
        """Some whole loans. Given `columns`, the others may be left out."""


@dataclass(frozen=True, kw_only=True)
class Book:
    """A loan table in partitions, each a function that reads some whole loans.

    The data end in the quarter `end`, to which `market` is followed. `lags` gives each lagged
    column's series and lag. `panel` gives the loan-quarters, and is called only if they are
    needed. `run` is `Workers.map` or its like, so what it is given may go to other machines.

    `dropped` reads the loans that were left out before, with whatever fields they have.
    `censored_at` is the `censor_at` that was applied to the loans.
    """

    partitions: Sequence[ReadLoans]
    market: Market
    end: int
    groups: Mapping[str, Grouping]
    lags: Mapping[str, tuple[str, int]]
    panel: Callable[[], PartitionedPanel]
    run: Callable[[Callable[[Any], Any], Sequence[Any]], Iterator[Any]]
    dropped: Sequence[ReadLoans] = ()
    censored_at: str | None = None

    @property
    def series(self) -> list[str]:
        """The further series that a scenario may move."""
        return [name for name in self.market.series if name not in self.lags]

    def map(
        self, function: Callable[[pd.DataFrame], Result], columns: Collection[str] | None = None
    ) -> Iterator[Result]:
        """`function` of each partition's loans, in order. It may say which `columns` it reads."""
        return self.run(partial(_apply, function, columns), self.partitions)


def _apply(
    function: Callable[[pd.DataFrame], Result], columns: Collection[str] | None, read: ReadLoans
) -> Result:
    return function(read(columns))
