"""ADMM's convex step by semismooth Newton on its dual. docs/method.md derives it.

A point is a matrix: a row of coefficients for each of `n_groups`, a row of static terms for each
output, and a last row with the bounds d. Coefficients take the first ``2 * n_modes`` columns, real
and imaginary in turn, and static terms the rest. A reading depends on a few rows, its *slots*:
`groups` (readings, slots) says which, and `atoms` (readings, slots, columns) with what weights.
The last slot is the static one.

The working set is the first `size` columns of `members`, whose rows are the reading and the side
of its cell, and of `vectors`, whose rows are the multipliers, their values in the last
projection, the gradient, and two of scratch space.
"""

from __future__ import annotations

import math

import numpy as np

from ..._utils.support import Array
from .compiling import kernel, subroutine

_MAX_STEPS = 1000
_NEW_CONSTRAINTS = 10
_BLOCK_GUESSES = 12  # after these, one multiplier is freed or pinned at a time, which cannot cycle
_NEAR = 0.03  # readings this close to a bound are likely to bind next


@subroutine
def _output(atoms: Array, groups: Array, n_modes: int, row: int, point: Array) -> float:
    total, static = 0.0, atoms.shape[1] - 1
    for slot in range(static):
        group = groups[row, slot]
        for k in range(atoms.shape[2]):
            total += atoms[row, slot, k] * point[group, k]
    for k in range(2 * n_modes, atoms.shape[2]):
        total += atoms[row, static, k] * point[groups[row, static], k]
    return total


@subroutine
def _nearest(
    atoms: Array,
    groups: Array,
    members: Array,
    multipliers: Array,
    size: int,
    start: Array,
    n_groups: int,
    n_modes: int,
    point: Array,
    sizes: Array,
) -> float:
    """Project ``start - A' multipliers`` on the cone, and return half the squared norm.

    `sizes` gets the magnitudes of the coefficients before they are clipped.
    """
    for group in range(len(point)):
        for k in range(point.shape[1]):
            point[group, k] = start[group, k]
    for member in range(size):
        row, multiplier = members[0, member], multipliers[member]
        if multiplier:
            for slot in range(atoms.shape[1]):
                group = groups[row, slot]
                for k in range(atoms.shape[2]):
                    point[group, k] -= multiplier * atoms[row, slot, k]
    for group in range(n_groups):
        for k in range(n_modes):
            real, imaginary = point[group, 2 * k], point[group, 2 * k + 1]
            sizes[group, k] = math.sqrt(real * real + imaginary * imaginary)
    last = len(point) - 1
    for k in range(n_modes):
        # The bound is the mean of its start and the magnitudes above it; it only ever rises.
        bound = max(start[last, k], 0.0)
        while True:
            total, count = start[last, k], 1
            for group in range(n_groups):
                if sizes[group, k] > bound:
                    total, count = total + sizes[group, k], count + 1
            if total / count <= bound:
                break
            bound = total / count
        point[last, k] = bound
        for group in range(n_groups):
            if sizes[group, k] > bound:
                point[group, 2 * k] *= bound / sizes[group, k]
                point[group, 2 * k + 1] *= bound / sizes[group, k]
    total = 0.0
    for group in range(len(point)):
        for k in range(point.shape[1]):
            total += point[group, k] * point[group, k]
    return total / 2


@subroutine
def _dual_hessian(
    atoms: Array,
    groups: Array,
    members: Array,
    size: int,
    n_groups: int,
    n_modes: int,
    point: Array,
    sizes: Array,
) -> Array:
    """Return A P' A', where P' is the derivative of the projection on the cone."""
    n_slots, last = atoms.shape[1], len(point) - 1
    # Where a coefficient is clipped, radial parts are pooled and tangential ones shrink.
    turns, n_active = np.empty((n_groups * n_modes, 5)), 0
    for k in range(n_modes):
        bound, count = point[last, k], 1
        for group in range(n_groups * (bound != 0)):
            count += sizes[group, k] > bound
        for group in range(n_groups * (bound != 0)):
            clipped, n = sizes[group, k] > bound, group * n_modes + n_active
            turns[n, 0] = point[group, 2 * k] / bound if clipped else 1.0
            turns[n, 1] = point[group, 2 * k + 1] / bound if clipped else 0.0
            turns[n, 2] = math.sqrt(bound / sizes[group, k]) if clipped else 1.0
            turns[n, 3], turns[n, 4] = clipped / math.sqrt(count), k
        n_active += bound != 0
    factors = np.empty((size * n_slots, 2 * n_active))  # the static slot's row has the pooled parts
    for member in range(size):
        row, pooled = members[0, member], (member + 1) * n_slots - 1
        for slot in range(n_slots - 1):
            first, own = groups[row, slot] * n_modes, member * n_slots + slot
            for n in range(n_active):
                cos, sin, share = turns[first + n, 0], turns[first + n, 1], turns[first + n, 3]
                k = 2 * int(turns[first + n, 4])
                real, imaginary = atoms[row, slot, k], atoms[row, slot, k + 1]
                radial = real * cos + imaginary * sin
                factors[pooled, n] = share * radial + (factors[pooled, n] if slot else 0.0)
                factors[own, 2 * n] = 0.0 if share else radial
                factors[own, 2 * n + 1] = (imaginary * cos - real * sin) * turns[first + n, 2]
    hessian = np.empty((size, size))
    for member in range(size):
        row = members[0, member]
        for other in range(member + 1):
            total, twin = 0.0, members[0, other]
            for slot in range(n_slots):
                shared = groups[row, slot] == groups[twin, slot]
                mine, theirs = member * n_slots + slot, other * n_slots + slot
                for k in range(n_active if slot == n_slots - 1 else 2 * n_active * shared):
                    total += factors[mine, k] * factors[theirs, k]
            if groups[row, n_slots - 1] == groups[twin, n_slots - 1]:
                for k in range(2 * n_modes, atoms.shape[2]):
                    total += atoms[row, n_slots - 1, k] * atoms[twin, n_slots - 1, k]
            hessian[member, other] = hessian[other, member] = total
    return hessian


@subroutine
def _signed_newton_step(
    hessian: Array, members: Array, vectors: Array, damping: float, step: Array
) -> bool:
    """Fill `step` with the Newton step under which no multiplier changes sign.

    `vectors` holds the multipliers and then the gradient. False if rounding outgrew the damping.
    """
    size = len(hessian)
    root, pinned = np.zeros((size, size)), np.zeros((1, size))
    for i in range(size):
        hessian[i, i] += damping * (hessian[i, i] + 1e-2)
        pinned[0, i] = vectors[0, i] == 0 and members[1, i] * vectors[2, i] > 0
    for guess in range(_BLOCK_GUESSES + 10 * size):
        # Cholesky's method on the free multipliers, with the pinned ones sent to zero.
        for i in range(size):
            if pinned[0, i]:
                continue
            right = -vectors[2, i]
            for k in range(size):
                right += pinned[0, k] * hessian[i, k] * vectors[0, k]
            for k in range(i + 1):
                root[i, k] = 0.0
                if not pinned[0, k]:
                    total = hessian[i, k]
                    for j in range(k):
                        total -= root[i, j] * root[k, j]
                    if k < i:
                        root[i, k] = total / root[k, k]
                        right -= root[i, k] * step[k]
                    elif total > 0:
                        root[i, i] = math.sqrt(total)
                    else:
                        return False
            step[i] = right / root[i, i]
        for i in range(size - 1, -1, -1):
            if pinned[0, i]:
                step[i] = -vectors[0, i]
            else:
                step[i] /= root[i, i]
                for k in range(i):
                    step[k] -= root[i, k] * step[i]
        settled = True
        for i in range(size):
            total = vectors[0, i] + step[i]
            if pinned[0, i]:
                total = vectors[2, i]
                for k in range(size):
                    total += hessian[i, k] * step[k]
            if members[1, i] * total < 0 and (settled or guess < _BLOCK_GUESSES):
                pinned[0, i], settled = 1 - pinned[0, i], False
        if settled:
            return True
    return False


@subroutine
def _admit_violations(
    atoms: Array,
    groups: Array,
    cells: Array,
    members: Array,
    vectors: Array,
    size: int,
    n_modes: int,
    point: Array,
    tolerance: float,
) -> tuple[int, float]:
    """Add the worst readings to the working set. Returns its size and the largest violation."""
    found, worst = np.zeros((2, len(atoms))), 0.0
    for member in range(size):
        if vectors[0, member]:
            found[0, members[0, member]] = -np.inf
    for row in range(len(atoms)):
        output = _output(atoms, groups, n_modes, row, point)
        below, above = cells[0, row] - output, output - cells[1, row]
        found[0, row] += max(below, above)
        found[1, row] = 1.0 if above > below else -1.0
        worst = max(worst, found[0, row])
    if worst <= tolerance:
        return size, 0.0
    held = 0
    for member in range(size):
        if vectors[0, member]:
            for k in range(2):
                members[k, held], vectors[k, held] = members[k, member], vectors[k, member]
            held += 1
    for _ in range(_NEW_CONSTRAINTS + held // 4):
        best, largest = -1, -_NEAR
        for row in range(len(atoms)):
            if found[0, row] > largest:
                best, largest = row, found[0, row]
        if best < 0:
            break
        members[0, held], members[1, held] = best, int(found[1, best])
        vectors[0, held] = vectors[1, held] = 0.0
        found[0, best], held = -np.inf, held + 1
    return held, worst


@kernel
def project(
    atoms: Array,
    groups: Array,
    cells: Array,
    n_groups: int,
    n_modes: int,
    start: Array,
    tolerance: float,
    limit: float,
    members: Array,
    vectors: Array,
    size: int,
    point: Array,
) -> tuple[int, bool]:
    """Project `start` into `point`. Returns the working set's size, and whether it converged.

    It gives up when the distance is proven to exceed `limit`.
    """
    sizes = np.zeros((n_groups, n_modes))
    multipliers, step = vectors[3], vectors[4]
    for i in range(size):  # ADMM's multipliers drift steadily, so continue their last move
        guess = 2 * vectors[0, i] - vectors[1, i] if vectors[1, i] else vectors[0, i]
        vectors[1, i], step[i] = vectors[0, i], 0.0
        vectors[0, i] = guess if members[1, i] * guess > 0 else 0.0
    value, slope, damping, accuracy, moving = np.inf, 0.0, 1e-6, tolerance, True
    for _ in range(_MAX_STEPS):
        length = 1.0
        while moving:  # shorten the step until the dual objective falls
            trial = 0.0
            for i in range(size):
                multipliers[i] = vectors[0, i] + length * step[i]
                trial += multipliers[i] * cells[(members[1, i] + 1) // 2, members[0, i]]
            trial += _nearest(
                atoms, groups, members, multipliers, size, start, n_groups, n_modes, point, sizes
            )
            change = trial - value
            if change <= 1e-4 * length * slope + 1e-14 * abs(value) or length < 1e-12:
                for i in range(size):
                    vectors[0, i] = multipliers[i]
                if value < np.inf:
                    damping = (
                        max(damping / 10, 1e-10) if length == 1 else min(damping / length, 1.0)
                    )
                value, moving = trial, False
            else:
                length *= min(max(0.5 * length * slope / (length * slope - change), 0.05), 0.5)
        if value < -limit * limit / 2:  # by weak duality the squared distance is above -2 * value
            break
        error = 0.0
        for i in range(size):
            row, side = members[0, i], members[1, i]
            vectors[2, i] = cells[(side + 1) // 2, row] - _output(
                atoms, groups, n_modes, row, point
            )
            # A multiplier at zero may have a gradient that pushes it the forbidden way.
            error = max(error, abs(vectors[2, i]) if vectors[0, i] else -side * vectors[2, i])
        if error <= accuracy:
            size, violation = _admit_violations(
                atoms, groups, cells, members, vectors, size, n_modes, point, tolerance
            )
            accuracy = max(violation / 4, tolerance)  # more may be waiting
            if violation:
                continue
            if error <= tolerance:
                return size, True
        hessian = _dual_hessian(atoms, groups, members, size, n_groups, n_modes, point, sizes)
        moving = _signed_newton_step(hessian, members, vectors, damping, step)
        damping, slope = damping if moving else 100 * damping, 0.0
        for i in range(size):
            slope += vectors[2, i] * step[i]
    return size, False
