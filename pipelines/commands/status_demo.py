"""Laying out the payment-status demo: simulated histories and series, and its study file."""

import re
from dataclasses import fields
from pathlib import Path

from filelock import FileLock

from hazards.simulation.histories import simulate_histories
from pipelines.commands.demo import write_csv
from pipelines.running.files import replacing

LEAST_SIZE = 250
"""With fewer loans, too few improve their status for the ordered logit."""
STUDY = Path(__file__).with_suffix(".toml")


def write_status_demo(folder: Path, size: int, seed: int = 1) -> Path:
    """Write the inputs and the study file afresh, and return the study file's path."""
    folder.mkdir(parents=True, exist_ok=True)
    simulation = simulate_histories(size, seed)
    text = re.sub(r"(?m)^seed = \d+", f"seed = {seed}", STUDY.read_text(encoding="utf-8"))
    with FileLock(folder / ".simulated.lock"):
        for table in fields(simulation):
            name = "true_coefficients" if table.name == "coefficients" else table.name
            write_csv(getattr(simulation, table.name), folder / f"{name}.csv")
        with replacing(folder / STUDY.name) as temporary:
            temporary.write_bytes(text.encode())
    return folder / STUDY.name
