"""The LQG law: ``u = steady input - load - K (x - steady state)``, x after the dead time."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg

from .._control.c_writer import literal
from .._control.controller import checked_signal, checked_signals
from .._control.filter_c import curve_call, filter_in_c, table
from .._control.filtering import Filter, State, build_filter, table_of
from .._control.simulation import Rig
from .._utils.filters import lfilter
from .._utils.support import Array
from ..curve import Curve
from ..identification.kernels import observer
from ..model import AnyModel, parts_of


class Regulator(NamedTuple):
    """The input, after its curve, as a linear function of what the filter holds."""

    by_state: Array
    by_past: Array  # like `State.past`
    by_set_point: float
    constant: float
    inverse: Array  # of the input's curve
    low: float
    high: float


def regulator_of(model: Filter, weight: float, limits: tuple[float, float]) -> Regulator:
    """Return the regulator that minimises the squared error plus `weight` times the squared input.

    Both count from the steady state. The tuned input is the filter's first, and its load the last
    state.
    """
    A, B, c, D = model.A[:-1, :-1], model.B[:-1], model.C[0, :-1], model.D[0]
    size, wait = len(A), int(model.delays[0])
    # The error that an input can still change is the next one.
    later, at_once = c @ A, c @ B[:, 0] + D[0]
    gain = np.zeros(size)
    if size:
        cost = np.array([[weight + at_once**2]])
        cross = at_once * later[:, None]
        value = linalg.solve_discrete_are(
            A, B[:, :1], np.outer(later, later) / cost, np.eye(1), s=cross / cost
        )
        gain = (B[:, 0] @ value @ A + cross[:, 0] / cost[0]) / (1 + B[:, 0] @ value @ B[:, 0])
    # The steady state and input, for a unit of the set point and of each other input.
    balance = np.block([[np.eye(size) - A, -B[:, :1]], [c, D[0]]])
    steady = np.append(gain, 1) @ np.linalg.solve(
        balance, np.block([[np.zeros((size, 1)), B[:, 1:]], [1, -D[1:]]])
    )
    by_past = np.zeros((len(model.delays), model.delays.max() + 1))
    for n, delay in enumerate(model.delays.tolist()[1:], 1):
        by_past[n, max(delay - wait, 0)] = steady[n]
    by_state = np.append(-gain, 0)
    for step in reversed(range(wait)):  # an input that has yet to come is taken as the present one
        by_past[np.arange(len(by_past)), np.maximum(model.delays - step, 0)] += by_state @ model.B
        by_state = by_state @ model.A
    by_state[-1] -= 1
    constant = -steady[0] * model.sensors[0, observer.INTERCEPT]
    return Regulator(
        by_state,
        by_past,
        float(steady[0]),
        float(constant),
        _inverse(model.input_curves[0]),
        *limits,
    )


def _inverse(curve: Array) -> Array:
    """Return the table of the curve that undoes the rising part of another."""
    knots, values = curve[:, curve[1].argmin() : curve[1].argmax() + 1]
    return table_of([Curve(knots, np.maximum.accumulate(values)).inverse])[0]


def steady_gain(model: Filter) -> Array:
    """Return the Kalman gain for a fine sensor, whose rounding counts as white noise."""
    sensor, c = model.sensors[0], model.C[0]
    noise = sensor[observer.WHITE] + sensor[observer.LEVEL] ** 2 / 12
    covariance = linalg.solve_discrete_are(model.A.T, c[:, None], model.Q / noise, np.eye(1))
    return covariance @ c / (c @ covariance @ c + 1)


def response(model: Filter, kalman: Array, regulator: Regulator, omega: Array) -> Array:
    """Return the feedback path for a fine sensor, from minus the reading to the input."""
    (size,) = kalman.shape
    back = np.exp(-1j * omega)
    wait = int(model.delays[0])
    kept = np.eye(size) - np.outer(kalman, model.C[0])
    matrices = np.eye(size) - back[:, None, None] * (kept @ model.A).T
    right = np.broadcast_to(regulator.by_state[:, None], (len(back), size, 1))
    seen = np.linalg.solve(matrices, right)[..., 0]
    by_input = seen @ kept @ model.B[:, 0] * back ** (wait + 1)
    by_input -= seen @ kalman * model.D[0, 0] * back ** max(wait, 1)
    return -seen @ kalman / (1 - by_input - np.polyval(regulator.by_past[0, ::-1], back))


@dataclass(frozen=True, eq=False)
class Law:
    """All that follows from a model and the three numbers that `tune_lqg` chose."""

    model: AnyModel
    pair: tuple[int, int]  # the output and the input
    ratio: float
    weight: float
    load_step: float
    limits: tuple[float, float]
    pole: float = 0.0  # of the set point's filter

    @cached_property
    def filter(self) -> Filter:
        loads = {self.pair[1]: self.load_step}
        return build_filter(self.model, loads, pair=self.pair, ratio=self.ratio)[0]

    @cached_property
    def regulator(self) -> Regulator:
        return regulator_of(self.filter, self.weight, self.limits)

    @cached_property
    def resting(self) -> tuple[Array, Array]:
        """The state at rest is the first times the inputs after their curves, plus the second.

        An integrator is at rest only if its load cancels the inputs.
        """
        system, model = parts_of(self.model).system, self.filter
        size, stable = len(model.A), slice(system.n_stable)
        by_inputs, constant = np.zeros(model.B.shape), np.zeros(size)
        if system.has_integrator:
            by_inputs[-1] = -model.B[system.n_stable] / model.B[system.n_stable, 0]
            constant[system.n_stable] = parts_of(self.model).smoother.prior.mean[-1]
        drive = model.B[stable] + np.outer(model.B[stable, 0], by_inputs[-1])
        by_inputs[stable] = np.linalg.solve(
            np.eye(system.n_stable) - model.A[stable, stable], drive
        )
        return by_inputs, constant

    def at_rest(self, inputs: Array, reading: float) -> State:
        """Return the state that has been holding `reading` under `inputs`, the tuned one first."""
        model, (by_inputs, constant) = self.filter, self.resting
        state = State.of(model, constant)
        observer.hold(tuple(model), tuple(state), inputs, state.past.shape[1])
        state.mean[:] += by_inputs @ state.past[:, 0]
        inner = Curve(*model.inverses[0])(reading) - model.sensors[0, observer.INTERCEPT]
        state.mean[:] += self._unexplained * (
            inner - model.C[0] @ state.mean - model.D[0] @ state.past[:, 0]
        )
        return state

    @cached_property
    def _unexplained(self) -> Array:
        """The change at rest that moves the output by 1: a load, or an integrator's level."""
        system, model = parts_of(self.model).system, self.filter
        change = np.eye(len(model.A))[system.n_stable if system.has_integrator else -1]
        if not system.has_integrator:
            change = change + self.resting[0][:, 0]
        return change / (model.C[0] @ change)

    def run(self, rig: Rig, first: float, set_points: Array, loads: Array) -> Array:
        """Return the outputs and the inputs of the closed loop, with the other inputs as usual."""
        usual = parts_of(self.model).usual_inputs
        results = np.zeros((2, len(loads)))
        inputs = np.append(first, np.delete(usual, self.pair[1]))
        start = Curve(*rig.out)(0.0)
        state = self.at_rest(inputs, start)
        lags = lfilter([self.pole], [1, -self.pole], np.diff(set_points, prepend=start))
        loop = tuple(rig), tuple(self.filter), tuple(state), tuple(self.regulator)
        observer.run_lqg(*loop, inputs, set_points - lags, loads, results)
        return results

    def state_space(self) -> tuple[Array, Array, Array, Array]:
        """Return A, B, C and D of `response`. The states are the filter's, then the past inputs."""
        model = self.filter
        regulator = self.regulator
        kalman = steady_gain(self.filter)
        size, wait = len(kalman), int(model.delays[0])
        count = max(wait, 1)
        # Each row is a function of the state and, in its last column, of minus the reading.
        rows = np.eye(size + count, size + count + 1)
        mean, past = rows[:size], rows[size:]
        innovation = (
            -np.eye(1, size + count + 1, size + count)[0]
            - model.C[0] @ mean
            - model.D[0, 0] * past[-1]
        )
        mean = mean + np.outer(kalman, innovation)
        output = regulator.by_state @ mean + regulator.by_past[0, 1 : wait + 1] @ past[:wait]
        due = past[-1] if wait else output
        step = np.vstack([model.A @ mean + np.outer(model.B[:, 0], due), output, past[:-1]])
        return step[:, :-1], step[:, -1:], output[None, :-1], output[None, -1:]

    def in_c(self, first: float) -> str:
        """Return the body of a header, for `c_writer.header`."""
        model, regulator, (by_inputs, constant) = self.filter, self.regulator, self.resting
        n_inputs, inverse = len(model.delays), regulator.inverse[None]
        tables = {
            "by_state": regulator.by_state,
            "by_past": regulator.by_past,
            "at_rest": np.c_[by_inputs, constant, self._unexplained],
        }
        code = (
            filter_in_c(model, {"undo": inverse})
            + "\n"
            + "".join(table(*x) for x in tables.items())
        )
        return code + _C.format(
            n=len(model.A),
            n_inputs=n_inputs,
            past=regulator.by_past.shape[1],
            others=", const float *others" * (n_inputs > 1),
            copy=_OTHERS.format(n_inputs=n_inputs) * (n_inputs > 1),
            first=literal(first),
            pole=literal(self.pole),
            reading=curve_call("back", model.inverses, "0", "reading"),
            target=f"{literal(regulator.constant)} + {literal(regulator.by_set_point)} * "
            + curve_call("back", model.inverses, "0", "(set_point - s->lag)"),
            input=curve_call("undo", inverse, "0", "wanted"),
            low=literal(regulator.low),
            high=literal(regulator.high),
        )


_OTHERS = """
    for (i = 1; i < {n_inputs}; i++) {{
        inputs[i] = others[i - 1];
        if (!s->started && !isfinite(inputs[i])) return s->input;
    }}"""

_C = """
/* Take over from the input that is being applied, without a bump. */
static inline void ${{name}}_start(${{name}}_state *s, float input) {{
    ${{name}}_reset(s);
    s->input = input;
}}

static inline void ${{name}}_init(${{name}}_state *s) {{ ${{name}}_start(s, {first}); }}

/* Return the next input. Pass NAN for a lost reading. */
static inline float ${{name}}_update(${{name}}_state *s, float set_point, float reading{others}) {{
    float inputs[{n_inputs}], wanted;
    int i, k;
    inputs[0] = s->input;{copy}
    if (!s->started) {{ /* as if it had been holding this reading */
        if (!isfinite(reading)) return s->input;
        ${{name}}_hold(s, inputs, {past});
        for (i = 0; i < {n}; i++) {{
            s->mean[i] = ${{name}}_at_rest[i][{n_inputs}];
            for (k = 0; k < {n_inputs}; k++) s->mean[i] += ${{name}}_at_rest[i][k] * s->past[k][0];
        }}
        wanted = {reading} - ${{name}}_output(s, s->mean, 0, 0);
        for (i = 0; i < {n}; i++) s->mean[i] += ${{name}}_at_rest[i][{n_inputs} + 1] * wanted;
        s->set_point = reading;
        s->started = 1;
    }}
    if (isfinite(set_point)) {{
        s->lag = {pole} * (s->lag + (set_point - s->set_point));
        s->set_point = set_point;
    }}
    ${{name}}_hold(s, inputs, 1);
    ${{name}}_observe(s, &reading);
    wanted = {target};
    for (i = 0; i < {n}; i++) wanted += ${{name}}_by_state[i] * s->mean[i];
    for (i = 0; i < {n_inputs}; i++)
        for (k = 0; k < {past}; k++) wanted += ${{name}}_by_past[i][k] * s->past[i][k];
    wanted = {input};
    if (isfinite(wanted)) s->input = wanted < {low} ? {low} : wanted > {high} ? {high} : wanted;
    inputs[0] = s->input;
    ${{name}}_hold(s, inputs, 1);
    ${{name}}_advance(s);
    return s->input;
}}
"""


class RunningLQG:
    """An LQG controller with its state. Get one from `LQGController.start`; it can be pickled."""

    def __init__(self, law: Law, first: float) -> None:
        self._law = law
        self._parts = tuple(law.filter), tuple(law.regulator)
        self._inputs = np.append(first, np.zeros(law.model.n_inputs - 1))
        self._state: tuple[Array, ...] | None = None
        self._set_point = self._lag = 0.0  # the last one, and what its filter withholds

    def update(self, set_point: float, reading: float, others: Any = ()) -> float:
        """Return the next input, within the limits. A NaN reading is a lost one.

        `others` are the model's other inputs, in order, which it feeds forward.
        """
        set_point = checked_signal("set_point", set_point)
        inputs = self._inputs
        reading = checked_signal("reading", reading, may_be_lost=True)
        if len(inputs) > 1 or np.size(others):
            inputs[1:] = checked_signals("others", others, len(inputs) - 1)
        if self._state is None:
            if math.isnan(reading):
                return float(inputs[0])
            self._state = tuple(self._law.at_rest(inputs, reading))
            self._set_point = reading
        self._lag = self._law.pole * (self._lag + set_point - self._set_point)
        self._set_point = set_point
        model, regulator = self._parts
        signals = inputs, set_point - self._lag, np.array([reading])
        return float(observer.lqg_update(model, self._state, regulator, *signals))
