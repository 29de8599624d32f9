"""A PID law, and a plant in a closed loop. `pid/_law.py` writes the same law in C."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from ..._utils.support import Array
from .compiling import inlined, kernel

# The entries of a PID law, which are the fields of `pid._law.Law`, and those of its state.
KP, KI, KD, POLE, WEIGHT, TRACKING, LOW, HIGH, LEAST, MOST, FREEZES, BAND, OF_ERROR = range(13)
INPUT, INTEGRAL, SLOPE, SET_POINT, READING, WAITED = range(6)


@kernel
def pid_update(law: Array, state: Array, set_point: float, reading: float) -> float:
    """Return the next input. `WAITED` is 0 until the first reading."""
    if reading != reading:
        state[WAITED] += state[WAITED] > 0
        return state[INPUT]
    if state[WAITED] == 0:  # as if it had been holding this reading
        state[SET_POINT], state[READING], state[WAITED] = reading, reading, 1.0
    error, move = set_point - reading, set_point - state[SET_POINT]
    change = (reading - state[READING]) / state[WAITED] - law[OF_ERROR] * move
    state[SLOPE] = law[POLE] * state[SLOPE] + (1 - law[POLE]) * change
    integral = state[INTEGRAL] + law[KI] * error - law[KP] * (1 - law[WEIGHT]) * move
    integral = min(max(integral, law[LEAST]), law[MOST])
    wanted = law[KP] * error + integral - law[KD] * state[SLOPE]
    applied = min(max(wanted, law[LOW]), law[HIGH])
    if applied == wanted or not law[FREEZES]:
        state[INTEGRAL] = integral + law[TRACKING] * (applied - wanted)
    if abs(error) > law[BAND]:
        state[INTEGRAL], state[SLOPE] = law[LOW], 0.0
        applied = law[HIGH] if error > 0 else law[LOW]
    state[INPUT], state[SET_POINT], state[READING], state[WAITED] = applied, set_point, reading, 1.0
    return applied


@inlined
def along(curve: Array, x: float) -> float:
    """Return a piecewise linear curve at `x`. Its rows are the knots and the values."""
    n = 1
    while n < curve.shape[1] - 1 and x > curve[0, n]:
        n += 1
    slope = (curve[1, n] - curve[1, n - 1]) / (curve[0, n] - curve[0, n - 1])
    return curve[1, n - 1] + slope * (x - curve[0, n - 1])


@inlined
def plant_step(plant: Any, state: Array, acting: Array, k: int, applied: float) -> float:
    """Apply the input of sample `k` to a `_control.simulation.Rig`, and return the next output.

    `state` has two rows that take turns, and `acting` holds the inputs after their curve.
    """
    system, delay, into, out, _, _, _ = plant
    size, whole, now = len(system) - 1, int(delay), k % 2
    acting[k] = along(into, applied)
    due = (1 + whole - delay) * (acting[k - whole] if k >= whole else 0.0)
    due += (delay - whole) * (acting[k - whole - 1] if k > whole else 0.0)
    # A controller cannot move the reading that it has just taken.
    ahead = k + 1 - max(int(math.ceil(delay)), 1)  # noqa: RUF046
    output = system[size, size] * (acting[ahead] if ahead >= 0 else 0.0)
    for i in range(size):
        total = system[i, size] * due + 1e-100  # denormal numbers are many times slower
        for j in range(size):
            total += system[i, j] * state[now, j]
        state[1 - now, i] = total
        output += system[size, i] * total
    return along(out, output)


@inlined
def read(plant: Any, output: float) -> float:
    """Return the reading of a `Rig`'s sensor: on a lattice, at one of a few levels, or exact."""
    _, _, _, _, step, offset, levels = plant
    if step > 0:
        return offset + step * math.floor((output - offset) / step + 0.5)
    for n in range(levels.shape[1]):
        if output <= levels[0, n]:
            return levels[1, n]
    return output


@kernel
def run_pid(
    plant: Any,
    law: Array,
    first: float,
    set_points: Array,
    loads: Array,
    stop: float,
    results: Array,
) -> None:
    """Fill the two rows of `results` with the outputs and the inputs, from rest under `first`.

    It ends early once the output has passed the set point by `stop`, in the direction of the move.
    """
    state, acting = np.zeros((2, len(plant[0]))), np.zeros(len(loads))
    own, output = np.zeros(6), along(plant[3], 0.0)
    own[INPUT] = own[INTEGRAL] = first
    side = 1.0 if set_points[-1] > output else -1.0
    for k in range(len(loads)):
        results[0, k] = output
        results[1, k] = pid_update(law, own, set_points[k], read(plant, output))
        if side * (output - set_points[-1]) > stop:
            return
        output = plant_step(plant, state, acting, k, results[1, k] + loads[k])
