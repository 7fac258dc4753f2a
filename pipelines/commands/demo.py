"""The demo study: its simulated files, and the table with which its run ends."""

import hashlib
import json
import re
from importlib.metadata import version
from pathlib import Path

import pandas as pd
import pyarrow as pa
from filelock import FileLock
from pyarrow import csv

import hazards
from hazards.errors import listing
from hazards.io.truth import read_truth
from hazards.reporting.comparison import EQUATIONS
from hazards.reporting.table import Number, Row, Table
from hazards.reporting.term_labels import term_label
from hazards.simulation.portfolio import simulate
from pipelines.running.console import Console
from pipelines.running.files import replacing
from pipelines.running.resources import Resources
from pipelines.running.runner import run_study
from pipelines.running.store import Output
from pipelines.stored.cells import load_sample
from pipelines.stored.fits import load_fit

DEMO_SIZE = 100_000
LEAST_SIZE = 4_000
"""With fewer loans, too few cells have both a prepayment and a default for the papers' SPE."""
SMALL_SIZE = 50_000
"""Below this, the SPE's sample may have no loan of the lowest incomes."""
LOANS_PER_FILE = 1_000_000
STUDY = Path(__file__).with_suffix(".toml")
CLOSING_MODELS = {
    "spe": "Published SPE",
    "spe_corrected": "Corrected SPE",
    "likelihood": "Likelihood",
}
SIMULATOR = (
    "simulation/*.py",
    "house_prices/dispersion.py",
    "options/annuities.py",
    "data/quarters.py",
)


def write_demo(folder: Path, size: int = DEMO_SIZE, seed: int = 1) -> Path:
    """Write the demo's inputs and study file into a folder, and return the study file's path.

    Nothing is written when the folder holds this size and seed from this simulator already, so
    edits to its study file last until one of the three changes.
    """
    folder.mkdir(parents=True, exist_ok=True)
    study, stamp = folder / STUDY.name, folder / ".simulated.json"
    settings = {"format": 1, "size": size, "seed": seed, "simulator": _simulator_hash()}

    def description() -> str:
        files = sorted([*folder.glob("*.csv"), *folder.glob("loans/*.csv")])
        sizes = {file.relative_to(folder).as_posix(): file.stat().st_size for file in files}
        return json.dumps({**settings, "bytes": sizes}, indent=1)

    with FileLock(folder / ".simulated.lock"):
        if study.exists() and stamp.exists() and stamp.read_bytes() == description().encode():
            return study
        _write_inputs(folder, size, seed, stamp)
        text = re.sub(r"(?m)^seed = \d+", f"seed = {seed}", STUDY.read_text(encoding="utf-8"))
        for path, content in ((study, text), (stamp, description())):
            with replacing(path) as temporary:
                temporary.write_bytes(content.encode())
    return study


class _WithoutWarnings(Console):
    """For stages whose warnings the run that follows will give."""

    def warn(self, text: str) -> None:
        pass


def suit_to_sample(study: Path, out: Path, resources: Resources, console: Console) -> None:
    """Draw the SPE's sample, and take from its model's cases the income groups that it lacks."""
    sample = run_study(study, "sample", out, resources, _WithoutWarnings())["sample"]
    seen = set(load_sample(sample)[0]["income_group"])
    text = study.read_text(encoding="utf-8")
    cases = re.search(
        r"(?m)^\[projections\.dqvo_1996\.cases\]\n(?:.+\n)*?income_group = (\[.*\])$", text
    )
    groups = re.findall(r'"(\w+)"', cases[1]) if cases else []
    unseen = [group for group in groups if group not in seen]
    if cases and unseen:
        kept = json.dumps([group for group in groups if group in seen])
        with replacing(study) as temporary:
            temporary.write_bytes((text[: cases.start(1)] + kept + text[cases.end(1) :]).encode())
        console.warn(
            f"The SPE's sample has no loan in {listing(unseen)}, so the projection dqvo_1996 "
            "leaves out those cases. A larger --size has them all."
        )


def closing_table(study: Path, estimate: Output) -> Table | None:
    """Three of the demo's models beside the truth, in 80 columns. None if they were edited out."""
    saved = {heading: estimate.find(f"{name}.json") for name, heading in CLOSING_MODELS.items()}
    fits = {heading: load_fit(file) for heading, file in saved.items() if file}
    if not fits:
        return None
    body: list[Row] = []
    for key, true in read_truth(study.with_name("true_coefficients.csv")).items():
        cause, term = key
        estimates = [
            f"{Number(fit.params[key], 2)} ({Number(fit.std_errors[key], 3)})"
            if key in fit.params
            else ""
            for fit in fits.values()
        ]
        label = f"{EQUATIONS[cause]}: {term_label(term, {})}"
        body.append((label, *estimates, Number(true, 2)))
    note = (
        "Changes in the log hazard, with standard errors. The loans are simulated. The papers' "
        "SPE is biased, and the other two are not."
    )
    header = (("", *fits, "True"),)
    return Table("Estimates beside the truth", header, tuple(body), notes=(note,))


def _write_inputs(folder: Path, size: int, seed: int, stamp: Path) -> None:
    simulation = simulate(min(size, LOANS_PER_FILE), seed)
    stamp.unlink(missing_ok=True)  # from here until it is written again, the files are a mixture
    tables = {
        "rates": simulation.rates,
        "sales": simulation.sales,
        "true_house_prices": simulation.house_prices,
        "true_coefficients": simulation.coefficients,
        **simulation.series,
    }
    for name, table in tables.items():
        write_csv(table, folder / f"{name}.csv")

    (folder / "loans").mkdir(exist_ok=True)
    for earlier in folder.glob("loans/simulated-*.csv"):
        earlier.unlink()
    for number, start in enumerate(range(0, size, LOANS_PER_FILE), 1):
        if start:
            del simulation  # one chunk in memory at a time
            simulation = simulate(min(size - start, LOANS_PER_FILE), seed, start=start)
        write_csv(simulation.loans, folder / "loans" / f"simulated-{number:04d}.csv")


def write_csv(frame: pd.DataFrame, path: Path) -> None:
    table = pa.Table.from_pandas(frame, preserve_index=False)
    days = [
        column.with_type(pa.date32()) if pa.types.is_timestamp(column.type) else column
        for column in table.schema
    ]
    with replacing(path) as temporary:
        csv.write_csv(table.cast(pa.schema(days)), temporary)


def _simulator_hash() -> str:
    library = Path(hazards.__file__).parent
    sources = [source for pattern in SIMULATOR for source in sorted(library.glob(pattern))]
    digest = hashlib.sha256(f"{version('numpy')} {version('statsmodels')}".encode())
    for source in (*sources, Path(__file__), STUDY):
        digest.update(source.read_bytes())
    return digest.hexdigest()
