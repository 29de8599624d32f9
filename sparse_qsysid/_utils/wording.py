"""Parameters in messages, which Python and the command each name in their own way."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

_FLAGS: ContextVar[dict[str, str] | None] = ContextVar("flags", default=None)


@contextmanager
def naming_flags(flags: dict[str, str]) -> Iterator[None]:
    """Within the block, messages name the command's flags. `flags` has one for each parameter."""
    token = _FLAGS.set(flags)
    try:
        yield
    finally:
        _FLAGS.reset(token)


def parameter(name: str) -> str:
    """Return ``max_order``, or ``--max-order`` on the command line."""
    return (_FLAGS.get() or {}).get(name, name)


def option(name: str, value: Any = "") -> str:
    """Return ``delay=3`` or ``rest=``; on the command line, ``--delay 3`` or ``--rest``."""
    if (flag := parameter(name)) == name:
        return f"{name}={value}"
    if isinstance(value, list):
        return " ".join(f"{flag} {x}" for x in value)
    return flag if isinstance(value, bool) else f"{flag} {value}".rstrip()


def either(in_python: str, in_command: str) -> str:
    """Return the advice for the caller, where the two differ by more than a name."""
    return in_python if _FLAGS.get() is None else in_command


def refine_advice() -> str:
    """Return "use refine=True", or the same for the command."""
    return either("use refine=True", "leave out --no-refine")
