"""The worked example, on its first run and warm, against an earlier release.

Each side runs `hazards run` on the study of docs/example.md, with its projection, into an empty
folder. A first run has no compiled kernels yet, as after an install. The release comes from this
clone's history.
"""

import argparse
import compileall
import io
import os
import re
import shutil
import subprocess
import tarfile
import tempfile
from pathlib import Path

from measuring import Run, heading, run_hazards, target

import hazards

ROOT = Path(__file__).resolve().parent.parent
PACKAGES = ("hazards", "pipelines")
PROJECTION = """
[projections.book]
model = "mle"
loans = "active"
quarters = 20
paths = 100
severity = 0.3
discount_rate = 0.05
cases = { house_price_growth = [0.04, -0.04] }
"""


def write_downloads(folder: Path) -> None:
    book = hazards.simulate(8_000, seed=1)
    files = {"loans": book.loans, "rates": book.rates, "house_prices": book.house_prices}
    folder.mkdir()
    for name, frame in {**files, "unemploy": book.series["unemploy"]}.items():
        frame.to_csv(folder / f"{name}.csv", index=False)


def install(release: str | None, folder: Path) -> None:
    """Copy a release's source, or this checkout's, and compile it to bytecode as pip does."""
    if release:
        command = ["git", "-C", str(ROOT), "archive", release, *PACKAGES]
        archive = subprocess.run(command, capture_output=True, check=True).stdout
        tarfile.open(fileobj=io.BytesIO(archive)).extractall(folder, filter="data")  # noqa: SIM115
    else:
        for package in PACKAGES:
            skipped = shutil.ignore_patterns("__pycache__")
            shutil.copytree(ROOT / package, folder / package, ignore=skipped)
    compileall.compile_dir(folder, quiet=1)


def time_example(release: str | None, folder: Path, repeats: int) -> tuple[Run, Run]:
    """The first run, and the fastest of the runs that follow it."""
    install(release, folder)
    os.chdir(folder)  # `python -m` looks here first
    write_downloads(Path("downloads"))
    run_hazards("init", "my.toml", "--from", "downloads")
    with Path("my.toml").open("a") as study:
        study.write(PROJECTION)
    first, *warm = (run_hazards("run", "my.toml", "--out", f"run{n}") for n in range(1 + repeats))
    os.chdir(ROOT)
    return first, min(warm, key=lambda run: run.seconds)


def show(name: str, run: Run) -> None:
    stages = re.findall(r"^(\w+) .*\(([\d.]+) s", run.output, flags=re.MULTILINE)
    print(f"{name:<24}{run.seconds:6.1f} s, {run.cpu_seconds:5.1f} CPU s, {run.gib:.2f} GiB")
    print("    " + ", ".join(f"{stage} {seconds}" for stage, seconds in stages))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--release", default="7f49346", help="the commit to compare with")
    parser.add_argument("--repeats", type=int, default=2, help="warm runs of each side")
    given = parser.parse_args()
    heading("The worked example: 8,000 simulated loans, two models and a projection")
    timings = []
    for name, release in ((given.release, given.release), ("this checkout", None)):
        with tempfile.TemporaryDirectory() as folder:
            first, warm = time_example(release, Path(folder), given.repeats)
        show(f"{name}, first", first)
        show(f"{name}, warm", warm)
        timings.append((first.seconds, warm.seconds))
    (their_first, their_warm), (our_first, our_warm) = timings
    target("First run, as a share of the release's time", our_first / their_first, most=0.5)
    target("Warm, as a share of the release's time", our_warm / their_warm, most=0.5)


if __name__ == "__main__":
    main()
