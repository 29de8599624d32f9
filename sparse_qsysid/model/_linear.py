"""The identified linear model."""

from __future__ import annotations

import warnings
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import scipy  # its slow subpackages load on first use
from numpy.typing import ArrayLike
from scipy import linalg

from .._utils.arrays import as_numbers
from .._utils.support import Array, as_seconds, check_number, import_extra, printable
from ..continuous import ContinuousModel, undo_sampling
from ..identification.basis import realize
from ..identification.estimation.noise import Noise
from ..identification.estimation.states import StatePrior
from ..identification.reconstruction import Smoother
from ..identification.structure import Timing
from ..identification.system import System
from ..quantizer import EXACT
from . import _description
from ._base import (
    Model,
    checked_inputs,
    explains_little,
    labels_of,
    pair_of,
    parts_of,
    plausible_models,
)
from ._parts import Parts
from ._process import ProcessModel, nearest_process


@dataclass(frozen=True, eq=False, repr=False)
class LinearModel(Model):
    """A discrete-time linear system, as an immutable value. It is stable, but for an integrator.

    Get one from ``estimator.model_``, `load_model` or `from_residues`; the constructor is not
    public. With several outputs, a result for each pair of output and input has those as its last
    two axes. With one output that axis is left out, and so is that of a single input.

    Attributes
    ----------
    sample_time : float or None
        Seconds between samples, if known. Where it is not, times are in samples.
    input_names, output_names : tuple of str or None

    Examples
    --------
    >>> model = LinearModel.from_residues([0.5], [1.0])
    >>> model.step_response(4).round(3)
    array([0.  , 1.  , 1.5 , 1.75])
    >>> round(model.gain, 6)
    2.0
    """

    @classmethod
    def from_residues(
        cls, poles: ArrayLike, residues: ArrayLike, direct: ArrayLike = 0.0
    ) -> LinearModel:
        """Return the system ``direct + sum(residues / (z - poles))``, with conjugates listed.

        For several inputs, `residues` has a column and `direct` an entry for each.
        """
        poles = np.asarray(poles, dtype=complex)
        residues = np.asarray(residues, dtype=complex)
        if poles.ndim != 1 or residues.shape[:1] != poles.shape or residues.ndim > 2:
            raise ValueError("residues must have one entry, or one row, for each of the poles.")
        if not (np.abs(poles) < 1).all():
            raise ValueError("poles must lie strictly inside the unit circle.")
        residues = residues if residues.ndim == 2 else residues[:, None]
        modes, n_inputs = poles[poles.imag >= 0], residues.shape[1]
        matrix, row = realize(modes)
        identity = np.eye(len(row))
        B = np.zeros((len(row), n_inputs), dtype=complex)
        for pole, residue in zip(poles, residues, strict=True):
            B += np.outer(np.linalg.solve(identity - pole * matrix.T, row), residue)
        if len(row) != len(poles) or np.linalg.norm(B.imag) > 1e-9 * np.linalg.norm(B):
            raise ValueError("poles and residues must be real or come in conjugate pairs.")
        size = float(np.linalg.norm(B)) or 1.0
        direct = np.broadcast_to(as_numbers("direct", direct), (n_inputs,))[None]
        system = System(modes, B.real, row[None], direct, np.zeros(1), (Timing.of(0),) * n_inputs)
        prior = StatePrior(np.zeros(len(row)), size * identity)
        return cls(Parts(Smoother(system, prior, (Noise(1e-6 * size),), (0.0,), (0.0,)), (EXACT,)))

    @property
    def intercept(self) -> Any:
        """The constant added to each output. Only `simulate` includes it."""
        return self._by_output(self._system.intercept.copy())

    @property
    def zeros(self) -> Any:
        """The finite zeros; for several inputs or outputs, lists with those of each pair."""
        system = self._system
        mass = np.diag([*np.ones(self.order), 0])
        zeros = []
        for (output, column), direct in np.ndenumerate(system.D):
            size = np.linalg.norm(system.C[output]) or 1.0
            last = np.append(system.B[:, column], direct / size)
            left = np.vstack([system.A, system.C[output] / size])
            pencil = np.column_stack([left, last / (np.linalg.norm(last) or 1)])
            top, bottom = linalg.eigvals(pencil, mass, homogeneous_eigvals=True)
            finite = (np.abs(bottom) > 1e-10 * np.abs(top)) & last.any()
            zeros.append(np.sort_complex(top[finite] / bottom[finite]))
        if self.n_outputs > 1:
            return [zeros[n : n + self.n_inputs] for n in range(0, len(zeros), self.n_inputs)]
        return zeros if self.n_inputs > 1 else zeros[0]

    @property
    def gain(self) -> Any:
        """The steady-state change of the output for a unit change of the input."""
        return self._by_channel(self._system.steady_gains)

    @property
    def slope(self) -> Any:
        """The output's lasting rate of change for a unit of input; zero without an integrator.

        It is for each second if the sample time is known, and else for each sample.
        """
        return self._by_channel(self._system.slopes / (self.sample_time or 1.0))

    @property
    def input_offset(self) -> Any:
        """The input at which an integrator holds still, or None. Only `simulate` includes it."""
        offset = self._system.input_offset
        return offset if offset is None else offset.copy() if len(offset) > 1 else float(offset[0])

    def modes(self) -> pd.DataFrame:
        """Return a table with a row for each real pole and each pair, slowest first.

        Beside the pole stand its time constant, its natural frequency in cycles for each unit of
        time, and its damping ratio.
        """
        modes = _description.slowest_first(self._system)
        return pd.DataFrame(
            {"pole": modes} | _description.mode_figures(modes, self.sample_time or 1)
        )

    def simulate(self, inputs: ArrayLike, initial_state: ArrayLike | None = None) -> Array:
        """Return the plant's output, intercept included, for inputs of shape (n,) or (n, n_inputs).

        `initial_state` is in the coordinates of `state_space`, and zero by default. One of length
        `order` leaves the dead time empty.
        """
        values = checked_inputs(self, inputs)
        size = self._system.n_states
        state = (
            np.zeros(size) if initial_state is None else as_numbers("initial_state", initial_state)
        )
        if state.shape not in ((size,), (self.order,)) or not np.isfinite(state).all():
            raise ValueError(f"initial_state must be {size} finite numbers; got {state!r}.")
        output = self._system.simulate(values, np.append(state, np.zeros(size - len(state))))
        return output.T if self.n_outputs > 1 else output[0]

    def impulse_response(self, n_samples: int) -> Array:
        """Return the response to a unit pulse at sample 0, from rest."""
        check_number("n_samples", n_samples, "[1, inf)", whole=True)
        return self._by_channel(self._system.impulse_response(int(n_samples)))

    def step_response(self, n_samples: int) -> Array:
        """Return the response to a unit step at sample 0, from rest."""
        return np.cumsum(self.impulse_response(n_samples), axis=0)

    def frequency_response(self, omega: ArrayLike) -> Array:
        """Return the complex response at each angular frequency `omega`, in radians a sample."""
        return self._by_channel(self._system.frequency_response(as_numbers("omega", omega).ravel()))

    def step_band(self, n_samples: int, coverage: float = 0.95) -> tuple[Array, Array]:
        """Lower and upper limits that hold each sample of the step response with this chance."""
        check_number("n_samples", n_samples, "[1, inf)", whole=True)
        return self._band(
            lambda x: x.impulse_response(int(n_samples)).cumsum(axis=0), coverage, -np.inf
        )

    def frequency_band(self, omega: ArrayLike, coverage: float = 0.95) -> tuple[Array, Array]:
        """Return the same for the magnitude of the frequency response."""
        values = as_numbers("omega", omega).ravel()
        return self._band(lambda x: np.abs(x.frequency_response(values)), coverage, 0.0)

    def summary(self, coverage: float = 0.95) -> pd.DataFrame:
        """Gains, time constants, frequencies, dampings and dead times: estimate, lower, upper."""
        check_number("coverage", coverage, "(0, 1)")
        unfixed = self._posterior.undetermined
        return _description.summarise(*self._figures, unfixed, coverage)

    @property
    def constants(self) -> pd.DataFrame | None:
        """The physical constants of a grey-box model, with 95% intervals; otherwise None."""
        if not self._parts.constants:
            return None
        table = pd.DataFrame(self._parts.constants).set_index("name").rename_axis(None)
        return table[["estimate", "lower", "upper"]]

    def process_model(
        self, lags: int | None = None, input: int | str = 0, output: int | str = 0
    ) -> ProcessModel:
        """Return the gain with one or two `lags` and a dead time whose step response is nearest.

        By default it has a second lag only if that is clearly nearer, and an integrator may have
        none. It warns if it is not close, as for a plant that rings.
        """
        if lags is not None:
            check_number("lags", lags, f"[{int(not self._system.has_integrator)}, 2]", whole=True)
        found = process_of(self, lags, *pair_of(self, output, input))
        if not found.is_close:
            warnings.warn(
                f"Lags and a dead time are not close to this plant: the nearest are off by "
                f"{found.error:.0%} of its step response. It may ring, overshoot or start the "
                "wrong way. Use the full model, which tune_pid takes.",
                stacklevel=2,
            )
        return found

    def state_space(self) -> tuple[Array, Array, Array, Array]:
        """Real matrices A, B, C, D. The intercept is left out.

        Dead time adds states after the first `order`: a shift register that holds the outputs
        still to come.
        """
        return self._system.state_space()

    def transfer_function(self) -> tuple[Array, Array]:
        """Numerator and denominator, in descending powers of z. The intercept is left out.

        Polynomials lose accuracy for many slow poles, and this warns if they do.
        """
        core = np.atleast_1d(np.poly(self.poles)).real
        z = np.exp(1j * np.append(np.angle(self._system.modes), 0))
        exact = np.prod(z[:, None] - self.poles, axis=1)
        if (np.abs(np.polyval(core, z) - exact) > 1e-3 * np.abs(exact))[exact != 0].any():
            message = "Polynomials cannot hold these poles accurately. Use state_space() instead."
            warnings.warn(message, scipy.signal.BadCoefficients, stacklevel=2)
        denominator = np.append(core, np.zeros(self._system.total_lags.max()))
        response = self.impulse_response(len(denominator))
        return scipy.signal.lfilter(core, [1.0, 0.0], response, axis=0), denominator

    def to_scipy(self, sample_time: Any = None) -> Any:
        """Return a discrete ``scipy.signal.StateSpace``. The intercept is left out."""
        return scipy.signal.StateSpace(*self.state_space(), dt=self._period(sample_time) or 1.0)

    def to_control(self, sample_time: Any = None) -> Any:
        """Return a discrete ``control.StateSpace``. The intercept is left out."""
        control = import_extra("control", "control")
        return control.ss(*self.state_space(), self._period(sample_time) or True)

    def to_continuous(self, sample_time: Any = None) -> ContinuousModel:
        """Return the system that gives this one when its input is held between samples.

        The intercept is left out. The result is checked by sampling it again. A pole at zero, or
        on or very near the negative real axis, has no equivalent and raises ValueError.
        """
        system = self._system
        period = self._period(sample_time)
        size = self._system.n_stable
        if period is None:
            raise ValueError("sample_time is needed: this model does not know its own.")
        stable = undo_sampling(system.A[:size, :size], system.B[:size], period)
        if stable is None:
            pole = min(system.modes, key=lambda x: abs(x) * (1 + np.cos(np.angle(x))))
            raise ValueError(
                f"The pole at {pole.real:.4g} has no continuous-time equivalent. Fit again with "
                "pole_region=PoleRegion(angle_range=(0, 2), min_radius=0.05), which holds none "
                "such; if poles near zero stand for dead time, also give delay=."
            )
        a, b = np.zeros(system.A.shape), system.B / period
        a[:size, :size], b[:size] = stable
        dead_times = tuple(timing.lag * period for timing in system.timings)
        later = tuple(lag * period for lag in system.output_lags)
        return ContinuousModel(a, b, system.C, system.D, min(dead_times), dead_times, later)

    def __repr__(self) -> str:
        parts, labels = self._parts, labels_of(self)
        lines = _description.describe(self._system, labels, parts.posterior and self.summary())
        for j, (name, noise) in enumerate(zip(labels.outputs, parts.smoother.noises, strict=True)):
            of = printable(f" of {name}") * (self.n_outputs > 1)
            lines.append(f"  intercept{of}: {self._system.intercept[j]:.6g} (left out of exports)")
            if noise.order:
                size = f"order {noise.order}, deviation {np.sqrt(noise.variance):.2g}"
                lines.append(f"  disturbance{of}: {size}")
            if (percent := explains_little(self, j)) is not None:
                lines.append(f"  the plant explains too little{of} to tune from: {percent:.0f}%")
            if parts.n_outliers and parts.n_outliers[j]:
                lines.append(f"  outliers{of} set aside: {parts.n_outliers[j]}")
        if (quality := parts.quality) and quality.richer_order:
            lines.append(
                f"  order {quality.richer_order} fits {quality.richer_gain:.2g} points better, "
                "which this input cannot tell from small flaws; the bands allow for it"
            )
        lines += ["Physical constants"] * bool(parts.constants)
        for name, estimate, lower, upper, unit in parts.constants:
            shown = _description.with_interval(estimate, lower, upper)
            lines.append(printable(f"  {name}{f' [{unit}]' * bool(unit)}: {shown}"))
        return "\n".join(lines)

    @cached_property
    def _draws(self) -> list[System]:
        return [parts_of(model).system for model in plausible_models(self)]

    @cached_property
    def _figures(self) -> tuple[dict[str, float], Array]:
        """Those of the estimate by name, and a row of them for each draw."""
        system, labels = self._system, labels_of(self)
        rows = [[*_description.figures(x, labels, system).values()] for x in self._draws]
        return _description.figures(system, labels, system), np.array(rows)

    def _band(self, response: Any, coverage: float, least: float) -> tuple[Array, Array]:
        check_number("coverage", coverage, "(0, 1)")
        draws = np.array([response(system) for system in self._draws])
        lower, upper = _description.interval(response(self._system), draws, coverage)
        lower[:, self._posterior.undetermined] = least
        upper[:, self._posterior.undetermined] = np.inf
        return self._by_channel(lower), self._by_channel(upper)

    def _by_channel(self, values: Array) -> Any:
        if self.n_outputs == 1:
            values = values[..., 0, :] if self.n_inputs > 1 else values[..., 0, 0]
        return values if values.ndim else float(values)

    def _period(self, sample_time: Any) -> float | None:
        return self.sample_time if sample_time is None else as_seconds("sample_time", sample_time)


def process_of(model: LinearModel, lags: int | None, output: int, column: int) -> ProcessModel:
    """`process_model` without its warning."""
    parts = parts_of(model)
    draws = [] if parts.posterior is None else model._draws
    return nearest_process(
        parts.system.channel(output, column),
        [draw.channel(output, column) for draw in draws],
        lags,
        parts.posterior is not None and bool(parts.posterior.undetermined[output, column]),
        model.sample_time,
        labels_of(model).channel("Process model", output, column),
    )
