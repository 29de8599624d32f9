"""Coordinates in which poles minimise: the denominator's real factors of degree one and two.

Neighbouring real poles share a quadratic factor, so they can meet and leave the axis as a pair,
and a pair can land and split. A factor's coordinates are the artanh of its reflection
coefficients: every value is stable, and a unit step changes a slow pole's time constant by a
fixed ratio.
"""

from __future__ import annotations

import cmath
import math

import numpy as np
from scipy.signal import lfilter

from ..._support import Array
from ...basis import DENORMAL_GUARD, realize
from ..records import Records
from .normal_equations import Regressors

_LIMIT = 1 - 1e-15


class Factors:
    """The factors 1 + a1/z (+ a2/z^2) of a set of modes."""

    def __init__(self, modes: Array) -> None:
        self.modes = modes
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
        steps = iter(step.tolist())
        factors = ([math.tanh(_artanh(k) + next(steps)) for k in old] for old in self._reflections)
        return np.array([pole for factor in factors for pole in _roots(factor)])

    def rim_gradient(self) -> Array:
        """The gradient of `rim_penalty` in the coordinates."""
        gradient = []
        for roots, k in zip(self._roots, self._reflections, strict=True):
            if roots[0].imag:
                gradient += [0, 2 * (1 + k[1])]
            else:
                gradient += [2 * k[0]] if len(k) == 1 else [2 * k[0], -2 * (1 - k[1])]
        return np.array(gradient)

    def jacobian(
        self, data: Records, regressors: Regressors, gains: Array, states: Array
    ) -> list[Array]:
        """The derivative of the output by each coordinate: (order, chunks, time) for each block.

        At a fixed numerator it is the output filtered by -da(z)/a(z): one pass for a column.
        The part of that which `gains` and `states` could make themselves is taken out, so that
        the norms of both, and hence their priors, stay put to first order.
        """
        numerators, denominators = [], []
        for k in self._reflections:
            if len(k) == 1:
                numerators.append([0, k[0] ** 2 - 1, 0])
                denominators.append([1, k[0], 0])
            else:
                k1, k2 = k
                numerators += [[0, (k1**2 - 1) * (1 + k2), 0], [0, (k2**2 - 1) * k1, k2**2 - 1]]
                denominators += [[1, k1 * (1 + k2), k2]] * 2
        order = len(numerators)
        matrix = realize(self.modes)[0].T
        powers = np.array([np.eye(order), matrix, matrix @ matrix]).reshape(3, -1)
        # Within the span of the basis, a filter f(1/z) acts on coefficients as the matrix f(A').
        bottom, top = (np.array([denominators, numerators]) @ powers).reshape(
            2, order, order, order
        )
        in_span = np.linalg.solve(bottom, top)
        gain_drift = (in_span @ gains).reshape(order, -1)
        columns = []
        for block, shared, free in zip(
            data.blocks, regressors.shared, regressors.free, strict=True
        ):
            forced, start = shared[: gains.size].reshape(gains.size, -1), states[block.chunks]
            output = (gains.ravel() @ forced).reshape(block.shape) + start @ free + DENORMAL_GUARD
            derivative = (-gain_drift @ forced).reshape(order, *block.shape)
            for column, b, a, drift in zip(
                derivative, numerators, denominators, start @ in_span.swapaxes(1, 2), strict=True
            ):
                column += lfilter(b, a, output) - drift @ free
            columns.append(derivative)
        return columns


def rim_penalty(modes: Array) -> float:
    """The sum of -log(1 - |pole|^2): one nat for each e-fold of a time constant."""
    return -sum((1 + bool(pole.imag)) * math.log1p(-(abs(pole) ** 2)) for pole in modes.tolist())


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
