"""Where a study's stage outputs live, and how a new one takes the place of the old."""

import shutil
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any, Self

from hazards.errors import InputError
from pipelines.running.files import hash_json, read_json, refusing_if_open, write_json
from pipelines.running.listing import Listing
from pipelines.running.parts import FORMAT_VERSION, RECORDS

MANIFEST = "_manifest.json"
_ORIGIN = ("key", "upstream", "inputs", "seed", "versions")
_CONTENT = ("files", "summary", "ledger", "notes", "warnings")


@dataclass(frozen=True, kw_only=True)
class Output(Listing):
    """A finished stage, as later stages see it."""

    ledger: dict[str, int] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    def content(self) -> list[Any]:
        return [*super().content(), self.ledger, self.notes, self.warnings]

    @cached_property
    def digest(self) -> str:
        return hash_json(self.content())


@dataclass(frozen=True, kw_only=True)
class Manifest:
    """A stage's output, and what it was made from."""

    output: Output
    key: str
    upstream: dict[str, str]
    inputs: dict[str, str]
    seed: int
    versions: dict[str, str]

    def as_json(self) -> dict[str, Any]:
        origin = {name: getattr(self, name) for name in _ORIGIN}
        content = {name: getattr(self.output, name) for name in _CONTENT}
        return {"format_version": FORMAT_VERSION, "digest": self.output.digest, **origin, **content}

    @classmethod
    def from_json(cls, folder: Path, saved: dict[str, Any]) -> Self:
        output = Output(folder=folder, **{name: saved[name] for name in _CONTENT})
        return cls(output=output, **{name: saved[name] for name in _ORIGIN})


@dataclass(frozen=True)
class Store:
    """The folders `data/NAME` and `reports/NAME` of one study."""

    data: Path
    reports: Path

    def staging(self, stage: str) -> Path:
        return self.data / "_staging" / stage

    def clear_staging(self, stage: str) -> None:
        """Delete what an unfinished run of the stage left."""
        shutil.rmtree(self.staging(stage), ignore_errors=True)

    def finished(self, stage: str) -> Manifest | None:
        """The stage's last finished output, or None if it has none that can be read."""
        path = self.data / stage / MANIFEST
        manifest = read_json(path)
        if not isinstance(manifest, dict):
            return None
        version = manifest.get("format_version")
        if isinstance(version, int) and version > FORMAT_VERSION:
            raise InputError(
                f"{path} has format version {version}, and this release reads up to "
                f"{FORMAT_VERSION}.\nUpgrade mortgage-hazards, or write elsewhere with --out."
            )
        with suppress(KeyError):
            return Manifest.from_json(path.parent, manifest)
        return None

    def check_ours(self, stage: str) -> None:
        """Refuse to take over a folder that holds someone else's files."""
        folder = self.data / stage
        ours = (folder / MANIFEST).exists() or (folder / RECORDS).exists()
        if folder.exists() and not ours and (folder.is_file() or any(folder.iterdir())):
            raise InputError(
                f"{folder} is where the {stage} stage writes, but it holds other files.\n"
                "Move them, or write elsewhere with --out."
            )

    def check_apart_from(self, inputs: Iterable[Path]) -> None:
        """Refuse an input that a run could overwrite or remove."""
        for path in inputs:
            real = path.resolve()
            staged = real.is_relative_to(self.data.resolve()) and any(
                (folder / MANIFEST).exists() for folder in (real, *real.parents)
            )
            if staged or real.is_relative_to(self.reports.resolve()):
                raise InputError(
                    f"The input {path} lies among this study's own outputs, which a run replaces.\n"
                    "Copy it elsewhere, or write elsewhere with --out."
                )

    def commit(self, stage: str, manifest: Manifest, records: set[str]) -> None:
        """Put the staging folder in the place of the finished one, by two renames."""
        staging, retired, output = self.staging(stage), self._retired(stage), manifest.output
        for path in sorted(staging.rglob("*"), reverse=True):
            name = path.relative_to(staging).as_posix()
            if path.is_dir():
                with suppress(OSError):
                    path.rmdir()
            elif name not in output.files and name not in records:
                path.unlink()
        (staging / RECORDS).mkdir(exist_ok=True)
        write_json(staging / MANIFEST, manifest.as_json())
        self.clear_retired(stage)
        if output.folder.exists():
            with refusing_if_open(output.folder):
                output.folder.rename(retired)
        staging.rename(output.folder)
        self.clear_retired(stage)

    def clear_retired(self, stage: str) -> None:
        """Delete a replaced output. Files that someone else put there move to its successor."""
        retired, folder = self._retired(stage), self.data / stage
        if not retired.exists():
            return
        if not folder.exists():  # stopped between the two renames
            retired.rename(folder)
            return
        remove_ours(retired)
        for path in [path for path in retired.rglob("*") if not path.is_dir()]:
            target = folder / path.relative_to(retired)
            target.parent.mkdir(parents=True, exist_ok=True)
            if not target.exists():
                path.rename(target)
        shutil.rmtree(retired, ignore_errors=True)

    def _retired(self, stage: str) -> Path:
        return self.data / "_staging" / f"{stage}.retired"


def remove_ours(folder: Path) -> None:
    """Delete the files that a stage folder's records list, and the folders that this empties."""
    for record in [*(folder / RECORDS).glob("*.json"), folder / MANIFEST]:
        saved = read_json(record)
        for name in saved.get("files", {}) if isinstance(saved, dict) else ():
            if (folder / name).resolve().is_relative_to(folder.resolve()):
                (folder / name).unlink(missing_ok=True)
        record.unlink(missing_ok=True)
    remove_empty_folders(folder)


def remove_empty_folders(top: Path) -> None:
    for path in [*sorted(top.rglob("*"), reverse=True), top]:
        with suppress(OSError):
            path.rmdir()
