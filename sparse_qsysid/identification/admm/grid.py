"""The paper's method from start to end: poles chosen from a grid, then refitted and checked."""

from __future__ import annotations

import numpy as np

from ..estimation.consistency import Tolerance, reach_consistency
from ..estimation.levenberg_marquardt import Fit, minimise
from ..records import Records
from ..settings import Settings
from .atoms import Atoms
from .iteration import GridRun, Projector, run_admm
from .projection import NewtonProjector
from .projection_cvxpy import CvxpyProjector

MAX_SAMPLES, MAX_CHUNKS, MAX_ENTRIES = 10_000, 500, 20_000_000


def check_grid_size(n_samples: int, n_chunks: int, n_inputs: int, grid_size: int) -> None:
    """Refuse a problem that the grid method cannot hold, before it takes any memory."""
    if n_samples > MAX_SAMPLES or n_chunks > MAX_CHUNKS:
        raise ValueError(
            f"The problem is too large for refine=False: {n_samples:,} samples in {n_chunks:,} "
            f"chunks, and the limit is {MAX_SAMPLES:,} samples in {MAX_CHUNKS} chunks. "
            "Use refine=True, which has no such limit, or pass less data."
        )
    if n_samples * (n_inputs + 1) * grid_size > MAX_ENTRIES:
        limit = MAX_ENTRIES // (n_samples * (n_inputs + 1))
        raise ValueError(
            f"grid_size={grid_size:,} is too large: the limit for this data is {limit:,}. Lower it."
        )


def select_poles(data: Records, epsilon: float, settings: Settings) -> GridRun:
    """Run ADMM; raises InfeasibleGridError if the grid cannot come within `epsilon`."""
    settings.report(f"ADMM on {data.n_readings} readings and {settings.grid_size} grid poles")
    grid = settings.region.grid(settings.grid_size)
    atoms = Atoms.build(grid[grid.imag >= 0], data)
    lower, upper = data.lower[data.seen] - epsilon, data.upper[data.seen] + epsilon
    project: Projector
    if settings.solver == "newton":
        # Coefficients then err by about 1e-4, as they do with the interior-point solvers.
        tolerance = np.clip(min(settings.tol / 10, (upper - lower).min() / 1000), 1e-7, 1e-3)
        project = NewtonProjector(atoms, lower, upper, tolerance)
    else:
        project = CvxpyProjector(atoms, lower, upper, settings.solver)
    return run_admm(atoms, project, settings)


def refit_on_grid(data: Records, run: GridRun, epsilon: float) -> Fit:
    """Fit the poles kept. Cutting the small ones can break consistency; if so, take some back."""
    tolerance = Tolerance.of(data, epsilon, 0)
    objective = tolerance.objective(data, None)
    weights = data.seen / objective.loss.scale**2
    count = run.n_kept
    while True:
        fit = objective.start(run.modes[:count], weights, data.typical_outputs())
        fit = reach_consistency(objective, minimise(objective, fit), tolerance)
        if tolerance.met(data, fit) or count == len(run.modes):
            return fit
        count = min(count + 1 + (count - run.n_kept) // 3, len(run.modes))
