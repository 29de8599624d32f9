"""The scikit-learn estimator: parameters, validation and fitted attributes."""

from __future__ import annotations

import sys
import warnings
from dataclasses import replace
from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils import Tags, check_random_state
from sklearn.utils.validation import check_is_fitted, validate_data

from ._fitting import Outcome, fit_model
from ._prediction import Runs, initial_states, read_readings, simulate
from ._scoring import WARMUP, explained_share, forecast
from ._support import Array, check_number
from .chunks import Chunks
from .exceptions import IdentifiabilityWarning, InconsistentDataWarning
from .identification.settings import Settings
from .model import LinearModel
from .poles import PoleRegion
from .quantizer import Quantizer

__all__ = ["QuantizedSparseSysID"]

SOLVERS = ("newton", "ecos", "clarabel")


class QuantizedSparseSysID(RegressorMixin, BaseEstimator):
    """The simplest stable linear system that agrees with coarse, fragmented readings.

    Each reading says only that the output, plus noise no larger than `epsilon`, lay in one cell
    of the sensor. The fit looks for the lowest order that agrees with all of them. The search is
    local, so that order is not proven to be the least.

    Parameters
    ----------
    quantizer : Quantizer, optional
        The sensor. By default it is inferred from the readings.
    epsilon : float or "auto", default="auto"
        Bound on the noise before the sensor, in output units. With "auto", the order is chosen
        on held-out windows, and `epsilon_` is the smallest bound that the model meets.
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
    max_order : int, default=20
        Where the search gives up. It does not bind ``refine=False``.
    delay : int, default=0
        Samples before the input can act. 0 allows a direct term.
    fit_intercept : bool, default=True
        Fit a constant output offset.
    outlier_fraction : float, default=0.0
        Share of the readings that may contradict the model, in [0, 0.5).
    max_iter : int, default=100
        Most ADMM iterations.
    tol : float, default=1e-2
        ADMM stops when its residual, on internally scaled data, is this small.
    random_state : int, RandomState or None, default=0
        Seeds ADMM's starting point.
    verbose : bool, default=False
        Print progress to standard error.

    Attributes
    ----------
    model_ : LinearModel
        The identified system.
    order_ : int
        Its state dimension, not counting dead time.
    poles_ : ndarray of shape (order_,)
        Its poles, conjugates listed.
    intercept_ : float
        Its output offset.
    initial_states_ : ndarray of shape (n_chunks, n_states)
        Each chunk's state, in the coordinates of ``model_.state_space()``. A chunk that missing
        inputs cut in pieces has a row for each piece.
    quantizer_ : Quantizer
        The sensor, given or inferred.
    epsilon_ : float
        The noise bound, given or found.
    consistent_ : bool
        Whether the model's output is within `epsilon_` of the cell of every reading kept.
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

    # In a Pipeline with metadata routing, readings can only be meant for this step.
    __metadata_request__predict = {"readings": True}  # noqa: RUF012

    def __init__(
        self,
        quantizer: Quantizer | None = None,
        *,
        epsilon: float | str = "auto",
        p: float = 0.5,
        rho: float = 20.0,
        grid_size: int = 146,
        refine: bool = True,
        solver: str = "newton",
        pole_region: PoleRegion | None = None,
        max_order: int = 20,
        delay: int = 0,
        fit_intercept: bool = True,
        outlier_fraction: float = 0.0,
        max_iter: int = 100,
        tol: float = 1e-2,
        random_state: int | np.random.RandomState | None = 0,
        verbose: bool = False,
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
        self.fit_intercept = fit_intercept
        self.outlier_fraction = outlier_fraction
        self.max_iter = max_iter
        self.tol = tol
        self.random_state = random_state
        self.verbose = verbose

    @classmethod
    def from_model(cls, model: LinearModel) -> Self:
        """An estimator that predicts and scores with `model`, such as one from `load_model`."""
        if not isinstance(model, LinearModel):
            raise ValueError(f"model must be a LinearModel, as load_model gives; got {model!r}.")
        estimator = cls(
            model._quantizer,
            epsilon=model._epsilon,
            delay=model.delay,
            outlier_fraction=model._outlier_fraction,
        )
        estimator._adopt(model)
        return estimator

    def fit(self, X: Any, y: Any) -> Self:
        """Identify the system.

        Parameters
        ----------
        X : list of chunks, or one record
            The inputs. A chunk has shape (n,) or (n, n_inputs), and lengths may differ. A record
            is a 2-D array, Series or DataFrame whose rows are time. A missing input ends a chunk.
        y : list of chunks, or one record
            The readings, of shape (n,) each. NaN, ``pd.NA`` or a mask marks a missing one.

        Returns
        -------
        self
        """
        settings = self._settings()
        if y is None:
            raise ValueError(
                f"{type(self).__name__} requires y to be passed, but the target y is None."
            )
        chunks = Chunks.read(X)
        readings = read_readings(chunks, "y", y, self.quantizer)
        if all(np.isnan(chunk).all() for chunk in readings):
            raise ValueError("y has no readings: every value in every chunk is missing. Pass some.")
        quantizer = self.quantizer or Quantizer.infer(readings)
        outcome = fit_model(
            chunks,
            readings,
            quantizer,
            settings,
            delay=self.delay,
            intercept=bool(self.fit_intercept),
        )
        validate_data(self, chunks.header, skip_check_array=True)
        self._adopt(replace(outcome.model, input_names=chunks.names, output_name=chunks.name_of(y)))
        self.initial_states_ = outcome.states
        self.consistent_ = outcome.consistent
        self.outliers_ = chunks.restore(chunks.join(outcome.outliers, fill=False))
        self.history_ = outcome.run.history
        self.n_iter_ = len(self.history_["residual"])
        settings.report(f"order {self.order_}, within {outcome.bound_met:.4g} of the readings")
        self._warn(outcome)
        return self

    def predict(self, X: Any, readings: Any = None) -> Any:
        """The noise-free output, in the form of `X`; NaN where an input is missing.

        Parameters
        ----------
        X : list of chunks, or one record
            The inputs.
        readings : list of chunks, or one record, optional
            If given, each chunk's initial state is estimated from those that are present, so the
            result fills gaps, removes quantization and forecasts. Otherwise the state is zero.
        """
        chunks = self._read(X)
        return chunks.restore(self._outputs(chunks, readings))

    def predict_quantized(self, X: Any, readings: Any = None) -> Any:
        """The output of `predict` as the sensor would read it.

        Parameters
        ----------
        X, readings
            As for `predict`.
        """
        chunks = self._read(X)
        return chunks.restore(
            [self.quantizer_(output) for output in self._outputs(chunks, readings)]
        )

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """How well the readings are reproduced: 1 if all are, and R^2 for an exact sensor.

        The first quarter of each chunk estimates its state and is not scored. `epsilon` plays no
        part, so scores for different values can be compared.

        Parameters
        ----------
        X, y
            As for `fit`.
        sample_weight : optional
            A weight for each reading, in the form of `y`, or one for each chunk.
        """
        chunks = self._read(X)
        return explained_share(*forecast(self.model_, chunks, y, sample_weight, WARMUP))

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        tags.input_tags.three_d_array = True
        return tags

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "model_")

    def _adopt(self, model: LinearModel) -> None:
        self.model_ = model
        self.order_, self.poles_, self.intercept_ = model.order, model.poles, model.intercept
        self.quantizer_, self.epsilon_ = model._quantizer, model._epsilon
        self.n_features_in_ = model.n_inputs
        if model.input_names is not None:
            self.feature_names_in_ = np.array(model.input_names, dtype=object)

    def _read(self, X: Any) -> Chunks:
        check_is_fitted(self)
        chunks = Chunks.read(X)
        validate_data(self, chunks.header, reset=False, skip_check_array=True)
        return chunks

    def _outputs(self, chunks: Chunks, readings: Any) -> list[Array]:
        states = None
        if readings is not None:
            values = read_readings(chunks, "readings", readings, self.quantizer_)
            states = initial_states(
                self.model_, Runs.of(chunks, values, self.quantizer_), agree=True
            )
        return chunks.join(simulate(self.model_, chunks.cut(chunks.arrays), states))

    def _settings(self) -> Settings:
        if isinstance(self.epsilon, str) and self.epsilon != "auto":
            raise ValueError(f'epsilon must be "auto" or a number >= 0; got {self.epsilon!r}.')
        if not isinstance(self.epsilon, str):
            check_number("epsilon", self.epsilon, "[0, inf)")
        check_number("p", self.p, "(0, 1]")
        check_number("rho", self.rho, "(0, inf)")
        check_number("tol", self.tol, "[0, inf)")
        check_number("outlier_fraction", self.outlier_fraction, "[0, 0.5)")
        for name, least in ("grid_size", 2), ("max_order", 0), ("delay", 0), ("max_iter", 1):
            check_number(name, getattr(self, name), f"[{least}, inf)", whole=True)
        for name, kinds, wanted in (
            ("quantizer", Quantizer | None, "a Quantizer or None"),
            ("pole_region", PoleRegion | None, "a PoleRegion or None"),
            ("refine", bool | np.bool_, "True or False"),
            ("fit_intercept", bool | np.bool_, "True or False"),
            ("verbose", int | np.bool_ | np.integer, "True or False"),
            ("random_state", int | np.integer | np.random.RandomState | None, "a seed or None"),
        ):
            if not isinstance(getattr(self, name), kinds):
                raise ValueError(f"{name} must be {wanted}; got {getattr(self, name)!r}.")
        if self.solver not in SOLVERS:
            raise ValueError(f"solver must be one of {SOLVERS}; got {self.solver!r}.")
        return Settings(
            epsilon=None if isinstance(self.epsilon, str) else float(self.epsilon),
            p=float(self.p),
            rho=float(self.rho),
            grid_size=int(self.grid_size),
            refine=bool(self.refine),
            solver=self.solver,
            region=self.pole_region or PoleRegion(),
            max_order=int(self.max_order),
            outlier_fraction=float(self.outlier_fraction),
            max_iter=int(self.max_iter),
            tol=float(self.tol),
            rng=check_random_state(self.random_state),
            report=self._report,
        )

    def _report(self, message: str) -> None:
        if self.verbose:
            print(f"[sparse-qsysid] {message}", file=sys.stderr, flush=True)

    def _warn(self, outcome: Outcome) -> None:
        for message in outcome.ambiguities:
            warnings.warn(message, IdentifiabilityWarning, stacklevel=3)
        if not outcome.consistent:
            warnings.warn(
                f"No model was found within epsilon={self.epsilon_:.4g} of the readings. The one "
                f"returned, of order {self.order_}, meets a bound of {outcome.bound_met:.4g}. "
                'Raise epsilon or use "auto"; if a few readings are wild, set outlier_fraction.',
                InconsistentDataWarning,
                stacklevel=3,
            )
        # With refine=True, ADMM only proposes starting poles, and need not converge for that.
        if not self.refine and not outcome.run.converged:
            warnings.warn(
                f"ADMM stopped after max_iter={self.max_iter} iterations with a residual of "
                f"{self.history_['residual'][-1]:.3g}, above tol={self.tol:g}, so the order may be "
                "higher than it need be. Raise max_iter, or use refine=True.",
                ConvergenceWarning,
                stacklevel=3,
            )
