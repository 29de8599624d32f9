"""Algebra on state matrices so small that calling NumPy would take longer than the work."""

from __future__ import annotations

import math

import numpy as np

from ..._utils.support import Array
from .compiling import kernel


@kernel
def chain_sections(modes: Array, matrix: Array, row: Array) -> None:
    """Fill `matrix` and `row` with a chain of lossless sections, one for each mode.

    A real pole is one rotation, by itself. A pair is two, by its reflection coefficients.
    """
    for k in range(len(row) + 1):  # each column of the identity goes through all the rotations
        column, x, i = matrix[k - 1] if k else row, 1.0 * (k == 0), 0
        for number in range(len(modes)):
            real, square = modes[number].real, modes[number].imag * modes[number].imag
            k2, y, z = real * real + square, 1.0 * (k == i + 1), 1.0 * (k == i + 2)
            if modes[number].imag:
                k1, c2 = -2 * real / (1 + k2), math.sqrt(1 - k2 * k2)
                left, right = (1 - real) * (1 - real) + square, (1 + real) * (1 + real) + square
                c1 = math.sqrt(left * right) / (1 + k2)
                inner = k1 * y + c1 * z
                column[i], column[i + 1] = c2 * x - k2 * inner, c1 * y - k1 * z
                x, i = k2 * x + c2 * inner, i + 2
            else:
                c2 = math.sqrt(1 - k2)
                column[i] = c2 * x + real * y
                x, i = c2 * y - real * x, i + 1


@kernel
def divide_by_factors(table: Array, first: Array, second: Array, quotients: Array) -> None:
    """For each row (a1, a2, b1, b2) of `table`: ``(b1 first + b2 second) / (1 + a1 S + a2 S^2)``.

    The first columns of `first` and `second` are S and S^2, which are block lower triangular.
    """
    order, width = first.shape
    for n in range(len(table)):
        a1, a2, b1, b2 = table[n, 0], table[n, 1], table[n, 2], table[n, 3]
        top = 0
        while top < order:
            last = top + (top + 1 < order and first[top, top + 1] != 0)
            for i in range(top, last + 1):
                for c in range(width):
                    total = b1 * first[i, c] + b2 * second[i, c]
                    for k in range(top):
                        total -= (a1 * first[i, k] + a2 * second[i, k]) * quotients[n, k, c]
                    quotients[n, i, c] = total
            a = 1 + a1 * first[top, top] + a2 * second[top, top]
            b = (a1 * first[top, last] + a2 * second[top, last]) * (last - top)
            d = 1 + a1 * first[last, last] + a2 * second[last, last]
            e = (a1 * first[last, top] + a2 * second[last, top]) * (last - top)
            inverse = 1 / (a * d - b * e)
            for c in range(width):
                x, y = quotients[n, top, c], quotients[n, last, c]
                quotients[n, top, c] = (d * x - b * y) * inverse
                quotients[n, last, c] = (a * y - e * x) * inverse
            top = last + 1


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
