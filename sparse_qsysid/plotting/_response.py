"""The step or frequency response, with its band."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from .._utils.support import Array, pick
from ..model import LinearModel, linear_part, model_in, parts_of
from ._base import Display, legend, plain

_MAX_SAMPLES = 20_000


class ResponseDisplay(Display):
    """One output's response to each input: a step response, or a Bode plot on two axes.

    Parameters
    ----------
    x : array-like of shape (n,)
        Times, or frequencies in cycles for each unit of time.
    response : array-like of shape (n, n_inputs)
        Real for a step, and complex for a Bode plot.
    band : pair of arrays, optional
        Lower and upper limits of the step response or of the magnitude.
    names : list of str, optional
        Those of the inputs.
    name : str, default="output"
    seconds : bool, default=False
        Whether the unit of time is seconds rather than samples.
    """

    def __init__(
        self,
        x: ArrayLike,
        response: ArrayLike,
        *,
        band: tuple[Array, Array] | None = None,
        names: Sequence[str] | None = None,
        name: str = "output",
        seconds: bool = False,
    ) -> None:
        self.x = np.asarray(x)
        self.band = band
        self.name = name
        self.seconds = seconds
        self.response = np.reshape(response, (len(self.x), -1))
        self.names = names or [f"input {n}" for n in range(self.response.shape[1])]

    @classmethod
    def from_estimator(
        cls,
        estimator: Any,
        *,
        kind: str = "step",
        output: int | str = 0,
        input: int | str | None = None,
        n_samples: int | None = None,
        coverage: float = 0.95,
        ax: Any = None,
    ) -> Self:
        """Plot the "step" or "bode" response of a fitted estimator, a Pipeline or a model.

        By default it shows all inputs, until the slowest mode has settled. A model that does not
        know how sure it is gets no band, and one with curves shows its linear part.
        """
        if kind not in ("step", "bode"):
            raise ValueError(f'kind must be "step" or "bode"; got {kind!r}.')
        model = linear_part(model_in(estimator))
        j = pick("output", output, model.output_names, model.n_outputs)
        columns = list(range(model.n_inputs))
        if input is not None:
            columns = [pick("input", input, model.input_names, model.n_inputs)]
        count, step = n_samples or _settling_samples(model), model.sample_time or 1.0
        sure = parts_of(model).posterior is not None
        if kind == "step":
            x = step * np.arange(count)
            response = model.step_response(count)
            band = model.step_band(count, coverage) if sure else ()
        else:
            omega = np.geomspace(min(0.3 / count, 0.01), np.pi, 300)
            x = omega / (2 * np.pi * step)
            response = model.frequency_response(omega)
            band = model.frequency_band(omega, coverage) if sure else ()
        shape = len(x), model.n_outputs, model.n_inputs
        response, *limits = (values.reshape(shape)[:, j, columns] for values in (response, *band))
        return cls(
            x,
            response,
            band=(limits[0], limits[1]) if sure else None,
            names=[model.input_names[n] if model.input_names else f"input {n}" for n in columns],
            name=model.output_names[j] if model.output_names else "output",
            seconds=model.sample_time is not None,
        ).plot(ax)

    def plot(self, ax: Any = None) -> Self:
        """Draw on `ax`, which is two axes for a Bode plot, or on a new figure."""
        bode = np.iscomplexobj(self.response)
        axes = self._axes(ax, (7, 5.5 if bode else 4), 1 + bode)
        top = axes[0] if bode else axes
        for n, name in enumerate(self.names):
            values, colour = self.response[:, n], f"C{n % 10}"
            limits = [x[:, n] for x in self.band or ()]
            label = plain(name) + " (size not determined)" * (not np.isfinite(limits).all())
            top.plot(self.x, np.abs(values) if bode else values, color=colour, label=label)
            if limits and np.isfinite(limits).all():
                top.fill_between(self.x, *limits, color=colour, alpha=0.25, linewidth=0)
            if bode:
                axes[1].semilogx(self.x, np.degrees(np.unwrap(np.angle(values))), color=colour)
        if bode:
            top.set(xscale="log", yscale="log" if self.response.any() else "linear")
            top.set_ylabel(f"gain to {plain(self.name)}", usetex=False)
            unit = "Hz" if self.seconds else "1/sample"
            axes[1].set(xlabel=f"frequency [{unit}]", ylabel="phase [degrees]", xlim=top.get_xlim())
        else:
            top.axhline(0, color="0.7", linewidth=0.6)
            top.set_xlabel("time [s]" if self.seconds else "sample")
            top.set_ylabel(f"{plain(self.name)}\nafter a unit step", usetex=False)
        legend(top)
        return self


def _settling_samples(model: LinearModel) -> int:
    radii = np.abs(model.poles)
    slowest = -1 / np.log(radii[radii < 1].max(initial=0.75))
    return max(model.delays) + max(model.output_delays) + int(min(6 * slowest, _MAX_SAMPLES))
