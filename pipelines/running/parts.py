"""The pieces of a stage's output. Each is made once, and reused while its inputs are the same."""

import json
import os
import shutil
from collections.abc import Callable
from dataclasses import asdict, dataclass, field
from pathlib import Path
from tempfile import mkdtemp
from typing import Any

from pipelines.running.files import checksum, hash_json, read_json, replacing, write_json

FORMAT_VERSION = 1
RECORDS = "_parts"
REPORTS = "_reports"

Files = dict[str, dict[str, Any]]
"""Relative path -> its size, time of writing and checksum."""


@dataclass(frozen=True)
class Part:
    """A finished piece: the key of its inputs, its files, and what its writer returned."""

    name: str
    key: str
    files: Files
    summary: Any
    reused: bool = field(default=False, compare=False)

    @property
    def digest(self) -> str:
        return hash_json([[name, file["checksum"]] for name, file in sorted(self.files.items())])


@dataclass(frozen=True)
class Parts:
    """Makes parts in a staging folder, taking over those of the finished folder that still hold.

    It holds only paths, so that workers on other machines can use it.
    """

    staging: Path
    finished: Path
    code: str

    def make(self, name: str, inputs: Any, write: Callable[[Path], Any]) -> Part:
        """The part `name`. Unless it exists for these inputs, `write` fills an empty folder."""
        if found := self.find(name, inputs):
            return found
        scratch = Path(mkdtemp(prefix=".writing-", dir=self.staging))
        try:
            summary = write(scratch)
            files = self.take(scratch)
        finally:
            shutil.rmtree(scratch, ignore_errors=True)
        return self.record(name, inputs, files, summary)

    def find(self, name: str, inputs: Any) -> Part | None:
        """The part from an interrupted or earlier run, if it is whole and has the same inputs."""
        key = hash_json([self.code, inputs])
        for folder in (self.staging, self.finished):
            saved = read_json(folder / record_name(name))
            if not isinstance(saved, dict) or saved.get("key") != key:
                continue
            if first_damaged(folder, saved["files"]) is None:
                if folder == self.finished:
                    for file in [*saved["files"], record_name(name)]:
                        _link(folder / file, self.staging / file)
                return Part(name, key, saved["files"], saved["summary"], reused=True)
        return None

    def record(self, name: str, inputs: Any, files: Files, summary: Any) -> Part:
        """Declare files that are already in the staging folder to be a part."""
        part = Part(name, hash_json([self.code, inputs]), files, json.loads(json.dumps(summary)))
        write_json(self.staging / record_name(name), asdict(part))
        return part

    def take(self, scratch: Path) -> Files:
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


def first_damaged(folder: Path, files: Files) -> Path | None:
    """The first file that is missing or no longer what was written."""
    for name, file in files.items():
        path = folder / name
        if not path.is_file() or (status := path.stat()).st_size != file["bytes"]:
            return path
        if status.st_mtime_ns != file["written"] and checksum(path) != file["checksum"]:
            return path
    return None


def _link(source: Path, target: Path) -> None:
    with replacing(target) as temporary:
        try:
            os.link(source, temporary)
        except OSError:  # a file system without hard links
            shutil.copy2(source, temporary)
