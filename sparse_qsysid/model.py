"""The identified linear model."""

from __future__ import annotations

from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import linalg, signal

from . import _model_file
from ._support import Array, PathLike, check_number, frozen, import_extra
from .basis import DENORMAL_GUARD, filter_bank, impulse, realize
from .chunks import as_numbers
from .continuous import ContinuousModel, undo_sampling
from .poles import order_of, with_conjugates
from .quantizer import Quantizer

__all__ = ["LinearModel", "load_model"]


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class LinearModel:
    """A stable discrete-time linear system with one output, as an immutable value.

    Get one from ``estimator.model_``, `load_model` or `from_residues`; the constructor is not
    public. Results that exist for each input have the input as their last axis, which is left out
    when there is one input.

    Attributes
    ----------
    intercept : float
        The constant added to the output. Only `simulate` includes it.
    delay : int
        Samples before the input can act.
    sample_time : float or None
        Seconds between samples, if known. Where it is not, times are in samples.
    input_names : tuple of str or None
    output_name : str or None

    Examples
    --------
    >>> model = LinearModel.from_residues([0.5], [1.0])
    >>> model.step_response(4).round(3)
    array([0.  , 1.  , 1.5 , 1.75])
    >>> round(model.gain, 6)
    2.0
    """

    _modes: Array
    _gains: Array  # B of the realization in basis.py
    _direct: Array
    intercept: float = 0.0
    delay: int = 0
    sample_time: float | None = None
    input_names: tuple[str, ...] | None = None
    output_name: str | None = None
    # The time and run columns of the log that it was fitted to, for the command line.
    _time_name: str | None = None
    _run_name: str | None = None
    # What estimating a state from readings needs.
    _quantizer: Quantizer
    _epsilon: float
    _noise_std: float
    _outlier_fraction: float
    _state_mean: Array
    _state_spread: Array  # a square root of the covariance

    def __post_init__(self) -> None:
        modes = frozen(self._modes, complex)
        if modes.ndim != 1 or not (np.abs(modes) < 1).all() or (modes.imag < 0).any():
            raise ValueError("poles must lie inside the unit circle, with no lower conjugate.")
        object.__setattr__(self, "_modes", modes)
        order, n_inputs = order_of(modes), max(np.size(self._direct), 1)
        for name, shape in (
            ("_gains", (order, n_inputs)),
            ("_direct", (n_inputs,)),
            ("_state_mean", (order,)),
            ("_state_spread", (order, order)),
        ):
            array = frozen(getattr(self, name))
            if (array.shape != shape and (array.size or all(shape))) or not np.isfinite(
                array
            ).all():
                raise ValueError(f"{name[1:]} must be finite numbers of shape {shape}.")
            object.__setattr__(self, name, array.reshape(shape))
        check_number("intercept", self.intercept, "(-inf, inf)")
        check_number("delay", self.delay, "[0, inf)", whole=True)
        check_number("epsilon", self._epsilon, "[0, inf)")
        check_number("noise_std", self._noise_std, "(0, inf)")
        check_number("outlier_fraction", self._outlier_fraction, "[0, 0.5)")
        object.__setattr__(self, "intercept", float(self.intercept))
        object.__setattr__(self, "delay", int(self.delay))
        if self.sample_time is not None:
            check_number("sample_time", self.sample_time, "(0, inf)")
            object.__setattr__(self, "sample_time", float(self.sample_time))
        if self.input_names is not None:
            object.__setattr__(self, "input_names", tuple(map(str, self.input_names)))
            if len(self.input_names) != n_inputs:
                raise ValueError(f"input_names must hold {n_inputs} names.")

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
        modes = poles[poles.imag >= 0]
        matrix, row = realize(modes)
        identity = np.eye(len(row))
        gains = np.zeros((len(row), residues.shape[1]), dtype=complex)
        for pole, residue in zip(poles, residues, strict=True):
            gains += np.outer(np.linalg.solve(identity - pole * matrix.T, row), residue)
        if len(row) != len(poles) or np.linalg.norm(gains.imag) > 1e-9 * np.linalg.norm(gains):
            raise ValueError("poles and residues must be real or come in conjugate pairs.")
        size = float(np.linalg.norm(gains)) or 1.0
        return cls(
            _modes=modes,
            _gains=gains.real,
            _direct=np.broadcast_to(as_numbers("direct", direct), residues.shape[1:]),
            _quantizer=Quantizer._exact(),
            _epsilon=0.0,
            _noise_std=1e-6 * size,
            _outlier_fraction=0.0,
            _state_mean=np.zeros(len(row)),
            _state_spread=size * identity,
        )

    def with_sample_time(self, sample_time: float) -> LinearModel:
        """A copy that knows its sample time, in seconds, for printing and export."""
        return replace(self, sample_time=sample_time)

    @property
    def order(self) -> int:
        """The number of poles. Dead time is counted apart, in `delay`."""
        return len(self._gains)

    @property
    def n_inputs(self) -> int:
        """The number of inputs, which share the poles."""
        return len(self._direct)

    @property
    def poles(self) -> Array:
        """The poles, conjugates listed."""
        return with_conjugates(self._modes)

    @property
    def zeros(self) -> Any:
        """The finite zeros; for several inputs, a list with those of each."""
        matrix, row = realize(self._modes)
        mass = np.diag([*np.ones(self.order), 0])
        zeros = []
        for column in np.vstack([self._gains, self._direct]).T:
            if not column.any():
                zeros.append(np.zeros(0, dtype=complex))
                continue
            pencil = np.column_stack([np.vstack([matrix, row]), column / np.linalg.norm(column)])
            top, bottom = linalg.eigvals(pencil, mass, homogeneous_eigvals=True)
            finite = np.abs(bottom) > 1e-10 * np.abs(top)
            zeros.append(np.sort_complex(top[finite] / bottom[finite]))
        return zeros if self.n_inputs > 1 else zeros[0]

    @property
    def gain(self) -> Any:
        """The steady-state change of the output for a unit change of the input."""
        gain = self.frequency_response([0.0])[0].real
        return gain if self.n_inputs > 1 else float(gain)

    def modes(self) -> pd.DataFrame:
        """A table with a row for each real pole and each pair, slowest first.

        Beside the pole stand its time constant, its natural frequency in cycles for each unit of
        time, and its damping ratio.
        """
        modes = self._modes[np.argsort(-np.abs(self._modes), kind="stable")]
        with np.errstate(divide="ignore"):
            decay = -np.log(np.abs(modes))
        step, angle = self.sample_time or 1.0, np.abs(np.angle(modes))
        return pd.DataFrame(
            {
                "pole": modes,
                "time_constant": step / decay,
                "frequency": np.hypot(decay, angle) / (2 * np.pi * step),
                "damping": np.cos(np.arctan2(angle, decay)),
            }
        )

    def simulate(self, inputs: ArrayLike, initial_state: ArrayLike | None = None) -> Array:
        """The noise-free output, intercept included, for inputs of shape (n,) or (n, n_inputs).

        `initial_state` is in the coordinates of `state_space`, and zero by default.
        """
        values = as_numbers("inputs", inputs)
        values = values[:, None] if values.ndim == 1 else values
        if values.shape[1:] != (self.n_inputs,) or not np.isfinite(values).all():
            raise ValueError(
                f"inputs must be finite numbers of shape (samples, {self.n_inputs}); got shape "
                f"{values.shape}. The estimator's predict takes chunks and gaps."
            )
        size = self.order + self._lag
        state = (
            np.zeros(size) if initial_state is None else as_numbers("initial_state", initial_state)
        )
        if state.shape != (size,) or not np.isfinite(state).all():
            raise ValueError(f"initial_state must be {size} finite numbers; got {state!r}.")
        return self._respond(values[None], state[None])[0]

    def impulse_response(self, n_samples: int) -> Array:
        """The response to a unit pulse at sample 0, from rest."""
        check_number("n_samples", n_samples, "[1, inf)", whole=True)
        free = filter_bank(self._modes, impulse(n_samples)).T @ self._gains
        silent = np.zeros((min(self._lag, n_samples), self.n_inputs))
        return self._squeezed(np.vstack([silent, self._direct, free])[:n_samples])

    def step_response(self, n_samples: int) -> Array:
        """The response to a unit step at sample 0, from rest."""
        return np.cumsum(self.impulse_response(n_samples), axis=0)

    def frequency_response(self, omega: ArrayLike) -> Array:
        """The complex response at each angular frequency `omega`, in radians a sample."""
        z = np.exp(1j * as_numbers("omega", omega).ravel())[:, None]
        matrix, row = realize(self._modes)
        gains = np.broadcast_to(self._gains, (len(z), *self._gains.shape))
        states = np.linalg.solve(z[..., None] * np.eye(self.order) - matrix, gains)
        return self._squeezed((row @ states + self._direct) / z**self._lag)

    def state_space(self) -> tuple[Array, Array, Array, Array]:
        """Real matrices A, B, C, D. The intercept is left out.

        A delay above 1 adds ``delay - 1`` states after the first `order`: a shift register that
        holds the outputs still to come.
        """
        order, size = self.order, self.order + self._lag
        chain = np.eye(size + 1, size, k=-1)
        chain[:order, :order], chain[order, :order] = realize(self._modes)
        inputs = np.zeros((size + 1, self.n_inputs))
        inputs[:order], inputs[order] = self._gains, self._direct
        return chain[:-1], inputs[:-1], chain[-1:], inputs[-1:]

    def transfer_function(self) -> tuple[Array, Array]:
        """Numerator and denominator, in descending powers of z. The intercept is left out.

        Polynomials lose accuracy for many slow poles; `state_space` does not.
        """
        denominator = np.append(np.poly(self.poles).real, np.zeros(self._lag))
        response = self.impulse_response(len(denominator))
        return signal.lfilter(denominator, [1.0, 0.0], response, axis=0), denominator

    def to_scipy(self, sample_time: float | None = None) -> Any:
        """A discrete ``scipy.signal.StateSpace``. The intercept is left out."""
        return signal.StateSpace(*self.state_space(), dt=self._period(sample_time) or 1.0)

    def to_control(self, sample_time: float | None = None) -> Any:
        """A discrete ``control.StateSpace``. The intercept is left out."""
        control = import_extra("control", "control")
        return control.ss(*self.state_space(), self._period(sample_time) or True)

    def to_continuous(self, sample_time: float | None = None) -> ContinuousModel:
        """The system that gives this one when its input is held between samples.

        The intercept is left out. A pole at zero or on the negative real axis has no
        equivalent, and raises ValueError.
        """
        period = self._period(sample_time)
        if period is None:
            raise ValueError("sample_time is needed: this model does not know its own.")
        real = self._modes.real[self._modes.imag == 0]
        if (real <= 1e-12).any():
            raise ValueError(
                f"The pole at {real.min():.4g} has no continuous-time equivalent. Fit with "
                "pole_region=PoleRegion(angle_range=(0, 3)) to exclude negative poles, and with "
                "delay= if poles near zero stand for dead time."
            )
        matrix, row = realize(self._modes)
        a, b = undo_sampling(matrix, self._gains, period)
        return ContinuousModel(a, b, row[None], self._direct[None], self._lag * period)

    def save(self, path: PathLike) -> None:
        """Write the model as JSON. A file already at `path` is replaced whole or not at all."""
        _model_file.write(path, self._to_dict())

    def __repr__(self) -> str:
        time, rate = ("s", "Hz") if self.sample_time else ("samples", "1/sample")
        lines = [f"Linear model of order {self.order}"]
        if self.sample_time:
            lines[0] += f", sample time {self.sample_time:.6g} s"
        if self.delay:
            lines[0] += f", delay {self.delay}"
        if self.order:
            layout = "  {:<24}{:>24}{:>22}{:>11}"
            lines.append(
                layout.format("pole", f"time constant [{time}]", f"frequency [{rate}]", "damping")
            )
            for pole, *figures in self.modes().itertuples(index=False):
                text = f"{pole.real:.6g}" + (f" +/- {pole.imag:.4g}j" if pole.imag else "")
                lines.append(layout.format(text, *(f"{figure:.4g}" for figure in figures)))
        names = self.input_names or [f"input {n}" for n in range(self.n_inputs)]
        for name, gain in zip(names, np.atleast_1d(self.gain), strict=True):
            lines.append(f"  gain from {name}: {gain:.5g}")
        lines.append(f"  intercept: {self.intercept:.6g} (left out of exports)")
        return "\n".join(lines)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, LinearModel) and self._to_dict() == other._to_dict()

    def __hash__(self) -> int:
        return hash((tuple(self._modes.tolist()), self.intercept))

    def __reduce__(self) -> tuple[Any, ...]:
        # Through the file format, so that pickles last as long as files do.
        return _from_versioned, (_model_file.VERSION, self._to_dict())

    @property
    def _lag(self) -> int:
        """The delay beyond the one sample that the states take anyway."""
        return max(self.delay - 1, 0)

    def _respond(self, inputs: Array, states: Array) -> Array:
        """Outputs (runs, time) from inputs (runs, time, inputs) and states (runs, states)."""
        length = inputs.shape[1]
        output = inputs @ self._direct
        for column, gains in zip(np.moveaxis(inputs, 2, 0), self._gains.T, strict=True):
            late = np.full(output.shape, DENORMAL_GUARD * np.abs(column).max(initial=0))
            late[:, 1:] += column[:, :-1]
            output += np.tensordot(gains, filter_bank(self._modes, late), 1)
        if states.any():
            output += states[:, : self.order] @ filter_bank(self._modes, impulse(length))
        size = np.abs(output)
        output[size < np.sqrt(DENORMAL_GUARD) * size.max(initial=0)] = 0  # the guard's own trace
        return np.hstack([states[:, self.order :][:, ::-1], output])[:, :length] + self.intercept

    def _squeezed(self, by_input: Array) -> Array:
        return by_input if self.n_inputs > 1 else by_input[..., 0]

    def _period(self, sample_time: float | None) -> float | None:
        return (self if sample_time is None else self.with_sample_time(sample_time)).sample_time

    def _to_dict(self) -> dict[str, Any]:
        content = {field.name.lstrip("_"): getattr(self, field.name) for field in fields(self)}
        content["modes"] = np.column_stack([self._modes.real, self._modes.imag])
        content["quantizer"] = self._quantizer._to_dict()
        return {key: x.tolist() if isinstance(x, np.ndarray) else x for key, x in content.items()}


def _from_versioned(version: int, content: dict[str, Any]) -> LinearModel:
    """Where a later format's migrations start from; there is one format so far."""
    _model_file.check_version(version, "This model")
    arguments = {field.name: content[field.name.lstrip("_")] for field in fields(LinearModel)}
    arguments["_modes"] = [complex(real, imaginary) for real, imaginary in content["modes"]]
    arguments["_quantizer"] = Quantizer._from_dict(content["quantizer"])
    return LinearModel(**arguments)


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
    except (KeyError, TypeError, ValueError) as error:
        raise _model_file.damaged(path, f"{type(error).__name__}: {error}") from error
