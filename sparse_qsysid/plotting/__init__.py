"""Plots in scikit-learn's Display style: ``from_estimator`` computes, and ``plot`` draws."""

from ._curves import CurveDisplay
from ._loop import LoopDisplay
from ._outputs import OutputDisplay
from ._poles import PoleDisplay
from ._residuals import ResidualDisplay
from ._response import ResponseDisplay
from ._tuning import ConvergenceDisplay, EpsilonDisplay

__all__ = [
    "ConvergenceDisplay",
    "CurveDisplay",
    "EpsilonDisplay",
    "LoopDisplay",
    "OutputDisplay",
    "PoleDisplay",
    "ResidualDisplay",
    "ResponseDisplay",
]
