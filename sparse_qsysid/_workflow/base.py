"""What both estimators share: predicting and scoring with a fitted model."""

from __future__ import annotations

from typing import Any

import numpy as np
from sklearn.base import BaseEstimator, MultiOutputMixin, RegressorMixin
from sklearn.pipeline import Pipeline
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted, validate_data

from .._utils.chunks import Chunks
from .._utils.support import Array
from ..model import AnyModel, linear_part, parts_of
from . import prediction
from .scoring import WARMUP, explained_share, forecast
from .training import Training, read_training


class ModelEstimator(MultiOutputMixin, RegressorMixin, BaseEstimator):
    """An estimator whose `fit` finds a `model_`."""

    # In a Pipeline with metadata routing, these can only be meant for this step.
    __metadata_request__predict = {"readings": True, "start": True, "return_std": True}  # noqa: RUF012

    quantizer: Any
    model_: Any
    quantizer_: Any
    epsilon_: Any

    def predict(
        self, X: Any, readings: Any = None, *, start: str = "zero", return_std: bool = False
    ) -> Any:
        """Return the output before the sensor and its noise, in the form of `X`.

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
        """Return the output of `predict` as the sensor would read it.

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
        """Return the share of the readings' variance that is reproduced; R^2 for an exact sensor.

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

    def _read_training(self, X: Any, y: Any) -> Training:
        if y is None:
            raise ValueError(
                f"{type(self).__name__} requires y to be passed, but the target y is None."
            )
        return read_training(X, y, self.quantizer)

    def _adopt_fit(self, model: AnyModel, data: Training, outliers: Array) -> None:
        validate_data(self, data.chunks.header, skip_check_array=True)
        adopt(self, data.labelled(model))
        self.outliers_ = self._restore(data.chunks, outliers, fill=False)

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


def adopt(estimator: Any, model: AnyModel) -> None:
    """Give an estimator the fitted attributes that follow from its model."""
    parts, single = parts_of(model), model.n_outputs == 1
    estimator.model_ = model
    estimator.order_ = model.order
    estimator.poles_ = model.poles
    estimator.intercept_ = linear_part(model).intercept
    estimator.quantizer_ = parts.quantizers[0] if single else list(parts.quantizers)
    estimator.epsilon_ = parts.smoother.epsilons[0] if single else np.array(parts.smoother.epsilons)
    estimator.n_features_in_ = model.n_inputs
    if model.input_names is not None:
        estimator.feature_names_in_ = np.array(model.input_names, dtype=object)


def read_inputs(estimator: ModelEstimator, X: Any) -> Chunks:
    """`X`, checked against the inputs that the estimator was fitted to."""
    check_is_fitted(estimator)
    chunks = Chunks.read(X)
    validate_data(estimator, chunks.header, reset=False, skip_check_array=True)
    chunks.warn_of_disorder()
    return chunks


def final_step(estimator: Any, X: Any = None) -> tuple[ModelEstimator, Any]:
    """Return the fitted estimator inside a Pipeline or a search, and `X` as it reaches that."""
    while not isinstance(estimator, ModelEstimator):
        if isinstance(estimator, Pipeline):
            X = estimator[:-1].transform(X) if len(estimator) > 1 and X is not None else X
            estimator = estimator[-1]
        elif hasattr(estimator, "best_estimator_"):
            estimator = estimator.best_estimator_
        else:
            raise TypeError(
                "estimator must be a QuantizedSparseSysID or a GreyBoxSysID, or a Pipeline or "
                f"fitted search that ends in one; got {type(estimator).__name__}."
            )
    check_is_fitted(estimator)
    return estimator, X
