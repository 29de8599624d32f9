"""Plots in scikit-learn's Display style: ``from_estimator`` computes, and ``plot`` draws."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import clone
from sklearn.model_selection import cross_validate
from sklearn.pipeline import Pipeline
from sklearn.utils.validation import check_is_fitted

from ._prediction import read_readings
from ._support import Array, import_extra
from .estimator import QuantizedSparseSysID
from .metrics import quantized_consistency_scorer
from .poles import PoleRegion

__all__ = ["ConvergenceDisplay", "EpsilonDisplay", "OutputDisplay", "PoleDisplay"]

_MAX_DRAWN = 20_000  # cells and marks; a page shows no more


class _Display:
    """After `plot`, `ax_` and `figure_` hold the matplotlib objects."""

    def _axes(self, ax: Any, size: tuple[float, float]) -> Any:
        if ax is None:
            pyplot = import_extra("matplotlib.pyplot", "plot")
            ax = pyplot.subplots(figsize=size, layout="constrained")[1]
        self.ax_, self.figure_ = ax, ax.figure
        return ax


class PoleDisplay(_Display):
    """Poles in the unit disk, over the region that they were allowed.

    Parameters
    ----------
    poles : array-like
    region : PoleRegion, optional
    true_poles : array-like, optional
        Poles to compare with.
    """

    def __init__(
        self,
        poles: ArrayLike,
        *,
        region: PoleRegion | None = None,
        true_poles: ArrayLike | None = None,
    ) -> None:
        self.poles, self.region, self.true_poles = np.asarray(poles), region, true_poles

    @classmethod
    def from_estimator(
        cls, estimator: Any, *, true_poles: ArrayLike | None = None, ax: Any = None
    ) -> Self:
        """Plot the poles of a fitted estimator or Pipeline."""
        fitted = _fitted_step(estimator)
        return cls(fitted.poles_, region=fitted.pole_region, true_poles=true_poles).plot(ax)

    def plot(self, ax: Any = None) -> Self:
        """Draw on `ax`, or on a new figure."""
        ax = self._axes(ax, (4.5, 4.8))
        circle = np.exp(1j * np.linspace(0, 2 * np.pi, 361))
        ax.plot(circle.real, circle.imag, color="0.3", linewidth=0.8)
        ax.plot([-1, 1, np.nan, 0, 0], [0, 0, np.nan, -1, 1], color="0.8", linewidth=0.6)
        if self.region is not None:
            edge = self.region._outline()
            ax.fill(
                edge.real, edge.imag, color="C2", alpha=0.25, linewidth=3, label="allowed region"
            )
        if self.true_poles is not None:
            truth = np.asarray(self.true_poles)
            ax.plot(
                truth.real,
                truth.imag,
                "o",
                color="0.4",
                fillstyle="none",
                markersize=9,
                label="true",
            )
        ax.plot(self.poles.real, self.poles.imag, "x", color="C3", markersize=8, label="identified")
        ax.set(
            xlabel="real", ylabel="imaginary", aspect="equal", xlim=(-1.1, 1.1), ylim=(-1.1, 1.1)
        )
        _legend(ax)
        return self


class OutputDisplay(_Display):
    """The model's output against the cells of the readings, with the chunks side by side.

    Parameters
    ----------
    outputs, lower, upper : lists of arrays
        For each chunk, the output and the bounds of each reading's cell. A missing reading has
        two infinite bounds.
    outliers : list of boolean arrays, optional
        The readings to mark.
    sample_time : float, optional
        Seconds between samples.
    name : str, default="output"
        The label of the vertical axis, shown as plain text.
    """

    def __init__(
        self,
        outputs: Sequence[Array],
        lower: Sequence[Array],
        upper: Sequence[Array],
        *,
        outliers: Sequence[Array] | None = None,
        sample_time: float | None = None,
        name: str = "output",
    ) -> None:
        self.outputs, self.lower, self.upper, self.outliers = outputs, lower, upper, outliers
        self.sample_time, self.name = sample_time, name

    @classmethod
    def from_estimator(cls, estimator: Any, X: Any, y: Any, *, ax: Any = None) -> Self:
        """Plot ``predict(X, readings=y)``, marking readings farther than `epsilon_` from it."""
        fitted = _fitted_step(estimator)
        if isinstance(estimator, Pipeline) and len(estimator) > 1:
            X = estimator[:-1].transform(X)
        chunks = fitted._read(X)
        outputs = fitted._outputs(chunks, y)
        readings = read_readings(chunks, "y", y, fitted.quantizer_)
        lower, upper = map(chunks.unstack, fitted.quantizer_.cells(np.concatenate(readings)))
        outliers = [
            np.maximum(low - output, output - high) > fitted.epsilon_ * (1 + 1e-6)
            for output, low, high in zip(outputs, lower, upper, strict=True)
        ]
        model = fitted.model_
        name = model.output_name or "output"
        return cls(
            outputs, lower, upper, outliers=outliers, sample_time=model.sample_time, name=name
        ).plot(ax)

    def plot(self, ax: Any = None) -> Self:
        """Draw on `ax`, or on a new figure."""
        ax = self._axes(ax, (10, 4))
        output, lower, upper = map(np.concatenate, (self.outputs, self.lower, self.upper))
        step = self.sample_time or 1.0
        time = step * np.arange(len(output))
        missing = np.isinf(lower) & np.isinf(upper)
        finite = np.concatenate([x[np.isfinite(x)] for x in (output, lower, upper)])
        margin = 0.08 * (np.ptp(finite) or 1)
        bottom, top = finite.min() - margin, finite.max() + margin
        low, high = np.clip(lower, bottom, top), np.clip(upper, bottom, top)
        low[missing] = high[missing] = np.nan
        stride = -(-len(time) // _MAX_DRAWN)
        if (
            np.median(np.nan_to_num((upper - lower)[~missing], posinf=top - bottom))
            > (top - bottom) / 60
        ):
            edges = (time[::stride, None] + [-step * stride / 2, step * stride / 2]).ravel()
            cells = np.repeat(low[::stride], 2), np.repeat(high[::stride], 2)
            ax.fill_between(
                edges, *cells, color="C0", alpha=0.35, linewidth=0, label="cell of the reading"
            )
        else:  # too thin to see as cells
            middle = np.where(
                np.isinf(lower), high, np.where(np.isinf(upper), low, (low + high) / 2)
            )
            ax.plot(
                time[::stride],
                middle[::stride],
                ".",
                color="C0",
                alpha=0.5,
                markersize=4,
                label="reading",
            )
        starts = np.cumsum([len(chunk) for chunk in self.outputs])[:-1]
        line = np.insert(time, starts, np.nan), np.insert(output, starts, np.nan)
        ax.plot(*line, color="black", linewidth=1.1, label="model output")
        if missing.any():
            marks = time[missing][::stride], output[missing][::stride]
            ax.plot(*marks, "o", color="C1", markersize=3.5, label="gap, filled")
        if self.outliers is not None and (wild := np.concatenate(self.outliers)).any():
            ax.plot(time[wild], (low + high)[wild] / 2, "x", color="C3", label="outlier")
        if len(starts) <= 100:
            ax.vlines(step * (starts - 0.5), bottom, top, color="0.5", linewidth=0.7, linestyle=":")
        label = "time [s]" if self.sample_time else "sample"
        label += ", chunks side by side" if len(starts) else ""
        ax.set(xlabel=label, xlim=(-step / 2, time[-1] + step / 2), ylim=(bottom, top))
        ax.set_ylabel(self.name.replace("$", r"\$"), usetex=False)
        _legend(ax)
        return self


class EpsilonDisplay(_Display):
    """The order and the held-out score against the noise bound.

    Parameters
    ----------
    epsilons : array-like of shape (n,)
    orders, scores : array-like of shape (n, n_folds)
    consistent : boolean array-like of shape (n, n_folds), optional
        Bounds that some fold could not meet are marked.
    """

    def __init__(
        self,
        epsilons: ArrayLike,
        orders: ArrayLike,
        scores: ArrayLike,
        *,
        consistent: ArrayLike | None = None,
    ) -> None:
        self.epsilons, self.orders, self.scores = map(np.asarray, (epsilons, orders, scores))
        self.consistent = consistent

    @classmethod
    def from_estimator(
        cls,
        estimator: Any,
        X: Any,
        y: Any,
        *,
        epsilons: Sequence[float],
        cv: Any = None,
        n_jobs: int | None = None,
        ax: Any = None,
    ) -> Self:
        """Cross-validate an estimator or Pipeline by chunk, at each of `epsilons`."""
        if not len(epsilons):
            raise ValueError("epsilons is empty. Pass the noise bounds to try.")
        key = f"{estimator.steps[-1][0]}__epsilon" if isinstance(estimator, Pipeline) else "epsilon"
        orders, scores, consistent = [], [], []
        for epsilon in sorted(epsilons):
            result = cross_validate(
                clone(estimator).set_params(**{key: epsilon}),
                X,
                y,
                scoring=quantized_consistency_scorer,
                cv=min(len(X), 5) if cv is None else cv,
                n_jobs=n_jobs,
                return_estimator=True,
                error_score="raise",
            )
            fits = [_fitted_step(fit) for fit in result["estimator"]]
            orders.append([fit.order_ for fit in fits])
            consistent.append([fit.consistent_ for fit in fits])
            scores.append(result["test_score"])
        return cls(sorted(epsilons), orders, scores, consistent=consistent).plot(ax)

    def plot(self, ax: Any = None) -> Self:
        """Draw the score on `ax`, or on a new figure, and the order on its twin `order_ax_`."""
        ax = self._axes(ax, (6, 4))
        score = self.scores.mean(axis=1)
        ax.plot(self.epsilons, score, "o-", color="C0", label="score")
        spread = self.scores.min(axis=1), self.scores.max(axis=1)
        ax.fill_between(self.epsilons, *spread, color="C0", alpha=0.15, linewidth=0)
        if self.consistent is not None and (unmet := ~np.all(self.consistent, axis=1)).any():
            ax.plot(
                self.epsilons[unmet],
                score[unmet],
                "x",
                color="C3",
                markersize=12,
                label="bound not met",
            )
        self.order_ax_ = ax.twinx()
        self.order_ax_.plot(
            self.epsilons, self.orders.mean(axis=1), "s--", color="C1", label="order"
        )
        self.order_ax_.set(ylabel="mean order", ylim=(0, self.orders.max() + 1))
        ax.set(
            xlabel="epsilon",
            ylabel="held-out score",
            xscale="log" if self.epsilons.min() > 0 else "linear",
        )
        _legend(ax, self.order_ax_)
        return self


class ConvergenceDisplay(_Display):
    """ADMM's residual at each iteration.

    Parameters
    ----------
    history : dict
        An estimator's `history_`.
    tol : float, optional
        The residual at which ADMM stops.
    """

    def __init__(self, history: dict[str, Array], *, tol: float | None = None) -> None:
        self.history, self.tol = history, tol

    @classmethod
    def from_estimator(cls, estimator: Any, *, ax: Any = None) -> Self:
        """Plot the ADMM run of a fitted estimator or Pipeline."""
        fitted = _fitted_step(estimator)
        return cls(fitted.history_, tol=fitted.tol).plot(ax)

    def plot(self, ax: Any = None) -> Self:
        """Draw on `ax`, or on a new figure."""
        ax = self._axes(ax, (6, 4))
        iterations = np.arange(1, len(self.history["residual"]) + 1)
        ax.semilogy(iterations, self.history["residual"], label="residual")
        ax.semilogy(iterations, self.history["relative_residual"], label="relative")
        if self.tol:
            ax.axhline(self.tol, color="0.4", linestyle=":", label="tol")
        ax.set(xlabel="iteration", ylabel="ADMM residual")
        _legend(ax)
        return self


def _fitted_step(estimator: Any) -> QuantizedSparseSysID:
    step = estimator[-1] if isinstance(estimator, Pipeline) else estimator
    if not isinstance(step, QuantizedSparseSysID):
        raise TypeError(
            "estimator must be a QuantizedSparseSysID, or a Pipeline that ends in one; got "
            f"{type(step).__name__}. For a search, pass its best_estimator_."
        )
    check_is_fitted(step)
    return step


def _legend(ax: Any, *twins: Any) -> None:
    handles = [handle for axes in (ax, *twins) for handle in axes.get_legend_handles_labels()[0]]
    ax.legend(handles=handles, loc="lower left", bbox_to_anchor=(0, 1), ncols=5, frameon=False)
