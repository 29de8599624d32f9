"""From a raw log, with time stamps and dropped rows, to chunks that are ready for `fit`."""

from ._log import Log, LogReport, read_log

__all__ = ["Log", "LogReport", "read_log"]
