"""The scikit-learn estimator: parameters, validation and fitted attributes."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator, MultiOutputMixin, RegressorMixin
from sklearn.exceptions import ConvergenceWarning
from sklearn.pipeline import Pipeline
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted, validate_data

from ._utils.chunks import Chunks
from ._utils.support import Array
from ._utils.wording import either, option, parameter, refine_advice
from ._workflow import parameters, prediction
from ._workflow.advice import Names, describe_departure, describe_finding
from ._workflow.fitting import FitResult, fit_model
from ._workflow.scoring import WARMUP, explained_share, forecast
from .exceptions import (
    IdentifiabilityWarning,
    InconsistentDataWarning,
    NonlinearityWarning,
    OutlierWarning,
)
from .model import AnyModel, LinearModel, linear_part, parts_of
from .poles import PoleRegion
from .quantizer import Quantizer

__all__ = ["QuantizedSparseSysID"]


class QuantizedSparseSysID(MultiOutputMixin, RegressorMixin, BaseEstimator):
    """The simplest stable linear system that agrees with coarse, fragmented readings.

    Each reading says only that the output, plus noise, lay in one cell of the sensor. By default
    the order, dead times, disturbance, noise and outliers are all found from the data, which
    may be taken under feedback. A number for `epsilon`, or ``refine=False``, poses the paper's
    problem instead: the lowest order within that bound of every reading. There, "auto" means none.

    Parameters
    ----------
    quantizer : Quantizer or list of Quantizer, optional
        The sensor, or one for each output. By default it is inferred from the readings.
    epsilon : float, list of float or "auto", default="auto"
        Bound on the noise before the sensor, in output units; or one for each output. With
        "auto", `epsilon_` is the smallest bound that the model meets.
    p : float, default=0.5
        Exponent of ADMM's sparsity penalty, in (0, 1]. 1 is the convex baseline.
    rho : float, default=20.0
        ADMM's penalty parameter.
    grid_size : int, default=146
        Number of grid poles for ADMM, conjugates counted.
    refine : bool, default=True
        Let poles leave the grid, and search for the least order. False stops after the method of
        Sleem and Lagoa, and takes at most 10,000 samples.
    solver : {"newton", "ecos", "clarabel"}, default="newton"
        Who does ADMM's convex step. The last two go through cvxpy, and are far slower.
    pole_region : PoleRegion, optional
        Where poles may lie; by default the open unit disk.
    max_order : int, optional
        The highest order to try. By default it is what the data support, up to 60.
        It does not bind ``refine=False``.
    delay : int, list of int or "auto", default="auto"
        Samples before the input can act, or one number for each input. 0 allows feedthrough.
    disturbance : int or "auto", default="auto"
        The order of an autoregressive disturbance at each output; 0 is none.
    rest : "auto", bool, float or list of float, default="auto"
        Whether each chunk begins with the plant at rest. True is at rest under the chunk's first
        input, and False a free state. A number, or one for each input, is the input that the
        plant rested under, and that changed as the chunk began.
    curves : bool, "input" or "output", default=False
        True also fits a static curve at each input and a monotone one at each output, where the
        data call for one. "input" and "output" allow only those.
    integrator : bool, default=False
        Add a pole at exactly 1, and find the input at which the output holds still.
    fit_intercept : bool, default=True
        Fit a constant output offset.
    outlier_fraction : float or "auto", default="auto"
        Share of the readings that may contradict the model, in [0, 0.5).
    max_iter : int, default=100
        Most ADMM iterations.
    tol : float, default=1e-2
        ADMM stops when its residual, on internally scaled data, is this small. With
        ``refine=False`` its iterate must also have settled.
    random_state : int, RandomState or None, default=0
        Seeds ADMM's starting point.
    verbose : bool or int, default=False
        Show progress on standard error: a bar on a terminal, and lines elsewhere. 2 prints each
        candidate of the default search, with its evidence.

    Attributes
    ----------
    model_ : LinearModel, or HammersteinWienerModel with `curves`
        The identified system.
    order_ : int
        The state dimension of the plant, not counting dead time or the disturbance.
    poles_ : ndarray of shape (order_,)
        Its poles, conjugates listed.
    intercept_ : float, or ndarray for several outputs
        Its output offset.
    initial_states_ : ndarray of shape (n_chunks, n_states)
        Each chunk's state, in the coordinates of ``model_.state_space()``. A chunk that missing
        inputs cut in pieces has a row for each piece.
    quantizer_ : Quantizer, or list for several outputs
        The sensor, given or inferred.
    epsilon_ : float, or ndarray for several outputs
        The noise bound, given or found.
    consistent_ : bool
        Whether ``predict(X, readings=y)`` is within `epsilon_` of the cell of every reading kept.
    outliers_ : boolean masks, in the form of `y`
        The readings that were not kept.
    n_iter_ : int
        ADMM iterations run.
    history_ : dict of ndarray
        For each ADMM iteration: "residual", "relative_residual", "objective" and "order".
    n_features_in_ : int
        Number of inputs.
    feature_names_in_ : ndarray of str
        Their names, if `X` had any.

    Examples
    --------
    >>> from sparse_qsysid import QuantizedSparseSysID
    >>> from sparse_qsysid.datasets import make_experiment
    >>> data = make_experiment(order=2, random_state=0)
    >>> estimator = QuantizedSparseSysID(data.quantizer, epsilon=0.25)
    >>> estimator = estimator.fit(data.inputs, data.readings)
    >>> estimator.order_, estimator.consistent_
    (2, True)
    """

    # In a Pipeline with metadata routing, these can only be meant for this step.
    __metadata_request__predict = {"readings": True, "start": True, "return_std": True}  # noqa: RUF012

    def __init__(
        self,
        quantizer: Quantizer | Sequence[Quantizer | None] | None = None,
        *,
        epsilon: float | Sequence[float] | str = "auto",
        p: float = 0.5,
        rho: float = 20.0,
        grid_size: int = 146,
        refine: bool = True,
        solver: str = "newton",
        pole_region: PoleRegion | None = None,
        max_order: int | None = None,
        delay: int | Sequence[int] | str = "auto",
        disturbance: int | str = "auto",
        rest: bool | float | Sequence[float] | str = "auto",
        curves: bool | str = False,
        integrator: bool = False,
        fit_intercept: bool = True,
        outlier_fraction: float | str = "auto",
        max_iter: int = 100,
        tol: float = 1e-2,
        random_state: int | np.random.RandomState | None = 0,
        verbose: int = False,
    ) -> None:
        self.quantizer = quantizer
        self.epsilon = epsilon
        self.p = p
        self.rho = rho
        self.grid_size = grid_size
        self.refine = refine
        self.solver = solver
        self.pole_region = pole_region
        self.max_order = max_order
        self.delay = delay
        self.disturbance = disturbance
        self.rest = rest
        self.curves = curves
        self.integrator = integrator
        self.fit_intercept = fit_intercept
        self.outlier_fraction = outlier_fraction
        self.max_iter = max_iter
        self.tol = tol
        self.random_state = random_state
        self.verbose = verbose

    @classmethod
    def from_model(cls, model: AnyModel) -> Self:
        """An estimator that predicts and scores with `model`, such as one from `load_model`."""
        if not isinstance(model, AnyModel):
            raise ValueError(f"model must be one that load_model or a fit gives; got {model!r}.")
        curved = not isinstance(model, LinearModel)
        estimator = cls(curves=curved, integrator=parts_of(model).system.has_integrator)
        estimator._adopt(model)
        share = parts_of(model).smoother.outlier_fractions[0]
        return estimator.set_params(
            quantizer=estimator.quantizer_,
            epsilon="auto" if curved or model.disturbance or share is None else estimator.epsilon_,
            delay=model.delay if len(set(model.delays)) == 1 else list(model.delays),
            outlier_fraction="auto" if share is None else share,
        )

    def fit(self, X: Any, y: Any) -> Self:
        """Identify the system.

        Parameters
        ----------
        X : list of chunks, or one record
            The inputs. A chunk has shape (n,) or (n, n_inputs), and lengths may differ. A record
            is a 2-D array, Series or DataFrame whose rows are time. A missing input ends a chunk.
        y : list of chunks, or one record
            The readings, of shape (n,) or (n, n_outputs) each. NaN, ``pd.NA`` or a mask marks a
            missing one.

        Returns
        -------
        self
        """
        if y is None:
            raise ValueError(
                f"{type(self).__name__} requires y to be passed, but the target y is None."
            )
        chunks = Chunks.read(X)
        arrays, output_names = chunks.align("y", y), chunks.names_of(y)
        counts = chunks.arrays[0].shape[1], arrays[0].shape[1]
        parameters.check_counts(*counts)
        settings, sensors = parameters.resolve(self.get_params(deep=False), *counts)
        prediction.check_sensors(chunks, "y", arrays, sensors)
        readings, names = chunks.in_runs(arrays), Names.of(chunks.names, output_names, *counts)
        for name, row in zip(names.outputs, readings, strict=True):
            if np.isnan(row).all():
                raise ValueError(
                    f"y has no readings{f' of {name}' * (len(readings) > 1)}: every one is "
                    "missing, or has a missing input. Pass some."
                )
        chunks.warn_of_disorder(y)
        try:
            outcome = fit_model(chunks, readings, sensors, settings, names)
        finally:
            settings.progress.close()
        validate_data(self, chunks.header, skip_check_array=True)
        self._adopt(replace(outcome.model, input_names=chunks.names, output_names=output_names))
        self.initial_states_ = outcome.states
        self.consistent_ = bool(outcome.consistent.all())
        self.outliers_ = self._restore(chunks, outcome.outliers, fill=False)
        self.history_ = outcome.run.history
        self.n_iter_ = len(self.history_["residual"])
        self._warn(outcome, readings, names, found_outliers=settings.outlier_fraction is None)
        return self

    def predict(
        self, X: Any, readings: Any = None, *, start: str = "zero", return_std: bool = False
    ) -> Any:
        """The output before the sensor and its noise, in the form of `X`.

        It is NaN where an input is missing.

        Parameters
        ----------
        X : list of chunks, or one record
            The inputs.
        readings : list of chunks, or one record, optional
            If given, each chunk's initial state and the disturbance are estimated from those that
            are present, so the result fills gaps, removes quantization and forecasts. Otherwise
            it is the plant alone.
        start : {"zero", "steady"}, default="zero"
            Without readings, a chunk begins in the zero state, or at rest at its first input.
            With them, "steady" expects that rest state until they show otherwise.
        return_std : bool, default=False
            Also return the deviation that the model, the state and the disturbance leave.
        """
        chunks = read_inputs(self, X)
        output, std = self._outputs(chunks, readings, start, return_std)
        mean = self._restore(chunks, output)
        return mean if std is None else (mean, self._restore(chunks, std))

    def predict_quantized(self, X: Any, readings: Any = None, *, start: str = "zero") -> Any:
        """The output of `predict` as the sensor would read it.

        Parameters
        ----------
        X, readings, start
            As for `predict`.
        """
        chunks = read_inputs(self, X)
        outputs = self._outputs(chunks, readings, start, False)[0]
        pairs = zip(parts_of(self.model_).quantizers, outputs, strict=True)
        return self._restore(chunks, np.array([sensor(output) for sensor, output in pairs]))

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """How well the readings are reproduced: 1 if all are, and R^2 for an exact sensor.

        The first quarter of each chunk estimates its state and is not scored. `epsilon` plays no
        part, so scores for different values can be compared. Several outputs give their mean.

        Parameters
        ----------
        X, y
            As for `fit`.
        sample_weight : optional
            A weight for each reading, in the form of `y`, or for each sample, or for each chunk.
        """
        chunks = read_inputs(self, X)
        forecasts = forecast(self.model_, chunks, y, sample_weight, WARMUP)
        return float(np.mean([explained_share(*output) for output in forecasts]))

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        tags.input_tags.three_d_array = True
        return tags

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "model_")

    def __setstate__(self, state: dict[str, Any]) -> None:
        # A pickle from before these parameters existed had none of them.
        added = {"disturbance": "auto", "rest": "auto", "curves": False, "integrator": False}
        super().__setstate__(added | state)

    def _adopt(self, model: AnyModel) -> None:
        parts, single = parts_of(model), model.n_outputs == 1
        self.model_: Any = model
        self.order_, self.poles_, self.intercept_ = (
            model.order,
            model.poles,
            linear_part(model).intercept,
        )
        self.quantizer_: Any = parts.quantizers[0] if single else list(parts.quantizers)
        self.epsilon_: Any = (
            parts.smoother.epsilons[0] if single else np.array(parts.smoother.epsilons)
        )
        self.n_features_in_ = model.n_inputs
        if model.input_names is not None:
            self.feature_names_in_ = np.array(model.input_names, dtype=object)

    def _outputs(
        self, chunks: Chunks, readings: Any, start: str, with_std: bool
    ) -> tuple[Array, Array | None]:
        if start not in ("zero", "steady"):
            raise ValueError(f'start must be "zero" or "steady"; got {start!r}.')
        if readings is not None:
            readings = prediction.model_readings(self.model_, chunks, "readings", readings)
        return prediction.predict(self.model_, chunks, readings, start == "steady", with_std)

    def _restore(self, chunks: Chunks, flat: Array, fill: float | bool = np.nan) -> Any:
        names = self.model_.output_names
        return chunks.restore(chunks.from_runs(flat, fill), names and list(names))

    def _warn(
        self, outcome: FitResult, readings: Array, names: Names, found_outliers: bool
    ) -> None:
        for finding in outcome.findings:
            warnings.warn(describe_finding(finding, names), IdentifiabilityWarning, stacklevel=3)
        for departure in outcome.departures:
            message = describe_departure(departure, self.model_)
            warnings.warn(message, NonlinearityWarning, stacklevel=3)
        bounds, keep_all = parts_of(self.model_).smoother.epsilons, option("outlier_fraction", 0)
        for j, name in enumerate(names.outputs):
            of = f" of {name}" * (len(readings) > 1)
            if not outcome.consistent[j]:
                warnings.warn(
                    f"No model was found within {option('epsilon', f'{bounds[j]:.4g}')} of the "
                    f"readings{of}. The one returned, of order {self.order_}, meets a bound of "
                    f'{outcome.bounds_met[j]:.4g}. Raise {parameter("epsilon")} or use "auto"; if '
                    f"a few readings are outliers, set {parameter('outlier_fraction')}.",
                    InconsistentDataWarning,
                    stacklevel=3,
                )
            if count := outcome.n_repeats[j]:
                warnings.warn(
                    f"The sensor{of} is slower than the log, so {count} readings that only repeat "
                    f"another were left out. To keep them, pass {keep_all}.",
                    OutlierWarning,
                    stacklevel=3,
                )
            if found_outliers and (outliers := outcome.outliers[j]).any():
                warnings.warn(
                    f"Set aside {outliers.sum()} outlier(s){of}: "
                    f"{list_values(readings[j, outliers])}. "
                    f"{either('outliers_ marks them. ', '')}If they are real, pass {keep_all}.",
                    OutlierWarning,
                    stacklevel=3,
                )
        # With refine=True, ADMM only proposes starting poles, and need not converge for that.
        if not self.refine and not outcome.run.converged:
            warnings.warn(
                f"ADMM had not settled after {either('max_iter=', '')}{self.max_iter} iterations "
                "(its residual is "
                f"{self.history_['residual'][-1]:.3g}), so the order may be higher than it need "
                f"be. To avoid that, {either('raise max_iter or ', '')}{refine_advice()}.",
                ConvergenceWarning,
                stacklevel=3,
            )


def list_values(values: Array, most: int = 5) -> str:
    """The commonest of them, with their counts."""
    distinct, counts = np.unique(values, return_counts=True)
    ranked = np.argsort(-counts, kind="stable")
    shown = [
        f"{distinct[n]:g}" + f" ({counts[n]} times)" * int(counts[n] > 1) for n in ranked[:most]
    ]
    return ", ".join(shown) + " and others" * (len(distinct) > most)


def read_inputs(estimator: QuantizedSparseSysID, X: Any) -> Chunks:
    """`X`, checked against the inputs that the estimator was fitted to."""
    check_is_fitted(estimator)
    chunks = Chunks.read(X)
    validate_data(estimator, chunks.header, reset=False, skip_check_array=True)
    chunks.warn_of_disorder()
    return chunks


def final_step(estimator: Any, X: Any = None) -> tuple[QuantizedSparseSysID, Any]:
    """The fitted estimator inside a Pipeline or a search, and `X` as it reaches that."""
    while not isinstance(estimator, QuantizedSparseSysID):
        if isinstance(estimator, Pipeline):
            X = estimator[:-1].transform(X) if len(estimator) > 1 and X is not None else X
            estimator = estimator[-1]
        elif hasattr(estimator, "best_estimator_"):
            estimator = estimator.best_estimator_
        else:
            raise TypeError(
                "estimator must be a QuantizedSparseSysID, or a Pipeline or fitted search that "
                f"ends in one; got {type(estimator).__name__}."
            )
    check_is_fitted(estimator)
    return estimator, X
