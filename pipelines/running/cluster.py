"""The same per-partition functions on a dask.distributed cluster with a shared file system."""

import logging
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import contextmanager, suppress
from functools import partial
from operator import itemgetter
from pathlib import Path
from typing import Any, Generic

from distributed import Client, Future, KilledWorker
from distributed.comm import CommClosedError
from distributed.protocol import pickle

from hazards.compute.workers import Arrays, Item, Kept, Result, Summary, Workers
from hazards.errors import InputError, listing
from pipelines.running.keys import agrees, versions

WAIT_SECONDS = 30
"""For a scheduler to answer, and for it to have a first worker."""
PATIENCE_SECONDS = 300
"""For a cluster that has lost all its workers to get another."""
_POLL_SECONDS = 1
_RESUMES = "and the same command resumes: finished work is kept."


@contextmanager
def connect(address: str, shared: Path) -> Iterator[Workers]:
    """The workers of a scheduler, once each is known to run our code and to see `shared`."""
    try:
        client = Client(address, timeout=WAIT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(
            f"No Dask scheduler answers at {address}. Start one with `dask scheduler`, or leave "
            "out --scheduler."
        ) from error
    with _quiet(), client:
        try:
            _check_workers(client, address, shared)
            yield _Cluster(client)
        except (CancelledError, CommClosedError) as error:
            raise _lost(address) from error
        except KilledWorker as error:
            raise InputError(
                "Several workers died on one partition, probably for lack of memory. Raise their "
                "--memory-limit or lower loans.partition_size, and run again."
            ) from error
        except Exception as error:  # a client without its scheduler raises several kinds
            if client.status == "running":
                raise
            raise _lost(address) from error


def _lost(address: str) -> InputError:
    return InputError(f"The Dask scheduler at {address} was lost. Start it again, {_RESUMES}")


@contextmanager
def _quiet() -> Iterator[None]:
    """Dask's client logs tracebacks for the faults that get one message here."""
    loggers = [logging.getLogger(f"distributed.{name}") for name in ("client", "batched")]
    levels = [logger.level for logger in loggers]
    for logger in loggers:
        logger.setLevel(logging.CRITICAL)
    try:
        yield
    finally:
        for logger, level in zip(loggers, levels, strict=True):
            logger.setLevel(level)


def _check_workers(client: Client, address: str, shared: Path) -> None:
    try:
        client.wait_for_workers(1, timeout=WAIT_SECONDS)
        found = client.run(_describe, shared)
    except TimeoutError as error:
        raise InputError(f"{address} has no workers. Start some with `dask worker`.") from error
    except ImportError as error:
        raise InputError("Install mortgage-hazards[cluster] on every worker.") from error
    if blind := [worker for worker, (_, sees) in found.items() if not sees]:
        raise InputError(f"{listing(blind)} cannot see {shared}. Mount it there at the same path.")
    if others := [worker for worker, (theirs, _) in found.items() if not agrees(theirs)]:
        raise InputError(
            f"{listing(others)} runs other versions of mortgage-hazards or its packages. "
            "Install the same everywhere, and start the workers again."
        )


def _describe(shared: Path) -> tuple[dict[str, str], bool]:
    return versions(), shared.is_dir()


class _Cluster(Workers):
    """Dask runs again whatever a lost worker was doing or holding."""

    def __init__(self, client: Client) -> None:
        super().__init__(sum(client.nthreads().values()))
        self.client = client

    def map(self, function: Callable[[Item], Result], items: Iterable[Item]) -> Iterator[Result]:
        return self.in_order(self.submit(partial(function, item)) for item in items)

    @contextmanager
    def keep(
        self, make: Callable[[Item], tuple[Arrays, Summary]], items: Sequence[Item]
    ) -> Iterator[Kept[Arrays, Summary]]:
        held = [self.submit(partial(make, item)) for item in items]
        try:
            yield _KeptThere(self, held)
        finally:
            held.clear()

    def submit(self, function: Callable[..., Any], *held: Future) -> Future:
        # Wrapped, so that Dask takes none of the function's own arguments for a task.
        return self.client.submit(_Call(function), *held, pure=False)

    def in_order(self, futures: Iterable[Future]) -> Iterator[Any]:
        running: deque[Future] = deque()
        for future in futures:
            running.append(future)
            if len(running) >= 4 * self.threads:
                yield self._result(running.popleft())
        while running:
            yield self._result(running.popleft())

    def _result(self, future: Future) -> Any:
        """Wait for a task for as long as there is a worker to run it."""
        staffed = time.monotonic()
        while not future.done():
            with suppress(TimeoutError):
                future.exception(timeout=_POLL_SECONDS)
            if future.done() or self.client.nthreads():
                staffed = time.monotonic()
            elif time.monotonic() - staffed > PATIENCE_SECONDS:
                raise InputError(f"The cluster has lost all its workers. Start some, {_RESUMES}")
        return future.result()


class _KeptThere(Generic[Arrays, Summary]):
    """Arrays stay on the worker that made them; only summaries and sums come back."""

    def __init__(self, cluster: _Cluster, held: list[Future]) -> None:
        self._cluster, self._held = cluster, held
        self.summaries: list[Summary] = list(self._each(itemgetter(1)))

    def map(self, function: Callable[[Arrays], Result]) -> Iterator[Result]:
        return self._each(partial(_on_arrays, function))

    def _each(self, function: Callable[[Any], Any]) -> Iterator[Any]:
        return self._cluster.in_order(self._cluster.submit(function, pair) for pair in self._held)


class _Call:
    """A function as bytes, which the scheduler passes on without having to load and hash it."""

    __name__ = "hazards"

    def __init__(self, function: Callable[..., Any]) -> None:
        self.pickled = pickle.dumps(function)

    def __call__(self, *arguments: Any) -> Any:
        return pickle.loads(self.pickled)(*arguments)


def _on_arrays(function: Callable[[Arrays], Result], pair: tuple[Arrays, Any]) -> Result:
    return function(pair[0])
