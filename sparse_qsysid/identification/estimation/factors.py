"""Coordinates in which poles move: the denominator's real factors of degree one and two.

Neighbouring real poles share a quadratic factor, so they can meet and leave the axis as a pair,
and a pair can land and split. A factor's coordinates are the artanh of its reflection
coefficients: every value is stable, and a unit step changes a slow pole's time constant by a
fixed ratio.

Poles can also be moved by output injection, A + k c'. That form has simple derivatives, so this
module gives the k that goes with a step, for the realization (A, c) of `basis.realize`. Within
the span of that basis, a filter f(1/z) acts on coefficients as the matrix f(A').
"""

from __future__ import annotations

import cmath
import math
from itertools import pairwise

import numpy as np

from ..._utils.support import Array
from ..basis import identity
from ..kernels import matrices

_LIMIT = 1 - 1e-15


class Factors:
    """The factors 1 + a1/z (+ a2/z^2) of a set of modes."""

    def __init__(self, modes: Array) -> None:
        self._reflections: list[list[float]] = []
        real = []
        for pole in modes.tolist():
            if pole.imag:
                product = pole.real * pole.real + pole.imag * pole.imag
                self._reflections.append([-2 * pole.real / (1 + product), product])
            else:
                real.append(pole.real)
        self._n_pairs = len(self._reflections)
        real.sort()
        while len(real) > 1:
            gaps = [(high - low) / (1 - low * high) for low, high in pairwise(real)]
            first = gaps.index(min(gaps))
            low, high = real.pop(first), real.pop(first)
            self._reflections.append([-(low + high) / (1 + low * high), low * high])
        if real:
            self._reflections.append([-real[0]])

    def moved(self, step: Array) -> Array:
        """Return the modes after a step in the coordinates."""
        modes: list[complex] = []
        for k in self._stepped(step):
            if len(k) == 1:
                modes.append(-k[0])
            else:
                centre = -k[0] * (1 + k[1]) / 2
                spread = cmath.sqrt(centre**2 - k[1])
                modes += [centre + spread] if spread.imag else [centre + spread, centre - spread]
        return np.array(modes, dtype=complex)

    def rim_gradient(self) -> Array:
        """Return the gradient of `rim_penalty` in the coordinates."""
        gradient = []
        for number, k in enumerate(self._reflections):
            if number < self._n_pairs:
                gradient += [0, 2 * (1 + k[1])]
            else:
                gradient += [2 * k[0]] if len(k) == 1 else [2 * k[0], -2 * (1 - k[1])]
        return np.array(gradient)

    def slopes(self, matrix: Array, row: Array) -> tuple[Array, Array]:
        """Return, for each coordinate, the filter -da(z) / a(z) by which it changes every response.

        First comes that filter in the basis, which is the derivative of k, as a row. Then comes
        what it does to the coefficients of a response, as far as the result stays in the span.
        """
        table = []  # the denominator of each, and then its numerator
        for k in self._reflections:
            (_, a1, a2), slope = _polynomial(k), k[0] ** 2 - 1
            if len(k) == 1:
                table += [a1, a2, slope, 0.0]
            else:
                other = k[1] ** 2 - 1
                table += [a1, a2, slope * (1 + k[1]), 0.0, a1, a2, other * k[0], other]
        order = len(row)
        first, quotients = np.empty((order, order + 1)), np.empty((order, order, order + 1))
        first[:, :order], first[:, order] = matrix.T, row
        second = matrix.T.dot(first)
        matrices.divide_by_factors(np.array(table).reshape(-1, 4), first, second, quotients)
        return quotients[..., order].copy(), quotients[..., :order].copy()

    def injection(self, matrix: Array, row: Array, step: Array) -> Array:
        """Return the k that moves the poles as `moved` does: 1 - new a(z) / a(z) in the basis."""
        powers = np.array([identity(len(row)), matrix.T, (matrix @ matrix).T])
        injection = np.zeros(len(row))
        for old, new in zip(self._reflections, self._stepped(step), strict=True):
            change = np.subtract(_polynomial(old), _polynomial(new))
            top = change[1] * row + change[2] * row @ matrix
            part = np.linalg.solve(np.tensordot(_polynomial(old), powers, 1), top)
            injection, row = injection + part, row - part @ matrix
        return injection

    def _stepped(self, step: Array) -> list[list[float]]:
        steps = iter(step.tolist())
        stepped = [[*old] for old in self._reflections]
        for factor in stepped:
            for i, k in enumerate(factor):
                factor[i] = math.tanh(math.atanh(max(-_LIMIT, min(k, _LIMIT))) + next(steps))
        return stepped


def rim_penalty(modes: Array) -> float:
    """Return the sum of -log(1 - |pole|^2), which grows with the log of a time constant."""
    return -sum((1 + bool(pole.imag)) * math.log1p(-(abs(pole) ** 2)) for pole in modes.tolist())


def _polynomial(k: list[float]) -> list[float]:
    return [1, k[0], 0] if len(k) == 1 else [1, k[0] * (1 + k[1]), k[1]]
