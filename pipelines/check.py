"""A quick look at a study's inputs: the first stages, on a sample, in a temporary folder."""

from pathlib import Path
from tempfile import TemporaryDirectory

from hazards.panel.rows import require_columns
from hazards.quarters import quarter_label
from hazards.workers import Workers
from pipelines.readers.agency.recognising import describe_agency
from pipelines.readers.files import find_files
from pipelines.readers.loan_sample import SampledLoans
from pipelines.running.console import Console
from pipelines.running.files import InputHashes, hash_json
from pipelines.running.plan import default_targets, stages_for
from pipelines.running.runner import Run
from pipelines.running.store import Output, Store
from pipelines.stages.estimate import check_terms, naming
from pipelines.study.whole import Study, load_study

LARGEST_AGENCY_FILES = 30_000_000
"""Bytes. An agency's loans are known only once all their monthly records have been read."""

_INPUT_STAGES = ("loans", "market", "index", "panel")


class _PathsForHashes(InputHashes):
    """Nothing is kept for another run, so a large file need not be read for its hash."""

    def __call__(self, path: Path) -> str:
        return hash_json(str(path))


def check_study(study_file: Path, workers: Workers, console: Console) -> None:
    """Say how each file is read and how well the series serve the loans, or raise InputError."""
    study = load_study(study_file)
    stages = [name for name in stages_for(study, default_targets(study)) if name in _INPUT_STAGES]
    if study.loans and study.loans.format == "table":
        files = find_files(study.loans.path, "loans.path")
        study = study.model_copy(update={"loans": SampledLoans.of(study.loans, len(files))})
    elif study.loans and not _describe_agency_files(study, console):
        stages = [name for name in stages if name in ("market", "index")]
    outputs: dict[str, Output] = {}
    with TemporaryDirectory(prefix="hazards-check-") as scratch:
        run = Run(study, Store(Path(scratch), Path(scratch)), workers, console)
        run.hash_input = _PathsForHashes(Path(scratch) / "no hashes")
        for name in stages:
            outputs[name] = run.bring_up_to_date(name, outputs)
            _describe(name, outputs[name], console)
    if "panel" in outputs:
        _check_names(study, outputs["panel"], console)
    warnings = sum(len(output.warnings) for output in outputs.values())
    console.say(f"\nNo error in what was checked. Warnings: {warnings}.")


def _describe_agency_files(study: Study, console: Console) -> bool:
    """Say what the files are, and return whether they are small enough to be read now."""
    assert study.loans is not None
    for line in describe_agency(study.loans):
        console.say(line)
    size = sum(file.stat().st_size for file in find_files(study.loans.path, "loans.path"))
    if size > LARGEST_AGENCY_FILES:
        console.warn(
            f"The loans' {size / 1e6:,.0f} MB are not read, so match rates and formulas are not "
            "checked. `hazards panel` reads them and keeps the work."
        )
    return size <= LARGEST_AGENCY_FILES


def _describe(stage: str, output: Output, console: Console) -> None:
    lines = list(output.notes)
    if stage == "loans" and output.summary["span"]:
        originated, first, last = map(quarter_label, output.summary["span"])
        lines.append(f"Originated from {originated}; at risk from {first} to {last}.")
    lines += [f"Left out, {reason}: {count:,}." for reason, count in output.ledger.items()]
    for line in lines:
        console.say(f"  {line}")
    for warning in output.warnings:
        console.warn(warning)


def _check_names(study: Study, panel: Output, console: Console) -> None:
    columns = panel.summary["columns"]
    if study.cells:
        require_columns(study.cells.by, columns, "cells.by")
    for name, model in study.hazard_models.items():
        with naming(f"models.{name}"):
            check_terms(model, panel)
    if study.hazard_models:
        console.say(f"models    every term exists in {', '.join(study.hazard_models)}")
