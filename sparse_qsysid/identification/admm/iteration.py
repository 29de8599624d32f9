"""Sleem and Lagoa's ADMM for the l_p quasi-norm, and their l_1 baseline."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import islice

import numpy as np

from ..._support import Array
from ...poles import multiplicity
from ..settings import Settings
from .atoms import Atoms
from .epigraph import project_epigraph
from .projection import Point

Projector = Callable[..., Point]  # called with a point, and perhaps a limit on the distance

NEGLIGIBLE = 1e-3  # the paper's threshold on a pole's coefficients
_START_STD = 0.1
_SANE_SIZE = 100.0  # data has about unit size, so larger coefficients only cancel each other
_PAPER_GROUPS = 5  # one input and four chunks; more must not make the start any larger
_PAPER_DISTANCE = 2.0  # from the start to the feasible set, at most


@dataclass(frozen=True)
class GridRun:
    """The outcome of the paper's method."""

    modes: Array  # the grid modes, largest coefficients first
    n_kept: int  # how many of them the run keeps
    history: dict[str, Array]
    converged: bool


def run_admm(atoms: Atoms, project: Projector, settings: Settings) -> GridRun:
    """Minimise the sum of d^p over the grid, subject to agreeing with the readings."""
    p, tol, rng = settings.p, settings.tol, settings.rng
    count = multiplicity(atoms.modes)
    start = _random_point(atoms, rng)
    project = _rescaled(project, start, _SANE_SIZE * np.sqrt(atoms.n_groups))
    if p == 1:
        iterates = _proximal_iterates(project, start, np.sqrt(count))
    else:
        iterates = _admm_iterates(project, start, np.sqrt(count), p, settings.rho, rng)
    sizes, residuals = [], []
    for feasible, sparse, residual in islice(iterates, settings.max_iter):  # noqa: B007
        sizes.append(feasible)
        residuals.append(residual)
        if residual <= tol:
            break
    # The sparse copy is exactly zero where an early stop leaves the feasible one just small.
    kept = np.minimum(feasible, np.abs(sparse)) > NEGLIGIBLE
    path = np.maximum(sizes, 0)
    history = {
        "residual": np.array(residuals),
        "relative_residual": residuals / np.maximum(np.sqrt(path**2 @ count), NEGLIGIBLE),
        "objective": path**p @ count,
        "order": (path > NEGLIGIBLE) @ count,
    }
    ranking = np.lexsort([-path[-1], ~kept])
    return GridRun(
        atoms.modes[ranking],
        int(kept.sum()),
        history,
        residuals[-1] <= tol,
    )


def _rescaled(project: Projector, start: Point, limit: float) -> Projector:
    """The projection in units in which the coefficients are no larger than the paper's.

    An iteration shrinks a coefficient by about 1 / rho, whatever its size. Those of sharp modes
    that start in motion are hundreds of times larger, and would never reach zero.
    """
    unit = float(np.linalg.norm(project(start, limit).w - start.w)) / _PAPER_DISTANCE
    if unit <= 1:
        return project
    return lambda point: Point(*(x / unit for x in project(Point(unit * point.w, unit * point.d))))


def _random_point(atoms: Atoms, rng: np.random.RandomState) -> Point:
    w = rng.normal(0, _START_STD * min(np.sqrt(_PAPER_GROUPS / atoms.n_groups), 1), atoms.size)
    atoms.coefficients(w).imag[:, atoms.modes.imag == 0] = 0
    return Point(w, rng.normal(0, _START_STD, len(atoms.modes)))


def _admm_iterates(
    project: Projector,
    point: Point,
    weight: Array,
    p: float,
    rho: float,
    rng: np.random.RandomState,
) -> Iterator[tuple[Array, Array, float]]:
    """Algorithm 1 of the paper, in its letters, yielding f, d and |d - f|.

    Its updates make lambda_1 = 0 and theta = 1 after the first pass, whatever the start. From
    then on w = s and z = t, so those four are not carried.
    """
    f = point.d
    t, lambda_2 = rng.normal(0, _START_STD, (2, len(f)))
    while True:
        d, t = project_epigraph(f - lambda_2 / rho, t - 1 / rho, p)
        point = project(Point(point.w, weight * (d + lambda_2 / rho)))
        f = point.d / weight
        lambda_2 = lambda_2 + rho * (d - f)
        yield f, d, float(np.linalg.norm(weight * (d - f)))


def _proximal_iterates(
    project: Projector, point: Point, weight: Array
) -> Iterator[tuple[Array, Array, float]]:
    """Proximal point steps on the sum of d; the residual is the norm of a subgradient."""
    step = 0.5
    while True:
        previous, point = point, project(Point(point.w, point.d - step * weight))
        moved = np.sqrt(
            sum(np.sum(np.abs(a - b) ** 2) for a, b in zip(point, previous, strict=True))
        )
        yield point.d / weight, point.d / weight, float(moved / step)
        step = min(1.5 * step, 5.0)
