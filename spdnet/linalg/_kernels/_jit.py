"""Compile with Numba: cache on disk where possible, and say once that the wait is not a hang."""

import sys
from collections.abc import Callable
from typing import Any

import numba
from numba import extending
from numba.core import event

# Callers leave out an intrinsic's first parameter, which Numba's type stubs do not know.
intrinsic: Any = extending.intrinsic


class _Notice(event.Listener):
    given = False

    def on_start(self, compilation: event.Event) -> None:
        function = compilation.data["dispatcher"].py_func
        if not self.given and function.__module__.startswith("spdnet."):
            self.given = True
            print("spdnet: compiling CPU kernels; they are cached for later runs.", file=sys.stderr)

    def on_end(self, compilation: event.Event) -> None:
        pass


event.register("numba:compile", _Notice())


def cached(compiler: Callable[..., Any], function: Callable[..., Any]) -> Any:
    """Numba caches beside the source or in the user's cache folder; neither may be writable."""
    try:
        return compiler(cache=True)(function)
    except RuntimeError as error:
        if "cannot cache" not in str(error):
            raise
        return compiler(cache=False)(function)


def kernel(function: Callable[..., Any] | None = None, **options: Any) -> Any:
    """``numba.njit`` with the disk cache, for a function that Python calls."""
    if function is None:
        return lambda function: kernel(function, **options)
    options = {"nogil": True, "error_model": "numpy", **options}
    return cached(lambda cache: numba.njit(cache=cache, **options), function)


def routine(function: Callable[..., Any] | None = None, **options: Any) -> Any:
    """``numba.njit`` for a function that only compiled code calls."""
    if function is None:
        return lambda function: routine(function, **options)
    options |= {"error_model": "numpy", "no_cpython_wrapper": True, "no_cfunc_wrapper": True}
    return numba.njit(**options)(function)
