"""How the paper's parameters act: the noise bound, and ADMM's convergence."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import clone
from sklearn.model_selection import cross_validate
from sklearn.pipeline import Pipeline

from .._utils.chunks import Chunks
from .._utils.support import Array, check_number
from .._workflow.base import final_step
from ..metrics import quantized_consistency_scorer
from ..preprocessing import split_record
from ._base import Display, legend

_FOLDS = 5


class EpsilonDisplay(Display):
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
        """Cross-validate an estimator or Pipeline by chunk, at each of `epsilons`.

        A single record is first cut into five chunks.
        """
        if not len(epsilons):
            raise ValueError("epsilons is empty. Pass the noise bounds to try.")
        for epsilon in epsilons:
            if isinstance(epsilon, str):
                raise ValueError(
                    f"epsilons must be numbers, to lie on an axis; got {epsilon!r}. Fit once with "
                    '"auto", and pass bounds around its epsilon_.'
                )
            check_number("epsilons", epsilon, "[0, inf)")
        chunks = Chunks.read(X)
        if cv is None and len(chunks.arrays) == 1:  # there is nothing else to hold out
            record = chunks.originals[0], y if chunks.form == "record" else y[0]
            X, y = split_record(*record, n_chunks=min(_FOLDS, len(chunks.arrays[0])))
        key = f"{estimator.steps[-1][0]}__epsilon" if isinstance(estimator, Pipeline) else "epsilon"
        orders, scores, consistent = [], [], []
        for epsilon in sorted(epsilons):
            result = cross_validate(
                clone(estimator).set_params(**{key: epsilon}),
                X,
                y,
                scoring=quantized_consistency_scorer,
                cv=min(len(X), _FOLDS) if cv is None else cv,
                n_jobs=n_jobs,
                return_estimator=True,
                error_score="raise",
            )
            fits = [final_step(fit)[0] for fit in result["estimator"]]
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
        legend(ax, self.order_ax_)
        return self


class ConvergenceDisplay(Display):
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
        fitted = final_step(estimator)[0]
        if not hasattr(fitted, "history_"):
            raise ValueError(
                "This estimator has no ADMM run to show. Pass a QuantizedSparseSysID that was "
                "fitted, and not made by from_model."
            )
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
        legend(ax)
        return self
