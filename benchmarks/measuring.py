"""Timing, peak memory and the report lines that the benchmarks share."""

import os
import platform
import subprocess
import sys
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from hazards.compute.workers import available_cores

# A small process starts the command, since a child's peak memory starts from its parent's.
_LAUNCHER = """
import os, subprocess, sys
child = subprocess.Popen(sys.argv[1:])
_, status, usage = os.wait4(child.pid, 0)
print(usage.ru_maxrss, usage.ru_utime + usage.ru_stime)
sys.exit(os.waitstatus_to_exitcode(status))
"""


@dataclass(frozen=True)
class Run:
    seconds: float
    gib: float
    output: str
    cpu_seconds: float


def run(*command: object) -> Run:
    """Run a command in a process of its own, start-up included."""
    started = time.perf_counter()
    done = subprocess.run(
        [sys.executable, "-S", "-c", _LAUNCHER, *map(str, command)], capture_output=True, text=True
    )
    seconds = time.perf_counter() - started
    if done.returncode:
        sys.exit(f"{' '.join(map(str, command))} failed:\n{done.stdout}{done.stderr}")
    *lines, usage = done.stdout.splitlines()
    peak, cpu_seconds = map(float, usage.split())
    gib = peak / 2 ** (30 if sys.platform == "darwin" else 20)
    return Run(seconds, gib, "\n".join(lines), cpu_seconds)


def run_hazards(*arguments: object) -> Run:
    return run(sys.executable, "-m", "pipelines", *arguments)


def best_of(repeats: int, work: Callable[[], object]) -> float:
    """The shortest of several timings, in seconds."""
    timings = []
    for _ in range(repeats):
        started = time.perf_counter()
        work()
        timings.append(time.perf_counter() - started)
    return min(timings)


def heading(title: str) -> None:
    cpu = platform.processor() or platform.machine()
    if Path("/proc/cpuinfo").exists():
        names = [
            line for line in Path("/proc/cpuinfo").read_text().splitlines() if "model name" in line
        ]
        cpu = names[0].split(": ")[1] if names else cpu
    memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") / 2**30
    machine = f"{cpu}, {available_cores()} cores, {memory:.0f} GiB"
    print(f"\n{title}\n{machine}, Python {platform.python_version()}")


def target(
    name: str, value: float, *, least: float | None = None, most: float | None = None
) -> None:
    """Print a figure beside its target."""
    met = (least is None or value >= least) and (most is None or value <= most)
    bound = f"at least {least:g}" if least is not None else f"at most {most:g}"
    print(f"{name}: {value:.3g} (target {bound}: {'met' if met else 'MISSED'})")
