"""A linear system in the user's units, which knows nothing of how it was found."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .._utils.support import Array, frozen
from ..poles import order_of
from .basis import direct_sum, realize
from .kernels import state_space
from .records import Records
from .structure import Timing


@dataclass(frozen=True, eq=False)
class System:
    """``x[k+1] = A x[k] + B v[k]`` and ``y[k] = C x[k] + D v[k] + intercept``.

    v is the input less `input_offset`, each column late by its lag. A is that of `basis.realize`.
    Each output is read `output_lags` samples after y. A system with an `input_offset` has an
    integrator, as one more state at the end.
    """

    modes: Array
    B: Array
    C: Array
    D: Array
    intercept: Array
    timings: tuple[Timing, ...]
    input_offset: Array | None = None
    output_lags: tuple[int, ...] = ()  # zeros if empty

    def __post_init__(self) -> None:
        modes = frozen(self.modes, complex)
        if modes.ndim != 1 or not (np.abs(modes) < 1).all() or (modes.imag < 0).any():
            raise ValueError("poles must lie inside the unit circle, with no lower conjugate.")
        object.__setattr__(self, "modes", modes)
        order = order_of(modes) + self.has_integrator
        n_inputs = len(self.timings)
        n_outputs = np.size(self.intercept)
        object.__setattr__(self, "output_lags", tuple(self.output_lags) or (0,) * n_outputs)
        if len(self.output_lags) != n_outputs:
            raise ValueError(f"output_lags must hold {n_outputs} numbers.")
        shapes = {"B": (order, n_inputs), "C": (n_outputs, order)}
        shapes |= {"D": (n_outputs, n_inputs), "intercept": (n_outputs,)}  # type: ignore[dict-item]
        if self.has_integrator:
            shapes["input_offset"] = (n_inputs,)  # type: ignore[assignment]
        for name, shape in shapes.items():
            object.__setattr__(self, name, finite_array(name, getattr(self, name), shape))

    @property
    def has_integrator(self) -> bool:
        return self.input_offset is not None

    @property
    def order(self) -> int:
        return len(self.B)

    @property
    def n_stable(self) -> int:
        return self.order - self.has_integrator

    @property
    def lags(self) -> list[int]:
        return [timing.lag for timing in self.timings]

    @property
    def lag(self) -> int:
        """The longest of the inputs' lags."""
        return max(self.lags)

    @property
    def total_lags(self) -> Array:
        """For each output, how many of a chunk's first readings depend on earlier inputs."""
        return self.lag + np.array(self.output_lags)

    @property
    def n_states(self) -> int:
        """The number of states of `state_space`."""
        return self.order + int(self.total_lags.sum())

    @cached_property
    def A(self) -> Array:
        stable = realize(self.modes)[0]
        return direct_sum(stable, np.eye(1)) if self.has_integrator else stable

    def channel(self, output: int, column: int) -> System:
        """Return the system from one input to one output, without offsets."""
        B, D = self.B[:, [column]], self.D[[output]][:, [column]]
        offset = np.zeros(1) if self.has_integrator else None
        lag, feedthrough = self.timings[column]
        timings = (Timing(lag + self.output_lags[output], feedthrough),)
        return System(self.modes, B, self.C[[output]], D, np.zeros(1), timings, offset)

    def deviations(self, data: Records) -> Records:
        """Return the data with the inputs measured from `input_offset`."""
        if self.input_offset is None:
            return data
        return replace(data, inputs=data.inputs - self.input_offset)

    def respond(self, aligned: Records, states: Array) -> Array:
        """Return (outputs, samples) for aligned deviations, from a state for each chunk."""
        output = self.D.dot(aligned.inputs.T)
        self._run(self.C, aligned.inputs, aligned.starts, states, output)
        output += self.intercept[:, None]
        return output

    def rest_states(self, deviations: Array) -> Array:
        """Return the steady state under each row of inputs. An integrator's is left at 0."""
        size = self.n_stable
        states = np.zeros((len(deviations), self.order))
        drive = self.B[:size] @ deviations.T
        states[:, :size] = np.linalg.solve(np.eye(size) - self.A[:size, :size], drive).T
        return states

    def states_after(self, aligned: Records, states: Array, count: int) -> Array:
        """Return each chunk's state `count` samples after `states`, or at its end if sooner."""
        head = aligned.windows(aligned.starts[:-1], np.minimum(aligned.lengths, count + 1))
        path = np.zeros((self.order, head.n_samples))
        self._run(np.eye(self.order), head.inputs, head.starts, states, path)
        return path[:, head.starts[1:] - 1].T

    def from_zero(self, data: Records) -> Records:
        """Deviations aligned as if they had been zero before each chunk."""
        aligned = data.lagged(self.lags, skip=0)
        if self.lag:
            aligned.inputs[data.times[:, None] < self.lags] = 0
        return aligned

    def simulate(self, inputs: Array, state: Array) -> Array:
        """Return the outputs of one chunk, from a state in the coordinates of `state_space`."""
        cells = np.zeros((0, len(inputs)))
        data = self.from_zero(self.deviations(Records.join([inputs], cells, cells)))
        output = self.respond(data, np.zeros((1, self.order)))
        free = np.zeros(output.shape)
        self._run(self.C, 0 * data.inputs, data.starts, state[None, : self.order], free)
        output = data.delayed(output - self.intercept[:, None], self.output_lags, 0.0)
        output += data.delayed(free, self.total_lags.tolist(), 0.0) + self.intercept[:, None]
        outputs, waits = self._register
        soon = waits < len(inputs)
        output[outputs[soon], waits[soon]] += state[self.order :][soon]
        return output

    def realization_states(self, data: Records, states: Array, outputs: Array) -> Array:
        """Return each chunk's first state in the coordinates of `state_space`."""
        longest = int(self.total_lags.max())
        if not longest:
            return states
        lengths = np.minimum(data.lengths, longest + 1)
        head = self.from_zero(data.windows(data.starts[:-1], lengths))
        zero, level = np.zeros(states.shape), self.intercept[:, None]
        forced = head.delayed(self.respond(head, zero) - level, self.output_lags, 0.0) + level
        chunk = np.repeat(np.arange(data.n_chunks), lengths)
        time = head.times
        waiting = np.zeros((data.n_chunks, len(self.C), longest + 1))
        waiting[chunk, :, time] = (outputs[:, data.starts[chunk] + time] - forced).T
        states = states - self.states_after(head, zero, self.lag)
        return np.hstack([states, waiting[:, *self._register]])

    def markov_parameters(self, count: int) -> Array:
        """Return the impulse response without the lags: (time, outputs, inputs)."""
        n_outputs, n_inputs = self.D.shape
        response = np.zeros((n_outputs, n_inputs * (count - 1)))
        starts = np.arange(n_inputs + 1, dtype=np.int64) * (count - 1)
        self._run(self.C, np.zeros((response.shape[1], n_inputs)), starts, self.B.T, response)
        later = response.reshape(n_outputs, n_inputs, count - 1).transpose(2, 0, 1)
        return np.concatenate([self.D[None], later])

    def impulse_response(self, count: int) -> Array:
        """(time, outputs, inputs)."""
        undelayed = self.markov_parameters(count)
        response = np.zeros(undelayed.shape)
        for (output, column), lag in np.ndenumerate(self._channel_lags):
            response[lag:, output, column] = undelayed[: max(count - lag, 0), output, column]
        return response

    def frequency_response(self, omega: Array) -> Array:
        """(frequencies, outputs, inputs). An integrator's is infinite at zero."""
        z, size = np.exp(1j * omega)[:, None, None], self.n_stable
        B = np.broadcast_to(self.B[:size], (len(z), size, len(self.timings)))
        states = np.linalg.solve(z * np.eye(size) - self.A[:size, :size], B)
        response = self.C[:, :size] @ states + self.D
        moving = omega != 0
        if self.has_integrator:
            response[moving] += self.slopes / (z[moving] - 1)
        response /= z**self._channel_lags
        if self.has_integrator:
            endless = np.copysign(np.inf, self.slopes)
            response[~moving] = np.where(self.slopes == 0, response[~moving], endless)
        return response

    @property
    def steady_gains(self) -> Array:
        if self.has_integrator:
            return self.frequency_response(np.zeros(1))[0].real
        return self.C @ np.linalg.solve(np.eye(self.order) - self.A, self.B) + self.D

    @property
    def slopes(self) -> Array:
        """The lasting change of each output in a sample, for a unit of each input."""
        return self.C[:, self.n_stable :] @ self.B[self.n_stable :]

    @property
    def lasting_gains(self) -> Array:
        """The DC gains, or the slopes of an integrator."""
        return self.slopes if self.has_integrator else self.steady_gains

    def steady_outputs(self, inputs: Array) -> Array:
        """Return the outputs at which a system without an integrator settles."""
        return self.steady_gains @ inputs + self.intercept

    def state_space(self) -> tuple[Array, Array, Array, Array]:
        """A, B, C and D with the lags: after the states, a shift register of outputs to come."""
        order, (n_outputs, n_inputs) = self.order, self.D.shape
        longest = int(self.total_lags.max())
        # A stage for each sample of the longest lag, and one for the outputs themselves.
        full = order + longest * n_outputs
        chain = np.zeros((full + n_outputs, full))
        chain[order + n_outputs :, order:] = np.eye(full - order)
        chain[:order, :order], chain[order : order + n_outputs, :order] = self.A, self.C
        inputs = np.zeros((len(chain), n_inputs))
        markov = self.markov_parameters(self.lag + 1)
        for column, (lag, _) in enumerate(self.timings):
            # A quicker input puts the start of its response straight into the register.
            lead = self.lag - lag
            inputs[:order, column] = np.linalg.matrix_power(self.A, lead) @ self.B[:, column]
            early = markov[lead::-1, :, column].ravel()
            inputs[order : order + len(early), column] = early
        used = np.arange(longest)[:, None] < self.total_lags
        kept = np.append(np.arange(order), order + np.flatnonzero(used))
        read = order + self.total_lags * n_outputs + np.arange(n_outputs)
        return chain[np.ix_(kept, kept)], inputs[kept], chain[np.ix_(read, kept)], inputs[read]

    @property
    def _channel_lags(self) -> Array:
        return np.add.outer(self.output_lags, self.lags)

    @property
    def _register(self) -> tuple[Array, Array]:
        """For each state of the shift register, its output and the samples until that is read."""
        lags = self.total_lags
        stages, outputs = np.nonzero(np.arange(lags.max())[:, None] < lags)
        return outputs, lags[outputs] - 1 - stages

    def _run(self, C: Array, inputs: Array, starts: Array, states: Array, output: Array) -> None:
        system = self.A, C.copy(), self.B.T.copy()
        state_space.simulate(*system, inputs, starts, states.copy(), output)


def finite_array(name: str, values: object, shape: tuple[int, ...]) -> Array:
    """Return a checked, read-only copy. An empty array may have any shape, as in JSON."""
    array = frozen(values)
    if (array.shape != shape and (array.size or all(shape))) or not np.isfinite(array).all():
        raise ValueError(f"{name} must be finite numbers of shape {shape}.")
    return array.reshape(shape)
