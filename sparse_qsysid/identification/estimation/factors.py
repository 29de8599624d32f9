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

import numpy as np

from ..._support import Array
from ..basis import identity
from ..kernels import matrices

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

    def slopes(self, matrix: Array, row: Array) -> tuple[Array, Array]:
        """For each coordinate, the filter -da(z) / a(z) by which it changes every response.

        First comes that filter in the basis, which is the derivative of k, as a row. Then comes
        what it does to the coefficients of a response, as far as the result stays in the span.
        """
        table = []  # the denominator of each, and then its numerator
        for k in self._reflections:
            slope = k[0] ** 2 - 1
            if len(k) == 1:
                table += [k[0], 0.0, slope, 0.0]
            else:
                a1, other = k[0] * (1 + k[1]), k[1] ** 2 - 1
                table += [a1, k[1], slope * (1 + k[1]), 0.0, a1, k[1], other * k[0], other]
        order = len(row)
        first, quotients = np.empty((order, order + 1)), np.empty((order, order, order + 1))
        first[:, :order], first[:, order] = matrix.T, row
        second = matrix.T.dot(first)
        matrices.divide_by_factors(np.array(table).reshape(-1, 4), first, second, quotients)
        return quotients[..., order].copy(), quotients[..., :order].copy()

    def injection(self, matrix: Array, row: Array, step: Array) -> Array:
        """The k that moves the poles exactly as `moved` does: 1 - new a(z) / a(z) in the basis."""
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
        return [[math.tanh(_artanh(k) + next(steps)) for k in old] for old in self._reflections]


def rim_penalty(modes: Array) -> float:
    """The sum of -log(1 - |pole|^2): one nat for each e-fold of a time constant."""
    return -sum((1 + bool(pole.imag)) * math.log1p(-(abs(pole) ** 2)) for pole in modes.tolist())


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
