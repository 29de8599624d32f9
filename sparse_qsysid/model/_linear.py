"""The identified linear model."""

from __future__ import annotations

import warnings
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import linalg, signal
from sklearn.utils import check_random_state

from .._utils.arrays import as_numbers, as_pandas, column_names
from .._utils.support import Array, PathLike, as_seconds, check_number, import_extra, printable
from ..continuous import ContinuousModel, undo_sampling
from ..identification.basis import realize
from ..identification.estimation.noise import Noise
from ..identification.estimation.states import StatePrior
from ..identification.posterior import Posterior
from ..identification.reconstruction import Smoother
from ..identification.records import Timing
from ..identification.system import System
from ..poles import with_conjugates
from ..quantizer import EXACT
from . import _description, _model_file
from ._parts import Parts, from_plain, migrate_format_1, migrate_format_2, to_plain

__all__ = ["LinearModel", "load_model"]

_DRAWS = 400  # behind bands and intervals, whose ends then vary by about 7% of their distance


class Disturbance(NamedTuple):
    """What is added to the output beside white noise. With several outputs, an entry for each."""

    poles: Any
    std: Any


@dataclass(frozen=True, eq=False, repr=False)
class LinearModel:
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

    _parts: Parts
    sample_time: float | None = None
    input_names: tuple[str, ...] | None = None
    output_names: tuple[str, ...] | None = None

    def __post_init__(self) -> None:
        if self.sample_time is not None:
            object.__setattr__(self, "sample_time", as_seconds("sample_time", self.sample_time))
        for field, count in ("input_names", self.n_inputs), ("output_names", self.n_outputs):
            if (names := getattr(self, field)) is not None:
                object.__setattr__(self, field, tuple(map(str, names)))
                if len(names) != count:
                    raise ValueError(f"{field} must hold {count} names.")

    @classmethod
    def from_residues(
        cls, poles: ArrayLike, residues: ArrayLike, direct: ArrayLike = 0.0
    ) -> LinearModel:
        """The system ``direct + sum(residues / (z - poles))``, with conjugates listed.

        For several inputs, `residues` has a column and `direct` an entry for each.
        """
        poles, residues = np.asarray(poles, dtype=complex), np.asarray(residues, dtype=complex)
        if poles.ndim != 1 or residues.shape[:1] != poles.shape or residues.ndim > 2:
            raise ValueError("residues must have one entry, or one row, for each of the poles.")
        if not (np.abs(poles) < 1).all():
            raise ValueError("poles must lie strictly inside the unit circle.")
        residues = residues if residues.ndim == 2 else residues[:, None]
        modes, n_inputs = poles[poles.imag >= 0], residues.shape[1]
        matrix, row = realize(modes)
        identity = np.eye(len(row))
        gains = np.zeros((len(row), n_inputs), dtype=complex)
        for pole, residue in zip(poles, residues, strict=True):
            gains += np.outer(np.linalg.solve(identity - pole * matrix.T, row), residue)
        if len(row) != len(poles) or np.linalg.norm(gains.imag) > 1e-9 * np.linalg.norm(gains):
            raise ValueError("poles and residues must be real or come in conjugate pairs.")
        size = float(np.linalg.norm(gains)) or 1.0
        direct = np.broadcast_to(as_numbers("direct", direct), (n_inputs,))[None]
        system = System(
            modes, gains.real, row[None], direct, np.zeros(1), (Timing.of(0),) * n_inputs
        )
        prior = StatePrior(np.zeros(len(row)), size * identity)
        return cls(Parts(Smoother(system, prior, (Noise(1e-6 * size),), (0.0,), (0.0,)), (EXACT,)))

    def with_sample_time(self, sample_time: Any) -> LinearModel:
        """A copy that knows its sample time, as seconds or a duration, for printing and export."""
        return replace(self, sample_time=sample_time)

    @property
    def order(self) -> int:
        """The number of the plant's poles. Dead time and the disturbance are counted apart."""
        return self._system.order

    @property
    def n_inputs(self) -> int:
        return len(self._system.timings)

    @property
    def n_outputs(self) -> int:
        return len(self._system.rows)

    @property
    def output_name(self) -> str | None:
        """That of the only output."""
        return self.output_names[0] if self.output_names and self.n_outputs == 1 else None

    @property
    def intercept(self) -> Any:
        """The constant added to each output. Only `simulate` includes it."""
        return self._by_output(self._system.intercept.copy())

    @property
    def delays(self) -> tuple[int, ...]:
        """For each input, the samples before it can move an output."""
        return tuple(timing.delay for timing in self._system.timings)

    @property
    def delay(self) -> int:
        """The least of `delays`."""
        return min(self.delays)

    @property
    def poles(self) -> Array:
        """The poles, conjugates listed."""
        return np.append(with_conjugates(self._system.modes), [1] * self._system.has_integrator)

    @property
    def zeros(self) -> Any:
        """The finite zeros; for several inputs or outputs, lists with those of each pair."""
        system, mass, zeros = self._system, np.diag([*np.ones(self.order), 0]), []
        for (output, column), direct in np.ndenumerate(system.direct):
            size = np.linalg.norm(system.rows[output]) or 1.0
            last = np.append(system.gains[:, column], direct / size)
            left = np.vstack([system.matrix, system.rows[output] / size])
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

    @property
    def disturbance(self) -> Disturbance | None:
        """Its `poles` and its stationary deviation `std`, or None if there is none."""
        noises = self._parts.smoother.noises
        if not any(noise.order for noise in noises):
            return None
        poles = [noise.poles for noise in noises]
        deviations = self._by_output(np.sqrt([noise.variance for noise in noises]))
        return Disturbance(poles if len(poles) > 1 else poles[0], deviations)

    def modes(self) -> pd.DataFrame:
        """A table with a row for each real pole and each pair, slowest first.

        Beside the pole stand its time constant, its natural frequency in cycles for each unit of
        time, and its damping ratio.
        """
        modes = _description.slowest_first(self._system)
        return pd.DataFrame(
            {"pole": modes} | _description.mode_figures(modes, self.sample_time or 1)
        )

    def simulate(self, inputs: ArrayLike, initial_state: ArrayLike | None = None) -> Array:
        """The plant's output, intercept included, for inputs of shape (n,) or (n, n_inputs).

        `initial_state` is in the coordinates of `state_space`, and zero by default. One of length
        `order` leaves the dead time empty.
        """
        inputs = as_pandas(inputs)
        names = column_names(inputs)
        if names and self.input_names and names != self.input_names:
            raise ValueError(
                f"inputs has the columns {list(names)}, but the model's are "
                f"{list(self.input_names)}. Pass those, in that order, or an array."
            )
        values = as_numbers("inputs", inputs)
        values = values[:, None] if values.ndim == 1 else values
        if values.shape[1:] != (self.n_inputs,) or not np.isfinite(values).all():
            raise ValueError(
                f"inputs must be finite numbers of shape (samples, {self.n_inputs}); got shape "
                f"{values.shape}. The estimator's predict takes chunks and gaps."
            )
        size = self._system.n_states
        state = (
            np.zeros(size) if initial_state is None else as_numbers("initial_state", initial_state)
        )
        if state.shape not in ((size,), (self.order,)) or not np.isfinite(state).all():
            raise ValueError(f"initial_state must be {size} finite numbers; got {state!r}.")
        output = self._system.simulate(values, np.append(state, np.zeros(size - len(state))))
        return output.T if self.n_outputs > 1 else output[0]

    def impulse_response(self, n_samples: int) -> Array:
        """The response to a unit pulse at sample 0, from rest."""
        check_number("n_samples", n_samples, "[1, inf)", whole=True)
        return self._by_channel(self._system.impulse_response(int(n_samples)))

    def step_response(self, n_samples: int) -> Array:
        """The response to a unit step at sample 0, from rest."""
        return np.cumsum(self.impulse_response(n_samples), axis=0)

    def frequency_response(self, omega: ArrayLike) -> Array:
        """The complex response at each angular frequency `omega`, in radians a sample."""
        return self._by_channel(self._system.frequency_response(as_numbers("omega", omega).ravel()))

    def sample(self, n: int, random_state: Any = None) -> list[LinearModel]:
        """`n` models that the data leave plausible. Their orders and delays may differ."""
        check_number("n", n, "[1, inf)", whole=True)
        draws = self._posterior.draw(int(n), check_random_state(random_state))
        smoothers = (replace(self._parts.smoother, system=x, prior=prior) for x, prior in draws)
        return [replace(self, _parts=Parts(x, self._parts.quantizers)) for x in smoothers]

    def step_band(self, n_samples: int, coverage: float = 0.95) -> tuple[Array, Array]:
        """Lower and upper limits that hold each sample of the step response with this chance."""
        check_number("n_samples", n_samples, "[1, inf)", whole=True)
        return self._band(
            lambda x: x.impulse_response(int(n_samples)).cumsum(axis=0), coverage, -np.inf
        )

    def frequency_band(self, omega: ArrayLike, coverage: float = 0.95) -> tuple[Array, Array]:
        """The same for the magnitude of the frequency response."""
        values = as_numbers("omega", omega).ravel()
        return self._band(lambda x: np.abs(x.frequency_response(values)), coverage, 0.0)

    def summary(self, coverage: float = 0.95) -> pd.DataFrame:
        """Gains, time constants, frequencies, dampings and dead times: estimate, lower, upper."""
        check_number("coverage", coverage, "(0, 1)")
        unfixed = self._posterior.undetermined
        return _description.summarise(self._system, self._draws, unfixed, self._labels, coverage)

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
            warnings.warn(message, signal.BadCoefficients, stacklevel=2)
        denominator = np.append(core, np.zeros(self._system.lag))
        response = self.impulse_response(len(denominator))
        return signal.lfilter(core, [1.0, 0.0], response, axis=0), denominator

    def to_scipy(self, sample_time: Any = None) -> Any:
        """A discrete ``scipy.signal.StateSpace``. The intercept is left out."""
        return signal.StateSpace(*self.state_space(), dt=self._period(sample_time) or 1.0)

    def to_control(self, sample_time: Any = None) -> Any:
        """A discrete ``control.StateSpace``. The intercept is left out."""
        control = import_extra("control", "control")
        return control.ss(*self.state_space(), self._period(sample_time) or True)

    def to_continuous(self, sample_time: Any = None) -> ContinuousModel:
        """The system that gives this one when its input is held between samples.

        The intercept is left out. The result is checked by sampling it again. A pole at zero, or
        on or very near the negative real axis, has no equivalent and raises ValueError.
        """
        system, period, size = self._system, self._period(sample_time), self._system.n_stable
        if period is None:
            raise ValueError("sample_time is needed: this model does not know its own.")
        stable = undo_sampling(system.matrix[:size, :size], system.gains[:size], period)
        if stable is None:
            pole = min(system.modes, key=lambda x: abs(x) * (1 + np.cos(np.angle(x))))
            raise ValueError(
                f"The pole at {pole.real:.4g} has no continuous-time equivalent. Fit again with "
                "pole_region=PoleRegion(angle_range=(0, 2), min_radius=0.05), which holds none "
                "such; if poles near zero stand for dead time, also give delay=."
            )
        a, b = np.zeros(system.matrix.shape), system.gains / period
        a[:size, :size], b[:size] = stable
        dead_times = tuple(timing.lag * period for timing in system.timings)
        return ContinuousModel(a, b, system.rows, system.direct, min(dead_times), dead_times)

    def save(self, path: PathLike) -> None:
        """Write the model as JSON. A file already at `path` is replaced whole or not at all."""
        _model_file.write(path, self._to_dict())

    def __repr__(self) -> str:
        parts, labels = self._parts, self._labels
        lines = _description.describe(self._system, labels, parts.posterior and self.summary())
        for j, (name, noise) in enumerate(zip(labels.outputs, parts.smoother.noises, strict=True)):
            of = printable(f" of {name}") * (self.n_outputs > 1)
            lines.append(f"  intercept{of}: {self._system.intercept[j]:.6g} (left out of exports)")
            if noise.order:
                size = f"order {noise.order}, deviation {np.sqrt(noise.variance):.2g}"
                lines.append(f"  disturbance{of}: {size}")
            if parts.n_outliers and parts.n_outliers[j]:
                lines.append(f"  outliers{of} set aside: {parts.n_outliers[j]}")
        return "\n".join(lines)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, LinearModel) and self._to_dict() == other._to_dict()

    def __hash__(self) -> int:
        return hash((*self._system.modes.tolist(), *self._system.intercept.tolist()))

    def __reduce__(self) -> tuple[Any, ...]:
        # Through the file format, so that pickles last as long as files do.
        return _from_versioned, (_model_file.VERSION, self._to_dict())

    @property
    def _system(self) -> System:
        return self._parts.system

    @property
    def _labels(self) -> _description.Labels:
        inputs = self.input_names or [f"input {n}" for n in range(self.n_inputs)]
        outputs = self.output_names or [f"output {n}" for n in range(self.n_outputs)]
        return _description.Labels(inputs, outputs, self.sample_time)

    @property
    def _posterior(self) -> Posterior:
        if self._parts.posterior is None:
            raise ValueError(
                "This model does not know how sure it is: it was fitted with refine=False, saved "
                "in format 1, drawn by sample or made by from_residues. Fit it with refine=True."
            )
        return self._parts.posterior

    @cached_property
    def _draws(self) -> list[System]:
        return [system for system, _ in self._posterior.draw(_DRAWS, np.random.RandomState(0))]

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

    def _by_output(self, values: Array) -> Any:
        return values if self.n_outputs > 1 else float(values[0])

    def _period(self, sample_time: Any) -> float | None:
        return self.sample_time if sample_time is None else as_seconds("sample_time", sample_time)

    def _to_dict(self) -> dict[str, Any]:
        labels = {
            name: getattr(self, name) for name in ("sample_time", "input_names", "output_names")
        }
        return labels | to_plain(self._parts)


def parts_of(model: LinearModel) -> Parts:
    """For the rest of the package, without making them public members of the model."""
    return model._parts


def with_parts(model: LinearModel, **changes: Any) -> LinearModel:
    return replace(model, _parts=replace(model._parts, **changes))


def undetermined_gains(model: LinearModel) -> list[str]:
    """The names of those that print as not determined."""
    if model._parts.posterior is None:
        return []
    gains = model.summary().iloc[: model.n_inputs * model.n_outputs]
    return [
        printable(name) for name, *row in gains.itertuples() if _description.is_undetermined(*row)
    ]


def _from_versioned(version: int, content: dict[str, Any]) -> LinearModel:
    """Pickles name this function."""
    _model_file.check_version(version, "This model")
    if version == 1:
        content = migrate_format_1(content)
    if version <= 2:
        content = migrate_format_2(content)
    labels = (content[name] for name in ("sample_time", "input_names", "output_names"))
    return LinearModel(from_plain(content), *labels)


_from_versioned.__module__ = __package__  # so that pickles do not depend on this file's name


def load_model(path: PathLike) -> LinearModel:
    """Read a model that `LinearModel.save` wrote, in this or any earlier release.

    Parameters
    ----------
    path : str or path
        The JSON file. A damaged one, or one from a newer release, raises ValueError.
    """
    version, content = _model_file.read(path)
    try:
        return _from_versioned(version, content)
    except (LookupError, TypeError, ValueError, ArithmeticError, AttributeError) as error:
        raise _model_file.damaged(path, f"{type(error).__name__}: {error}") from error
