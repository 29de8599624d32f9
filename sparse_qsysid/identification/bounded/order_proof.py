"""A proof that no model of a given order can agree with the readings.

A model of order n has coefficients with ``sum_i a_i y[k-i] = sum_i b_i u[k-i] + c`` and
``a_0 = 1``, for some outputs y in the widened cells. Letting each row k choose its own y only
makes that easier, and for each pattern of signs of a it leaves a linear program. If all of them
are infeasible, so is order n. docs/method.md has the details.
"""

from __future__ import annotations

import itertools

import numpy as np
import scipy  # its slow subpackages load on first use

from ..._utils.support import Array
from ..records import Records
from ..structure import Aligned, Structure

MAX_ORDER, MAX_ROWS = 8, 600  # so at most 2 ** 9 programs, each with at most twice this many rows


def is_impossible(data: Records, order: int, structure: Structure, n_trimmed: int) -> bool:
    """Return whether no model of `order` agrees with one output's widened, scaled cells.

    With `n_trimmed` outliers allowed, the proof must hold on each of one more disjoint
    blocks of the data: at least one of those has no outlier.
    """
    data = structure.align(data)
    rows = np.flatnonzero(data.times >= order)
    past = rows[:, None] - np.arange(order + 1)
    past = past[data.seen[0, past].all(axis=1)]
    blocks = np.array_split(past, n_trimmed + 1)
    for number, block in enumerate(blocks):
        block = block[order * (number > 0) :]  # these share readings with the block before
        if not len(block) or not _block_is_impossible(data, block[:: -(-len(block) // MAX_ROWS)]):
            return False
    return True


def _block_is_impossible(data: Aligned, past: Array) -> bool:
    lower = data.lower[0, past]
    upper = data.upper[0, past]
    order = past.shape[1] - 1
    terms = [
        data.inputs[past[:, (not x.feedthrough) :], n] for n, x in enumerate(data.structure.timings)
    ]
    free = np.column_stack(
        [*terms, np.ones((len(past), int(data.structure.intercept or data.structure.integrator)))]
    )
    # An orthonormal basis of what the free coefficients can add, with nothing left out.
    basis = np.linalg.qr(free)[0] if free.size else free
    for pattern in itertools.product((1.0, -1.0), repeat=order):
        signs = np.array([1.0, *pattern])
        # With s_i = |a_i|, each row needs least @ s <= (free terms) <= most @ s.
        least, most = np.where(signs > 0, lower, -upper), np.where(signs > 0, upper, -lower)
        sides, reach = np.vstack([least, -most]), np.vstack([-basis, basis])
        bounded = np.isfinite(sides).all(axis=1)
        if not _has_certificate(sides[bounded], reach[bounded]):
            return False
    return True


def _has_certificate(sides: Array, reach: Array) -> bool:
    """Return whether ``sides @ s + reach @ b <= 0`` has no solution with s >= 0 and s[0] = 1.

    By Farkas, weights w >= 0 with ``w @ reach = 0``, ``w @ sides >= 0`` and a positive first entry
    prove that. The solver's weights are made to meet the equation, and then checked.
    """
    count, size = sides.shape
    if count <= reach.shape[1]:
        return False
    # The largest margin by which all entries are positive, with every weight a little above zero.
    floor = 1e-6 / count
    equations = np.vstack([np.c_[reach.T, np.zeros(reach.shape[1])], np.append(np.ones(count), 0)])
    result = scipy.optimize.linprog(
        np.append(np.zeros(count), -1),
        A_ub=np.c_[-sides.T, np.ones(size)],
        b_ub=np.zeros(size),
        A_eq=equations,
        b_eq=np.eye(len(equations))[-1],
        bounds=[(floor, None)] * count + [(None, None)],
    )
    if not result.success or result.x[-1] <= 0:
        return False
    weights = np.maximum(result.x[:-1], floor)
    # Each weight moves in proportion to its size, so that all stay positive.
    weights *= (
        1 - reach @ np.linalg.lstsq((reach.T * weights) @ reach, weights @ reach, rcond=None)[0]
    )
    balanced = np.abs(weights @ reach).max(initial=0) < 1e-14
    return bool(
        balanced
        and weights.min() >= 0
        and (weights @ sides > 1e-8 * (weights @ np.abs(sides))).all()
    )
