"""The ``sparse-qsysid`` command. Its flags are public; its functions are not."""

from __future__ import annotations

import gc
import io
import os
import signal
import sys
import warnings
from argparse import Namespace
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cache
from threading import Timer

from .._utils.wording import naming_flags
from .arguments import build_parser, flags_of


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command and return its exit status; a user's mistake gives one line and status 2."""
    arguments = build_parser().parse_args(argv)
    try:
        with naming_flags(flags_of(arguments)):
            return _run(arguments)
    except BaseException as error:
        if _was_interrupted(error):
            return 130
        raise


def _run(arguments: Namespace) -> int:
    # Only now, so that --help and --version do not wait for the numerical libraries.
    with _without_collecting():
        from .._utils.support import printable
        from . import commands

    @cache  # so that each comes once
    def show(message: str) -> None:
        print(f"warning: {printable(message)}", file=sys.stderr)

    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # names may not fit the console
    try:
        with warnings.catch_warnings(), _interruptible():
            warnings.filterwarnings("always", module=__package__)
            warnings.showwarning = lambda message, *_, **__: show(str(message))
            getattr(commands, arguments.command)(arguments)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # or exit would complain
        return 1
    except (ValueError, OSError, ImportError, MemoryError) as error:
        named = isinstance(error, OSError) and error.filename
        message = f"{error.filename}: {error.strerror}" if named else str(error)  # type: ignore[union-attr]
        print(f"sparse-qsysid: error: {printable(message or 'out of memory')}", file=sys.stderr)
        return 2
    return 0


@contextmanager
def _without_collecting() -> Iterator[None]:
    """Pause the garbage collector, since the objects that imports make all last."""
    if "numba" in sys.modules or not gc.isenabled():  # a program that calls `main` is left alone
        yield
        return
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()


@contextmanager
def _interruptible() -> Iterator[None]:
    """Raise a Ctrl-C again if Python drops it, as it does in a callback of the compiler."""

    def hook(dropped: sys.UnraisableHookArgs) -> None:
        if _was_interrupted(dropped.exc_value):
            Timer(0.02, signal.raise_signal, [signal.SIGINT]).start()
        else:
            usual(dropped)

    usual, sys.unraisablehook = sys.unraisablehook, hook
    try:
        yield
    finally:
        sys.unraisablehook = usual


def _was_interrupted(error: BaseException | None) -> bool:
    """Return whether a Ctrl-C caused `error`; the compiler's clean-up can raise over one."""
    while error is not None and not isinstance(error, KeyboardInterrupt):
        error = error.__context__
    return error is not None
