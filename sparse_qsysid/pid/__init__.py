"""PI and PID gains that are safe on the models which the data leave plausible."""

from ._controller import Controller
from ._tuning import tune_pid

__all__ = ["Controller", "tune_pid"]
