"""Copying the stages' tables to `reports/NAME`, with the ledger, once a run has succeeded."""

import csv
import shutil
from collections.abc import Mapping

from pipelines.running.console import Console
from pipelines.running.files import checksum, read_json, replacing, write_json
from pipelines.running.parts import REPORTS
from pipelines.running.plan import STAGES
from pipelines.running.store import Output, Store

PUBLISHED = "_published.json"
LEDGER = "ledger.csv"


def publish(store: Store, outputs: Mapping[str, Output], whole: bool, console: Console) -> None:
    """Make the reports those of this run and, unless it ran the `whole` study, of the earlier
    stages that agree with it.

    A file that an earlier run published, and that no longer follows from the data, is removed
    unless someone has edited it.
    """
    current = outputs if whole else _current_outputs(store, outputs)
    files = {
        name.removeprefix(f"{REPORTS}/"): (output.folder / name, output.hash_of(name))
        for output in current.values()
        for name in output.files
        if name.startswith(f"{REPORTS}/")
    }
    hashes = {name: digest for name, (_, digest) in files.items()}
    earlier = read_json(store.data / PUBLISHED) or {}
    write_json(store.data / PUBLISHED, {**earlier, **hashes})
    for name, (source, digest) in files.items():
        target = store.reports / name
        if not target.is_file() or checksum(target) != digest:
            with replacing(target) as temporary:
                shutil.copyfile(source, temporary)
    _write_ledger(store, current)
    outdated = {name: digest for name, digest in earlier.items() if name not in (*files, LEDGER)}
    if removed := remove_published(store, outdated):
        console.say(f"Removed {removed} outdated files from {store.reports}.")
    write_json(store.data / PUBLISHED, hashes | {LEDGER: checksum(store.reports / LEDGER)})


def remove_published(store: Store, files: Mapping[str, str]) -> int:
    """Delete published files that are still as they were written, and count them."""
    paths = {store.reports / name: digest for name, digest in files.items()}
    ours = [path for path, digest in paths.items() if path.is_file() and checksum(path) == digest]
    for path in ours:
        path.unlink()
    return len(ours)


def _current_outputs(store: Store, outputs: Mapping[str, Output]) -> dict[str, Output]:
    current: dict[str, Output] = {}
    for name in STAGES:
        output = outputs.get(name) or store.finished(name)
        if output and all(
            need in current and current[need].digest == digest
            for need, digest in output.upstream.items()
        ):
            current[name] = output
    return current


def _write_ledger(store: Store, outputs: Mapping[str, Output]) -> None:
    with (
        replacing(store.reports / LEDGER) as temporary,
        temporary.open("w", newline="", encoding="utf-8") as stream,
    ):
        writer = csv.writer(stream, lineterminator="\n")
        writer.writerow(["stage", "reason", "loans"])
        for stage, output in outputs.items():  # each reason starts with a word of ours
            writer.writerows((stage, reason, loans) for reason, loans in output.ledger.items())
