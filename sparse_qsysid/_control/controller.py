"""What every tuned controller reports, and how one is run."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._utils.support import Array, check_number, printable
from ..model import LinearModel, gains_undetermined, labels_of, parts_of
from .plant import Margins
from .problem import Problem
from .simulation import nearest_zero

_COSTLY = 0.7  # of the integral gain that the estimate alone would allow


@dataclass(frozen=True)
class Feedforward:
    """The steady input that holds a set point. Call it with that, and any other inputs in order.

    Attributes
    ----------
    offset, per_set_point : float
        The input is ``offset + per_set_point * set_point``, plus the corrections.
    corrections : tuple of (str, float)
        For each other measured input, its name and what a unit of it adds.
    """

    offset: float
    per_set_point: float
    corrections: tuple[tuple[str, float], ...] = ()

    def __call__(self, set_point: float, *others: float) -> float:
        if len(others) != len(self.corrections):
            names = [name for name, _ in self.corrections]
            raise ValueError(f"Give the set point, and then a value for each of {names}.")
        added = sum(gain * x for (_, gain), x in zip(self.corrections, others, strict=True))
        return self.offset + self.per_set_point * set_point + added

    def __str__(self) -> str:
        terms = [("set point", self.per_set_point), *self.corrections]
        text = (f" {'-' if x < 0 else '+'} {abs(x):.4g} * {name}" for name, x in terms if x)
        return f"{self.offset:.4g}{''.join(text)}"


@dataclass(frozen=True, repr=False, kw_only=True)
class BaseController(ABC):
    """`pid.Controller` documents the fields. The defaults are for pickles that lack them."""

    kind: str
    sample_time: float | None
    sensitivity: float
    gain_margin: float
    phase_margin: float
    delay_margin: float
    crossover: float
    jump: float
    limited_by: str
    max_sensitivity: float
    coverage: float | None
    relative_speed: float
    input: int
    output: int
    input_name: str
    output_name: str
    notes: tuple[str, ...]
    limits: tuple[float, float] = (-math.inf, math.inf)
    overshoot: float | None = None
    settling_time: float | None = None
    feedforward: Feedforward | None = None
    period_in_samples: float = 1.0

    @property
    def period(self) -> float:
        """The time between updates: in seconds, or in samples if the sample time is unknown."""
        return self.sample_time or self.period_in_samples

    @abstractmethod
    def start(self, input: float | None = None) -> Any:
        """Return a running controller, which takes over from `input` without a bump."""

    @abstractmethod
    def to_c(self, name: str) -> str:
        """Return a C99 header with the same law as `start`."""

    @abstractmethod
    def _law_lines(self) -> list[str]:
        """Return the lines of the report that describe the law."""

    def _first_input(self, given: float | None) -> float:
        if given is None:
            return nearest_zero(self.limits)
        check_number("input", given, "(-inf, inf)")
        if not self.limits[0] <= given <= self.limits[1]:
            raise ValueError(
                f"input must lie within the limits, {self.limits[0]:g} to {self.limits[1]:g}; got "
                f"{given:g}. Tune with wider limits if the actuator has them."
            )
        return float(given)

    @property
    def _times(self) -> str:
        return "s" if self.sample_time else "samples"

    @property
    def _title(self) -> str:
        return f"{self.kind} controller that holds {self.output_name} by {self.input_name}"

    def __repr__(self) -> str:
        where = "the estimate"
        if self.coverage is not None:
            where = f"{self.coverage:.0%} of the plausible models"
        limit = {
            "max_jump": f"the sensor, whose levels or noise may move {self.input_name} by "
            f"{self.jump:.3g}",
            "max_overshoot": "the limit on the overshoot",
            "max_sensitivity": f"a sensitivity of at most {self.max_sensitivity:g} on {where}",
        }[self.limited_by]
        lines = [
            *self._law_lines(),
            f"margins: sensitivity {self.sensitivity:.2f}, gain {self.gain_margin:.2f}, "
            f"phase {self.phase_margin:.0f} degrees, delay {self.delay_margin:.3g} {self._times}",
        ]
        if self.overshoot is not None:
            lines.append(
                f"predicted: overshoot {self.overshoot:.1%}; a large move settles within 5% in "
                f"{self.settling_time:.3g} {self._times}"
            )
        if self.feedforward is not None:
            lines.append(f"feedforward: {self.input_name} = {self.feedforward}")
        lines += [f"decided by: {limit}", *self.notes]
        return "\n".join(map(printable, [self._title, *(f"  {line}" for line in lines)]))


def shared_fields(
    problem: Problem, margins: Margins, speed: float, notes: list[str]
) -> dict[str, Any]:
    """Return the fields of `BaseController` that follow from the problem and the margins.

    `speed` is the integral gain over what the estimate alone would allow.
    """
    model = problem.model
    period = problem.period
    notes = problem.assumptions() + notes
    if speed < _COSTLY:
        hold = np.pi * period / margins.crossover * speed  # half a cycle of the loop hoped for
        notes.append(
            f"The model's uncertainty costs {1 - speed:.0%} of the integral gain. To win it back, "
            f"record more and larger steps of {problem.names[0]}, about {hold:.3g} "
            f"{'s' if model.sample_time else 'samples'} apart."
        )
    return {
        "sample_time": model.sample_time and period,
        "period_in_samples": problem.ratio,
        "sensitivity": margins.sensitivity,
        "gain_margin": margins.gain,
        "phase_margin": margins.phase,
        "delay_margin": margins.delay * period,
        "crossover": margins.crossover / period,
        "max_sensitivity": problem.max_sensitivity,
        "coverage": problem.coverage if problem.draws else None,
        "relative_speed": speed,
        "input": problem.input,
        "output": problem.output,
        "input_name": problem.names[0],
        "output_name": problem.names[1],
        "limits": problem.limits,
        "feedforward": _feedforward(problem),
        "notes": tuple(notes),
    }


def checked_signal(name: str, value: Any, may_be_lost: bool = False) -> float:
    """Return a set point or a reading as a float. Only a lost reading may be NaN, or None."""
    try:
        number = (
            math.nan if value is None else float(value) if not isinstance(value, str) else math.inf
        )
    except (TypeError, ValueError):
        number = math.inf
    if math.isinf(number) or (math.isnan(number) and not may_be_lost):
        lost = ", or NaN for a lost one" * may_be_lost
        raise ValueError(f"{name} must be one finite number{lost}; got {value!r}.")
    return number


def checked_signals(name: str, values: Any, count: int, may_be_lost: bool = False) -> Array:
    """Return one sample of `count` signals as an array, each checked as `checked_signal` does."""
    if count == 1 and isinstance(values, float):
        return np.array([checked_signal(name, values, may_be_lost)])
    cells = np.atleast_1d(np.asarray(values, dtype=object))
    if cells.shape != (count,):
        raise ValueError(
            f"{name} must be {count} number(s), for one sample; got shape {cells.shape}."
        )
    return np.array([checked_signal(name, x, may_be_lost) for x in cells], dtype=float)


def _feedforward(problem: Problem) -> Feedforward | None:
    """Return None where no line gives it: with curves, or a gain that is not determined."""
    model, row, column = problem.model, problem.output, problem.input
    if (
        not isinstance(model, LinearModel)
        or gains_undetermined(model)[row * model.n_inputs + column]
    ):
        return None
    system = parts_of(model).system
    gains = system.lasting_gains[row]
    names = labels_of(model).inputs
    others = tuple(
        (name, float(-gains[n] / gains[column])) for n, name in enumerate(names) if n != column
    )
    if system.input_offset is not None:
        return Feedforward(float(gains @ system.input_offset / gains[column]), 0.0, others)
    return Feedforward(
        float(-system.intercept[row] / gains[column]), float(1 / gains[column]), others
    )
