"""Writing results without harming anything."""

from __future__ import annotations

import io
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from .._utils.files import STANDARD_STREAM, check_writable, output_file
from .._utils.support import Array, import_extra, printable
from ..logs import Log

_FORMULA_STARTS = ("=", "+", "-", "@")


def as_table(chunks: list[Any]) -> Array:
    """Chunks end to end, as (outputs, samples)."""
    return np.concatenate([np.reshape(np.asarray(x), (len(x), -1)) for x in chunks]).T


def check_targets(targets: Sequence[str | None], sources: Sequence[str]) -> None:
    """Refuse, before any work, to write where it would fail or would replace an input."""
    taken = [source for source in sources if source != STANDARD_STREAM]
    if targets.count(STANDARD_STREAM) > 1:
        raise ValueError("Only one result can go to standard output. Name a file for the other.")
    for target in filter(None, targets):
        if check_writable(target):
            continue
        for other in taken:
            linked = (
                os.path.exists(target) and os.path.exists(other) and os.path.samefile(target, other)
            )
            if linked or os.path.realpath(target) == os.path.realpath(other):
                raise ValueError(
                    f"Writing {target} would overwrite {other}, which this command also uses. "
                    "Choose another name."
                )
        taken.append(target)


def blank_figure(path: str) -> Any:
    """Return an empty figure. A format that cannot be written fails now, before the fit."""
    figure = import_extra("matplotlib.figure", "plot").Figure(layout="constrained")
    if _format(path) not in figure.canvas.get_supported_filetypes():
        raise ValueError(
            f"--plot {path} needs an ending that names its format, such as .png or .pdf."
        )
    figure.text(0, 0, " x")
    render(figure, path)
    figure.clear()
    return figure


def render(figure: Any, path: str) -> bytes:
    image = io.BytesIO()
    try:
        figure.savefig(image, format=_format(path), dpi=130)
    except Exception as error:  # each of matplotlib's back ends has errors of its own
        cause = str(error).partition("\n")[0][:200]
        raise ValueError(
            f"--plot {path} cannot be drawn here ({cause}). Use .png, .svg or .pdf."
        ) from error
    return image.getvalue()


def _format(path: str) -> str:
    return "png" if path == STANDARD_STREAM else Path(path).suffix[1:].lower()


def write_predictions(
    path: str | None, log: Log, results: dict[str, Array], names: Sequence[str], with_runs: bool
) -> None:
    """A row for each sample: its chunk, time and inputs, and each output's reading and results."""
    inputs = pd.concat(log.inputs)
    lengths = [len(chunk) for chunk in log.inputs]
    columns: list[tuple[Any, Any]] = [("chunk", np.repeat(np.arange(1, len(lengths) + 1), lengths))]
    if with_runs:
        columns.append(("run", np.repeat([_inert(label) for label in log.runs], lengths)))
    columns.append((inputs.index.name or "sample", inputs.index))
    columns += [(name, inputs[name].to_numpy()) for name in inputs]
    read = (
        list(getattr(log.readings[0], "columns", [None]))
        if len(names) > 1
        else [log.readings[0].name]
    )
    for j, name in enumerate(names):
        if read[0] is not None:
            columns.append((read[j], as_table(log.readings)[j]))
        columns += [
            (what + f" {name}" * (len(names) > 1), values[j]) for what, values in results.items()
        ]
    table = pd.DataFrame({number: values for number, (_, values) in enumerate(columns)})
    with output_file(path or STANDARD_STREAM) as file:
        ending = os.linesep if path and path != STANDARD_STREAM else "\n"
        table.to_csv(
            file, header=[_inert(name) for name, _ in columns], index=False, lineterminator=ending
        )


def _inert(text: str) -> str:
    """Text that neither a terminal nor a spreadsheet will run."""
    text = printable(" ".join(text.splitlines()))
    return f"'{text}" if text.lstrip().startswith(_FORMULA_STARTS) else text
