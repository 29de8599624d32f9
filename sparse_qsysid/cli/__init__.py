"""The ``sparse-qsysid`` command. Its flags are public; its functions are not."""

from __future__ import annotations

import io
import os
import sys
import warnings
from collections.abc import Sequence

from .arguments import build_parser


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command and return its exit status; a user's mistake gives one line and status 2."""
    arguments = build_parser().parse_args(argv)
    # Only now, so that --help and --version do not wait for the numerical libraries.
    from .._utils.support import printable
    from . import commands

    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # names may not fit the console
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: print(
                f"warning: {printable(str(message))}", file=sys.stderr
            )
            getattr(commands, arguments.command)(arguments)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # or exit would complain
        return 1
    except (ValueError, OSError, ImportError, MemoryError) as error:
        named = isinstance(error, OSError) and error.filename
        message = f"{error.filename}: {error.strerror}" if named else str(error)  # type: ignore[union-attr]
        print(f"sparse-qsysid: error: {printable(message or 'out of memory')}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        return 130
    return 0
