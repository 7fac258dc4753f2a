"""The pieces of a stage's output. Each is made once, and reused while its inputs are the same."""

import json
import os
import shutil
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from tempfile import mkdtemp
from typing import Any

from pipelines.running.background import Background, Task
from pipelines.running.files import checksum, read_json, replacing, write_json
from pipelines.running.listing import Files, Listing, first_damaged

FORMAT_VERSION = 1
RECORDS = "_parts"
REPORTS = "_reports"

Writer = Callable[[Path], Any]
"""Fills an empty folder, and returns a summary that JSON can hold."""


@dataclass(frozen=True)
class Job:
    """A part to be made: a function with its arguments, and the key that covers them."""

    name: str
    key: str
    work: Callable[..., Any]


@dataclass(frozen=True, kw_only=True)
class Part(Listing):
    """A piece in the staging folder.

    While figures are drawn in the background, their entries in `files` are empty, and `awaited`
    holds the steps that store them and record the part.
    """

    name: str
    reused: bool = False
    awaited: list[Callable[[], object]] = field(default_factory=list)

    def complete(self) -> None:
        while self.awaited:
            self.awaited.pop(0)()

    def content(self) -> list[Any]:
        """A part's key asks this of its arguments, so it never reads one that is incomplete."""
        self.complete()
        return super().content()


@dataclass(frozen=True)
class Parts:
    """Makes parts in a staging folder, taking over those of the finished folder that still hold.

    It holds only paths, so that workers on other machines can use it.
    """

    staging: Path
    finished: Path

    def make(self, job: Job, background: Background | None = None) -> Part:
        """The job's part. Unless it exists under this key, the job's work is its `Writer`."""
        if found := self._find(job):
            return found
        background = background or Background(threads=1)
        scratch = Path(mkdtemp(prefix=".writing-", dir=self.staging))
        try:
            with background.collecting() as tasks:
                summary = job.work(scratch)
            files = self._take(scratch)
        finally:
            shutil.rmtree(scratch, ignore_errors=True)
        if not tasks:
            return self._record(job, files, summary)

        steps: list[Callable[[], object]] = []
        for task in tasks:
            entries: Files = {path.relative_to(scratch).as_posix(): {} for path in task.paths}
            steps.append(partial(self._store, background, task, entries))
            files |= entries
        files = {name: files[name] for name in sorted(files, key=Path)}
        steps.append(partial(self._record, job, files, summary))
        stored = as_stored(summary)
        return Part(name=job.name, folder=self.staging, files=files, summary=stored, awaited=steps)

    def make_in_pieces(self, job: Job) -> Part:
        """A part whose work yields a name and a `Writer` for each piece.

        An interrupted part keeps its finished pieces. Its summary lists theirs.
        """
        if found := self._find(job):
            return found
        writers: Iterable[tuple[str, Writer]] = job.work()
        pieces = [self.make(Job(name, job.key, write)) for name, write in writers]
        files = {name: file for piece in pieces for name, file in piece.files.items()}
        return self._record(job, files, [piece.summary for piece in pieces])

    def _find(self, job: Job) -> Part | None:
        """The part from an interrupted or earlier run, if it is whole and has the same key."""
        for folder in (self.staging, self.finished):
            saved = read_json(folder / record_name(job.name))
            if not isinstance(saved, dict) or saved.get("key") != job.key:
                continue
            files, summary = saved["files"], saved["summary"]
            if first_damaged(folder, files) is None:
                if folder == self.finished:
                    for file in [*files, record_name(job.name)]:
                        link(folder / file, self.staging / file)
                return Part(
                    name=job.name, folder=self.staging, files=files, summary=summary, reused=True
                )
        return None

    def _record(self, job: Job, files: Files, summary: Any) -> Part:
        record = {"name": job.name, "key": job.key, "files": files, "summary": summary}
        write_json(self.staging / record_name(job.name), record)
        return Part(name=job.name, folder=self.staging, files=files, summary=as_stored(summary))

    def _take(self, scratch: Path) -> Files:
        """Move everything under `scratch` into the staging folder."""
        files = {}
        for path in sorted(path for path in scratch.rglob("*") if path.is_file()):
            name = path.relative_to(scratch).as_posix()
            files[name] = _entry(path)
            (self.staging / name).parent.mkdir(parents=True, exist_ok=True)
            path.replace(self.staging / name)
        return files

    def _store(self, background: Background, task: Task, entries: Files) -> None:
        """Write a task's files in the staging folder, and fill their entries."""
        for (name, entry), content in zip(entries.items(), background.contents(task), strict=True):
            with replacing(self.staging / name) as temporary:
                temporary.write_bytes(content)
            entry.update(_entry(self.staging / name))


def _entry(path: Path) -> dict[str, Any]:
    status = path.stat()
    return {"bytes": status.st_size, "written": status.st_mtime_ns, "checksum": checksum(path)}


def record_name(part: str) -> str:
    return f"{RECORDS}/{part}.json"


def as_stored(summary: Any) -> Any:
    """A summary as a later run would read it, so that both runs see the same."""
    return json.loads(json.dumps(summary))


def link(source: Path, target: Path) -> None:
    """Give a file that is never changed a second name."""
    with replacing(target) as temporary:
        try:
            os.link(source, temporary)
        except OSError:  # a file system without hard links
            shutil.copy2(source, temporary)
