"""Sleem and Lagoa's ADMM for the l_p quasi-norm, and their l_1 baseline."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import islice

import numpy as np

from ..._utils.support import Array
from ...poles import multiplicity
from ..estimation.dynamics import leading_directions
from ..kernels.epigraph import project_epigraph
from ..settings import Settings
from .atoms import Atoms

Projector = Callable[..., Array]  # called with a point, and perhaps a limit on the distance
_Iterates = Iterator[tuple[Array, Array, float]]  # the feasible point, the sparse d, the residual

NEGLIGIBLE = 1e-3  # the paper's threshold on a pole's coefficients
_SETTLED = 10.0  # times `tol`, for rho times the move of one iteration: ADMM's dual residual
_START_STD = 0.1  # as in the paper's experiment
_SANE_SIZE = 100.0  # data has about unit size, so larger coefficients only cancel each other
_PAPER_GROUPS = 5  # one input and four chunks; more must not make the start any larger
_PAPER_DISTANCE = 2.0  # from the start to the feasible set, at most


@dataclass(frozen=True)
class GridRun:
    """The outcome of the paper's method."""

    modes: Array  # the grid modes, largest coefficients first
    directions: Array  # (modes, outputs): how the outputs see each
    n_kept: int  # how many of them the run keeps
    history: dict[str, Array]
    converged: bool


def run_admm(atoms: Atoms, project: Projector, settings: Settings) -> GridRun:
    """Minimise the sum of d^p over the grid, subject to agreeing with the readings."""
    p, tol, rng = settings.p, settings.tol, settings.rng
    count = multiplicity(atoms.modes)
    weight, start = np.sqrt(count), _random_point(atoms, rng)
    project = _rescaled(project, start, _SANE_SIZE * np.sqrt(atoms.n_groups))
    if p == 1:
        iterates = _proximal_iterates(project, start, weight)
    else:
        iterates = _admm_iterates(project, start, weight, p, settings.rho, rng)
    sizes, residuals, converged = [np.inf * weight], [], False
    for point, sparse, residual in islice(iterates, settings.max_iter):  # noqa: B007
        sizes.append(atoms.bounds(point) / weight)
        residuals.append(residual)
        # The two copies agree long before the objective stops falling. Starting poles need no more.
        moved = math.sqrt(count.dot((sizes[-1] - sizes[-2]) ** 2))
        settled = settings.refine or p == 1 or settings.rho * moved <= _SETTLED * tol
        if converged := residual <= tol and settled:
            break
    # The sparse copy is exactly zero where an early stop leaves the feasible one just small.
    kept = np.minimum(sizes[-1], np.abs(sparse)) > NEGLIGIBLE
    path = np.maximum(sizes[1:], 0)
    history = {
        "residual": np.array(residuals),
        "relative_residual": residuals / np.maximum(np.sqrt(path**2 @ count), NEGLIGIBLE),
        "objective": path**p @ count,
        "order": (path > NEGLIGIBLE) @ count,
    }
    ranking = np.lexsort([-path[-1], ~kept])
    residues = atoms.coefficients(point).T.reshape(len(count), atoms.n_outputs, -1)
    directions = leading_directions(residues, atoms.modes)[ranking]
    return GridRun(atoms.modes[ranking], directions, int(kept.sum()), history, bool(converged))


def _rescaled(project: Projector, start: Array, limit: float) -> Projector:
    """Return the projection in units in which the coefficients are no larger than the paper's.

    An iteration shrinks a coefficient by about 1 / rho, whatever its size. Those of sharp modes
    that start in motion are hundreds of times larger, and would never reach zero.
    """
    unit = float(np.linalg.norm((project(start, limit) - start)[:-1])) / _PAPER_DISTANCE
    return project if unit <= 1 else lambda point: project(unit * point) / unit


def _random_point(atoms: Atoms, rng: np.random.RandomState) -> Array:
    point = np.zeros(atoms.shape)
    spread = _START_STD * min(np.sqrt(_PAPER_GROUPS / atoms.n_groups), 1)
    coefficients = atoms.coefficients(point)
    static = atoms.static(point)
    coefficients[:] = rng.normal(0, spread, (*coefficients.shape, 2)) @ [1, 1j]
    coefficients.imag[:, atoms.modes.imag == 0] = 0
    static[:] = rng.normal(0, spread, static.shape)
    atoms.bounds(point)[:] = rng.normal(0, _START_STD, len(atoms.modes))
    return point


def _admm_iterates(
    project: Projector,
    point: Array,
    weight: Array,
    p: float,
    rho: float,
    rng: np.random.RandomState,
) -> _Iterates:
    """Algorithm 1 of the paper, in its letters.

    Its updates make lambda_1 = 0 and theta = 1 after the first pass, whatever the start. From
    then on w = s and z = t, so those four are not carried.
    """
    bounds = np.s_[-1, : len(weight)]
    f, count = point[bounds].copy(), weight**2
    t, lambda_2 = rng.normal(0, _START_STD, (2, len(f)))
    while True:
        d, t = f - lambda_2 / rho, t - 1 / rho
        project_epigraph(d, t, p)
        point[bounds] = weight * (d + lambda_2 / rho)
        point = project(point)
        f = point[bounds] / weight
        gap = d - f
        lambda_2 += rho * gap
        yield point, d, math.sqrt(count.dot(gap * gap))


def _proximal_iterates(project: Projector, point: Array, weight: Array) -> _Iterates:
    """Proximal point steps on the sum of d; the residual is the norm of a subgradient."""
    bounds, step = np.s_[-1, : len(weight)], 0.5
    while True:
        previous, point = point, point.copy()
        point[bounds] -= step * weight
        point = project(point)
        yield point, point[bounds] / weight, float(np.linalg.norm(point - previous) / step)
        step = min(1.5 * step, 5.0)
