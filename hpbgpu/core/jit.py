"""The one compile policy for numba kernels.

Kernels release the GIL and allocate nothing: callers hand them their outputs and scratch
space. That lets us switch off reference counting, whose atomic operations otherwise cost
more than the work itself when a helper takes a tuple of arrays.
"""

from __future__ import annotations

import hashlib
import re
from collections.abc import Callable, Mapping
from functools import cache
from pathlib import Path
from typing import Any, TypeAlias, TypeVar, cast

import numba
from llvmlite.binding import get_host_cpu_name
from numba.core import codegen, event
from numba.core.caching import FunctionCache
from numba.core.runtime import rtsys
from numba.extending import overload

from hpbgpu.core.folders import user_cache
from hpbgpu.core.progress import log

Function = TypeVar("Function", bound=Callable[..., Any])
# Inside kernels a number's width follows from the caller. Unsigned indices, as in
# `array[np.uint64(i)]`, spare numba its test for negative ones.
Number: TypeAlias = Any

_ROOT = Path(__file__).parents[2]
_OPTIONS = {"nogil": True, "error_model": "numpy", "_nrt": False}


def kernel(function: Function) -> Function:
    """Compile a function that Python calls, and keep the machine code on disk."""
    return _compile(function)


def summing_kernel(function: Function) -> Function:
    """A kernel whose float sums may be reordered, so that dot products use vector units."""
    return _compile(function, fastmath={"reassoc", "contract", "nsz"})


def inline(function: Function) -> Function:
    """Compile a helper that only kernels call."""
    options = {"forceinline": True, "no_cpython_wrapper": True, "no_cfunc_wrapper": True}
    return cast(Function, numba.njit(**_OPTIONS, **options)(function))  # type: ignore[call-overload]


def by_type(helpers: Mapping[type, Callable[..., Any]]) -> Callable[..., Any]:
    """A helper that is one of these, by the class of its first argument, a named tuple."""

    def chosen(*arguments: Any) -> Any:
        return helpers[type(arguments[0])](*arguments)

    @overload(chosen, jit_options={**_OPTIONS, "forceinline": True})
    def choose(*arguments):  # type: ignore[no-untyped-def]  # numba compares the two signatures
        helper = helpers[arguments[0].instance_class]
        return lambda *arguments: helper(*arguments)

    return chosen


def _compile(function: Function, **options: Any) -> Function:
    config: Any = numba.config
    previous = config.CACHE_DIR
    config.CACHE_DIR = str(user_cache() / "kernels" / processor() / _digest(function.__module__))
    try:
        compiled = numba.njit(**_OPTIONS, **options)(function)  # type: ignore[call-overload]
        compiled._cache = _QuickCache(function)
    finally:
        config.CACHE_DIR = previous
    return cast(Function, compiled)


class _QuickCache(FunctionCache):
    """Numba's own imports its whole compiler, and SciPy, before it loads any machine code.

    That code needs only numba's runtime. A compilation imports the rest by itself.
    """

    def load_overload(self, signature: Any, context: Any) -> Any:
        rtsys.initialize(context)
        with self._guard_against_spurious_io_errors():
            return self._load_overload(signature, context)


@cache
def processor() -> str:
    """A name for the processor and its instruction sets. Each gets its own folder of kernels.

    Numba's index tells processors apart, but it numbers its files with no lock. Two nodes that
    share a home folder can take the same number, and one would then run the other's code.
    """
    config: Any = numba.config
    name = config.CPU_NAME or get_host_cpu_name()
    features = config.CPU_FEATURES
    features = codegen.get_host_cpu_features() if features is None else features
    return f"{name}-{hashlib.sha256(features.encode()).hexdigest()[:8]}"


@cache
def _source(module: str) -> bytes:
    path = _ROOT.joinpath(*module.split(".")).with_suffix(".py")
    return path.read_bytes() if path.is_file() else b""


@cache
def _digest(module: str) -> str:
    """Numba notices edits only to a kernel's own file, so key its cache by its imports too."""
    modules = [module]
    for name in modules:
        imported = re.findall(rb"^from (hpbgpu\S+) import", _source(name), re.MULTILINE)
        modules += [new for new in map(bytes.decode, imported) if new not in modules]
    return hashlib.sha256(b"".join(map(_source, modules))).hexdigest()[:16]


class _FirstCompilation(event.Listener):
    announced = False

    def on_start(self, event: Any) -> None:
        if not self.announced and event.data["dispatcher"].__module__.startswith("hpbgpu"):
            self.announced = True
            log.info("Compiling kernels for this machine. It takes about a minute, once.")

    def on_end(self, event: Any) -> None:
        pass


event.register("numba:compile", _FirstCompilation())
