"""What a run tells the person watching it."""

from collections.abc import Iterable, Iterator
from typing import TypeVar

import rich.console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeElapsedColumn

Item = TypeVar("Item")


class Console:
    """Results go to standard output; warnings, errors and progress bars to standard error."""

    def __init__(self) -> None:
        self._out, self._err = (
            rich.console.Console(
                stderr=stderr, markup=False, emoji=False, highlight=False, soft_wrap=True
            )
            for stderr in (False, True)
        )

    def say(self, text: str) -> None:
        self._out.print(self._encodable(text))

    def warn(self, text: str) -> None:
        self._err.print(f"Warning: {text}", style="yellow")

    def fail(self, text: str) -> None:
        self._err.print(f"Error: {text}", style="red")

    def track(self, items: Iterable[Item], total: int, description: str) -> Iterator[Item]:
        """The items, with a progress bar while standard error is a terminal."""
        if not self._err.is_terminal:
            yield from items
            return
        columns = TextColumn(description, markup=False), BarColumn(), MofNCompleteColumn()
        with Progress(*columns, TimeElapsedColumn(), console=self._err, transient=True) as progress:
            yield from progress.track(items, total=total)

    def _encodable(self, text: str) -> str:
        return text.encode(self._out.encoding, "replace").decode(self._out.encoding)
