"""A controller on an observer that sees between the sensor's levels."""

from ._controller import LQGController
from ._law import RunningLQG
from ._tuning import tune_lqg

__all__ = ["LQGController", "RunningLQG", "tune_lqg"]
