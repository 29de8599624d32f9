"""One page with all that an engineer needs to judge a fit."""

from __future__ import annotations

import textwrap
from typing import Any

import numpy as np

from ..estimator import QuantizedSparseSysID, read_inputs
from ..model import LinearModel
from ..validation import ValidationReport
from ._base import legend, plain
from ._curves import CurveDisplay, curve_displays, draw_departure
from ._outputs import OutputDisplay, output_displays
from ._residuals import ResidualDisplay
from ._response import ResponseDisplay

_WIDTH, _LINE, _ROW = 12.0, 0.155, 2.3  # inches
_MAX_INPUT_ROWS, _MAX_POINTS = 4, 4000


def draw_page(
    figure: Any,
    estimator: QuantizedSparseSysID,
    X: Any,
    y: Any,
    report: ValidationReport,
    text: str,
) -> None:
    """The text, the inputs, and for each output its readings, its step response and its tests.

    Last come the curves, and any departure from linearity.
    """
    model, chunks = estimator.model_, read_inputs(estimator, X)
    lines = [
        x
        for line in text.splitlines()
        for x in textwrap.wrap(line, 150, subsequent_indent="    ") or [""]
    ]
    n_input_rows = model.n_inputs if model.n_inputs <= _MAX_INPUT_ROWS else 1
    heights = [_LINE * (len(lines) + 1), 0.9 * n_input_rows + _ROW * model.n_outputs + 0.4]
    curves = (
        []
        if isinstance(model, LinearModel)
        else [x for x in curve_displays(CurveDisplay, model) if not x.curve.is_straight]
    )
    n_bends = len(curves) + len(report.departures)
    heights += [_ROW + 0.3] * (model.n_outputs + -(-n_bends // 3))
    figure.set_size_inches(_WIDTH, sum(heights))
    head, signals, *rows = figure.subfigures(len(heights), height_ratios=heights)
    head.text(
        0.02,
        0.97,
        "\n".join(map(plain, lines)),
        va="top",
        family="monospace",
        size=8.5,
        usetex=False,
    )
    ratios = [0.75] * n_input_rows + [_ROW] * model.n_outputs
    axes = signals.subplots(len(ratios), sharex=True, height_ratios=ratios)
    inputs = np.concatenate(chunks.arrays)
    for column, values in enumerate(inputs.T):
        name = plain(model.input_names[column] if model.input_names else f"input {column}")
        if n_input_rows < model.n_inputs:  # they share axes, so each in its own deviations
            values = (values - np.nanmean(values)) / (np.nanstd(values) or 1)
        ax = axes[min(column, n_input_rows - 1)]
        _draw_input(ax, values, model.sample_time or 1.0, f"C{column % 10}", name)
        ax.set_ylabel(name if n_input_rows == model.n_inputs else "inputs, scaled", usetex=False)
    if n_input_rows < model.n_inputs:
        legend(axes[0])
    displays = output_displays(OutputDisplay, model, chunks, y)
    for j, (display, row, checks) in enumerate(zip(displays, rows, report.outputs, strict=False)):
        display.plot(axes[n_input_rows + j])
        step, *tests = row.subplots(1, 3)
        ResponseDisplay.from_estimator(model, output=j, ax=step)
        ResidualDisplay(checks.autocorrelation, checks.input_correlations).plot(tests)
        for ax in step, *tests:
            ax.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=2, frameon=False, fontsize=8)
    panels = [ax for row in rows[model.n_outputs :] for ax in row.subplots(1, 3)]
    for curve, ax in zip(curves, panels, strict=False):
        curve.plot(ax)
    for departure, ax in zip(report.departures, panels[len(curves) :], strict=False):
        draw_departure(ax, departure, model)
    for ax in panels[n_bends:]:
        ax.set_axis_off()
    for ax in axes[:-1]:
        ax.set_xlabel("")


def _draw_input(ax: Any, values: Any, step: float, colour: str, name: str) -> None:
    """A long record as its envelope, so that no pulse falls between the points drawn."""
    begins = np.arange(0, len(values), -(-len(values) // _MAX_POINTS))
    low, high = np.fmin.reduceat(values, begins), np.fmax.reduceat(values, begins)
    ax.fill_between(step * begins, low, high, step="post", color=colour, linewidth=0.9, label=name)
