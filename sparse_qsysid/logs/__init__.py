"""From a raw log, with time stamps and dropped rows, to chunks that are ready for `fit`."""

from ._log import read_log
from ._report import Log, LogReport

__all__ = ["Log", "LogReport", "read_log"]
