"""Simulated loans, and a small study on them that tests can edit and run."""

# ruff: noqa: E402
from pipelines.running.process import tune_process

tune_process()  # as the command does, and before NumPy starts its threads

import gc
import json
import shutil
from dataclasses import dataclass
from pathlib import Path

import pandas as pd
import pytest
from hypothesis import settings
from matplotlib.figure import Figure
from matplotlib.layout_engine import ConstrainedLayoutEngine
from matplotlib.text import Text

import hazards
from hazards.results.trees import load_lightgbm
from pipelines.cli import main
from pipelines.running.background import Background
from tests import untidy_book

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


def pytest_collection_finish():
    """The modules and tests live to the end, so the garbage collector need not walk them again."""
    gc.freeze()


def _why_no_lightgbm():
    try:
        load_lightgbm()
    except hazards.InputError as error:
        return str(error)
    return ""


needs_lightgbm = pytest.mark.skipif(bool(_why_no_lightgbm()), reason=_why_no_lightgbm())

STUDY = """
seed = 1

[loans]
path = "loans.csv"
partition_size = 2500

[market.rate]
path = "rates.csv"
by = "region"

[market.house_prices]
path = "house_prices.csv"
by = "metro"
variance = { A = 0.005, B = 0.0018, C = 0.0 }

[market.series.unemploy]
path = "unemploy.csv"
by = "district"

[lattice]
mean = 0.10
reversion = 0.08
volatility = 0.04

[groups]
ltv_group = { of = "ltv", breaks = [0.8, 0.9] }

[cells]
by = ["region", "ltv_group"]

[sample]
size = 1000

[models.first]
estimator = "spe"
prepay = "poption + pneq + unemploy"
default = "pneq + ltv"
"""


@pytest.fixture(scope="session")
def simulation():
    return hazards.simulate(6000, seed=1)


@pytest.fixture(scope="session")
def panel(simulation):
    return simulation.panel()


@pytest.fixture(autouse=True)
def sketches(request, monkeypatch):
    """Drawing takes most of a small study's time. Unless a test is marked `draws`, a saved
    figure holds its words and its lines' numbers in place of a picture."""

    def sketch(figure, file, **options):
        words = [text.get_text() for text in figure.texts] + [
            text.get_text() for legend in figure.legends for text in legend.findobj(Text)
        ]
        lines = [line.get_xydata().round(9).tolist() for axes in figure.axes for line in axes.lines]
        write = Path(file).write_bytes if isinstance(file, str) else file.write
        write(repr([words, lines]).encode())

    if not request.node.get_closest_marker("draws"):
        monkeypatch.setattr(Figure, "savefig", sketch)
        monkeypatch.setattr(ConstrainedLayoutEngine, "execute", lambda engine, figure: None)
        monkeypatch.setattr(Background, "_start_process", lambda background: None)


@dataclass
class Outcome:
    status: int
    out: str
    err: str

    @property
    def rebuilt(self):
        """The stages that ran."""
        words = [line.split()[0] for line in self.out.splitlines() if line.endswith(")")]
        return [word for word in words if word.isalpha() and word.islower()]


@pytest.fixture
def command(capsys):
    """Run the `hazards` command in this process."""

    def run(*arguments):
        with pytest.raises(SystemExit) as stop:
            main([str(argument) for argument in arguments])
        return Outcome(stop.value.code, *capsys.readouterr())

    return run


class StudyFolder:
    def __init__(self, folder: Path, command):
        self.folder, self.command = folder, command
        self.file = folder / "study.toml"
        self.data, self.reports = folder / "data" / "study", folder / "reports" / "study"

    def edit(self, old, new):
        text = self.file.read_text()
        assert old in text
        self.file.write_text(text.replace(old, new, 1))

    def add(self, text):
        self.file.write_text(f"{self.file.read_text()}\n{text}\n")

    def change(self, name, change):
        """Rewrite an input file with `change(frame)`, every value being text."""
        frame = pd.read_csv(self.folder / name, dtype=str)
        change(frame).to_csv(self.folder / name, index=False)

    def copy(self, name):
        """The same inputs in a folder beside this one, where nothing has run."""
        folder = self.folder.with_name(f"{self.folder.name}-{name}")
        shutil.rmtree(folder, ignore_errors=True)
        shutil.copytree(self.folder, folder, ignore=shutil.ignore_patterns("data", "reports"))
        return StudyFolder(folder, self.command)

    def attempt(self, stage="estimate", *options):
        return self.command(stage, self.file, "--out", self.folder, *options)

    def run(self, stage="estimate", *options):
        outcome = self.attempt(stage, *options)
        assert outcome.status == 0, outcome.err
        return outcome

    def report(self, name):
        return pd.read_csv(self.reports / name)

    def fit(self, name):
        text = (self.data / "estimate" / f"{name}.json").read_text()
        return hazards.Fit.from_dict(json.loads(text))

    def report_bytes(self):
        files = sorted(path for path in self.reports.rglob("*") if path.is_file())
        return {path.relative_to(self.reports).as_posix(): path.read_bytes() for path in files}


@pytest.fixture(scope="session")
def study_files(simulation):
    frames = {"loans": simulation.loans, "rates": simulation.rates, **simulation.series}
    frames["house_prices"] = simulation.house_prices
    texts = {f"{name}.csv": frame.to_csv(index=False) for name, frame in frames.items()}
    return {**texts, "study.toml": STUDY}


@pytest.fixture
def study(tmp_path, study_files, command):
    for name, text in study_files.items():
        (tmp_path / name).write_text(text)
    return StudyFolder(tmp_path, command)


@pytest.fixture(scope="session")
def untidy_texts():
    frames = untidy_book.untidy_files()
    texts = {f"{name}.csv": frame.to_csv(index=False) for name, frame in frames.items()}
    return {**texts, "study.toml": untidy_book.STUDY}


@pytest.fixture
def untidy(tmp_path, untidy_texts, command):
    for name, text in untidy_texts.items():
        (tmp_path / name).write_text(text)
    return StudyFolder(tmp_path, command)
