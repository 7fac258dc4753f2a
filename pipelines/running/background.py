"""Work that other processes do while the stages go on.

Drawing figures and compiling kernels hold the GIL, so only a process can do them on another core.
The processes talk to this one through pipes. They write no output, and end when it does.
"""

import os
import pickle
import subprocess
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from dataclasses import dataclass
from functools import partial
from importlib import import_module
from pathlib import Path
from typing import Any

from pipelines.running.process import tune_process

_MOST_PROCESSES = 3
_DRAWING_MODULES = (
    "hazards.reporting.plots.style",
    "matplotlib.backends.backend_agg",
    "matplotlib.backends.backend_pdf",
)
_PIPE_FAULTS = (OSError, EOFError, pickle.PickleError)


@dataclass
class Task:
    """The files that a call will fill. It returns their contents, in the same order."""

    paths: Sequence[Path]
    call: partial[list[bytes]]
    future: Future[list[bytes] | None]


_collecting: ContextVar[tuple["Background", list[Task]] | None] = ContextVar("tasks", default=None)


def write_later(paths: Sequence[Path], call: partial[list[bytes]]) -> None:
    """Fill the files with what the call returns: in the background if a part is being collected."""
    if collecting := _collecting.get():
        background, tasks = collecting
        tasks.append(background.submit(paths, call))
    else:
        for path, content in zip(paths, call(), strict=True):
            path.write_bytes(content)


class Background:
    """A process for each thread of a run but the first."""

    def __init__(self, threads: int) -> None:
        self._count = min(max(threads - 1, 0), _MOST_PROCESSES)
        self._pool: ThreadPoolExecutor | None = None
        self._queued: list[Task] = []
        self._processes: list[subprocess.Popen[bytes]] = []
        self._own = threading.local()
        self._lock, self._closed = threading.Lock(), False

    @contextmanager
    def collecting(self) -> Iterator[list[Task]]:
        """The tasks that `write_later` is given meanwhile."""
        tasks: list[Task] = []
        token = _collecting.set((self, tasks) if self._count else None)
        try:
            yield tasks
        finally:
            _collecting.reset(token)

    def start(self) -> None:
        """Start the processes ahead of the first task, since their imports take a second."""
        if self._count and self._pool is None:
            self._pool = ThreadPoolExecutor(self._count, initializer=self._start_process)
            for _ in range(self._count):
                self._pool.submit(lambda: None)  # a pool starts a thread only for a task

    def submit(self, paths: Sequence[Path], call: partial[list[bytes]]) -> Task:
        self.start()
        assert self._pool
        task = Task(paths, call, self._pool.submit(self._ask_process, call))
        self._queued.append(task)
        return task

    def attempt(self, call: Callable[[], None]) -> Future[Any] | None:
        """Make a call that only saves time, if there is another process. It may fail unseen."""
        self.start()
        return self._pool.submit(self._ask_process, call) if self._pool else None

    def contents(self, task: Task) -> list[bytes]:
        """What the task returns. While it waits, this process does those that have not begun."""
        while self._queued and not task.future.done():
            last = self._queued.pop()
            if last.future.cancel():
                last.future = Future()
                last.future.set_result(last.call())
        # A task that failed elsewhere is done here, where any error of its own is shown.
        return task.future.result() or task.call()

    def close(self) -> None:
        with self._lock:
            self._closed = True
        for process in self._processes:
            process.kill()
        if self._pool:
            self._pool.shutdown(cancel_futures=True)
        for process in self._processes:
            process.communicate()

    def _start_process(self) -> None:
        """Start this thread's process, and wait until it has imported what drawing needs."""
        environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)}
        with suppress(*_PIPE_FAULTS):
            with self._lock:
                if self._closed:
                    return
                process = subprocess.Popen(
                    [sys.executable, "-P", "-m", __name__],
                    stdin=subprocess.PIPE,
                    stdout=subprocess.PIPE,
                    stderr=subprocess.DEVNULL,
                    env=environment,
                )
                self._processes.append(process)
            assert process.stdout
            pickle.load(process.stdout)
            self._own.process = process

    def _ask_process(self, call: Callable[[], Any]) -> Any:
        if process := getattr(self._own, "process", None):
            # Pickle refuses a local function with an AttributeError, and a lock with a TypeError.
            with suppress(*_PIPE_FAULTS, AttributeError, TypeError):
                process.stdin.write(pickle.dumps(call))
                process.stdin.flush()
                return pickle.load(process.stdout)
        return None


def _serve() -> None:
    """Answer each call that arrives, until the pipe is closed."""
    calls, answers = sys.stdin.buffer, sys.stdout.buffer
    sys.stdout = sys.stderr
    tune_process()
    for module in _DRAWING_MODULES:
        import_module(module)
    answer = None  # the first only says that the process is ready
    while True:
        pickle.dump(answer, answers)
        answers.flush()
        answer = pickle.load(calls)()


if __name__ == "__main__":
    _serve()
