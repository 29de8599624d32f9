"""The orthonormal (Takenaka-Malmquist) basis that a set of poles spans.

A chain of lossless sections, one for each mode, gives as many filters as there are poles. Their
impulse responses are orthonormal, and stay so when poles coincide, where partial fractions blow
up. A model's forced and free responses are both combinations of these filters.
"""

from __future__ import annotations

import math

import numpy as np
from scipy.signal import lfilter

from ._support import Array
from .poles import order_of

# Added to what is filtered: a response that decays to denormal numbers is many times slower.
DENORMAL_GUARD = 1e-100


def _lattice(pole: complex) -> tuple[float, float, float, float]:
    """Reflection coefficients k1, k2 of a conjugate pair, and c = sqrt(1 - k**2) of each."""
    k2 = pole.real**2 + pole.imag**2
    c1 = abs(1 - pole) * abs(1 + pole) / (1 + k2)
    return -2 * pole.real / (1 + k2), k2, c1, math.sqrt(1 - k2 * k2)


def filter_bank(modes: Array, signals: Array, out: Array | None = None) -> Array:
    """Pass `signals`, of shape (..., time), through each filter: (order, ..., time)."""
    if out is None:
        out = np.empty((order_of(modes), *signals.shape))
    if not out.size:
        return out
    numerator, row = [1.0], 0
    for pole in modes.tolist():
        if pole.imag:
            k1, k2, c1, c2 = _lattice(pole)
            denominator = [1.0, -2 * pole.real, k2]
            signals = lfilter(numerator, denominator, signals)
            np.multiply(signals, c2, out=out[row])
            out[row, ..., 1:] += (c2 * k1) * signals[..., :-1]
            out[row + 1, ..., 0] = 0
            np.multiply(signals[..., :-1], c1 * c2, out=out[row + 1, ..., 1:])
        else:
            denominator = [1.0, -pole.real]
            signals = lfilter(numerator, denominator, signals)
            np.multiply(signals, math.sqrt(1 - pole.real**2), out=out[row])
        row += len(denominator) - 1
        numerator = denominator[::-1]  # completes this section's all-pass in the next call
    return out


def impulse(length: int) -> Array:
    """A unit impulse that is safe to filter."""
    signal = np.full(length, DENORMAL_GUARD)
    signal[:1] = 1
    return signal


def realize(modes: Array) -> tuple[Array, Array]:
    """State matrix A and output row c, with A'A + cc' = I.

    ``c @ A**k`` is sample k of the filters' impulse responses, so the squared norm of a state
    is the energy of the free response that it starts.
    """
    order = order_of(modes)
    chain, row = np.eye(order + 1), 0
    for pole in modes.tolist():
        if pole.imag:
            k1, k2, c1, c2 = _lattice(pole)
            section = [[c2, -k1 * k2, -k2 * c1], [0, c1, -k1], [k2, c2 * k1, c2 * c1]]
        else:
            gain = math.sqrt(1 - pole.real**2)
            section = [[gain, pole.real], [-pole.real, gain]]
        rows = slice(row, row + len(section))
        chain[rows] = np.dot(section, chain[rows])
        row += len(section) - 1
    return chain[:order, 1:].T, chain[:order, 0]


def state_moments(modes: Array, gains: Array, products: Array) -> Array:
    """The sum of x x' over time, for the state x that the inputs drive through `gains`.

    `products` is that sum for the filtered inputs, ordered as ``gains.ravel()``. The state is a
    fixed linear map of those, T = sum_k A^k B c' A^k for each input, summed here by doubling.
    """
    power, row = realize(modes)
    maps = gains.T[:, :, None] * row
    for _ in range(32):
        maps = maps + power @ maps @ power
        power = power @ power
        if np.abs(power).max(initial=0) < 1e-6:
            break
    flat = maps.transpose(1, 2, 0).reshape(len(row), gains.size)
    return flat @ products @ flat.T
