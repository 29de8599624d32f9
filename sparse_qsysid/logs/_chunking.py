"""Rows on a grid, as chunks: which gaps become missing readings, and which end a chunk."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import ndimage

from .._utils.support import Array
from .._utils.wording import option, parameter
from . import _table
from ._holding import mean_over_samples
from ._report import LogReport
from ._stamps import Stamps
from ._timeline import Grid

SPARSE_SHARE = 0.3  # of readings without an input, which then was not just lost
_SLOWER_ROWS = 5  # equal gaps in a row, which are a slower rate rather than lost rows
_RARE = 0.4  # changes of an input that a gap would hold at its usual pace
_SHATTERED_SHARE, _SHATTERED_COUNT = 0.1, 10  # of rows that would begin a chunk


class Run(NamedTuple):
    """Rows under one unbroken clock."""

    label: str
    inputs: Array
    readings: Array
    times: Array  # in the unit of `stamps`
    stamps: Stamps


def hold_advice() -> str:
    return f"If each input keeps its value until it is next logged, give {option('hold', True)}."


def cut_into_chunks(
    runs: list[Run], grid: Grid, max_gap: int, hold: bool, chosen: bool, report: LogReport
) -> Iterator[tuple[int, Array, Array, Array]]:
    """Yield the number of each chunk's run, and its times, inputs and readings.

    On a grid that the user has `chosen` for rows without a rhythm, gaps are counted in rows.
    """
    total = 0
    for number, (run, steps) in enumerate(zip(runs, grid.steps, strict=True)):
        logged_rows = run
        run, steps = _one_row_a_sample(run, steps, report)
        report.missing_readings += int(np.isnan(run.readings).sum())
        averaged = hold and not grid.has_rhythm and run.inputs.size > 0
        if (steps == 1).all() and not averaged:
            yield number, run.times, run.inputs, run.readings
            continue
        filled = gap = steps > 1
        if chosen and not hold:
            filled = gap & (steps <= (max_gap + 1) * steps.mean())
        elif not hold:
            filled = _may_fill(run, steps, max_gap, report)
        breaks = np.flatnonzero(gap & ~filled) + 1
        repeats = np.append(np.where(filled, steps, 1), 1)
        total += repeats.sum()
        if total > _table.MAX_ROWS:
            raise ValueError(
                f"At {grid.sample_time:g} s a sample, filling the gaps would pass the limit of "
                f"{_table.MAX_ROWS:,} samples. Give a longer sample time or a lower "
                f"{parameter('max_gap')}, or split the log at its longest pause."
            )
        report.gaps_filled += int(filled.sum())
        report.samples_filled += int((steps[filled] - 1).sum())
        report.gaps_split += len(breaks)
        repeats = repeats.astype(int)
        position = np.cumsum(repeats) - repeats
        for start, stop in pairwise([0, *breaks, len(run.times)]):
            rows = slice(start, stop)
            logged = position[rows] - position[start]
            readings = np.full((logged[-1] + 1, run.readings.shape[1]), np.nan)
            readings[logged] = run.readings[rows]
            times = np.interp(np.arange(len(readings)), logged, run.times[rows])
            inputs = np.repeat(run.inputs[rows], repeats[rows], axis=0)
            if not grid.has_rhythm:  # uneven labels would pass for lost rows
                period = grid.sample_time / run.stamps.unit
                first = logged_rows.times[0] if hold else times[0]
                times = first + np.arange(len(times)) * period
            if averaged:  # a pulse may begin and end within a sample
                means = (
                    mean_over_samples(logged_rows.times, column, times, period)
                    for column in logged_rows.inputs.T
                )
                inputs = np.column_stack([*means])
            yield number, times, inputs, readings


def _may_fill(run: Run, steps: Array, max_gap: int, report: LogReport) -> Array:
    """Return the mask of the gaps in which the inputs stay, or make one of their rare steps."""
    gap = steps > 1
    slower = _at_a_slower_rate(steps)
    short = steps <= max_gap + 1
    changes = run.inputs[1:] != run.inputs[:-1]
    rate = (changes * changes.mean(axis=0)).max(axis=1, initial=0)  # of the busiest that changed
    stepped = gap & short & ~slower & (rate > 0) & (rate * steps <= _RARE)
    filled = stepped | (gap & (rate == 0) & (slower | short))
    breaks = gap & ~filled
    _check_breaks(int(breaks.sum()), int(np.sum(breaks & slower)), run, report)
    if stepped.any():
        report.notes.append(
            f"{stepped.sum()} short gap(s) hid a step of an input, which was held until next seen"
        )
    return filled


def _one_row_a_sample(run: Run, steps: Array, report: LogReport) -> tuple[Run, Array]:
    """Return the run with only the last row of each sample, and the steps between those.

    A first row with other inputs shows what they were before a step, and goes one sample earlier.
    """
    if len(steps) and not steps[0] and (run.inputs[0] != run.inputs[np.argmax(steps > 0)]).any():
        later = np.argmax(steps > 0)
        interval = (run.times[later + 1] - run.times[later]) / steps[later]
        run = run._replace(times=np.append(run.times[1] - interval, run.times[1:]))
        steps = np.append(1, steps[1:])
        report.notes.append("a first row from before a step was put one sample before its stamp")
    kept = np.append(steps > 0, True)
    if kept.all():
        return run, steps
    report.repeated_stamps += int(np.sum(~kept))
    readings = pd.DataFrame(run.readings).groupby(np.cumsum(kept) - kept).last().to_numpy()
    return Run(run.label, run.inputs[kept], readings, run.times[kept], run.stamps), steps[steps > 0]


def _at_a_slower_rate(steps: Array) -> Array:
    alike = np.append(np.abs(np.diff(steps)) <= 0.1 * steps[1:], False) & (steps > 1)
    stretches = ndimage.binary_opening(alike, np.ones(_SLOWER_ROWS - 1))
    return stretches | np.append(False, stretches[:-1])


def _check_breaks(count: int, at_slower_rate: int, run: Run, report: LogReport) -> None:
    if (
        count > max(_SHATTERED_SHARE * (len(run.times) - 1), _SHATTERED_COUNT)
        or at_slower_rate > _SHATTERED_COUNT
    ):
        raise ValueError(
            f"The log would fall apart into {count + 1} chunks, at gaps that are long or hide a "
            f"change of input: it seems written on change, or at several rates. {hold_advice()}"
            + f" For separate runs, give {option('run')}."
            * (not run.label)
        )
    if at_slower_rate:
        report.notes.append(f"an input changed between rows of a slower rate. {hold_advice()}")
