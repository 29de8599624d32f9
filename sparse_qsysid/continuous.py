"""The continuous-time equivalent of a sampled model."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import linalg, signal

from ._support import Array, frozen, import_extra

__all__ = ["ContinuousModel"]


@dataclass(frozen=True, eq=False)
class ContinuousModel:
    """``dx/dt = A x + B u``, ``y(t + dead_time) = C x + D u``, from `LinearModel.to_continuous`.

    Attributes
    ----------
    A, B, C, D : ndarray
        Real state-space matrices. The intercept is left out.
    dead_time : float
        In seconds.
    """

    A: Array
    B: Array
    C: Array
    D: Array
    dead_time: float

    def __post_init__(self) -> None:
        for name in "ABCD":
            object.__setattr__(self, name, frozen(getattr(self, name)))

    @property
    def poles(self) -> Array:
        """The poles, in radians a second."""
        return np.linalg.eigvals(self.A)

    def to_scipy(self) -> Any:
        """A continuous ``scipy.signal.StateSpace``. The intercept is left out."""
        return signal.StateSpace(*self._matrices())

    def to_control(self) -> Any:
        """A continuous ``control.StateSpace``. The intercept is left out."""
        return import_extra("control", "control").ss(*self._matrices(), 0)

    def _matrices(self) -> list[Array]:
        if self.dead_time:
            raise ValueError(
                f"A state-space system cannot hold the dead time of {self.dead_time:g} s. "
                "Use A, B, C and D in series with control.pade(dead_time, n), or export the "
                "discrete model."
            )
        return [matrix.copy() for matrix in (self.A, self.B, self.C, self.D)]


def undo_sampling(matrix: Array, gains: Array, sample_time: float) -> tuple[Array, Array]:
    """The A and B whose zero-order hold gives the stable `matrix` and `gains`."""
    if not len(matrix):
        return matrix, gains
    rates = linalg.logm(matrix).real / sample_time
    return rates, rates @ np.linalg.solve(matrix - np.eye(len(matrix)), gains)
