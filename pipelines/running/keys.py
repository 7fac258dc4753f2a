"""The key of a stage or a part: a hash of the code, the packages and all that it is handed."""

import hashlib
import inspect
import platform
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, fields, is_dataclass
from functools import cache
from importlib import metadata
from pathlib import Path
from typing import Any

import xxhash
from pydantic import BaseModel

import hazards
import pipelines
from hazards.io.files import find_files
from hazards.reporting.maths import MathLabel
from pipelines.running.files import hash_json
from pipelines.running.inputs import Inputs
from pipelines.running.listing import Listing, StoredFile

_PACKAGES = (
    *("mortgage-hazards", "numpy", "scipy", "pandas", "pyarrow", "numba", "llvmlite"),
    *("formulaic", "linearmodels", "lifelines", "statsmodels", "lightgbm", "matplotlib"),
    *("jinja2", "openpyxl", "python-calamine", "charset-normalizer", "pydantic"),
)


@dataclass
class Keys:
    """Makes keys. `inputs` gathers the hashes of the input files that it meets."""

    hash_input: Callable[[Path], str]
    inputs: dict[str, str] = field(default_factory=dict)
    _known: dict[int, tuple[Any, str]] = field(default_factory=dict)

    def of_stage(self, inputs: Inputs) -> str:
        return hash_json([versions(), self._describe(inputs, "")])

    def of_call(self, function: Callable[..., Any], arguments: Sequence[Any]) -> str:
        """A function of a module can read its arguments and the code, and nothing else."""
        if not inspect.isfunction(function) or "<" in function.__qualname__:
            raise TypeError(f"{function!r} could read what no key covers. Pass a plain function.")
        name = f"{function.__module__}.{function.__qualname__}"
        return hash_json([versions(), name, [self._once(argument) for argument in arguments]])

    def _once(self, argument: Any) -> Any:
        """Every partition's part is handed the same market, which need be hashed only once."""
        if not is_dataclass(argument):
            return self._describe(argument, "")
        if id(argument) not in self._known:  # holding the argument keeps its id from being reused
            self._known[id(argument)] = argument, hash_json(self._describe(argument, ""))
        return self._known[id(argument)][1]

    def _describe(self, value: Any, key: str) -> Any:
        """A value as plain data. `key` is its place in the study, for messages about files."""
        if isinstance(value, MathLabel):
            return value.stated
        if value is None or isinstance(value, str | int | float):
            return value
        if isinstance(value, StoredFile):
            return [value.name, value.checksum]
        if isinstance(value, Listing):
            return value.content()
        if isinstance(value, Path) and key.rpartition(".")[2] == "previous":
            from hazards.projection.saved_run import run_files  # it brings the numerical stack

            return self._input_files(run_files(value), key)
        if isinstance(value, Path):
            return self._input_files(find_files(value, key), key)
        if type(value) is Inputs:
            return [self._describe(value.settings, ""), self._describe(value.upstream, "")]
        if isinstance(value, BaseModel):
            return [self._describe(dict(value), key), sorted(value.model_fields_set)]
        if isinstance(value, Mapping):
            prefix = f"{key}." if key else ""
            return [[name, self._describe(item, f"{prefix}{name}")] for name, item in value.items()]
        if isinstance(value, list | tuple):
            return [self._describe(item, key) for item in value]
        if is_dataclass(value) and not isinstance(value, Inputs):
            return self._describe(
                {one.name: getattr(value, one.name) for one in fields(value)}, key
            )
        return _describe_array(value)

    def _input_files(self, files: list[Path], key: str) -> list[list[str]]:
        hashes = [[file.name, self.hash_input(file)] for file in files]
        self.inputs.update({f"{key}: {name}": digest for name, digest in hashes})
        return hashes


def _describe_array(value: Any) -> list[Any]:
    import numpy as np  # already loaded wherever there is an array

    if not isinstance(value, np.ndarray | np.generic) or value.dtype.hasobject:
        raise TypeError(f"No key can cover a {type(value).__name__}. Pass plain data instead.")
    return [value.dtype.str, value.shape, xxhash.xxh3_128_hexdigest(value.tobytes())]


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


def agrees(theirs: dict[str, str]) -> bool:
    """Whether a worker runs what this process does. It needs LightGBM only for boosted models,
    which say so themselves.

    >>> agrees(versions() | {"lightgbm": "not installed"}), agrees(versions() | {"numpy": "1"})
    (True, False)
    """
    return theirs | {"lightgbm": versions()["lightgbm"]} == versions()
