"""The options of every command that runs stages: where it writes, and what it may use."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass
from functools import wraps
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

if TYPE_CHECKING:
    from pipelines.running.resources import Resources

Out = Annotated[Path, typer.Option(help="The folder that holds data/ and reports/.")]
Threads = Annotated[int | None, typer.Option(min=1, help="Threads to use. Default: every core.")]
Memory = Annotated[str | None, typer.Option(metavar="SIZE", help="A memory budget, such as 4GB.")]
Scheduler = Annotated[
    str | None, typer.Option(metavar="ADDRESS", help="Run on this Dask scheduler's workers.")
]


@dataclass(frozen=True, kw_only=True)
class Place:
    out: Out = Path()
    threads: Threads = None
    memory: Memory = None
    scheduler: Scheduler = None

    def resources(self) -> "Resources":
        from pipelines.running.resources import Resources  # it loads NumPy

        return Resources(self.threads, self.memory, self.scheduler)


def with_place(command: Callable[..., None]) -> Callable[..., None]:
    """Offer the fields of `Place` as options, and hand them to the command as `place`."""
    shared = inspect.signature(Place).parameters
    own = [one for one in inspect.signature(command).parameters.values() if one.name != "place"]

    @wraps(command)
    def with_options(**arguments: Any) -> None:
        place = Place(**{name: arguments.pop(name) for name in shared})
        command(**arguments, place=place)

    parameters = [*own, *shared.values()]
    with_options.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    with_options.__annotations__ = {one.name: one.annotation for one in parameters}
    return with_options
