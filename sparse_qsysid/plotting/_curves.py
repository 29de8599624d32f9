"""Static curves, and departures from linearity."""

from __future__ import annotations

from typing import Any, Self, TypeVar

import numpy as np

from .._utils.support import Array, check_number, pick
from ..curve import Curve
from ..model import AnyModel, HammersteinWienerModel, curve_draws, labels_of, model_in
from ..validation import Departure
from ._base import Display, plain

_BEYOND = 0.12  # of the range seen, that is drawn on either side of it
_Kind = TypeVar("_Kind", bound="CurveDisplay")


class CurveDisplay(Display):
    """One static curve with its band. It is dashed beyond the range that the data cover.

    Parameters
    ----------
    curve : Curve
    band : three arrays, optional
        Arguments, and the lower and upper limit at each.
    name : str, default="input"
        That of the signal, shown as plain text.
    at_input : bool, default=True
        Whether the curve lies before the linear part, rather than after it.
    """

    def __init__(
        self,
        curve: Curve,
        *,
        band: tuple[Array, Array, Array] | None = None,
        name: str = "input",
        at_input: bool = True,
    ) -> None:
        self.curve, self.band, self.name, self.at_input = curve, band, name, at_input

    @classmethod
    def from_estimator(
        cls,
        estimator: Any,
        *,
        input: int | str | None = None,
        output: int | str | None = None,
        coverage: float = 0.95,
        ax: Any = None,
    ) -> Self:
        """Plot a curve of an estimator that was fitted with `curves`, a Pipeline or a model.

        Give the `input` or the `output`, by number or by name. By default it is the first curve
        that is not straight.
        """
        model = model_in(estimator)
        if not isinstance(model, HammersteinWienerModel):
            raise ValueError("estimator has no curves to draw. Fit it with curves=True.")
        if input is not None and output is not None:
            raise ValueError("Give input or output, not both: each curve has a plot of its own.")
        displays = curve_displays(cls, model, coverage)
        number = int(np.argmin([display.curve.is_straight for display in displays]))
        if input is not None:
            number = pick("input", input, model.input_names, model.n_inputs)
        elif output is not None:
            number = model.n_inputs + pick("output", output, model.output_names, model.n_outputs)
        return displays[number].plot(ax)

    def plot(self, ax: Any = None) -> Self:
        """Draw on `ax`, or on a new figure."""
        ax = self._axes(ax, (5, 4))
        knots = self.curve.knots
        name = plain(self.name)
        ax.axvspan(knots[0], knots[-1], color="0.94", linewidth=0, label="range seen")
        ax.plot(knots[[0, -1]], knots[[0, -1]], color="0.6", linewidth=0.7)
        if self.band is not None:
            ax.fill_between(*self.band, color="C0", alpha=0.25, linewidth=0)
        ax.plot(x := _arguments(self.curve), self.curve(x), "--", color="C0", linewidth=1)
        ax.plot(knots, self.curve.values, color="C0", label="curve")
        ax.set_xlabel(name if self.at_input else f"{name}, before the curve", usetex=False)
        ax.set_ylabel(f"{name}, as it acts" if self.at_input else name, usetex=False)
        ax.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=2, frameon=False, fontsize=8)
        return self


def curve_displays(
    kind: type[_Kind], model: HammersteinWienerModel, coverage: float = 0.95
) -> list[_Kind]:
    """Return a display for each input and then each output, not yet drawn."""
    check_number("coverage", coverage, "(0, 1)")
    labels = labels_of(model)
    draws = curve_draws(model)
    displays = []
    for n, curve in enumerate(model.input_curves + model.output_curves):
        x, band = _arguments(curve), None
        if draws:
            ends = np.quantile(
                [draw[n](x) for draw in draws], [0.5 - coverage / 2, 0.5 + coverage / 2], axis=0
            )
            band = x, ends[0], ends[1]
        name = [*labels.inputs, *labels.outputs][n]
        displays.append(kind(curve, band=band, name=name, at_input=n < model.n_inputs))
    return displays


def draw_departure(ax: Any, departure: Departure, model: AnyModel) -> None:
    labels = labels_of(model)
    output = plain(labels.outputs[departure.output])
    name = output if departure.input is None else plain(labels.inputs[departure.input])
    if departure.is_static:
        ax.plot(departure.x, departure.x, color="0.6", linewidth=0.7, label="model")
        texts = name, f"{name}, as the data show it"
    else:
        texts = "sample", f"what it adds to {output}"
    ax.plot(departure.x, departure.y, color="C3", label=f"not linear: {departure.kind}")
    ax.set_xlabel(texts[0], usetex=False)
    ax.set_ylabel(texts[1], usetex=False)
    ax.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=2, frameon=False, fontsize=8)


def _arguments(curve: Curve) -> Array:
    margin = _BEYOND * np.ptp(curve.knots)
    return np.union1d(
        np.linspace(curve.knots[0] - margin, curve.knots[-1] + margin, 100), curve.knots
    )
