"""Scores and errors that respect chunks, gaps and the sensor."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from sklearn.pipeline import Pipeline

from ._scoring import WARMUP, Forecast, check_weights, explained_share, forecast, spread_weights
from ._support import check_number
from .chunks import Chunks
from .estimator import QuantizedSparseSysID

__all__ = [
    "consistency_rate",
    "consistency_score",
    "make_consistency_scorer",
    "quantized_consistency_scorer",
    "sensor_input_error",
    "sensor_output_error",
]


def consistency_score(y_true: Any, y_pred: Any, *, sample_weight: Any = None) -> float:
    """``1 - sum (z - Q(yhat))**2 / sum (z - mean z)**2``: 1 if every reading is reproduced.

    Parameters
    ----------
    y_true : array, or list of chunks
        The readings z. Missing ones are left out.
    y_pred : array, or list of chunks
        The predicted readings Q(yhat), as from ``predict_quantized``.
    sample_weight : optional
        A weight for each reading, or one for each chunk.

    Examples
    --------
    >>> consistency_score([0, 1, 2, float("nan"), 1], [0, 1, 1, 2, 1])
    0.5
    """
    return explained_share(*_paired(y_true, y_pred, sample_weight))


def consistency_rate(y_true: Any, y_pred: Any, *, sample_weight: Any = None) -> float:
    """The share of the readings that are reproduced.

    Parameters
    ----------
    y_true, y_pred, sample_weight
        As for `consistency_score`.
    """
    readings, predicted, weights = _paired(y_true, y_pred, sample_weight)
    rounding = 1e-9 * np.ptp(readings) + 1e-14 * np.abs(readings)
    return float(np.average(np.abs(readings - predicted) <= rounding, weights=weights))


def sensor_output_error(y_true: Any, y_pred: Any) -> float:
    """The paper's zeta_out: the Euclidean distance from the readings to the predicted readings.

    Parameters
    ----------
    y_true, y_pred
        As for `consistency_score`.
    """
    readings, predicted, _ = _paired(y_true, y_pred, None)
    return float(np.linalg.norm(readings - predicted))


def sensor_input_error(y_true: Any, y_pred: Any) -> float:
    """The paper's zeta_in: the Euclidean distance between two signals before the sensor.

    Parameters
    ----------
    y_true : array, or list of chunks
        What really entered the sensor, known only in a simulation or from a finer sensor.
    y_pred : array, or list of chunks
        The model's output, as from ``predict``.
    """
    return sensor_output_error(y_true, y_pred)


def make_consistency_scorer(
    *, warmup: float = WARMUP, metric: Callable[..., float] = consistency_score
) -> Callable[..., float]:
    """A scorer for ``scoring=``, for the estimator or a Pipeline that ends in it.

    Parameters
    ----------
    warmup : float, default=0.25
        The share of each chunk that estimates its state and is not scored, in [0, 1).
    metric : callable, default=consistency_score
        Called with the scored readings and their predictions as two flat arrays; greater must be
        better. The two errors of this module are negated.
    """
    check_number("warmup", warmup, "[0, 1)")
    if not callable(metric):
        raise ValueError(f"metric must be a function, such as consistency_rate; got {metric!r}.")
    return _ConsistencyScorer(warmup, metric)


@dataclass(frozen=True)
class _ConsistencyScorer:
    warmup: float
    metric: Callable[..., float]

    def __call__(self, estimator: Any, X: Any, y: Any, sample_weight: Any = None) -> float:
        while not isinstance(estimator, QuantizedSparseSysID):
            if isinstance(estimator, Pipeline):
                X = estimator[:-1].transform(X) if len(estimator) > 1 else X
                estimator = estimator[-1]
            elif hasattr(estimator, "best_estimator_"):
                estimator = estimator.best_estimator_
            else:
                raise TypeError(
                    "This scorer needs a QuantizedSparseSysID, or a Pipeline that ends in one; "
                    f"got {type(estimator).__name__}."
                )
        chunks = estimator._read(X)
        readings, predicted, weights = forecast(
            estimator.model_, chunks, y, sample_weight, self.warmup
        )
        options = {} if weights is None else {"sample_weight": weights}
        sign = -1 if self.metric in (sensor_input_error, sensor_output_error) else 1
        return sign * float(self.metric(readings, predicted, **options))

    def _accept_sample_weight(self) -> bool:
        # A search with several scorers asks each one this.
        return True


def _paired(y_true: Any, y_pred: Any, sample_weight: Any) -> Forecast:
    chunks = Chunks.read_series("y_true", y_true)
    others = Chunks.read_series("y_pred", y_pred)
    lengths = [[len(array) for array in x.arrays] for x in (chunks, others)]
    if lengths[0] != lengths[1] or not lengths[0]:
        raise ValueError(
            f"y_true and y_pred must have the same lengths; got {lengths[0]} and {lengths[1]}."
        )
    readings, predicted = (np.concatenate(x.arrays)[:, 0] for x in (chunks, others))
    present = ~np.isnan(readings) & ~np.isnan(predicted)
    if not present.any():
        raise ValueError("y_true has no reading for which y_pred has a value. Pass some.")
    weights = None
    if sample_weight is not None:
        weights = check_weights(spread_weights(chunks, sample_weight)[present])
    return Forecast(readings[present], predicted[present], weights)


quantized_consistency_scorer = make_consistency_scorer()
