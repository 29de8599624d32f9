"""Poles in the unit disk."""

from __future__ import annotations

from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from .._workflow.base import final_step
from ..poles import PoleRegion, outline
from ._base import Display, legend


class PoleDisplay(Display):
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
        self.poles = np.asarray(poles)
        self.region = region
        self.true_poles = true_poles

    @classmethod
    def from_estimator(
        cls, estimator: Any, *, true_poles: ArrayLike | None = None, ax: Any = None
    ) -> Self:
        """Plot the poles of a fitted estimator or Pipeline."""
        fitted = final_step(estimator)[0]
        region = fitted.get_params(deep=False).get("pole_region")
        return cls(fitted.poles_, region=region, true_poles=true_poles).plot(ax)

    def plot(self, ax: Any = None) -> Self:
        """Draw on `ax`, or on a new figure."""
        ax = self._axes(ax, (4.5, 4.8))
        circle = np.exp(1j * np.linspace(0, 2 * np.pi, 361))
        ax.plot(circle.real, circle.imag, color="0.3", linewidth=0.8)
        ax.plot([-1, 1, np.nan, 0, 0], [0, 0, np.nan, -1, 1], color="0.8", linewidth=0.6)
        if self.region is not None:
            edge = outline(self.region)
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
        legend(ax)
        return self
