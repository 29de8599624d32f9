"""The damped Newton iteration (Levenberg-Marquardt) that every fit runs."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, TypeVar

import numpy as np
from scipy.linalg.lapack import dsyev

from ..._utils.support import Array

_Point = TypeVar("_Point")


class Step(NamedTuple):
    best: Any  # the best point so far
    gain: float  # by which the trial lowered the cost; not positive if it was refused
    damping: float  # for the next trial


def damped_steps(
    start: _Point,
    trial: Callable[[_Point, float], tuple[_Point, float]],
    count: int,
    relaxation: float = 2.0,
) -> Iterator[Step]:
    """Yield the outcome of each of up to `count` trials. The caller decides when to stop.

    `trial` takes a point and a damping, and returns a new point with what it gains.
    """
    best, damping = start, 1.0
    for _ in range(count):
        point, gain = trial(best, damping)
        best = point if gain > 0 else best
        damping = float(next_damping(damping, gain > 0, relaxation))
        yield Step(best, gain, damping)


def next_damping(damping: Any, accepted: Any, relaxation: float) -> Any:
    """Return the damping after a trial, or after one for each of many separate problems."""
    return np.where(accepted, np.maximum(damping / relaxation, 1.0), 4 * damping)


def bounded_step(hessian: Array, descent: Array, damping: float) -> Array:
    """Return a Newton step, with each principal direction damped by its own gradient.

    That bounds its length by 1 / damping, vanishes at a minimum, and does not let strong modes
    hold back weak ones.
    """
    curvatures, directions, failed = dsyev(hessian)
    sizes = np.abs(curvatures).tolist()
    pulls = descent.dot(directions).tolist()
    if failed or not math.isfinite(sum(sizes) + sum(pulls)):
        return np.zeros(len(descent))
    pairs = zip(sizes, pulls, strict=True)
    steps = [pull / (size + 1.5 * damping * abs(pull) + 1e-2) for size, pull in pairs]
    return directions.dot(steps)
