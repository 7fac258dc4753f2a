"""One million and ten million simulated loans, from loan files to the likelihood's table.

usage: python benchmarks/scale.py [FOLDER]

It needs about 40 GB of disk. Simulated inputs in FOLDER are kept, and reused if they are there.
"""

import sys
from pathlib import Path
from tempfile import TemporaryDirectory

from measuring import Run, heading, run_hazards, target

from pipelines.commands.demo import write_demo

MODEL = """
[models.mle]
estimator = "mle"
prepay = "poption + pneq + ltv + unemploy + divorce"
default = "pneq + ltv + unemploy + divorce"
"""


def to_tables(inputs: Path, files: str) -> Run:
    text = (inputs / "demo.toml").read_text()
    study = inputs / "book.toml"
    study.write_text(text[: text.index("\n[cells]")].replace("loans/*.csv", files) + MODEL)
    with TemporaryDirectory(dir=inputs.parent) as out:
        done = run_hazards("tables", study, "--out", out, "--memory", "2.4GiB")
    print(done.output.split("\n\n")[0], f"{done.seconds:.0f} s, {done.gib:.2f} GiB\n", sep="\n")
    return done


with TemporaryDirectory() as scratch:
    heading("From loan files to the likelihood's table")
    folder = Path(sys.argv[1] if sys.argv[1:] else scratch)
    to_tables(write_demo(folder / "compile", 5_000).parent, "loans/*.csv")
    inputs = folder / "inputs"
    if not (inputs / "demo.toml").exists():
        write_demo(inputs, 10_000_000)
    small, large = to_tables(inputs, "loans/*0001.csv"), to_tables(inputs, "loans/*.csv")
target("Time of ten million loans over one million", large.seconds / small.seconds, most=11)
target("Peak memory, GiB", large.gib, most=4)
minutes = (large.seconds + 40 * (large.seconds - small.seconds) / 9) / 60
print(f"Extrapolated, not measured: 50 million loans would take {minutes:.0f} minutes.")
