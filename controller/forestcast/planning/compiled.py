"""How the search kernels are compiled and cached.

A kernel allocates nothing: its caller hands it arrays. That lets numba leave out reference counting, which makes
kernels quicker both to compile and to run.
"""

import functools
import sys
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.extending import is_jitted
from numpy.typing import NDArray

Array = NDArray[Any]
_Function = TypeVar("_Function", bound=Callable[..., Any])


def records(**fields: type) -> np.dtype[Any]:
    """A record type, whose fields a kernel reads as attributes."""
    return np.dtype(list(fields.items()), align=True)


def kernel(function: _Function) -> _Function:
    """Compile on first call, and cache beside the source or, where that is read-only, in the user's cache."""
    # numba notices a change to a kernel's own file only, not to the kernels that it calls. It names the cache by this.
    function.__qualname__ += f"_{_fingerprint(function.__module__):08x}"
    try:
        return cast(_Function, _compile(function, cache=True))
    except RuntimeError:  # No directory can be written.
        return cast(_Function, _compile(function))


def step(function: _Function) -> _Function:
    """A part of a kernel, which only compiled code can call."""
    return cast(_Function, _compile(function, no_cpython_wrapper=True))


def _compile(function: Callable[..., Any], **options: Any) -> Any:
    options |= {"_nrt": False, "no_cfunc_wrapper": True, "error_model": "numpy"}
    return numba.njit(**options)(function)


@functools.cache
def _fingerprint(name: str) -> int:
    """A checksum of a module's source and of the sources of all the compiled code that it imports."""
    module = sys.modules[name]
    imported = {value.__module__ for value in vars(module).values() if is_jitted(value)} - {name}
    return zlib.crc32(Path(str(module.__file__)).read_bytes(), sum(map(_fingerprint, imported)) % 2**32)
