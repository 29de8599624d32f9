"""How the kernels are compiled: on first use, once for each installation."""

from __future__ import annotations

import gc
import sys
from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar, cast

import numba
from numba.core import event
from numba.core.caching import FunctionCache
from numba.core.registry import CPUDispatcher
from numba.core.runtime import rtsys

_Function = TypeVar("_Function", bound=Callable[..., Any])

_NOT_KEPT = "Set NUMBA_CACHE_DIR to a writable folder to keep the result."

# Reordering sums lets loops use vector instructions. Infinities and NaN keep their meaning.
_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "error_model": "numpy",
    "fastmath": {"reassoc", "contract"},
    "no_cfunc_wrapper": True,
    "no_rewrites": True,  # they are for array expressions, and take time
}


class _Notice(event.Listener):
    """Says once why a call is slow."""

    def __init__(self) -> None:
        self.given, self.cached, self.some_loaded = False, True, False

    def on_start(self, started: Any) -> None:
        # This hears of all that Numba compiles, and a generated function has no module.
        module = started.data["dispatcher"].py_func.__module__ or ""
        if self.given or not module.startswith(__package__):
            return
        self.given = True
        if self.some_loaded:
            _say("compiling a part that was not needed before, a few seconds.")
        else:
            _say(f"compiling, about 20 s. {'This is done once.' if self.cached else _NOT_KEPT}")

    def on_end(self, ended: Any) -> None:
        pass


_NOTICE = _Notice()
event.register("numba:compile", _NOTICE)


class _ForgivingCache(FunctionCache):
    """A file that cannot be read or written is a miss. Numba's own cache would end the fit."""

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        # Numba's own method first imports all that a compilation needs, which takes half a second.
        load: Any = getattr(self, "_load_overload", super().load_overload)
        rtsys.initialize(target_context)
        try:
            found = load(sig, target_context)
        except Exception:  # unpickling a damaged file can raise anything
            with suppress(OSError):
                self.flush()  # or saving would read the same damaged index
            return None
        _NOTICE.some_loaded |= found is not None
        return found

    def save_overload(self, sig: Any, data: Any) -> None:
        try:
            super().save_overload(sig, data)
        except Exception:
            if _NOTICE.cached:
                _NOTICE.cached = False
                _say(f"the compiled code could not be saved. {_NOT_KEPT}")


class _Kernel(CPUDispatcher):
    def enable_caching(self) -> None:
        self._cache = _ForgivingCache(self.py_func)

    def compile(self, sig: Any) -> Any:
        # The compiler makes millions of objects, which the collector would visit again and again.
        collecting = gc.isenabled()
        gc.disable()
        try:
            return super().compile(sig)
        finally:
            if collecting:
                gc.enable()


def _say(message: str) -> None:
    print(f"[sparse-qsysid] {message}", file=sys.stderr, flush=True)


def kernel(function: _Function) -> _Function:
    """Compile `function` when it is first called, and keep the result on disk where possible."""
    if numba.config.DISABLE_JIT:
        return function
    compiled = _Kernel(function, locals={}, targetoptions={"nopython": True, **_OPTIONS})
    try:
        compiled.enable_caching()
    except RuntimeError:  # no folder to cache in is writable
        _NOTICE.cached = False
    return cast(_Function, compiled)


def subroutine(function: _Function) -> _Function:
    """Compile a part of a kernel in the same file. Python cannot call it."""
    return cast(_Function, numba.njit(no_cpython_wrapper=True, **_OPTIONS)(function))


def inlined(function: _Function) -> _Function:
    """Compile a subroutine that runs for each sample, where a call would cost too much."""
    # Without the runtime it cannot allocate, and need not count references to its arrays.
    options = _OPTIONS | {"forceinline": True, "_nrt": False}
    return cast(_Function, numba.njit(no_cpython_wrapper=True, **options)(function))
