"""Kill a study at random moments, run it again, and compare its reports with an undisturbed run's.

usage: python benchmarks/interruptions.py [KILLS]

Two runs in a row are killed, the second while it resumes. A third gets to the end and is compared,
and the next starts from nothing.
"""

import random
import re
import shutil
import signal
import subprocess
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

from measuring import heading, run_hazards, target

from pipelines.commands.demo import write_demo
from pipelines.running.plan import STAGES

MODELS = "".join(
    f'\n[models.{name}]\nestimator = "{name}"\nprepay = "poption + pneq"\ndefault = "pneq + ltv"\n'
    for name in ("mle", "spe")
)


def reports(out: Path) -> dict[Path, bytes]:
    folder = out / "reports"
    return {p.relative_to(folder): p.read_bytes() for p in folder.rglob("*") if p.is_file()}


signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job would ignore it
wanted = int(sys.argv[1]) if sys.argv[1:] else 20
heading(f"A study of 30,000 simulated loans, killed {wanted} times")
with TemporaryDirectory() as scratch:
    study = write_demo(Path(scratch, "inputs"), 30_000)
    text = study.read_text().replace("[loans]", "[loans]\npartition_size = 1000")
    study.write_text(text[: text.index("\n[models.")] + MODELS)
    run_hazards("tables", study, "--out", Path(scratch, "compile"))
    seconds = run_hazards("tables", study, "--out", Path(scratch, "calm")).seconds
    expected, out = reports(Path(scratch, "calm")), Path(scratch, "killed")
    command = [sys.executable, "-u", "-m", "pipelines", "tables", study, "--out", out]
    rng, kills, in_a_row, finished, different = random.Random(1), 0, 0, 0, 0
    while True:
        process = subprocess.Popen(
            command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True
        )
        try:
            process.wait(
                rng.uniform(0.05, 0.4 if in_a_row else 0.9) * seconds if in_a_row < 2 else None
            )
        except subprocess.TimeoutExpired:
            process.send_signal(signal.SIGINT if kills % 5 == 4 else signal.SIGKILL)
        said, errors = process.communicate()
        if process.returncode not in (0, 130, -signal.SIGKILL, -signal.SIGINT):
            sys.exit(errors)
        if process.returncode:
            kills, in_a_row = kills + 1, in_a_row + 1
            done = [word for word in re.findall(r"(?m)^\w+", said) if word in STAGES]
            print(f"Kill {kills}: after {done[-1] if done else 'the start'}")
            different += any(expected.get(n, b) != b for n, b in reports(out).items())
            continue
        finished, different = finished + 1, different + (reports(out) != expected)
        shutil.rmtree(out)
        in_a_row = 0
        if kills >= wanted:
            break
print(f"{finished} runs got to the end, each compared in {len(expected)} files.")
target("Comparisons that differ", different, most=0)
