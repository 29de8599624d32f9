"""Algebra on matrices so small that calling NumPy would take longer than the work."""

from __future__ import annotations

import math

import numpy as np

from ..._support import Array
from .compiling import kernel

JITTER = 1e-13  # relative; keeps a singular system solvable


@kernel
def chain_sections(poles: Array, chain: Array) -> None:
    """Multiply `chain`, at first the identity, by a lossless section for each (real, imag) row.

    A real pole is one rotation, by itself. A pair is two, by its reflection coefficients.
    """
    row = 0
    for number in range(len(poles)):
        real, imaginary = poles[number, 0], poles[number, 1]
        k2 = real * real + imaginary * imaginary
        c2, k1 = math.sqrt(1 - (k2 * k2 if imaginary else k2)), -2 * real / (1 + k2)
        c1 = math.sqrt(((1 - real) ** 2 + imaginary**2) * ((1 + real) ** 2 + imaginary**2)) / (
            1 + k2
        )
        for k in range(len(chain)):
            x, y = chain[row, k], chain[row + 1, k]
            if imaginary:
                inner = k1 * y + c1 * chain[row + 2, k]
                chain[row + 1, k] = c1 * y - k1 * chain[row + 2, k]
                chain[row, k], chain[row + 2, k] = c2 * x - k2 * inner, k2 * x + c2 * inner
            else:
                chain[row, k], chain[row + 1, k] = c2 * x + real * y, c2 * y - real * x
        row += 2 if imaginary else 1


@kernel
def eliminate_states(
    gram: Array, cross: Array, hessians: Array, ridge: float, explained: Array
) -> None:
    """For each chunk, solve ``(H + ridge) explained = cross``, and take that out of `gram`."""
    order, width = cross.shape[1], len(gram)
    root = np.zeros((order, order))
    for chunk in range(len(cross)):
        for i in range(order):  # Cholesky's method, with the forward substitution
            hessians[chunk, i, i] += ridge + JITTER * hessians[chunk, i, i]
            for c in range(width):
                explained[chunk, i, c] = cross[chunk, i, c]
            for k in range(i + 1):
                total = hessians[chunk, i, k]
                for j in range(k):
                    total -= root[i, j] * root[k, j]
                if k < i:
                    root[i, k] = total / root[k, k]
                else:
                    root[i, i] = math.sqrt(max(total, JITTER * hessians[chunk, i, i]))
                for c in range(width):
                    value = explained[chunk, i, c]
                    explained[chunk, i, c] = (
                        value - root[i, k] * explained[chunk, k, c] if k < i else value / root[i, i]
                    )
            for k in range(width):
                weight = explained[chunk, i, k]
                for c in range(width):
                    gram[k, c] -= weight * explained[chunk, i, c]
        for i in range(order - 1, -1, -1):
            for c in range(width):
                explained[chunk, i, c] /= root[i, i]
                for k in range(i):
                    explained[chunk, k, c] -= root[i, k] * explained[chunk, i, c]


@kernel
def sum_stein_series(left: Array, terms: Array, right: Array) -> None:
    """Replace each matrix Q in `terms` by the sum over k of ``left**k @ Q @ right**k``.

    Each pass doubles the number of powers summed, and squares `left` and `right` in place.
    """
    height, width = len(left), len(right)
    half = np.empty((height, width))
    left_square, right_square = np.empty((height, height)), np.empty((width, width))
    product = np.empty((height, width))
    for _ in range(40):
        for number in range(len(terms)):
            np.dot(left, terms[number], half)
            np.dot(half, right, product)
            for i in range(height):
                for k in range(width):
                    terms[number, i, k] += product[i, k]
        np.dot(left, left, left_square)
        np.dot(right, right, right_square)
        left_size = right_size = 0.0
        for i in range(height):
            for k in range(height):
                left[i, k] = left_square[i, k]
                left_size += abs(left[i, k])
        for i in range(width):
            for k in range(width):
                right[i, k] = right_square[i, k]
                right_size += abs(right[i, k])
        if not left_size * right_size > 1e-15:
            break
