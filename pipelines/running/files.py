"""Writing a file so that it appears whole or not at all, and telling whether one has changed."""

import hashlib
import json
import os
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import xxhash

from hazards.errors import InputError


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """A temporary path that takes the place of `path` if the block ends without an error."""
    path.parent.mkdir(parents=True, exist_ok=True)
    temporary = draft_of(path)
    try:
        yield temporary
        with refusing_if_open(path):
            temporary.replace(path)
    finally:
        temporary.unlink(missing_ok=True)


def draft_of(path: Path) -> Path:
    return path.with_name(f".{path.name}.{uuid.uuid4().hex[:8]}.partial")


@contextmanager
def refusing_if_open(path: Path) -> Iterator[None]:
    """Windows will not replace, move or remove a file that another program holds open."""
    try:
        yield
    except PermissionError as error:
        raise InputError(
            f"{path} cannot be replaced: it is open in another program, or read-only.\n"
            f"Please close {path} and run the same command again. Finished work is kept."
        ) from error


def remove_drafts(*folders: Path) -> None:
    """Delete the temporary files that a killed run left in these folders, or one level down."""
    draft = f".*.{'[0-9a-f]' * 8}.partial"
    for folder in folders:
        for path in [*folder.glob(draft), *folder.glob(f"*/{draft}")]:
            if path.parent.name != "inputs":  # the demo's are written before the run's lock
                path.unlink(missing_ok=True)


def write_json(path: Path, content: Any) -> None:
    with replacing(path) as temporary:
        temporary.write_text(json.dumps(content, indent=1, allow_nan=False), encoding="utf-8")


def read_json(path: Path) -> Any:
    """A JSON file's content, or None when the file is absent or is not JSON."""
    with suppress(FileNotFoundError, NotADirectoryError, ValueError):
        return json.loads(path.read_text(encoding="utf-8"))
    return None


def hash_file(path: Path) -> str:
    """In large blocks, since each must wait for the GIL if another thread is busy."""
    hasher = hashlib.sha256()
    with path.open("rb") as stream:
        block = memoryview(bytearray(min(path.stat().st_size + 1, 1 << 26)))
        while size := stream.readinto(block):
            hasher.update(block[:size])
    return hasher.hexdigest()


def checksum(path: Path) -> str:
    """A quick hash for our own outputs, which are large. Inputs get SHA-256."""
    with path.open("rb") as stream:
        hasher = xxhash.xxh3_128()
        while block := stream.read(1 << 18):
            hasher.update(block)
    return hasher.hexdigest()


def checksum_of(content: bytes) -> str:
    return xxhash.xxh3_128_hexdigest(content)


def hash_json(content: Any) -> str:
    return hashlib.sha256(json.dumps(content).encode()).hexdigest()


class InputHashes:
    """Hashes of input files, remembered for as long as the file system shows no change."""

    _SETTLED_NS = 2_000_000_000  # a file written more recently could change within one clock tick

    def __init__(self, memory: Path) -> None:
        self._memory = memory
        self._known: dict[str, list[Any]] = read_json(memory) or {}

    def __call__(self, path: Path) -> str:
        try:
            status = path.stat()
            stamp = [status.st_size, status.st_mtime_ns, status.st_ctime_ns, status.st_ino]
            name = hash_json(os.fspath(path.resolve()))
            if self._known.get(name, [])[:-1] == stamp:
                return str(self._known[name][-1])
            digest = hash_file(path)
        except OSError as error:
            raise InputError(f"{path} cannot be read ({error.strerror}). Check it.") from error
        if time.time_ns() - status.st_ctime_ns > self._SETTLED_NS:
            self._known[name] = [*stamp, digest]
            write_json(self._memory, self._known)
        return digest
