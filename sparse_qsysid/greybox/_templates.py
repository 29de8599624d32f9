"""Thermal models that need no guess, since they take one from the data. Units are SI."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from .._utils.support import Array
from ..identification.records import Records
from ._physics import Physics, Unknown

_HOUR = 3600.0
_UNITS = {
    "K/W": "resistance r_in r_out",
    "J/K": "capacity c_in c_wall",
    "W/K": "heat_loss loss",
    "m^2": "window",
    "s": "time_constant slow_time_constant fast_time_constant sensor_lag",
    "degrees": "ambient full_power_temperature",
}


def _room(resistance: float, capacity: float) -> tuple[Any, ...]:
    rate = 1 / (resistance * capacity)
    return [[-rate]], [[rate, 1 / capacity]], [[1]]


def _house(
    r_in: float, r_out: float, c_in: float, c_wall: float, window: float | None = None
) -> tuple[Any, ...]:
    """Return A, B and C. The states are the air's and the walls' temperatures."""
    air, inner, outer = 1 / (r_in * c_in), 1 / (r_in * c_wall), 1 / (r_out * c_wall)
    columns = [[0, outer], [1 / c_in, 0]] + ([] if window is None else [[window / c_in, 0]])
    return [[-air, air], [inner, -inner - outer]], np.transpose(columns), [[1, 0]]


def _heater(capacity: float, loss: float, sensor_lag: float) -> tuple[Any, ...]:
    """Return A, B and C. The states are the block's and the sensor's rise above ambient."""
    return [[-loss / capacity, 0], [1 / sensor_lag, -1 / sensor_lag]], [1 / capacity, 0], [0, 1]


def _resistance(rise: Array, power: Array) -> float:
    """Return the mean rise for each watt, as if the plant were always settled."""
    return float(np.abs(rise).mean() or 1.0) / float(np.abs(power).mean() or 1.0)


def _building_resistance(data: Records) -> float:
    return _resistance(data.interpolated()[0] - data.inputs[:, 0], data.inputs[:, 1])


def _unknowns(**guess: float) -> tuple[Unknown, ...]:
    return tuple(Unknown.of(*pair) for pair in guess.items())


def _guess_room(data: Records, _: float) -> Physics:
    def report(x: dict[str, Any]) -> dict[str, Any]:
        lag = x["resistance"] * x["capacity"]
        return x | {"heat_loss": 1 / x["resistance"], "time_constant": lag}

    total = _building_resistance(data)
    unknowns = _unknowns(resistance=total, capacity=10 * _HOUR / total)
    return Physics(_room, unknowns, (1, 2), report=report)


def _guess_house(data: Records, _: float) -> Physics:
    def report(x: dict[str, Any]) -> dict[str, Any]:
        inner, outer = x["r_in"] * x["c_in"], x["r_out"] * x["c_wall"]
        total = inner + outer + x["r_out"] * x["c_in"]  # of the two time constants
        slow = (total + np.sqrt(total**2 - 4 * inner * outer)) / 2
        lags = {"slow_time_constant": slow, "fast_time_constant": inner * outer / slow}
        return x | {"heat_loss": 1 / (x["r_in"] + x["r_out"])} | lags

    total = _building_resistance(data)
    inner, outer = 0.15 * total, 0.85 * total
    sun = _unknowns(window=0.02 / total) * (data.n_inputs == 3)
    unknowns = _unknowns(r_in=inner, r_out=outer, c_in=_HOUR / inner, c_wall=40 * _HOUR / outer)
    return Physics(_house, unknowns + sun, (1, data.n_inputs), report=report)


def _guess_heater(data: Records, sample_time: float) -> Physics:
    def report(x: dict[str, Any]) -> dict[str, Any]:
        # Two lags in series respond alike in either order, so the sensor's is the shorter.
        lags = np.sort([x["capacity"] / x["loss"], x["sensor_lag"]], axis=0)
        hottest = x["ambient"] + data.inputs.max() / x["loss"]
        ordered = {"capacity": lags[1] * x["loss"], "sensor_lag": lags[0]}
        return x | ordered | {"full_power_temperature": hottest}

    temperatures = data.interpolated()[0]
    coldest = float(temperatures.min())
    rise = temperatures - temperatures.min()
    loss = 1 / _resistance(rise, data.inputs)
    lag = max(data.longest / 10, 3) * sample_time
    # The spread is wide enough for a log that never cooled down.
    ambient = Unknown("ambient", coldest, float(abs(coldest) + rise.max()) or 1.0, 0.0)
    unknowns = *_unknowns(capacity=lag * loss, loss=loss, sensor_lag=lag / 10), ambient
    cold = not data.n_moves.any()  # a step test that began with the step
    return Physics(_heater, unknowns, (1, 1), n_intercepts=1, report=report, starts_cold=cold)


class Template(NamedTuple):
    guess: Callable[[Records, float], Physics]
    roles: tuple[str, ...]  # of the inputs, in order
    n_optional: int = 0


OUTDOORS, POWER = "the outdoor temperature", "the heater's power in W"
TEMPLATES = {
    "room": Template(_guess_room, (OUTDOORS, POWER)),
    "house": Template(_guess_house, (OUTDOORS, POWER, "the sun in W/m^2"), n_optional=1),
    "heater": Template(_guess_heater, (POWER,)),
}


def from_template(name: str, data: Records, sample_time: float) -> Physics:
    """Return a template's physics, with a guess that suits the data."""
    guess, roles, n_optional = TEMPLATES[name]
    if not len(roles) - n_optional <= data.n_inputs <= len(roles) or data.n_outputs != 1:
        raise ValueError(
            f"The physics {name!r} has one output, a temperature, and these inputs in this order: "
            f"{', '.join(roles)}{' (which may be left out)' * n_optional}. The data have "
            f"{data.n_inputs} input(s) and {data.n_outputs} output(s)."
        )
    units = {name: unit for unit, names in _UNITS.items() for name in names.split()}
    return replace(guess(data, sample_time), units=units)
