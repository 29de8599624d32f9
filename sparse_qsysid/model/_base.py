"""What every identified model is: its parts and its labels, as an immutable value."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Self, TypeVar

import numpy as np
import pandas as pd

from .._utils.arrays import as_numbers, as_pandas, column_names
from .._utils.support import Array, PathLike, as_generator, as_seconds, check_number, pick
from .._utils.wording import option, refine_advice
from ..identification.posterior import Ensemble, Posterior
from ..identification.system import System
from ..poles import with_conjugates
from . import _description, _model_file
from ._parts import Parts, to_plain

DRAWS = 400  # behind bands and intervals, whose ends then vary by about 7% of their distance

_LEAST_FIT = 25.0  # percent

_Model = TypeVar("_Model", bound="Model")


class Disturbance(NamedTuple):
    """What is added to the output beside white noise. With several outputs, an entry for each."""

    poles: Any
    std: Any


@dataclass(frozen=True, eq=False, repr=False)
class Model(ABC):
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

    def with_sample_time(self, sample_time: Any) -> Self:
        """Return a copy that knows its sample time, as seconds or a duration."""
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
        return len(self._system.C)

    @property
    def output_name(self) -> str | None:
        """That of the only output."""
        return self.output_names[0] if self.output_names and self.n_outputs == 1 else None

    @property
    def delays(self) -> tuple[int, ...]:
        """For each input, the samples before it can move an output."""
        return tuple(timing.delay for timing in self._system.timings)

    @property
    def delay(self) -> int:
        """The least of `delays`."""
        return min(self.delays)

    @property
    def output_delays(self) -> tuple[int, ...]:
        """For each output, the samples by which it is later than `delays` say. The least is 0."""
        return self._system.output_lags

    @property
    def poles(self) -> Array:
        """The poles, conjugates listed."""
        return np.append(with_conjugates(self._system.modes), [1] * self._system.has_integrator)

    @property
    def disturbance(self) -> Disturbance | None:
        """Its `poles` and its stationary deviation `std`, or None if there is none."""
        noises = self._parts.smoother.noises
        if not any(noise.order for noise in noises):
            return None
        poles = [noise.poles for noise in noises]
        deviations = self._by_output(np.sqrt([noise.variance for noise in noises]))
        return Disturbance(poles if len(poles) > 1 else poles[0], deviations)

    def sample(self, n: int, random_state: Any = None) -> list[Self]:
        """`n` models that the data leave plausible. Their orders and delays may differ."""
        check_number("n", n, "[1, inf)", whole=True)
        own = self._parts.smoother
        rng = as_generator(random_state)
        models = []
        for system, prior, normal in self._posterior.draw(int(n), rng):
            smoother = own.drawn(replace(own.linear, system=system, prior=prior), normal, rng)
            parts = Parts(smoother, self._parts.quantizers, input_ranges=self._parts.input_ranges)
            models.append(replace(self, _parts=parts))
        return models

    @abstractmethod
    def summary(self, coverage: float = 0.95) -> pd.DataFrame:
        """Return each figure's estimate, and its lower and upper limit. The gains come first."""

    def save(self, path: PathLike) -> None:
        """Write the model as JSON. A file already at `path` is replaced whole or not at all."""
        _model_file.write(path, self._to_dict())

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Model) and self._to_dict() == other._to_dict()

    def __hash__(self) -> int:
        return hash((*self._system.modes.tolist(), *self._system.intercept.tolist()))

    def __reduce__(self) -> tuple[Any, ...]:
        # Through the file format, so that pickles last as long as files do.
        from . import _from_versioned

        return _from_versioned, (_model_file.VERSION, self._to_dict())

    @cached_property
    def _plausible(self) -> list[Self]:
        return self.sample(DRAWS, random_state=0)

    @property
    def _system(self) -> System:
        return self._parts.system

    @property
    def _posterior(self) -> Posterior | Ensemble:
        if self._parts.posterior is None:
            raise ValueError(
                "This model does not know how sure it is: it was fitted with "
                f"{option('refine', False)}, saved in format 1, drawn by sample or made by "
                f"from_residues. Fit it again, and {refine_advice()}."
            )
        return self._parts.posterior

    def _by_output(self, values: Array) -> Any:
        return values if self.n_outputs > 1 else float(values[0])

    def _to_dict(self) -> dict[str, Any]:
        labels = {
            name: getattr(self, name) for name in ("sample_time", "input_names", "output_names")
        }
        return labels | to_plain(self._parts)


def parts_of(model: Model) -> Parts:
    """Return a model's parts, which the package needs but which are not public."""
    return model._parts


def plausible_models(model: _Model) -> list[_Model]:
    """Return the draws behind the bands, the intervals and the tuners, which are made once."""
    return model._plausible


def with_parts(model: _Model, **changes: Any) -> _Model:
    return replace(model, _parts=replace(model._parts, **changes))


def gains_undetermined(model: Model) -> list[bool]:
    """Return, for each output and input in turn, whether its gain is not determined."""
    count = model.n_inputs * model.n_outputs
    if model._parts.posterior is None:
        return [False] * count
    return [_description.is_undetermined(*row) for row in model.summary().to_numpy()[:count]]


def explains_little(model: Model, output: int) -> float | None:
    """Return the fit of an output in percent, if it is too poor to design a controller from.

    A controller that cancels a disturbance also leaves a poor fit, so under feedback, or where the
    physics is known, it counts only if a gain is not determined either.
    """
    quality = model._parts.quality
    percent = quality and quality.fit_percents[output]
    if quality is None or not isinstance(percent, float) or percent >= _LEAST_FIT:
        return None
    own = np.reshape(gains_undetermined(model), (model.n_outputs, -1))[output]
    return None if (quality.feedback or model._parts.constants) and not own.all() else percent


def labels_of(model: Model) -> _description.Labels:
    inputs = model.input_names or [f"input {n}" for n in range(model.n_inputs)]
    outputs = model.output_names or [f"output {n}" for n in range(model.n_outputs)]
    return _description.Labels(_distinct(inputs), _distinct(outputs), model.sample_time)


def _distinct(names: Sequence[str]) -> list[str]:
    """Channels that share a name are told apart by their numbers."""
    return [f"{name} ({n})" if names.count(name) > 1 else name for n, name in enumerate(names)]


def pair_of(model: Model, output: int | str, column: int | str) -> tuple[int, int]:
    return (
        pick("output", output, model.output_names, model.n_outputs),
        pick("input", column, model.input_names, model.n_inputs),
    )


def checked_inputs(model: Model, inputs: Any) -> Array:
    """Return one chunk of inputs as (samples, inputs), or raise ValueError."""
    inputs = as_pandas(inputs)
    names = column_names(inputs)
    if names and model.input_names and names != model.input_names:
        raise ValueError(
            f"inputs has the columns {list(names)}, but the model's are "
            f"{list(model.input_names)}. Pass those, in that order, or an array."
        )
    values = as_numbers("inputs", inputs)
    values = values[:, None] if values.ndim == 1 else values
    if values.shape[1:] != (model.n_inputs,) or not np.isfinite(values).all():
        raise ValueError(
            f"inputs must be finite numbers of shape (samples, {model.n_inputs}); got shape "
            f"{values.shape}. The estimator's predict takes chunks and gaps."
        )
    return values
