"""Running one function on many partitions at once, and keeping them between passes."""

import os
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache, wraps
from pathlib import Path
from tempfile import TemporaryFile
from typing import IO, Any, Generic, ParamSpec, Protocol, TypeVar

import numpy as np
from threadpoolctl import ThreadpoolController

Item = TypeVar("Item")
Result = TypeVar("Result")
Arrays = TypeVar("Arrays", bound=tuple[Any, ...])
Held = TypeVar("Held", covariant=True)
Summary = TypeVar("Summary")
Arguments = ParamSpec("Arguments")

KEPT_BYTES = 3 * 2**28
# A thread's own memory allows for a partition's arrays of the usual size. For a wider model's, it
# needs so many bytes more for each further one, and fewer can be kept.
_USUAL_BYTES, _WORK_PER_BYTE = 2**26, 4


class Kept(Protocol, Generic[Held, Summary]):
    """Each partition's arrays, held where they were made, and the summary made with them."""

    summaries: list[Summary]

    def map(self, function: Callable[[Held], Result]) -> Iterator[Result]: ...


def available_cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def half_of_memory() -> int:
    """The bytes that a run may use unless it is told otherwise."""
    if not hasattr(os, "sysconf"):
        return 4 * 2**30
    return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") // 2


def one_blas_thread(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Keep linear algebra's own threads from competing with the workers for the cores."""

    @wraps(function)
    def limited(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        with _thread_pools().limit(limits=1, user_api="blas"):
            return function(*args, **kwargs)

    return limited


@cache
def _thread_pools() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401 (it brings a second copy of the library to be limited)

    return ThreadpoolController()


class Workers:
    """Threads on this machine. The kernels release the GIL, so each thread uses a core.

    Arrays kept beyond `kept_bytes` go to a nameless file in `scratch`, or in the temporary folder.
    `memory` is the stated limit in bytes, for what cannot go to a file.
    """

    def __init__(
        self,
        threads: int | None = None,
        kept_bytes: int = KEPT_BYTES,
        scratch: Path | None = None,
        memory: int | None = None,
    ) -> None:
        self.threads = threads or available_cores()
        self.kept_bytes, self.scratch, self.memory = kept_bytes, scratch, memory

    def map(self, function: Callable[[Item], Result], items: Iterable[Item]) -> Iterator[Result]:
        """Results in the order of the items. Only a few are ever waiting to be taken."""
        if self.threads == 1:
            yield from map(function, items)
            return
        pool = ThreadPoolExecutor(self.threads)
        running: deque[Future[Result]] = deque()
        try:
            for item in items:
                running.append(pool.submit(function, item))
                if len(running) >= 2 * self.threads:
                    yield running.popleft().result()
            while running:
                yield running.popleft().result()
        finally:
            pool.shutdown(cancel_futures=True)

    @contextmanager
    def keep(
        self, make: Callable[[Item], tuple[Arrays, Summary]], items: Sequence[Item]
    ) -> Iterator[Kept[Arrays, Summary]]:
        """Make a named tuple of arrays and a summary from each item, for repeated passes."""
        kept: _KeptHere[Arrays, Summary] = _KeptHere(self)
        try:
            for held, summary in self.map(lambda item: kept.hold(*make(item)), items):
                kept.held.append(held)
                kept.summaries.append(summary)
            yield kept
        finally:
            kept.close()


@dataclass(frozen=True)
class _Spilled:
    """Arrays in a file, as the type, shape and offset of each."""

    kind: Any
    places: list[tuple[np.dtype, tuple[int, ...], int]]


class _KeptHere(Generic[Arrays, Summary]):
    def __init__(self, workers: Workers) -> None:
        self.held: list[Arrays | _Spilled] = []
        self.summaries: list[Summary] = []
        self._workers, self._room = workers, workers.kept_bytes
        self._file: IO[bytes] | None = None
        self._lock = threading.Lock()

    def map(self, function: Callable[[Arrays], Result]) -> Iterator[Result]:
        return self._workers.map(lambda held: function(self._arrays(held)), self.held)

    def hold(self, arrays: Arrays, summary: Summary) -> tuple[Arrays | _Spilled, Summary]:
        with self._lock:
            size = sum(array.nbytes for array in arrays)
            self._room -= size
            at_work = _WORK_PER_BYTE * max(size - _USUAL_BYTES, 0)
            if self._room >= self._workers.threads * at_work:
                return arrays, summary
            self._file = self._file or TemporaryFile(dir=self._workers.scratch)  # noqa: SIM115
            places = []
            for array in arrays:
                self._file.write(bytes(-self._file.seek(0, os.SEEK_END) % 64))
                places.append((array.dtype, array.shape, self._file.tell()))
                self._file.write(np.ascontiguousarray(array).reshape(-1).view(np.uint8).data)
            self._file.flush()
        return _Spilled(type(arrays), places), summary

    def close(self) -> None:
        self.held.clear()
        if self._file:
            self._file.close()

    def _arrays(self, held: Arrays | _Spilled) -> Arrays:
        if not isinstance(held, _Spilled):
            return held
        assert self._file is not None
        with self._lock:
            arrays = [
                np.memmap(self._file, kind, "c", offset, shape)
                if all(shape)
                else np.empty(shape, kind)
                for kind, shape, offset in held.places
            ]
        return held.kind(*map(np.asarray, arrays))
