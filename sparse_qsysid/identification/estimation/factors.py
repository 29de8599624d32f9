"""Coordinates in which poles move: the denominator's real factors of degree one and two.

Neighbouring real poles share a quadratic factor, so they can meet and leave the axis as a pair,
and a pair can land and split. A factor's coordinates are the artanh of its reflection
coefficients: every value is stable, and a unit step changes a slow pole's time constant by a
fixed ratio.

Poles can also be moved by output injection, A + k c'. That form has simple derivatives, so this
module gives the k that goes with a step, for the realization (A, c) of `basis.realize`.
"""

from __future__ import annotations

import cmath
import math

import numpy as np

from ..._support import Array
from ..basis import identity

_LIMIT = 1 - 1e-15


class Factors:
    """The factors 1 + a1/z (+ a2/z^2) of a set of modes."""

    def __init__(self, modes: Array) -> None:
        poles = modes.tolist()
        self._roots: list[list[complex]] = [[pole] for pole in poles if pole.imag]
        real = sorted(pole.real for pole in poles if not pole.imag)
        while len(real) > 1:
            first = min(
                range(len(real) - 1),
                key=lambda i: (real[i + 1] - real[i]) / (1 - real[i] * real[i + 1]),
            )
            self._roots.append([real.pop(first), real.pop(first)])
        self._roots += [[pole] for pole in real]
        self._reflections = [_reflections(roots) for roots in self._roots]

    def moved(self, step: Array) -> Array:
        """The modes after a step in the coordinates."""
        return np.array([pole for k in self._stepped(step) for pole in _roots(k)], dtype=complex)

    def rim_gradient(self) -> Array:
        """The gradient of `rim_penalty` in the coordinates."""
        gradient = []
        for roots, k in zip(self._roots, self._reflections, strict=True):
            if roots[0].imag:
                gradient += [0, 2 * (1 + k[1])]
            else:
                gradient += [2 * k[0]] if len(k) == 1 else [2 * k[0], -2 * (1 - k[1])]
        return np.array(gradient)

    def injection_slopes(self, matrix: Array, row: Array) -> Array:
        """The derivative of k by each coordinate, as rows: -da(z) / a(z) in the basis."""
        rows = []  # the denominator of each, and then its numerator
        for k in self._reflections:
            denominator, slope = _polynomial(k), k[0] ** 2 - 1
            if len(k) == 1:
                rows.append([*denominator, slope, 0])
            else:
                other = k[1] ** 2 - 1
                rows += [[*denominator, slope * (1 + k[1]), 0], [*denominator, other * k[0], other]]
        order, table, powers = len(row), np.array(rows), _powers(matrix)
        bottoms = table[:, :3].dot(powers).reshape(order, order, order)
        tops = table[:, 3:4] * row + table[:, 4:] * row.dot(matrix)
        return np.linalg.solve(bottoms, tops[..., None])[..., 0]

    def injection(self, matrix: Array, row: Array, step: Array) -> Array:
        """The k that moves the poles exactly as `moved` does: 1 - new a(z) / a(z) in the basis."""
        powers, injection = _powers(matrix).reshape(3, *matrix.shape), np.zeros(len(row))
        for old, new in zip(self._reflections, self._stepped(step), strict=True):
            change = np.subtract(_polynomial(old), _polynomial(new))
            top = change[1] * row + change[2] * row @ matrix
            part = np.linalg.solve(np.tensordot(_polynomial(old), powers, 1), top)
            injection, row = injection + part, row - part @ matrix
        return injection

    def _stepped(self, step: Array) -> list[list[float]]:
        steps = iter(step.tolist())
        return [[math.tanh(_artanh(k) + next(steps)) for k in old] for old in self._reflections]


def rim_penalty(modes: Array) -> float:
    """The sum of -log(1 - |pole|^2): one nat for each e-fold of a time constant."""
    return -sum((1 + bool(pole.imag)) * math.log1p(-(abs(pole) ** 2)) for pole in modes.tolist())


def _powers(matrix: Array) -> Array:
    """Within the span of the basis, a filter f(1/z) acts on coefficients as the matrix f(A')."""
    return np.array([identity(len(matrix)), matrix.T, matrix.dot(matrix).T]).reshape(3, -1)


def _polynomial(k: list[float]) -> list[float]:
    return [1, k[0], 0] if len(k) == 1 else [1, k[0] * (1 + k[1]), k[1]]


def _artanh(k: float) -> float:
    return math.atanh(max(-_LIMIT, min(k, _LIMIT)))


def _reflections(roots: list[complex]) -> list[float]:
    if len(roots) == 1 and not roots[0].imag:
        return [-roots[0].real]
    first, second = roots[0], roots[-1].conjugate()
    product = (first * second).real
    return [-(first + second).real / (1 + product), product]


def _roots(k: list[float]) -> list[complex]:
    if len(k) == 1:
        return [complex(-k[0])]
    centre = -k[0] * (1 + k[1]) / 2
    spread = cmath.sqrt(centre**2 - k[1])
    return [centre + spread] if spread.imag else [centre + spread, centre - spread]
