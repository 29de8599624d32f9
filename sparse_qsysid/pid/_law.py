"""The complete PID law, as a value that runs in Python and is written out in C."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._control.c_writer import literal
from .._control.controller import checked_signal
from .._control.simulation import Rig
from .._utils.support import Array
from ..identification.kernels import loops


class Law(NamedTuple):
    """Times are in periods. `kernels.loops.pid_update` reads the fields in this order."""

    kp: float
    ki: float
    kd: float
    pole: float  # of the derivative's filter
    weight: float  # of the set point in the proportional term
    tracking: float  # the share of what the limits cut off that is taken from the integral
    low: float
    high: float
    least: float = -math.inf  # the limits of the integral term
    most: float = math.inf
    freezes: bool = False  # the integral, while the input is at a limit
    band: float = math.inf  # the error beyond which the input is fully on or off
    of_error: bool = False  # whether the derivative is that of the error, and not of the reading

    def every(self, count: int) -> Law:
        """Return the nearest law for a period that is `count` times as long."""
        tracking = 1 - (1 - self.tracking) ** count
        return self._replace(
            ki=self.ki * count, kd=self.kd / count, pole=self.pole**count, tracking=tracking
        )

    def run(
        self, rig: Rig, first: float, set_points: Array, loads: Array, stop: float = math.inf
    ) -> Array:
        """Return the outputs and the inputs of the closed loop; after a `stop`, the set point."""
        results = np.full((2, len(loads)), set_points[-1])
        loops.run_pid(
            tuple(rig), np.array(self, dtype=float), first, set_points, loads, stop, results
        )
        return results

    def statements(self, number: Callable[[float], str]) -> list[str]:
        """Return one update as C statements, which the report prints too.

        r and y are the set point and the reading, and dr and dy their changes in one period.
        """
        slope = "(dy - dr)" if self.of_error else "dy"
        weighted = f" - {number(self.kp * (1 - self.weight))} * dr" * (self.weight != 1)
        lines = ["e = r - y;"]
        if self.kd:
            filtered = f"{number(self.pole)} * d + " * bool(self.pole)
            lines.append(f"d = {filtered}{number(self.kd * (1 - self.pole))} * {slope};")
        total = f"i + {number(self.ki)} * e{weighted}"
        if math.isfinite(self.least) or math.isfinite(self.most):
            total = f"clamp({total}, {number(self.least)}, {number(self.most)})"
        held = "j" if self.freezes else "i"
        lines += [
            f"{held} = {total};",
            f"v = {number(self.kp)} * e + {held}{' - d' * bool(self.kd)};",
            f"u = clamp(v, {number(self.low)}, {number(self.high)});",
        ]
        lines += ["if (u == v) i = j;"] * self.freezes
        lines += [f"i = i + {number(self.tracking)} * (u - v);"] * bool(self.tracking)
        if math.isfinite(self.band):
            low, high, band = map(number, (self.low, self.high, self.band))
            reset = f"i = {low};{f' d = {number(0.0)};' * bool(self.kd)}"
            lines.append(
                f"if (e > {band} || e < -{band}) {{ u = e > 0 ? {high} : {low}; {reset} }}"
            )
        return lines

    def in_c(self, first: float) -> str:
        """Return the body of a header, for `c_writer.header`."""
        statements = "\n    ".join(self.statements(literal)).replace("clamp(", "${name}_clamp(")
        return _C.format(first=literal(first), statements=statements, spare=", j" * self.freezes)


_C = """
typedef struct {{
    float input, integral, derivative, set_point, reading;
    float waited; /* periods since the last reading; 0 before the first */
}} ${{name}}_state;

static inline float ${{name}}_clamp(float x, float low, float high) {{
    return x < low ? low : x > high ? high : x;
}}

/* Take over from the input that is being applied, without a bump. */
static inline void ${{name}}_start(${{name}}_state *s, float input) {{
    s->input = s->integral = input;
    s->derivative = s->set_point = s->reading = s->waited = 0.0f;
}}

static inline void ${{name}}_init(${{name}}_state *s) {{ ${{name}}_start(s, {first}); }}

/* Return the next input. Pass NAN for a lost reading: the input is then held. */
static inline float ${{name}}_update(${{name}}_state *s, float r, float y) {{
    float i = s->integral, d = s->derivative, dr, dy, e, v, u{spare};
    if (!isfinite(y) || !isfinite(r)) {{
        if (s->waited > 0.0f) s->waited += 1.0f;
        return s->input;
    }}
    if (!(s->waited > 0.0f)) {{
        s->set_point = s->reading = y;
        s->waited = 1.0f;
    }}
    dr = r - s->set_point;
    dy = (y - s->reading) / s->waited;
    {statements}
    (void)dr;
    (void)dy;
    s->input = u;
    s->integral = i;
    s->derivative = d;
    s->set_point = r;
    s->reading = y;
    s->waited = 1.0f;
    return u;
}}
"""


class RunningController:
    """A PID controller with its state. Get one from `Controller.start`; it can be pickled."""

    def __init__(self, law: Law, first: float) -> None:
        self._law = np.array(law, dtype=float)
        self._state = np.zeros(6)
        self._state[[loops.INPUT, loops.INTEGRAL]] = first

    def update(self, set_point: float, reading: float) -> float:
        """Return the next input, within the limits. A NaN reading is lost: the input is held."""
        signals = checked_signal("set_point", set_point), checked_signal("reading", reading, True)
        return float(loops.pid_update(self._law, self._state, *signals))
