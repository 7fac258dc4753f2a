"""The threads, memory and cluster that a run may use."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from importlib.util import find_spec
from pathlib import Path

from hazards.compute.workers import Workers, available_cores, half_of_memory
from hazards.errors import InputError

_GIB = 2**30
_PROGRAM_BYTES = int(0.6 * _GIB)  # Python, its packages and the compiled kernels
_THREAD_BYTES = int(0.4 * _GIB)  # one partition of the default size at work
_KEPT_BYTES = _GIB // 4  # unless asked for more: the system's file cache holds the rest
_UNITS = {"m": 10**6, "g": 10**9, "t": 10**12, "mi": 2**20, "gi": _GIB, "ti": 2**40}


@dataclass(frozen=True)
class Resources:
    threads: int | None = None
    memory: str | None = None
    scheduler: str | None = None

    @contextmanager
    def workers(self, scratch: Path) -> Iterator[Workers]:
        """Workers within these limits. Arrays beyond the budget go to a file in `scratch`."""
        if self.scheduler is None:
            threads, kept = self.share_out()
            yield Workers(threads, kept, scratch, _bytes(self.memory) if self.memory else None)
            return
        if self.threads or self.memory:
            raise InputError(
                "--threads and --memory are for a run on this machine. With --scheduler, give "
                "`dask worker` its --nthreads and --memory-limit instead."
            )
        if find_spec("distributed") is None:
            raise InputError(
                "--scheduler needs the extra `cluster`: pip install 'dask[distributed]'."
            )
        from pipelines.running.cluster import connect

        with connect(self.scheduler, scratch) as workers:
            yield workers

    def share_out(self) -> tuple[int, int]:
        """The threads, and the bytes of arrays that may stay in memory between passes.

        >>> Resources(threads=8, memory="2GiB").share_out()[0]
        3
        """
        budget = _bytes(self.memory) if self.memory else half_of_memory()
        room = budget - _PROGRAM_BYTES
        threads = max(1, min(self.threads or available_cores(), room // _THREAD_BYTES))
        kept = max(0, room - threads * _THREAD_BYTES)
        return threads, kept if self.memory else min(kept, _KEPT_BYTES)


def _bytes(text: str) -> int:
    match = re.fullmatch(r"(\d+\.?\d*) ?([mgt]i?)b?", text.strip().lower())
    if not match:
        raise InputError(f"--memory is {text}. Write a size with its unit, such as 4GB or 1.5GiB.")
    size = int(float(match[1]) * _UNITS[match[2]])
    if size < 10**9:
        raise InputError(f"--memory is {text}, and a run needs at least 1GB. Raise it.")
    return size
