"""One page with all that an engineer needs to judge a fit."""

from __future__ import annotations

import textwrap
from typing import Any

import numpy as np

from .._control.controller import BaseController
from .._workflow.base import ModelEstimator, read_inputs
from ..model import AnyModel, LinearModel, labels_of
from ..validation import ValidationReport
from ._base import inert, legend, plain
from ._curves import CurveDisplay, curve_displays, draw_departure
from ._loop import LoopDisplay
from ._outputs import OutputDisplay, output_displays
from ._residuals import ResidualDisplay
from ._response import ResponseDisplay

_WIDTH, _LINE, _ROW = 12.0, 0.155, 2.3  # inches
_MAX_INPUT_ROWS, _MAX_POINTS = 4, 4000
_SHORT_LABEL = 20  # characters, of which two fit above a panel


def draw_page(
    figure: Any,
    estimator: ModelEstimator,
    X: Any,
    y: Any,
    report: ValidationReport,
    text: str,
    shown: Any = None,
    loop: tuple[AnyModel, BaseController] | None = None,
) -> None:
    """The text, the inputs, and for each output its readings, its step response and its tests.

    Then come the curves, any departure from linearity, and the closed `loop`. Where readings were
    held out, `shown` has the others.
    """
    model, chunks = estimator.model_, read_inputs(estimator, X)
    n_input_rows = model.n_inputs if model.n_inputs <= _MAX_INPUT_ROWS else 1
    heights = [0.9 * n_input_rows + _ROW * model.n_outputs + 0.4]
    curves = (
        []
        if isinstance(model, LinearModel)
        else [x for x in curve_displays(CurveDisplay, model) if not x.curve.is_straight]
    )
    n_bends = len(curves) + len(report.departures)
    heights += [_ROW + 0.3] * (model.n_outputs + -(-n_bends // 3))
    signals, *rows = _below_text(figure, text, heights + [2 * _ROW] * (loop is not None))
    if loop is not None:
        LoopDisplay.from_estimator(*loop, ax=rows.pop().subplots(2, sharex=True))
    ratios = [0.75] * n_input_rows + [_ROW] * model.n_outputs
    axes = signals.subplots(len(ratios), sharex=True, height_ratios=ratios)
    inputs = np.concatenate(chunks.arrays)
    for column, values in enumerate(inputs.T):
        name = plain(labels_of(model).inputs[column])
        if n_input_rows < model.n_inputs:  # they share axes, so each in its own deviations
            values = (values - np.nanmean(values)) / (np.nanstd(values) or 1)
        ax = axes[min(column, n_input_rows - 1)]
        _draw_input(ax, values, model.sample_time or 1.0, f"C{column % 10}", name)
        label = name if n_input_rows == model.n_inputs else "inputs, scaled"
        ax.set_ylabel(textwrap.fill(label, 9, break_long_words="$" not in label), usetex=False)
    if n_input_rows < model.n_inputs:
        legend(axes[0])
    displays = output_displays(OutputDisplay, model, chunks, y, shown)
    for j, (display, row, checks) in enumerate(zip(displays, rows, report.outputs, strict=False)):
        display.plot(axes[n_input_rows + j])
        if shown is not None:
            _shade_forecast(axes[n_input_rows + j], shown, model.sample_time or 1.0)
        step, *tests = row.subplots(1, 3)
        ResponseDisplay.from_estimator(model, output=j, ax=step)
        ResidualDisplay(checks.autocorrelation, checks.input_correlations).plot(tests)
        for ax in step, *tests:
            wide = max(map(len, ax.get_legend_handles_labels()[1]), default=0) > _SHORT_LABEL
            ax.legend(
                loc="lower left", bbox_to_anchor=(0, 1), ncols=2 - wide, frameon=False, fontsize=8
            )
    panels = [ax for row in rows[model.n_outputs :] for ax in row.subplots(1, 3)]
    for curve, ax in zip(curves, panels, strict=False):
        curve.plot(ax)
    for departure, ax in zip(report.departures, panels[len(curves) :], strict=False):
        draw_departure(ax, departure, model)
    for ax in panels[n_bends:]:
        ax.set_axis_off()
    for ax in axes[:-1]:
        ax.set_xlabel("")


def draw_loop_page(figure: Any, model: AnyModel, controller: BaseController, text: str) -> None:
    (panel,) = _below_text(figure, text, [2.5 * _ROW])
    LoopDisplay.from_estimator(model, controller, ax=panel.subplots(2, sharex=True))


def _below_text(figure: Any, text: str, heights: list[float]) -> list[Any]:
    """Size the page and write its head. Returns a subfigure of each of the `heights`."""
    lines = [
        part
        for line in text.splitlines()
        for part in textwrap.wrap(line, 150, subsequent_indent="    ") or [""]
    ]
    heights = [_LINE * (len(lines) + 1), *heights]
    figure.set_size_inches(_WIDTH, sum(heights))
    head, *others = figure.subfigures(len(heights), height_ratios=heights)
    text = "\n".join(map(inert, lines))
    head.text(0.02, 0.97, text, va="top", family="monospace", size=8.5, usetex=False)
    return others


def _shade_forecast(ax: Any, shown: list[Any], step: float) -> None:
    seen = np.concatenate(
        [np.isfinite(np.reshape(x, (len(x), -1))).any(axis=1) for x in map(np.asarray, shown)]
    )
    ends = np.cumsum([len(chunk) for chunk in shown])
    label = "held out"
    for begin, end in zip([0, *ends[:-1]], ends, strict=True):
        first = begin + np.flatnonzero(seen[begin:end]).max(initial=-1) + 1
        if first < end:
            ax.axvspan(step * (first - 0.5), step * end, color="0.93", zorder=0, label=label)
            label = "_nolegend_"
    legend(ax)


def _draw_input(ax: Any, values: Any, step: float, colour: str, name: str) -> None:
    """A long record as its envelope, so that no pulse falls between the points drawn."""
    begins = np.arange(0, len(values), -(-len(values) // _MAX_POINTS))
    low, high = np.fmin.reduceat(values, begins), np.fmax.reduceat(values, begins)
    ax.fill_between(step * begins, low, high, step="post", color=colour, linewidth=0.9, label=name)
