"""How kernels are compiled, and where the machine code is kept."""

import hashlib
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numba.extending

from bpop.files.cache import cache_folder

Function = TypeVar("Function", bound=Callable[..., Any])


def kernel(function: Function) -> Function:
    """Compile an entry point: it releases the GIL, and is cached on disk with all that it calls."""
    default = numba.config.CACHE_DIR
    numba.config.CACHE_DIR = str(_kernel_folder())  # numba reads this while decorating
    try:
        return _compile(function, nogil=True, cache=True)
    except RuntimeError:  # no folder is writable
        return _compile(function, nogil=True)
    finally:
        numba.config.CACHE_DIR = default


def compiled(function: Function) -> Function:
    """Compile a function that only other compiled functions call."""
    return _compile(function, no_cpython_wrapper=True, no_cfunc_wrapper=True)


def inlined(function: Function) -> Function:
    """Like `compiled`, for hot paths: a call would copy each named tuple field by field."""
    return _compile(function, no_cpython_wrapper=True, no_cfunc_wrapper=True, forceinline=True)


def vectorised(function: Function) -> Function:
    """Like `inlined`, and free to regroup a sum or a product, so that its loop uses SIMD."""
    return _compile(
        function,
        no_cpython_wrapper=True,
        no_cfunc_wrapper=True,
        forceinline=True,
        fastmath={"reassoc", "nnan", "nsz"},
    )


def intrinsic(emitter: Callable[..., Any]) -> Callable[..., Any]:
    """Define a function by the LLVM instructions that `emitter` writes for it."""
    return cast(Callable[..., Any], numba.extending.intrinsic(emitter))


def _compile(function: Function, **options: object) -> Function:
    # Kernels allocate nothing, so they can do without reference counts, which cost an atomic
    # operation per array per call.
    return cast(Function, numba.njit(_nrt=False, error_model="numpy", **options)(function))


@cache
def _kernel_folder() -> Path:
    # numba notices a change to a kernel's own file, but not to the files that it calls into.
    sources = hashlib.sha256()
    for path in sorted(Path(__file__).parent.rglob("*.py")):
        if b"inference.jit import" in (source := path.read_bytes()):
            sources.update(source)
    return Path(numba.config.CACHE_DIR or cache_folder(), sources.hexdigest()[:16])
