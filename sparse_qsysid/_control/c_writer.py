"""Writing C99 headers that also compile as C++. Users' text only ever lands in comments."""

from __future__ import annotations

import re
import textwrap
from collections.abc import Iterable
from string import Template
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

_IDENTIFIER = re.compile(r"[A-Za-z](?:_?[A-Za-z0-9])*")
_LONGEST_NAME = 40
_CAUTION = (
    "Written by sparse-qsysid. It has no protection against a failed sensor or a runaway "
    "actuator: add your own."
)


def check_name(name: Any, what: str = "name") -> None:
    if not isinstance(name, str) or not _IDENTIFIER.fullmatch(name) or len(name) > _LONGEST_NAME:
        raise ValueError(
            f"{what} must be a C identifier: a letter, and then letters, digits and single "
            f"underscores, {_LONGEST_NAME} at most; got {name!r}."
        )


def header(name: Any, comments: Iterable[str], code: str) -> str:
    """Return a header with an include guard, in which ``$name`` stands for `name`."""
    check_name(name)
    lines = [part for text in (*comments, _CAUTION) for part in textwrap.wrap(_inert(text), 96)]
    guard = f"{name}_SPARSE_QSYSID_H"
    top = "\n".join(["/*", *(f" * {line}" for line in lines), " */"])
    body = Template(code.strip()).substitute(name=name)
    return f"{top}\n#ifndef {guard}\n#define {guard}\n\n#include <math.h>\n\n{body}\n\n#endif\n"


def literal(value: float) -> str:
    """Return the shortest literal that gives the nearest number of single precision."""
    if np.isinf(value):
        return "INFINITY" if value > 0 else "-INFINITY"
    if not abs(value) < np.finfo(np.float32).max:
        raise ValueError(
            f"{value:g} does not fit single precision. Rescale the signals, and refit."
        )
    single = np.float32(value if abs(value) >= np.finfo(np.float32).tiny else 0)
    return f"{single!s}f"


def initialiser(values: ArrayLike) -> str:
    """Return the nested braces that initialise an array."""
    array = np.asarray(values, dtype=float)
    return "{" + ", ".join(map(initialiser, array)) + "}" if array.ndim else literal(float(array))


def _inert(text: str) -> str:
    """Return ASCII text that can neither end a comment, begin one, nor splice a line."""
    text = "".join(c if " " <= c <= "~" else f"<U+{ord(c):04X}>" for c in text)
    return re.sub(r"(?<=\*)(?=/)|(?<=/)(?=\*)|(?<=\?)(?=\?)", " ", text.replace("\\", "<U+005C>"))
