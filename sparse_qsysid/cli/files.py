"""Writing results without harming anything."""

from __future__ import annotations

import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from .._support import atomic_path
from ..logs import Log

_FORMULA_STARTS = ("=", "+", "-", "@")


def check_targets(targets: Sequence[str | None], sources: Sequence[str]) -> None:
    """Refuse, before any work, to write where it would fail or would replace an input."""
    taken = [Path(source) for source in sources]
    for target in (Path(name) for name in targets if name):
        if target.is_dir() or not target.resolve().parent.is_dir():
            raise ValueError(f"Cannot write {target}: give a file name in a folder that exists.")
        for other in taken:
            linked = target.exists() and other.exists() and target.samefile(other)
            if linked or target.resolve() == other.resolve():
                raise ValueError(
                    f"Writing {target} would overwrite {other}, which this command also uses. "
                    "Choose another name."
                )
        taken.append(target)


def write_predictions(
    path: str | None, log: Log, outputs: Sequence[pd.Series], run: str | None
) -> None:
    """One row for each sample: its chunk, time and inputs, the reading and the model's output."""
    inputs, readings = pd.concat(log.inputs), pd.concat(log.readings)
    lengths = [len(chunk) for chunk in log.inputs]
    columns: list[tuple[Any, Any]] = [("chunk", np.repeat(np.arange(1, len(lengths) + 1), lengths))]
    if run is not None:
        columns.append(("run", np.repeat([_inert(label) for label in log.runs], lengths)))
    columns.append((inputs.index.name or "sample", inputs.index))
    columns += [(name, inputs[name].to_numpy()) for name in inputs]
    if readings.name is not None:
        columns.append((readings.name, readings.to_numpy()))
    columns.append(("predicted", np.concatenate(outputs)))
    table = pd.DataFrame({number: values for number, (_, values) in enumerate(columns)})
    header = [_inert(name) for name, _ in columns]
    if path is None:
        table.to_csv(sys.stdout, header=header, index=False, lineterminator="\n")
        return
    with atomic_path(path) as scratch:
        table.to_csv(scratch, header=header, index=False, compression=None)


def _inert(text: str) -> str:
    """Text that a spreadsheet will not run as a formula."""
    text = " ".join(text.splitlines())
    return f"'{text}" if text.lstrip().startswith(_FORMULA_STARTS) else text
