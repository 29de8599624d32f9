"""How the kernels are compiled: on first use, once for each installation."""

from __future__ import annotations

import sys
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
from numba.core import event

_Function = TypeVar("_Function", bound=Callable[..., Any])

# Reordering sums lets loops use vector instructions. Infinities and NaN keep their meaning.
_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "error_model": "numpy",
    "fastmath": {"reassoc", "contract"},
    "no_cfunc_wrapper": True,
    "no_rewrites": True,  # they are for array expressions, and take time
}


class _Notice(event.Listener):
    """Says once why the first call is slow."""

    def __init__(self) -> None:
        self.given, self.cached = False, True

    def on_start(self, started: Any) -> None:
        # This hears of all that Numba compiles, and a generated function has no module.
        module = started.data["dispatcher"].py_func.__module__ or ""
        if self.given or not module.startswith(__package__):
            return
        self.given = True
        sequel = (
            "This is done once."
            if self.cached
            else "Set NUMBA_CACHE_DIR to a writable folder to keep the result."
        )
        print(f"[sparse-qsysid] compiling, about 20 s. {sequel}", file=sys.stderr, flush=True)

    def on_end(self, ended: Any) -> None:
        pass


_NOTICE = _Notice()
event.register("numba:compile", _NOTICE)


def kernel(function: _Function) -> _Function:
    """Compile `function` when it is first called, and keep the result on disk where possible."""
    try:
        return cast(_Function, numba.njit(cache=True, **_OPTIONS)(function))
    except RuntimeError:  # no folder to cache in is writable
        _NOTICE.cached = False
        return cast(_Function, numba.njit(**_OPTIONS)(function))


def subroutine(function: _Function) -> _Function:
    """A part of a kernel in the same file, which Python cannot call and so needs no wrapper."""
    return cast(_Function, numba.njit(no_cpython_wrapper=True, **_OPTIONS)(function))


def inlined(function: _Function) -> _Function:
    """A subroutine that runs for each sample, where a call would cost more than its work."""
    return cast(
        _Function, numba.njit(no_cpython_wrapper=True, forceinline=True, **_OPTIONS)(function)
    )
