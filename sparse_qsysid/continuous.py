"""The continuous-time equivalent of a sampled model."""

from __future__ import annotations

import math
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy  # its slow subpackages load on first use
from scipy import linalg

from ._utils.support import WARNINGS_LOCK, Array, check_number, frozen, import_extra

__all__ = ["ContinuousModel"]

_FAITHFUL = 1e-7  # how closely sampling an export again must give the model back
_MAX_SWING = 1e3  # of the state between samples; beyond it, the samples agree only by cancellation


@dataclass(frozen=True, eq=False)
class ContinuousModel:
    """``dx/dt = A x + B v``, ``y = C x + D v``, where v is each input late by its dead time.

    Get one from `LinearModel.to_continuous`.

    Attributes
    ----------
    A, B, C, D : ndarray
        Real state-space matrices. The intercept is left out.
    dead_time : float
        In seconds; the least of `dead_times`.
    dead_times : tuple of float
        One for each input.
    output_dead_times : tuple of float
        One for each output, by which it is read later than y. The least is 0.
    """

    A: Array
    B: Array
    C: Array
    D: Array
    dead_time: float
    dead_times: tuple[float, ...] = ()
    output_dead_times: tuple[float, ...] = ()

    def __post_init__(self) -> None:
        for name in "ABCD":
            object.__setattr__(self, name, frozen(getattr(self, name)))
        if not self.dead_times:
            object.__setattr__(self, "dead_times", (self.dead_time,) * self.D.shape[-1])
        if not self.output_dead_times:
            object.__setattr__(self, "output_dead_times", (0.0,) * len(self.C))

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state)
        self.__post_init__()

    @property
    def poles(self) -> Array:
        """The poles, in radians a second."""
        return np.linalg.eigvals(self.A)

    def to_scipy(self, pade_order: int = 5) -> Any:
        """Return a continuous ``scipy.signal.StateSpace``. The intercept is left out.

        Each dead time becomes a Padé approximant with `pade_order` more states, in series.
        """
        return scipy.signal.StateSpace(*self._matrices(pade_order))

    def to_control(self, pade_order: int = 5) -> Any:
        """Return a continuous ``control.StateSpace``; otherwise as `to_scipy`."""
        return import_extra("control", "control").ss(*self._matrices(pade_order), 0)

    def _matrices(self, pade_order: int) -> list[Array]:
        check_number("pade_order", pade_order, "[1, 20]", whole=True)
        before, after = (
            _delays(times, int(pade_order)) for times in (self.dead_times, self.output_dead_times)
        )
        return _in_series(after, _in_series([self.A, self.B, self.C, self.D], before))


def _in_series(second: list[Array], first: list[Array]) -> list[Array]:
    """Return A, B, C and D of one system after another. The states of `second` come first."""
    (a2, b2, c2, d2), (a1, b1, c1, d1) = second, first
    matrix = np.block([[a2, b2 @ c1], [np.zeros((len(a1), len(a2))), a1]])
    return [matrix, np.vstack([b2 @ d1, b1]), np.hstack([c2, d2 @ c1]), d2 @ d1]


def _delays(times: tuple[float, ...], order: int) -> list[Array]:
    """Return A, B, C and D of a Padé approximant for each channel."""
    parts = zip(*(_pade(seconds, order) for seconds in times), strict=True)
    return [linalg.block_diag(*matrices) for matrices in parts]


def _pade(seconds: float, order: int) -> tuple[Array, Array, Array, Array]:
    """Return the Padé approximant of a delay in Legendre coordinates, which stay well scaled."""
    if not seconds:
        return np.zeros((0, 0)), np.zeros((0, 1)), np.zeros((1, 0)), np.ones((1, 1))
    # With a = tanh(s T / 2) as a continued fraction, the delay is (1 - a) / (1 + a).
    sizes = np.sqrt(2 * np.arange(order) + 1)
    row, column = np.indices((order, order))
    opposite = np.where((row + column) % 2, 2 * np.sign(column - row), 0)
    seen = sizes * (np.arange(order) % 2 != order % 2)
    lossless = np.outer(sizes, sizes) * opposite * (np.minimum(row, column) % 2 == order % 2)
    matrix = (lossless - 2 * np.outer(seen, seen)) / seconds
    gain = 2 * seen / math.sqrt(seconds)
    sign = (-1.0) ** order
    return matrix, gain[:, None], -sign * gain[None], np.array([[sign]])


def undo_sampling(matrix: Array, B: Array, sample_time: float) -> tuple[Array, Array] | None:
    """Return the continuous A and B whose zero-order hold gives these, or None."""
    size = len(matrix)
    if not size:
        return matrix, B
    # In Schur's basis, rounding in the check does not swamp a close pair of poles.
    matrix, basis = linalg.schur(matrix)
    if np.abs(np.linalg.eigvals(matrix)).min() <= 1e-12:
        return None
    with WARNINGS_LOCK, warnings.catch_warnings():
        warnings.simplefilter("ignore")  # the result is checked below
        rates = linalg.logm(matrix).real
    held = rates @ np.linalg.solve(matrix - np.eye(size), np.eye(size))
    if not np.abs(rates).max() < 30 * _MAX_SWING:
        return None
    again = linalg.expm(np.block([[rates, held], [np.zeros((size, 2 * size))]]))[:size]
    faithful = np.abs(again - np.hstack([matrix, np.eye(size)])).max() < _FAITHFUL
    if not faithful or np.abs(linalg.expm(rates / 2)).max() > _MAX_SWING:
        return None
    return basis @ rates @ basis.T / sample_time, basis @ held @ basis.T @ B / sample_time
