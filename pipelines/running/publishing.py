"""Copying the stages' tables to `reports/NAME`, with the ledger, once a run has succeeded.

The files change together or not at all, though another program may hold one open.
"""

import csv
import io
import shutil
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path

from pipelines.running.build import written_twice
from pipelines.running.console import Console
from pipelines.running.files import (
    checksum,
    checksum_of,
    draft_of,
    read_json,
    refusing_if_open,
    write_json,
)
from pipelines.running.listing import StoredFile
from pipelines.running.parts import REPORTS, link
from pipelines.running.store import Output, Store

PUBLISHED = "_published.json"
"""Each report's checksum. While reports are being replaced it has both, separated by a space."""
LEDGER = "ledger.csv"
LEDGER_BALANCES = "ledger_balances"
"""The key of a stage's summary that gives the balance of the loans it leaves out, by reason."""


def publish(store: Store, outputs: Mapping[str, Output], console: Console) -> None:
    """Make the reports those of these outputs: all of them or, if one cannot be written, none.

    A file that an earlier run published, and that no longer follows from the data, is removed
    unless someone has edited it.
    """
    files, ledger = _reports(outputs), _ledger(outputs)
    sources: dict[str, Path | bytes] = {name: file.path for name, file in files.items()}
    sources[LEDGER] = ledger
    hashes = {name: file.checksum for name, file in files.items()} | {LEDGER: checksum_of(ledger)}
    earlier = read_json(store.data / PUBLISHED) or {}

    changed = {
        store.reports / name: source
        for name, source in sources.items()
        if not _holds(store.reports / name, hashes[name])
    }
    outdated = unedited(store, {name: earlier[name] for name in earlier if name not in hashes})
    either = {name: f"{earlier.get(name, '')} {digest}".strip() for name, digest in hashes.items()}
    write_json(store.data / PUBLISHED, earlier | either)
    swap_files(changed, outdated)
    write_json(store.data / PUBLISHED, hashes)
    if outdated:
        console.say(f"Removed {len(outdated)} outdated files from {store.reports}.")


def unedited(store: Store, published: Mapping[str, str]) -> list[Path]:
    """The published files that are still as they were written."""
    paths = {store.reports / name: digests for name, digests in published.items()}
    return [path for path, digests in paths.items() if _holds(path, digests)]


def _holds(path: Path, digests: str) -> bool:
    return path.is_file() and checksum(path) in digests.split()


def _reports(outputs: Mapping[str, Output]) -> dict[str, StoredFile]:
    files, folded = {}, set()
    for output in outputs.values():
        for file in output.under(REPORTS):
            if file.name.casefold() in folded:
                raise written_twice(file.name)
            folded.add(file.name.casefold())
            files[file.name.removeprefix(f"{REPORTS}/")] = file
    return files


def _ledger(outputs: Mapping[str, Output]) -> bytes:
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(["stage", "reason", "loans", "balance"])
    for stage, output in outputs.items():  # each reason starts with a word of ours
        balances = output.summary.get(LEDGER_BALANCES, {})
        for reason, loans in output.ledger.items():
            balance = balances.get(reason)
            writer.writerow([stage, reason, loans, f"{balance:.2f}" if balance else ""])
    return text.getvalue().encode()


def swap_files(new: Mapping[Path, Path | bytes], outdated: Sequence[Path]) -> None:
    """Give each path its new content, and remove the outdated. An error undoes all of it."""
    drafts = {target: draft_of(target) for target in new}
    backups = {target: draft_of(target) for target in [*new, *outdated] if target.is_file()}
    changed: list[Path] = []
    try:
        for target, content in new.items():
            _write(content, drafts[target])
        for target in [*new, *outdated]:
            with refusing_if_open(target):
                if target in backups:
                    link(target, backups[target])
                if target in new:
                    drafts[target].replace(target)
                else:
                    target.unlink()
            changed.append(target)
    except BaseException:
        for target in changed:
            _restore(target, backups.get(target))
        raise
    finally:
        for temporary in [*drafts.values(), *backups.values()]:
            with suppress(OSError):  # the next run removes it
                temporary.unlink()


def _write(content: Path | bytes, draft: Path) -> None:
    draft.parent.mkdir(parents=True, exist_ok=True)
    if isinstance(content, bytes):
        draft.write_bytes(content)
    else:
        shutil.copyfile(content, draft)


def _restore(target: Path, backup: Path | None) -> None:
    with suppress(OSError):
        if backup:
            backup.replace(target)
        else:
            target.unlink()
