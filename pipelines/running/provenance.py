"""The code and the packages that made an output."""

import hashlib
import platform
from functools import cache
from importlib import metadata
from pathlib import Path

import hazards
import pipelines

_PACKAGES = (
    *("mortgage-hazards", "numpy", "scipy", "pandas", "pyarrow", "numba", "llvmlite"),
    *("formulaic", "linearmodels", "lifelines", "statsmodels", "lightgbm", "matplotlib"),
    *("jinja2", "openpyxl", "python-calamine", "charset-normalizer", "pydantic"),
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


def agrees(theirs: dict[str, str]) -> bool:
    """Whether a worker runs what this process does. It needs LightGBM only for boosted models,
    which say so themselves.

    >>> agrees(versions() | {"lightgbm": "not installed"}), agrees(versions() | {"numpy": "1"})
    (True, False)
    """
    return theirs | {"lightgbm": versions()["lightgbm"]} == versions()
