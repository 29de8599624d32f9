"""The model's output against the readings."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, Self, TypeVar

import numpy as np

from .._utils.chunks import Chunks
from .._utils.support import Array, pick
from .._workflow.base import final_step, read_inputs
from .._workflow.prediction import model_readings, observations_for, plant_fit, tolerance
from ..model import AnyModel, parts_of
from ._base import Display, legend, plain

_MAX_DRAWN = 20_000  # cells and marks; a page shows no more
_Kind = TypeVar("_Kind", bound="OutputDisplay")


class OutputDisplay(Display):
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
    plant : list of arrays, optional
        The plant alone, where `outputs` also hold a disturbance.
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
        plant: Sequence[Array] | None = None,
    ) -> None:
        self.outputs = outputs
        self.lower = lower
        self.upper = upper
        self.outliers = outliers
        self.sample_time, self.name, self.plant = sample_time, name, plant

    @classmethod
    def from_estimator(
        cls, estimator: Any, X: Any, y: Any, *, output: int | str = 0, ax: Any = None
    ) -> Self:
        """Plot ``predict(X, readings=y)``, marking readings farther than `epsilon_` from it.

        `output` is the number or the name of the one to show.
        """
        fitted, X = final_step(estimator, X)
        model, chunks = fitted.model_, read_inputs(fitted, X)
        j = pick("output", output, model.output_names, model.n_outputs)
        return output_displays(cls, model, chunks, y)[j].plot(ax)

    def plot(self, ax: Any = None) -> Self:
        """Draw on `ax`, or on a new figure."""
        ax = self._axes(ax, (10, 4))
        output, lower, upper = map(np.concatenate, (self.outputs, self.lower, self.upper))
        step = self.sample_time or 1.0
        time = step * np.arange(len(output))
        missing = np.isinf(lower) & np.isinf(upper)
        outliers = (
            np.zeros(len(time), bool) if self.outliers is None else np.concatenate(self.outliers)
        )
        plant = output if self.plant is None else np.concatenate(self.plant)
        finite = np.concatenate(
            [x[np.isfinite(x)] for x in (output, plant, lower[~outliers], upper[~outliers])]
        )
        margin = 0.08 * (np.ptp(finite) or 1)
        bottom, top = finite.min() - margin, finite.max() + margin
        low, high = np.clip(lower, bottom, top), np.clip(upper, bottom, top)
        marks = np.clip((low + high) / 2, bottom + margin / 3, top - margin / 3)[outliers]
        low[missing | outliers] = high[missing | outliers] = np.nan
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
        broken = np.insert(time, starts, np.nan)
        ax.plot(
            broken,
            np.insert(output, starts, np.nan),
            color="black",
            linewidth=1,
            label="model output",
        )
        if self.plant is not None:
            ax.plot(
                broken,
                np.insert(plant, starts, np.nan),
                color="C2",
                linewidth=1,
                label="plant alone",
            )
        if missing.any():
            gaps = time[missing][::stride], output[missing][::stride]
            size = 3.5 if missing.sum() < 100 else 1.5
            ax.plot(*gaps, "o", color="C1", markersize=size, label="gap, filled")
        if outliers.any():
            ax.plot(time[outliers], marks, "x", color="C3", label="outlier")
        if len(starts) <= 100:
            ax.vlines(step * (starts - 0.5), bottom, top, color="0.5", linewidth=0.7, linestyle=":")
        label = "time [s]" if self.sample_time else "sample"
        label += ", chunks side by side" if len(starts) else ""
        ax.set(xlabel=label, xlim=(-step / 2, time[-1] + step / 2), ylim=(bottom, top))
        ax.set_ylabel(plain(self.name), usetex=False)
        legend(ax)
        return self


def output_displays(
    kind: type[_Kind], model: AnyModel, chunks: Chunks, y: Any, shown: Any = None
) -> list[_Kind]:
    """Return an undrawn display for each output. The model sees only `shown`, if given."""
    observed = observations_for(model, chunks, model_readings(model, chunks, "y", y))
    smoother, data = parts_of(model).smoother, observed.records
    if shown is not None:
        observed = observations_for(model, chunks, model_readings(model, chunks, "y", shown))
    found = smoother(observed.records, observed.suspects, agree=True)
    outliers = observed.records.distance(found.output) > tolerance(smoother, observed)
    plant, displays = plant_fit(model, observed, outliers)[0], []
    for j, noise in enumerate(smoother.noises):
        fills = np.nan, -np.inf, np.inf, False, np.nan
        # Until the dead time has passed, the output only copies the readings.
        fitted = np.where(np.isnan(plant), np.nan, found.output)
        arrays = zip((fitted, data.lower, data.upper, outliers, plant), fills, strict=True)
        output, lower, upper, marks, alone = (
            chunks.from_runs(x[j : j + 1], fill) for x, fill in arrays
        )
        name = (
            model.output_names[j]
            if model.output_names
            else "output" + f" {j}" * (model.n_outputs > 1)
        )
        displays.append(
            kind(
                output,
                lower,
                upper,
                outliers=marks,
                sample_time=model.sample_time,
                name=name,
                plant=alone if noise.order else None,
            )
        )
    return displays
