"""What an output depends on: the code, the packages, the study's keys and the input files."""

import hashlib
import platform
from functools import cache
from importlib import metadata
from pathlib import Path
from typing import Any

from pydantic import BaseModel

import hazards
import pipelines
from pipelines.readers.files import find_files
from pipelines.running.files import InputHashes

_PACKAGES = (
    *("mortgage-hazards", "numpy", "scipy", "pandas", "pyarrow", "numba", "formulaic"),
    *("linearmodels", "lifelines", "statsmodels", "matplotlib"),
    *("jinja2", "openpyxl", "python-docx"),
)


@cache
def versions() -> dict[str, str]:
    """The versions of Python and the packages, and a hash of this project's source."""
    found = {"python": platform.python_version()}
    for package in _PACKAGES:
        try:
            found[package] = metadata.version(package)
        except metadata.PackageNotFoundError:
            found[package] = "not installed"
    source = hashlib.sha256()
    for module in (hazards, pipelines):
        for path in sorted(Path(module.__path__[0]).rglob("*")):
            if path.suffix in (".py", ".jinja", ".toml"):
                source.update(path.read_bytes())
    return {**found, "source": source.hexdigest()}


def fingerprint(value: Any, key: str, hash_input: InputHashes, inputs: dict[str, str]) -> Any:
    """A study's value as plain data, each path replaced by the names and hashes of its files.

    The files are added to `inputs`.
    """
    if isinstance(value, BaseModel):
        value = value.model_dump()
    if isinstance(value, Path):
        hashes = [[file.name, hash_input(file)] for file in find_files(value, key)]
        inputs.update({f"{key}: {name}": digest for name, digest in hashes})
        return hashes
    if isinstance(value, dict):
        return {
            name: fingerprint(item, f"{key}.{name}", hash_input, inputs)
            for name, item in value.items()
        }
    if isinstance(value, list | tuple):
        return [fingerprint(item, key, hash_input, inputs) for item in value]
    return value if isinstance(value, str | int | float | None) else str(value)
