"""Progress on standard error: a bar on a terminal, and a line for each step elsewhere."""

from __future__ import annotations

import shutil
import sys

_WIDTH = 20


class Progress:
    """The share done is an estimate: it creeps toward the end of each stage with every note."""

    def __init__(self, verbose: int) -> None:
        self._verbose, self._done, self._goal = verbose, 0.0, 1.0

    @property
    def tracing(self) -> bool:
        """Whether each candidate gets a line."""
        return self._verbose >= 2

    def stage(self, goal: float) -> None:
        """Begin a stage at whose end the share `goal` is done."""
        self._goal = max(goal, self._done)

    def note(self, message: str) -> None:
        self._done += (self._goal - self._done) / 6
        if not self._verbose:
            return
        if self.tracing or not sys.stderr.isatty():
            print(f"[sparse-qsysid] {message}", file=sys.stderr, flush=True)
            return
        line = f"[{'#' * round(_WIDTH * self._done):<{_WIDTH}}] {self._done:4.0%} {message}"
        self._overwrite(line)

    def close(self) -> None:
        if self._verbose and sys.stderr.isatty():
            self._overwrite("")

    def _overwrite(self, line: str) -> None:
        columns = shutil.get_terminal_size().columns - 1
        print(f"\r{line[:columns]:<{columns}}\r", end="", file=sys.stderr, flush=True)
