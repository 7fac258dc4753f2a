"""Array types, and the decorator that compiles kernels and caches them under their source."""

import hashlib
import re
import sys
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

FloatArray = NDArray[np.float64]
IntArray = NDArray[np.integer[Any]]
BoolArray = NDArray[np.bool_]

Function = TypeVar("Function", bound=Callable[..., Any])

_MARK = "-source-"
# An import at a module's top level: the module before `import`, if any, and the names after it.
_IMPORT = re.compile(r"^(?:from (\S+) )?import (\([^)]*|.*)", re.MULTILINE)


def kernel(**options: Any) -> Callable[[Function], Function]:
    """Compile with numba. Kernels release the GIL, so threads run them on all cores.

    The machine code is cached on disk wherever numba finds a folder that it can write to.
    """

    def compile_function(function: Function) -> Any:
        usual = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
        return compile_cached(function, **usual | options)

    return compile_function


def compile_cached(function: Any, **settings: Any) -> Callable[..., Any]:
    """A compiled function whose cached machine code cannot outlive its source.

    Numba builds the kernels and constants of other modules into a kernel, but watches only the
    kernel's own file. It names a cache file after the function, so the name gets a hash of all
    the source that the kernel's module imports.
    """
    import numba

    own_name, stamp = function.__qualname__, source_stamp(function.__module__)
    function.__qualname__ = f"{own_name}{_MARK}{stamp}"
    try:
        compiled = numba.njit(cache=True, **settings)(function)
    except RuntimeError:  # no writable cache folder
        return numba.njit(**settings)(function)
    finally:
        function.__qualname__ = own_name
    if hasattr(compiled, "stats"):  # NUMBA_DISABLE_JIT leaves a plain function
        _remove_outdated(Path(compiled.stats.cache_path), function.__module__, stamp)
    return compiled


@cache
def source_stamp(module: str) -> str:
    """A hash of a module's source, and of the project's modules that it imports, at any depth."""
    packages = {"hazards", module.partition(".")[0]}
    sources: dict[str, bytes] = {}
    waiting = [module]
    while waiting:
        name = waiting.pop()
        if name not in sources and name.partition(".")[0] in packages:
            sources[name], imported = _read_module(name)
            waiting += imported
    joined = b"\0".join(sources[name] for name in sorted(sources))
    return hashlib.sha256(joined).hexdigest()[:12]


@cache
def _read_module(name: str) -> tuple[bytes, list[str]]:
    """A loaded module's source and what it imports. Any other name has neither."""
    file = getattr(sys.modules.get(name), "__file__", None)
    if file is None or not file.endswith(".py"):
        return b"", []
    source = Path(file).read_bytes()
    return source, list(_imported_names(source.decode()))


def _imported_names(source: str) -> Iterator[str]:
    """Only a module's top level counts: a kernel sees nothing but its module's globals.

    >>> list(_imported_names("import a.b\\nfrom c import (\\n    d,\\n    e,\\n)"))
    ['a.b', 'c', 'c.d', 'c.e']
    """
    for module, listed in _IMPORT.findall(source):
        names = re.findall(r"[\w.]+", listed)
        yield from [module, *(f"{module}.{name}" for name in names)] if module else names


@cache
def _remove_outdated(folder: Path, module: str, stamp: str) -> None:
    for file in folder.glob(f"{module.rpartition('.')[2]}.*.nb[ic]"):
        if f"{_MARK}{stamp}" not in file.name:
            with suppress(OSError):
                file.unlink()
