"""The scikit-learn estimator for grey-box models."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np

from .._utils.support import Array, as_seconds
from .._utils.threads import single_threaded_blas
from .._workflow.base import ModelEstimator
from .._workflow.fitting import screened
from .._workflow.prediction import Observations, gather, plant_fit
from .._workflow.training import warn_of_left_out
from ..exceptions import IdentifiabilityWarning
from ..identification.evidence.saturation import Ends
from ..identification.records import Records
from ..model import LinearModel, parts_of, with_parts
from ..model._parts import Quality
from ..quantizer import Quantizer, may_saturate, with_saturation
from . import _doubts
from ._likelihood import Likelihood, Point, covariance_at, most_probable
from ._model import build_model
from ._physics import Physics, Unknown
from ._templates import TEMPLATES, from_template

_SATURATED, _SATURATED_EACH = 10.0, 0.02  # the log-likelihood that open ends must gain


class GreyBoxSysID(ModelEstimator):
    """The physical constants of a linear model whose equations are known, from coarse readings.

    It maximises the posterior under a Kalman filter that takes each reading as an interval, with
    noise on each state. `predict` and `score` are those of `QuantizedSparseSysID`.

    Parameters
    ----------
    system : callable or {"room", "house", "heater"}
        A function of named constants that returns the continuous matrices A, B, C and perhaps D,
        with time in seconds. The plant must be stable. Or the name of a template.
    guess : dict, optional
        For each constant to be fitted, a value that is good to a factor of ten, or (low, high).
        A template needs none.
    sample_time : float or duration
        In seconds. Each input is taken to be held from one sample to the next.
    quantizer : Quantizer or list of Quantizer, optional
        The sensor, or one for each output. By default it is inferred from the readings.
    fit_intercept : bool, default=False
        Also fit an offset of each output. The heater's is its ambient temperature, in any case.

    Attributes
    ----------
    parameters_ : DataFrame
        A row for each constant, and for what a template derives from them. The columns are
        `estimate`, and the `lower` and `upper` ends of a 95% interval.
    model_ : LinearModel
    order_, poles_, intercept_, quantizer_, epsilon_, outliers_
        As for `QuantizedSparseSysID`.
    n_features_in_, feature_names_in_
        The number of inputs, and their names if they had any.

    Examples
    --------
    >>> import numpy as np
    >>> from scipy.signal import lfilter
    >>> volts = np.tile(np.repeat([0.0, 5.0], 40), 5)
    >>> readings = lfilter([0, 1 - np.exp(-0.1)], [1, -np.exp(-0.1)], volts).round()
    >>> def circuit(tau):
    ...     return [[-1 / tau]], [[1 / tau]], [[1]]
    >>> estimator = GreyBoxSysID(circuit, {"tau": 3}, sample_time=1).fit([volts], [readings])
    >>> round(estimator.parameters_.estimate["tau"])
    10
    """

    def __init__(
        self,
        system: Callable[..., Any] | str,
        guess: Mapping[str, Any] | None = None,
        *,
        sample_time: Any,
        quantizer: Quantizer | Sequence[Quantizer | None] | None = None,
        fit_intercept: bool = False,
    ) -> None:
        self.system = system
        self.guess = guess
        self.sample_time = sample_time
        self.quantizer = quantizer
        self.fit_intercept = fit_intercept

    def fit(self, X: Any, y: Any) -> Self:
        """Find the constants.

        Parameters
        ----------
        X, y : list of chunks, or one record
            The inputs, in the order of the columns of B, and the readings. They take every form
            that `QuantizedSparseSysID.fit` takes.

        Returns
        -------
        self
        """
        data = self._read_training(X, y)
        sample_time = as_seconds("sample_time", self.sample_time)
        shares = (None,) * len(data.readings)
        readings, repeats, suspects, sensors = screened(
            data.chunks, data.readings, data.sensors, shares
        )
        observed = gather(data.chunks, readings, sensors, suspects)
        clean = observed.records.without(suspects)
        sizes = _sizes(readings, clean)
        physics = self._physics(clean, sample_time, sizes)
        with single_threaded_blas():
            likelihood = Likelihood(physics, clean, sample_time, sizes)
            likelihood, point, sensors = _with_open_ends(
                likelihood, most_probable(likelihood), sensors
            )
            observed = gather(data.chunks, readings, sensors, suspects)
            model, covariance, outliers, distance = _judged(likelihood, point, sensors, observed)
            if (outliers != suspects).any():
                likelihood = replace(likelihood, data=observed.records.without(outliers))
                point = likelihood.descend(point.coordinates)
                model, covariance, outliers, distance = _judged(
                    likelihood, point, sensors, observed
                )
            bounds = tuple(distance.max(axis=1, where=~outliers, initial=0).tolist())
            percents = plant_fit(model, observed, outliers)[1]
            model = with_parts(
                model,
                smoother=replace(parts_of(model).smoother, epsilons=bounds),
                quality=Quality(tuple(percents)),
                n_outliers=tuple(outliers.sum(axis=1).tolist()),
            )
            messages = [*_doubts.of_constants(physics, point.coordinates, covariance)]
            messages += _doubts.of_structure(likelihood, point, data)
        self._adopt_fit(model, data, outliers)
        self.parameters_ = model.constants
        for message in messages:
            warnings.warn(message, IdentifiabilityWarning, stacklevel=2)
        warn_of_left_out(data, outliers, repeats.sum(axis=1))
        return self

    def _physics(self, data: Records, sample_time: float, sizes: Array) -> Physics:
        if not isinstance(self.fit_intercept, bool | np.bool_):
            raise ValueError(f"fit_intercept must be True or False; got {self.fit_intercept!r}.")
        if not isinstance(self.guess, Mapping | None):
            raise ValueError(f"guess must be a dict of constants; got {self.guess!r}.")
        given = {name: Unknown.of(name, x) for name, x in (self.guess or {}).items()}
        if isinstance(self.system, str) and self.system in TEMPLATES:
            physics = from_template(self.system, data, sample_time)
            own = {unknown.name: unknown for unknown in physics.unknowns}
            if stray := given.keys() - own.keys():
                raise ValueError(f"guess names {sorted(stray)}, but the constants are {[*own]}.")
            physics = replace(physics, unknowns=tuple((own | given).values()))
        elif not callable(self.system):
            raise ValueError(
                f"system must be a function or one of {[*TEMPLATES]}; got {self.system!r}."
            )
        elif not given:
            raise ValueError('guess must name the constants to fit, as in {"tau": 100}.')
        else:
            physics = Physics(self.system, tuple(given.values()), (data.n_outputs, data.n_inputs))
        if not self.fit_intercept or physics.n_intercepts:
            return physics
        if "intercept" in given:
            raise ValueError('Rename the constant "intercept", or pass fit_intercept=False.')
        spreads = np.abs(data.typical_outputs()).max(axis=1) + 10 * sizes
        intercepts = tuple(
            Unknown("intercept" + f" {j}" * (len(sizes) > 1), 0.0, spread, 0.0)
            for j, spread in enumerate(spreads.tolist())
        )
        return replace(physics, unknowns=physics.unknowns + intercepts, n_intercepts=len(sizes))


def _sizes(readings: Array, data: Records) -> Array:
    """Return each output's deviation, or its magnitude if it never moves."""
    rows = [row[seen] for row, seen in zip(readings, data.seen, strict=True)]
    return np.array([(row.std() or abs(row[0]) or 1.0) if len(row) else 1.0 for row in rows])


def _with_open_ends(
    likelihood: Likelihood, point: Point, sensors: list[Quantizer]
) -> tuple[Likelihood, Point, list[Quantizer]]:
    """Return the same three, with an inferred sensor's ends open if that fits far better."""
    ends = Ends.of(likelihood.data, [may_saturate(x) for x in sensors])
    sensors = list(sensors)
    flags = np.zeros(ends.edges.shape, dtype=bool)
    for j, side in np.argwhere(~np.isnan(ends.edges)).tolist():
        trial = flags.copy()
        trial[j, side] = True
        opened = replace(likelihood, data=ends.opened(likelihood.data, trial.tolist()))
        needed = _SATURATED + _SATURATED_EACH * likelihood.data.counts[j]
        if point.cost - opened(point.coordinates).cost < _SATURATED:
            continue
        if point.cost - (other := opened.descend(point.coordinates)).cost > needed:
            likelihood, point, flags = opened, other, trial
            sensors[j] = with_saturation(sensors[j], *flags[j])
    return likelihood, point, sensors


def _judged(
    likelihood: Likelihood, point: Point, sensors: list[Quantizer], observed: Observations
) -> tuple[LinearModel, Array, Array, Array]:
    """Return the model, its coordinates' covariance, its outliers and its distance to each cell."""
    covariance = covariance_at(likelihood, point)
    model = build_model(likelihood, point.coordinates, covariance, sensors)
    found = parts_of(model).smoother(observed.records, observed.suspects)
    return model, covariance, found.outliers, observed.records.distance(found.output)
