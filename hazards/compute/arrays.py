"""Array types, and the decorator for compiled kernels."""

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from hazards.compute.compiling import compile_cached

FloatArray = NDArray[np.float64]
IntArray = NDArray[np.integer[Any]]
BoolArray = NDArray[np.bool_]

Function = TypeVar("Function", bound=Callable[..., Any])


def kernel(**options: Any) -> Callable[[Function], Function]:
    """Compile with numba. Kernels release the GIL, so threads run them on all cores.

    The machine code is cached on disk wherever numba finds a folder that it can write to.
    """

    def compile_function(function: Function) -> Any:
        return compile_cached(function, **{"nogil": True, "error_model": "numpy", **options})

    return compile_function
