"""Replacing and removing a set of files together, though another program may hold one open."""

import shutil
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path

from pipelines.running.files import draft_of, refusing_if_open
from pipelines.running.parts import link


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
