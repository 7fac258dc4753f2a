"""Stored files as a record lists them. A stage reaches stored files in no other way."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from pipelines.running.files import checksum

Files = dict[str, dict[str, Any]]
"""Relative path -> its size, time of writing and checksum."""


@dataclass(frozen=True)
class StoredFile:
    """A file that a stage wrote. It opens wherever a path does."""

    name: str
    checksum: str
    path: Path = field(compare=False)

    def __fspath__(self) -> str:
        return str(self.path)

    def __str__(self) -> str:
        return str(self.path)


@dataclass(frozen=True, kw_only=True)
class Listing:
    """The files of a part or a stage, and what their writer said of them."""

    folder: Path
    files: Files
    summary: Any

    def file(self, name: str) -> StoredFile:
        return StoredFile(name, self.files[name]["checksum"], self.folder.absolute() / name)

    def find(self, name: str) -> StoredFile | None:
        """The file, if the record lists it. What else lies in the folder does not count."""
        return self.file(name) if name in self.files else None

    def under(self, folder: str) -> list[StoredFile]:
        """The listed files below a subfolder, by name."""
        return [self.file(name) for name in sorted(self.files) if name.startswith(f"{folder}/")]

    def content(self) -> list[Any]:
        """All that a reader can learn from it, as plain data."""
        checksums = [[name, file["checksum"]] for name, file in self.files.items()]
        return [checksums, self.summary]


def first_damaged(folder: Path, files: Files) -> Path | None:
    """The first file that is missing or no longer what was written."""
    for name, file in files.items():
        path = folder / name
        if not path.is_file() or (status := path.stat()).st_size != file["bytes"]:
            return path
        if status.st_mtime_ns != file["written"] and checksum(path) != file["checksum"]:
            return path
    return None
