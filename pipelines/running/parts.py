"""The pieces of a stage's output. Each is made once, and reused while its inputs are the same."""

import json
import os
import shutil
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from pathlib import Path
from tempfile import mkdtemp
from typing import Any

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
    """A finished piece, in the staging folder."""

    name: str
    reused: bool = False


@dataclass(frozen=True)
class Parts:
    """Makes parts in a staging folder, taking over those of the finished folder that still hold.

    It holds only paths, so that workers on other machines can use it.
    """

    staging: Path
    finished: Path

    def make(self, job: Job) -> Part:
        """The job's part. Unless it exists under this key, the job's work is its `Writer`."""
        if found := self._find(job):
            return found
        scratch = Path(mkdtemp(prefix=".writing-", dir=self.staging))
        try:
            summary = job.work(scratch)
            files = self._take(scratch)
        finally:
            shutil.rmtree(scratch, ignore_errors=True)
        return self._record(job, files, summary)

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
            name, status = path.relative_to(scratch).as_posix(), path.stat()
            files[name] = {
                "bytes": status.st_size,
                "written": status.st_mtime_ns,
                "checksum": checksum(path),
            }
            (self.staging / name).parent.mkdir(parents=True, exist_ok=True)
            path.replace(self.staging / name)
        return files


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
