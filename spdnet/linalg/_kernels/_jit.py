"""Compile with Numba: each function once, cached on disk where possible, and not in silence."""

import functools
import gc
import itertools
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numba
from numba import extending, types
from numba.core import codegen, compiler, cpu_options, event, typed_passes, untyped_passes
from numba.core.compiler_lock import global_compiler_lock
from numba.core.compiler_machinery import PassManager
from numba.core.registry import cpu_target
from numba.core.typing import templates

# Callers leave out an intrinsic's first parameter, which Numba's type stubs do not know.
intrinsic: Any = extending.intrinsic


class _Progress(event.Listener):
    """Names a kernel when the compiler starts on it, which it does not for a cached one."""

    numbers = itertools.count(1)

    def __init__(self, name: str) -> None:
        self.name = name

    def on_start(self, _: event.Event) -> None:
        if self.name:
            if (number := next(self.numbers)) == 1:
                print("spdnet: compiling CPU kernels, once for all runs:", file=sys.stderr)
            print(f"  {number}. {self.name}", file=sys.stderr, flush=True)
            self.name = ""

    def on_end(self, _: event.Event) -> None:
        pass


_resolved: dict[Any, Any] = {}


@contextmanager
def compiling(name: str) -> Iterator[None]:
    """Show progress, and spare the compiler two things that take a third of its time.

    Numba tries dozens of overloads anew for every ``+`` that it meets. And it makes so many objects
    that the garbage collector would walk all of torch's many times.
    """
    typing = cpu_target.typing_context
    resolve = typing.resolve_function_type

    def resolve_once(function: Any, arguments: Any, keywords: Any) -> Any:
        key = function, tuple(arguments), tuple(dict(keywords).items())
        if _resolved.get(key) is None:
            _resolved[key] = resolve(function, arguments, keywords)
        return _resolved[key]

    with global_compiler_lock, event.install_listener("numba:run_pass", _Progress(name)):
        was_collecting = gc.isenabled()
        gc.disable()
        typing.resolve_function_type = resolve_once
        try:
            yield
        finally:
            del typing.resolve_function_type
            if was_collecting:
                gc.enable()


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


class _ShortPipeline(compiler.CompilerBase):
    """Routines are plain loops and arithmetic, which most of Numba's passes only walk through."""

    def define_pipelines(self) -> list[PassManager]:
        manager = PassManager("routine")
        for step in (
            untyped_passes.TranslateByteCode,
            untyped_passes.FixupArgs,
            untyped_passes.IRProcessing,
            typed_passes.NopythonTypeInference,
            typed_passes.AnnotateTypes,
            typed_passes.NativeLowering,
            typed_passes.NoPythonBackend,
        ):
            manager.add_pass(step)
        manager.finalize()
        return [manager]


@functools.cache
def _translate(function: Callable[..., Any], arguments: tuple[Any, ...], reorders: bool) -> Any:
    flags: Any = compiler.Flags()
    flags.no_compile = flags.no_cpython_wrapper = flags.no_cfunc_wrapper = flags.no_rewrites = True
    flags.error_model, flags.enable_ssa = "numpy", False
    flags.fastmath = cpu_options.FastMathOptions({"reassoc"} if reorders else False)
    contexts = cpu_target.typing_context, cpu_target.target_context
    library = _Unfinished(contexts[1].codegen(), function.__qualname__)
    return compiler.compile_extra(
        *contexts,
        function,
        arguments,
        None,
        flags,
        {},
        library=library,
        pipeline_class=_ShortPipeline,
    )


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
