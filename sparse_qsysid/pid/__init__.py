"""PI and PID controllers that are safe on the plausible models, and ready to run."""

from .._control.controller import Feedforward
from ._controller import Controller
from ._law import RunningController
from ._tuning import tune_pid

__all__ = ["Controller", "Feedforward", "RunningController", "tune_pid"]
