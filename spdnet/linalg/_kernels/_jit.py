"""Compile with Numba: each function once, cached on disk where possible, and not in silence."""

import functools
import sys
from collections.abc import Callable
from typing import Any

import numba
from numba import extending, types
from numba.core import codegen, compiler, cpu_options, event
from numba.core.registry import cpu_target
from numba.core.typing import templates

# Callers leave out an intrinsic's first parameter, which Numba's type stubs do not know.
intrinsic: Any = extending.intrinsic


class _Progress(event.Listener):
    depth = count = 0

    def on_start(self, compilation: event.Event) -> None:
        self.depth += 1
        function = compilation.data["dispatcher"].py_func
        if self.depth == 1 and function.__module__.startswith("spdnet."):
            if not self.count:
                print("spdnet: compiling CPU kernels, once for all runs:", file=sys.stderr)
            self.count += 1
            name = function.__qualname__.replace("_", " ").strip()
            print(f"  {self.count}. {name}", file=sys.stderr, flush=True)

    def on_end(self, compilation: event.Event) -> None:
        self.depth -= 1


_progress = _Progress()
event.register("numba:compile", _progress)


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


class _Unfinished(codegen.JITCodeLibrary):
    """Code that stays raw LLVM IR until it is linked into a kernel."""

    def _skip(self, *_: object) -> None:
        pass

    _optimize_functions = _optimize_final_module = _finalize_final_module = _skip


@functools.cache
def _translate(function: Callable[..., Any], arguments: tuple[Any, ...], reorders: bool) -> Any:
    flags = compiler.Flags()
    flags.no_compile = flags.no_cpython_wrapper = flags.no_cfunc_wrapper = flags.no_rewrites = True
    flags.error_model, flags.enable_ssa = "numpy", False
    flags.fastmath = cpu_options.FastMathOptions({"reassoc"} if reorders else False)
    contexts = cpu_target.typing_context, cpu_target.target_context
    library = _Unfinished(contexts[1].codegen(), function.__qualname__)
    return compiler.compile_extra(*contexts, function, arguments, None, flags, {}, library=library)


def routine(function: Callable[..., Any] | None = None, *, reorders: bool = False) -> Any:
    """Let kernels call the function; with ``reorders``, it may add its numbers in any order.

    ``numba.njit`` would turn it into machine code on its own, again in each function up the chain
    of callers, and again for each constant argument. That doubles the time to compile.
    """
    if function is None:
        return lambda function: routine(function, reorders=reorders)

    class Template(templates.AbstractTemplate):
        key = function

        def generic(self, arguments: Any, keywords: Any) -> Any:
            return _translate(function, tuple(map(types.unliteral, arguments)), reorders).signature

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        result = _translate(function, signature.args, reorders)
        context.add_linking_libs([result.library])
        return context.call_internal_no_propagate(builder, result.fndesc, signature, values)[1]

    templates.infer_global(function, types.Function(Template))
    extending.lower_builtin(function, types.VarArg(types.Any))(lower)
    return function
