"""A model's figures with their intervals, as a table and as text."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from .._utils.support import Array, printable
from ..identification.system import System

_UNDETERMINED = 0.5  # half the interval of a gain, over its size
_ROUNDING = 1e-8  # the relative width of an interval that is none


class Labels(NamedTuple):
    inputs: Sequence[str]
    outputs: Sequence[str]
    sample_time: float | None

    def channel(self, what: str, output: int, column: int) -> str:
        target = f" to {self.outputs[output]}" if len(self.outputs) > 1 else ""
        return f"{what} from {self.inputs[column]}{target}"


def slowest_first(system: System) -> Array:
    modes = np.append(np.ones(int(system.has_integrator)), system.modes)
    return modes[np.argsort(-np.abs(modes), kind="stable")]


def mode_figures(modes: Array, step: float) -> dict[str, Array]:
    angle = np.abs(np.angle(modes))
    with np.errstate(divide="ignore"):
        decay = np.abs(np.log(np.abs(modes)))
        return {
            "time_constant": step / decay,
            "frequency": np.hypot(decay, angle) / (2 * np.pi * step),
            "damping": np.cos(np.arctan2(angle, decay)),
        }


def figures(system: System, labels: Labels, reference: System) -> dict[str, float]:
    """Return the figures by name. Each mode of `reference` stands for the nearest of `system`."""
    step, found = labels.sample_time or 1.0, {}
    what, per = ("slope", step) if system.has_integrator else ("gain", 1.0)
    for (output, column), gain in np.ndenumerate(system.lasting_gains / per):
        found[labels.channel(what, output, column)] = float(gain)
    own = system.modes if len(system.modes) else np.zeros(1, dtype=complex)
    for number, mode in enumerate(slowest_first(reference), 1):
        if mode != 1:
            nearest = own[[np.abs((own - mode) / (1 - own.conj() * mode)).argmin()]]
            for name, value in mode_figures(nearest, step).items():
                if mode.imag or name == "time_constant":
                    found[f"{name.replace('_', ' ')} of mode {number}"] = value[0]
    for name, timing in zip(labels.inputs, system.timings, strict=True):
        found[f"dead time from {name}"] = timing.lag * step
    for name, lag in zip(labels.outputs, system.output_lags, strict=True):
        if lag:
            found[f"dead time to {name}, in addition"] = lag * step
    if system.input_offset is not None:
        for name, offset in zip(labels.inputs, system.input_offset, strict=True):
            found[f"input offset of {name}"] = offset
    return found


def interval(estimate: Array, draws: Array, coverage: float) -> tuple[Array, Array]:
    """Return the central share of `draws` (their first axis), widened to hold the estimate."""
    ends = np.quantile(draws, [(1 - coverage) / 2, (1 + coverage) / 2], axis=0, method="nearest")
    return np.minimum(ends[0], estimate), np.maximum(ends[1], estimate)


def summarise(
    best: dict[str, float], table: Array, undetermined: Array, coverage: float
) -> pd.DataFrame:
    """Return the `best` figures with the limits that `table`, a row for each draw, gives them."""
    estimate = np.array([*best.values()])
    lower, upper = interval(estimate, table, coverage)
    unfixed = np.flatnonzero(undetermined)  # the gains come first
    lower[unfixed], upper[unfixed] = -np.inf, np.inf
    return pd.DataFrame({"estimate": estimate, "lower": lower, "upper": upper}, index=[*best])


def with_interval(estimate: float, lower: float, upper: float) -> str:
    """Return the estimate and its interval as text, to the digits that the interval supports."""
    if not upper - lower > _ROUNDING * abs(estimate):
        return f"{estimate:.5g}"
    if upper - lower == math.inf:
        return f"{estimate:.5g} ({lower:.3g} to {upper:.3g})"
    half = min(x for x in (estimate - lower, upper - estimate, abs(estimate)) if x > 0)
    half = max(half, (upper - lower) / 10, 1e-10 * abs(estimate))
    decimals = -math.floor(math.log10(half / 3))
    if -4 < decimals < 10:
        texts = [f"{round(x, decimals):z.{max(decimals, 0)}f}" for x in (estimate, lower, upper)]
    else:
        digits = max(decimals + math.floor(math.log10(abs(estimate) or half)), 0)
        texts = [f"{x:.{digits}e}" for x in (estimate, lower, upper)]
    return "{} ({} to {})".format(*texts)


def is_undetermined(estimate: float, lower: float, upper: float) -> bool:
    return not (upper - lower) / 2 <= _UNDETERMINED * abs(estimate)


def describe(system: System, labels: Labels, summary: pd.DataFrame | None) -> list[str]:
    """Return the plant, with 95% intervals if there is a `summary`."""
    time, rate = ("s", "Hz") if labels.sample_time else ("samples", "1/sample")
    values = figures(system, labels, system)

    def text(name: str, digits: int = 5) -> str:
        return (
            f"{values[name]:.{digits}g}" if summary is None else with_interval(*summary.loc[name])
        )

    delays = [timing.delay for timing in system.timings]
    title = f"Linear model of order {system.order}"
    title += ", with an integrator" * system.has_integrator
    title += f", sample time {labels.sample_time:.6g} s" if labels.sample_time else ""
    if any(delays):
        title += f", delay {delays[0] if len(set(delays)) == 1 else delays}"
    lines = [title + " (95% intervals in brackets)" * (summary is not None)]
    rows = [["pole", f"time constant [{time}]", f"frequency [{rate}]", "damping"]]
    modes = slowest_first(system)
    for number, pole in enumerate(modes, 1):
        # As many digits as tell a slow pole from 1, and a few more.
        digits = 6 if summary is None else 3 - int(math.log10(max(1 - abs(pole), 1e-9)))
        row = [
            f"{pole.real:.{digits}g}"
            + (f" +/- {pole.imag:.{min(digits, 4)}g}j" if pole.imag else "")
        ]
        own = mode_figures(modes[number - 1 : number], labels.sample_time or 1)
        for name, figure in own.items():
            key = f"{name.replace('_', ' ')} of mode {number}"
            row.append(text(key, 4) if key in values else f"{figure[0]:.4g}" * (summary is None))
        rows.append(["1", "integrator", "", ""] if pole == 1 else row)
    used = [n for n in range(4) if any(row[n] for row in rows[1:])]
    widths = {n: max(len(row[n]) for row in rows) for n in used}
    lines += [
        "  " + "   ".join(row[n].ljust(widths[n]) for n in used).rstrip() for row in rows if used
    ]
    for name, value in values.items():
        if name.startswith(("gain", "slope")):
            unknown = summary is not None and is_undetermined(*summary.loc[name])
            shown = "not determined" if unknown else text(name)
            if unknown and np.isfinite(summary.loc[name]).all():  # type: ignore[union-attr]
                shown += " ({:.2g} to {:.2g})".format(*summary.loc[name].iloc[1:])  # type: ignore[union-attr]
            unit = f" [1/{time.removesuffix('s') or 's'}]" * name.startswith("slope")
            lines.append(f"  {name}{unit}: {shown}")
        elif name.startswith("dead time") and (
            value or (summary is not None and summary.upper[name])
        ):
            lines.append(f"  {name} [{time}]: {text(name)}")
        elif name.startswith("input offset"):
            lines.append(f"  {name}: {text(name)}")
    return [printable(line) for line in lines]
