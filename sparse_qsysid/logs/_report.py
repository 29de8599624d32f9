"""What reading a log gives."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from .._utils.support import printable


@dataclass
class LogReport:
    """What `read_log` did. It prints as a few lines.

    Attributes
    ----------
    rows : int
        Rows of data found.
    chunks : int
        Chunks made.
    gaps_filled, samples_filled : int
        Short gaps that became missing readings, and the samples in them.
    gaps_split : int
        Gaps that started a new chunk.
    repeated_stamps : int
        Rows dropped because the next row has the same time stamp, or nearly.
    incomplete_rows : int
        Rows dropped for lack of a time stamp or an input. Each leaves a gap.
    missing_readings : int
        Readings that are missing from the rows kept.
    notes : list of str
        What was assumed.
    readings_held : int
        Samples that were given the reading before them, since it was logged only on change.
    """

    rows: int = 0
    chunks: int = 0
    gaps_filled: int = 0
    samples_filled: int = 0
    gaps_split: int = 0
    repeated_stamps: int = 0
    incomplete_rows: int = 0
    missing_readings: int = 0
    notes: list[str] = field(default_factory=list)
    readings_held: int = 0

    def __str__(self) -> str:
        missing = self.missing_readings + self.samples_filled - self.readings_held
        lines = [
            f"rows: {self.rows}, chunks: {self.chunks}, missing readings: {max(missing, 0)}",
            f"gaps: {self.gaps_filled} kept as {self.samples_filled} samples without a row, "
            f"{self.gaps_split} started a new chunk",
        ]
        if self.repeated_stamps:
            lines.append(
                f"repeated time stamps: {self.repeated_stamps} (the last row of each is kept)"
            )
        if self.incomplete_rows:
            lines.append(
                f"rows without a time or an input, taken as dropped: {self.incomplete_rows}"
            )
        return "\n".join(map(printable, lines + self.notes))


@dataclass(frozen=True)
class Log:
    """A log as chunks: pass `inputs` and `readings` to `fit`.

    Attributes
    ----------
    inputs : list of DataFrame
    readings : list of Series, or of DataFrame for a list of outputs
        Both are indexed by the log's own time, or by row if it has none.
    runs : list of str
        The label of each chunk's run; empty text without a run column.
    sample_time : float or None
        In seconds.
    report : LogReport
    """

    inputs: list[pd.DataFrame]
    readings: list[Any]
    runs: list[str]
    sample_time: float | None
    report: LogReport
