"""The orthonormal (Takenaka-Malmquist) basis that a set of poles spans.

A chain of lossless sections, one for each mode, gives as many filters as there are poles. Their
impulse responses are orthonormal, and stay so when poles coincide, where partial fractions blow
up. A model's forced and free responses are both combinations of these filters.
"""

from __future__ import annotations

from functools import cache

import numpy as np

from .._utils.support import Array
from ..poles import order_of
from .kernels import matrices, state_space


@cache
def identity(size: int) -> Array:
    """Return the identity matrix. It is shared, so never write to it."""
    return np.eye(size)


def direct_sum(first: Array, second: Array) -> Array:
    """Return the block diagonal matrix. SciPy's takes as long as a whole step of a small fit."""
    (height, width), (more_rows, more_columns) = first.shape, second.shape
    both = np.zeros((height + more_rows, width + more_columns))
    both[:height, :width], both[height:, width:] = first, second
    return both


def realize(modes: Array) -> tuple[Array, Array]:
    """State matrix A, which is block upper triangular, and output row c, with A'A + cc' = I.

    ``c @ A**k`` is sample k of the filters' impulse responses, so the squared norm of a state
    is the energy of the free response that it starts.
    """
    order = order_of(modes)
    matrix, row = np.empty((order, order)), np.empty(order)
    matrices.chain_sections(np.array(modes, dtype=complex), matrix, row)
    return matrix, row


def stein(left: Array, term: Array, right: Array) -> Array:
    """Return the X with ``X = left @ X @ right + term``, if stable. `term` may be a stack."""
    solution = np.array(term, order="C")
    if solution.size:
        stack = solution.reshape(-1, *solution.shape[-2:])
        matrices.sum_stein_series(left.copy(), stack, right.copy())
    return solution


def modal_responses(modes: Array, inputs: Array, starts: Array) -> Array:
    """Return each input through 1 / (z - mode), from rest: (samples, inputs, modes)."""
    responses = np.zeros((*inputs.shape, len(modes), 2))
    state_space.modal_responses(np.array([modes.real, modes.imag]), inputs, starts, responses)
    return responses.view(complex)[..., 0]


def modal_powers(modes: Array, length: int) -> Array:
    """Return the free response of each mode alone: (time, modes)."""
    return modal_responses(modes, np.eye(length + 1, 1), np.array([0, length + 1]))[1:, 0]
