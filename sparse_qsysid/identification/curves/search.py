"""Which channels get a curve, and of which form: straight, smooth, or with a few corners."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np

from ..._utils.support import Array
from ..evidence.long_records import search_any_length
from ..evidence.search import NUMERICAL_FAILURES, Search
from ..records import Records
from .joint import CurvedFit
from .shape import Shape, Shapes

_SEGMENTS, _MOST_CORNERS = 12, 3
_FIRST_SPREAD = 0.3
_ROUNDS, _GAIN = 4, 2.0  # and the log-likelihood that a round must gain for another to follow
_VISIBLE = 0.01  # of the range, by which a curve must leave the straight line
_AS_NEAR = 1.2  # of the error; an output curve that raises it more only reshapes the cells
_POINT = 1e-5  # the width given to an exact reading, so that a curve's slope counts in its density
_SAMPLE = 20_000


def search_curves(linear: Search) -> tuple[Search, CurvedFit]:
    """Return the curves with the most evidence, and the search of linear models between them."""
    leader, settings = linear.best(), linear.settings
    whole = _with_widths(leader.data)
    smooth = _smooth_shapes(whole)
    allowed = [
        n for n, shape in enumerate(smooth) if shape.size and settings.curves[n >= whole.n_inputs]
    ]
    shapes = Shapes(tuple(smooth), whole.n_inputs).straight()
    raw = whole.sample(_SAMPLE, _SAMPLE, _SAMPLE // 8) if whole.n_samples > 3 * _SAMPLE else whole
    search = Search.near([leader], raw, settings.for_part(raw))
    fit = CurvedFit(raw, shapes, search.best())
    if not leader.order and not len(leader.structure.feedthrough_inputs):
        fit = min([fit, *_folded(fit, smooth, allowed, search)], key=_criterion)
    start, fit = fit, _in_turns(fit, search, smooth, allowed)
    inputs = [n for n in allowed if n < whole.n_inputs]
    if inputs and any(shape.size for shape in fit.shapes.channels[whole.n_inputs :]):
        # An output's curve that went first can imitate an input's, and then stay.
        simpler = _in_turns(start, search, smooth, inputs)
        worse = (
            fit.criterion > simpler.criterion or fit.linear.error > _AS_NEAR * simpler.linear.error
        )
        fit = simpler if worse else fit
    if not fit.shapes.size:
        return linear, CurvedFit(whole, shapes, leader)
    if raw is not whole:
        found = Search.near([fit.linear], fit.shapes.apply(whole), settings).best()
        fit = CurvedFit(whole, fit.shapes, found)
        fit = fit if found.is_large else fit.improved()
    search = Search.near([fit.linear], fit.shapes.apply(whole), settings)
    return search, CurvedFit(whole, fit.shapes, search.best())


def _in_turns(fit: CurvedFit, search: Search, smooth: list[Shape], allowed: list[int]) -> CurvedFit:
    """Return the fit after fitting the curves and searching the linear model, in turns."""
    for _ in range(_ROUNDS):
        search.settings.progress.note(f"fitting curves around order {fit.linear.order}")
        # The channel that gains most goes first, or another's curve would imitate its own.
        start = fit
        trials = {n: _trial(fit, n, smooth[n]) for n in allowed}
        for n in sorted(trials, key=lambda n: _criterion(trials[n])):
            fit = _best_form(fit, n, trials[n] if fit is start else _trial(fit, n, smooth[n]))
        if fit.criterion > start.criterion - _GAIN:
            break
        search = _search_within(fit, search)
        fit = CurvedFit(fit.raw, fit.shapes, search.best()).improved()
    return fit


def _search_within(fit: CurvedFit, search: Search) -> Search:
    """Return the better of two searches between the curves: from the present model, and afresh."""
    data, settings = fit.shapes.apply(fit.raw), search.settings
    searches = Search.near([fit.linear], data, settings), search_any_length(data, settings)
    return min(searches, key=lambda x: x.best().criterion)


def _best_form(fit: CurvedFit, channel: int, smoothed: CurvedFit | None) -> CurvedFit:
    own, options = fit.shapes.channels[channel], [fit, smoothed]
    if own.size:
        options.append(_trial(fit, channel, own.straight()))
    if smoothed is not None and (own.size or smoothed.criterion < fit.criterion + _GAIN):
        shape = smoothed.shapes.channels[channel]
        for count in range(1, min(_MOST_CORNERS, len(shape.places) - 1) + 1):
            options.append(_trial(smoothed, channel, shape.with_corners(count)))
    visible = (x for x in options if x is not None and _shows(x.shapes.channels[channel]))
    return min(visible, key=_criterion, default=fit)


def _shows(shape: Shape) -> bool:
    """Return whether it is straight or bends visibly. A long record proves any slight bend."""
    knots, values = shape.points
    return not shape.size or np.abs(values - knots).max() > _VISIBLE * (shape.high - shape.low)


def _trial(fit: CurvedFit, channel: int, shape: Shape) -> CurvedFit | None:
    with suppress(*NUMERICAL_FAILURES):
        trial = fit.with_shape(channel, shape)
        if np.isfinite(trial.criterion):
            return trial
    return None


def _criterion(fit: CurvedFit | None) -> float:
    return np.inf if fit is None else fit.criterion


def _folded(
    fit: CurvedFit, smooth: list[Shape], allowed: list[int], search: Search
) -> Iterator[CurvedFit]:
    """Yield fits from a V-shaped input curve, which hides the plant from a linear search."""
    for n in (n for n in allowed if n < fit.raw.n_inputs):
        fold = replace(
            smooth[n], places=np.full(1, 0.5), bends=np.full(1, 20.0), spread=20.0, corners=True
        )
        shapes = fit.shapes.with_channel(n, fold)
        found = search_any_length(shapes.apply(fit.raw), search.settings).best()
        yield CurvedFit(fit.raw, shapes, found)


def _with_widths(data: Records) -> Records:
    half = _POINT / 2 * (data.lower == data.upper)
    return replace(data, lower=data.lower - half, upper=data.upper + half)


def _smooth_shapes(data: Records) -> list[Shape]:
    """Return a straight line for each channel, with knots unless it shows only two values."""
    cells = zip(data.lower, data.upper, data.seen, strict=True)
    edges = (np.append(low[seen], high[seen]) for low, high, seen in cells)
    inputs = [_with_knots(column, monotone=False) for column in data.inputs.T]
    return inputs + [_with_knots(_crossed(x), monotone=True) for x in edges]


def _crossed(edges: Array) -> Array:
    """Return the finite edges of the cells; if they are few, without the outermost.

    No reading lies beyond those, so with knots of their own they would always gain by moving out.
    """
    inner = edges[(edges.min() < edges) & (edges < edges.max())]
    few = len(inner) and len(np.unique(inner.round(6))) <= _SEGMENTS
    return inner if few else edges[np.isfinite(edges)]


def _with_knots(values: Array, monotone: bool) -> Shape:
    """Return a line with a knot at each of a few levels, or else at even steps."""
    low, high = float(values.min()), float(values.max())
    high = high if high > low else low + 1
    levels = np.unique(((values - low) / (high - low)).round(3))[1:-1]
    places = levels if len(levels) < _SEGMENTS else np.arange(1, _SEGMENTS) / _SEGMENTS
    return Shape(low, high, monotone, places, np.zeros(len(places)), _FIRST_SPREAD)
