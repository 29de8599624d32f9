"""Scores and errors that respect chunks, gaps and the sensor."""

from __future__ import annotations

import reprlib
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from sklearn.utils.metadata_routing import MetadataRequest

from ._utils.chunks import Chunks
from ._utils.support import check_number
from ._workflow.base import final_step, read_inputs
from ._workflow.scoring import (
    WARMUP,
    Forecast,
    check_weights,
    explained_share,
    forecast,
    spread_weights,
)

__all__ = [
    "consistency_rate",
    "consistency_score",
    "make_consistency_scorer",
    "prefer_simplest",
    "quantized_consistency_scorer",
    "sensor_input_error",
    "sensor_output_error",
]


def consistency_score(y_true: Any, y_pred: Any, *, sample_weight: Any = None) -> float:
    """``1 - sum (z - Q(yhat))**2 / sum (z - mean z)**2``: 1 if every reading is reproduced.

    Several outputs, as the columns of each chunk, give the mean of their scores.

    Parameters
    ----------
    y_true : array, or list of chunks
        The readings z. Missing ones are left out.
    y_pred : array, or list of chunks
        The predicted readings Q(yhat), as from ``predict_quantized``. A missing one counts as the
        mean of the readings, with a warning.
    sample_weight : optional
        A weight for each reading, or one for each chunk.

    Examples
    --------
    >>> consistency_score([0, 1, 2, float("nan"), 1], [0, 1, 1, 2, 1])
    0.5
    """
    return float(np.mean([explained_share(*x) for x in _paired(y_true, y_pred, sample_weight)]))


def consistency_rate(y_true: Any, y_pred: Any, *, sample_weight: Any = None) -> float:
    """Return the share of the readings that are reproduced.

    Parameters
    ----------
    y_true, y_pred, sample_weight
        As for `consistency_score`.
    """
    rates = []
    for readings, predicted, weights in _paired(y_true, y_pred, sample_weight):
        rounding = 1e-9 * np.ptp(readings) + 1e-14 * np.abs(readings)
        rates.append(np.average(np.abs(readings - predicted) <= rounding, weights=weights))
    return float(np.mean(rates))


def sensor_output_error(y_true: Any, y_pred: Any) -> float:
    """Return the paper's zeta_out: the Euclidean distance to the predicted readings.

    Parameters
    ----------
    y_true, y_pred
        As for `consistency_score`.
    """
    errors = [x.readings - x.predicted for x in _paired(y_true, y_pred, None)]
    return float(np.linalg.norm(np.concatenate(errors)))


def sensor_input_error(y_true: Any, y_pred: Any) -> float:
    """Return the paper's zeta_in: the Euclidean distance between two signals before the sensor.

    Parameters
    ----------
    y_true : array, or list of chunks
        What really entered the sensor, known only in a simulation or from a finer sensor.
    y_pred : array, or list of chunks
        The model's output, as from ``predict``.
    """
    return sensor_output_error(y_true, y_pred)


def make_consistency_scorer(
    *,
    warmup: float = WARMUP,
    metric: Callable[..., float] = consistency_score,
    greater_is_better: bool | None = None,
) -> _ConsistencyScorer:
    """Return a scorer for ``scoring=``, for the estimator or a Pipeline that ends in it.

    Under metadata routing it asks for `sample_weight`; ``set_score_request`` changes that.

    Parameters
    ----------
    warmup : float, default=0.25
        The share of each chunk that estimates its state and is not scored, in [0, 1).
    metric : callable, default=consistency_score
        Called with one output's scored readings and their predictions, as two flat arrays.
    greater_is_better : bool, optional
        If False, the metric is negated. By default a metric is negated if its name ends in
        "error", "loss" or "deviance", as those of scikit-learn and of this module do.
    """
    check_number("warmup", warmup, "[0, 1)")
    if not callable(metric):
        raise ValueError(f"metric must be a function, such as consistency_rate; got {metric!r}.")
    if greater_is_better is None:
        name = getattr(metric, "__name__", "")
        greater_is_better = not name.endswith(("error", "loss", "deviance"))
    if not isinstance(greater_is_better, bool | np.bool_):
        raise ValueError(f"greater_is_better must be True or False; got {greater_is_better!r}.")
    return _ConsistencyScorer(warmup, metric, bool(greater_is_better))


def prefer_simplest(cv_results: Mapping[str, Any]) -> int:
    """Return the largest epsilon that scores within one standard error of the best.

    Pass this function as ``GridSearchCV(refit=...)``. A bound that is too small costs poles but
    little score, so the best mean score alone often picks one.

    Parameters
    ----------
    cv_results : dict
        A search's ``cv_results_``, with one scorer and with `epsilon` among its parameters.

    Returns
    -------
    int
        The index of the candidate.
    """
    folds = [key for key in cv_results if key.startswith("split") and key.endswith("_test_score")]
    names = {key for x in cv_results["params"] for key in x if key.rpartition("__")[2] == "epsilon"}
    if not folds or len(names) != 1:
        raise ValueError(
            "prefer_simplest needs a search over one parameter named epsilon, with one scorer."
        )
    scores = np.array([cv_results[key] for key in folds])
    name = names.pop()
    means = scores.mean(axis=0)
    if np.isnan(means).all():
        raise ValueError(
            "Every candidate scored NaN. Use the default score, or one of this module."
        )
    best = int(np.nanargmax(means))
    error = scores[:, best].std(ddof=1) / np.sqrt(len(folds)) if len(folds) > 1 else 0.0

    def preference(index: int) -> tuple[float, float]:
        epsilon = cv_results["params"][index].get(name, "auto")
        return -np.inf if isinstance(epsilon, str) else float(np.sum(epsilon)), means[index]

    return max(np.flatnonzero(means >= means[best] - error).tolist(), key=preference)


@dataclass(unsafe_hash=True)
class _ConsistencyScorer:
    warmup: float
    metric: Callable[..., float]
    greater_is_better: bool = True
    weight_request: bool | str | None = True

    def __call__(self, estimator: Any, X: Any, y: Any, sample_weight: Any = None) -> float:
        fitted, X = final_step(estimator, X)
        scores = []
        for output in forecast(
            fitted.model_, read_inputs(fitted, X), y, sample_weight, self.warmup
        ):
            options = {} if output.weights is None else {"sample_weight": output.weights}
            scores.append(self.metric(output.readings, output.predicted, **options))
        return float(np.mean(scores)) * (1 if self.greater_is_better else -1)

    def set_score_request(self, *, sample_weight: bool | str | None) -> Self:
        """Say whether, or under what name, a search should route weights to this scorer."""
        self.weight_request = sample_weight
        return self

    def get_metadata_routing(self) -> MetadataRequest:
        request = MetadataRequest(owner=type(self).__name__)
        request.score.add_request(param="sample_weight", alias=self.weight_request)
        return request

    def __setstate__(self, state: dict[str, Any]) -> None:
        # A pickle from before `greater_is_better` negated just these two.
        errors = sensor_input_error, sensor_output_error
        self.__dict__.update({"greater_is_better": state["metric"] not in errors} | state)

    def _accept_sample_weight(self) -> bool:
        # A search with several scorers asks each one this.
        return True


def _paired(y_true: Any, y_pred: Any, sample_weight: Any) -> list[Forecast]:
    """Return the readings, predictions and weights of each output that has readings."""
    chunks = Chunks.read_signals("y_true", y_true)
    others = Chunks.read_signals("y_pred", y_pred)
    shapes = [[array.shape for array in x.arrays] for x in (chunks, others)]
    if shapes[0] != shapes[1] or not shapes[0]:
        raise ValueError(
            "y_true and y_pred must have the same lengths and columns; got "
            f"{reprlib.repr(shapes[0])} and {reprlib.repr(shapes[1])}."
        )
    readings, predicted = (np.concatenate(x.arrays).T for x in (chunks, others))
    present = ~np.isnan(readings)
    unpredicted = present & np.isnan(predicted)
    if (present == unpredicted).all():
        raise ValueError("y_true has no reading for which y_pred has a value. Pass some.")
    if unpredicted.any():
        warnings.warn(
            f"y_pred is missing at {unpredicted.sum()} reading(s), which count as predicted by the "
            "mean. To leave out rows whose input is missing, make y_true NaN there too.",
            stacklevel=3,
        )
    weights = None
    if sample_weight is not None:
        weights = np.concatenate(spread_weights(chunks, sample_weight, len(readings))).T
    return [
        Forecast(
            readings[j, rows],
            np.nan_to_num(predicted[j, rows], nan=readings[j, rows].mean()),
            None if weights is None else check_weights(weights[j, rows]),
        )
        for j, rows in enumerate(present)
        if rows.any()
    ]


quantized_consistency_scorer = make_consistency_scorer()
