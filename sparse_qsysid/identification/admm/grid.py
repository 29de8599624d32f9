"""The paper's method from end to end: ADMM picks grid poles, and a refit checks them."""

from __future__ import annotations

from functools import lru_cache

import numpy as np

from ..._utils.support import Array
from ..._utils.wording import option, refine_advice
from ...poles import PoleRegion
from ..estimation.consistency import Tolerance, reach_consistency
from ..estimation.dynamics import Dynamics
from ..estimation.fit import Fit
from ..estimation.levenberg_marquardt import minimise
from ..settings import Settings
from ..structure import Aligned
from .atoms import Atoms
from .iteration import GridRun, Projector, run_admm
from .projection import InfeasibleGridError, NewtonProjector
from .projection_cvxpy import CvxpyProjector

# A working set as large as the readings costs their square in memory and their cube in time.
MAX_SAMPLES, MAX_CHUNKS, MAX_ENTRIES = 10_000, 500, 20_000_000


def check_grid_size(n_samples: int, n_chunks: int, n_inputs: int, grid_size: int) -> None:
    """Refuse a problem that the grid method cannot hold, before it takes any memory."""
    if n_samples > MAX_SAMPLES or n_chunks > MAX_CHUNKS:
        raise ValueError(
            f"The problem is too large for {option('refine', False)}: {n_samples:,} samples in "
            f"{n_chunks:,} chunks, and the limit is {MAX_SAMPLES:,} samples in {MAX_CHUNKS} "
            f"chunks, counted once for each output. Pass less data, or {refine_advice()}."
        )
    if n_samples * (n_inputs + 1) * grid_size > MAX_ENTRIES:
        limit = MAX_ENTRIES // (n_samples * (n_inputs + 1))
        raise ValueError(
            f"{option('grid_size', f'{grid_size:,}')} is too large: the limit for this data is "
            f"{limit:,}. Lower it."
        )


def select_poles(data: Aligned, epsilon: Array, settings: Settings) -> GridRun:
    """Run ADMM; raises InfeasibleGridError if the grid cannot come within `epsilon`."""
    settings.progress.note(f"ADMM on {data.n_readings} readings, {settings.grid_size} grid poles")
    atoms = Atoms.build(_grid_modes(settings.region, settings.grid_size), data)
    lower, upper = (data.lower - epsilon)[data.seen], (data.upper + epsilon)[data.seen]
    project: Projector
    if settings.solver == "newton":
        # Coefficients then err by about 1e-4, as they do with the interior-point solvers.
        tolerance = np.clip(min(settings.tol / 10, (upper - lower).min() / 1000), 1e-7, 1e-3)
        project = NewtonProjector(atoms, lower, upper, tolerance)
    else:
        project = CvxpyProjector(atoms, lower, upper, settings.solver)
    return run_admm(atoms, project, settings)


@lru_cache(maxsize=8)
def _grid_modes(region: PoleRegion, size: int) -> Array:
    grid = region.grid(size)
    return grid[grid.imag >= 0]


def select_poles_near(data: Aligned, bound: Array, settings: Settings) -> tuple[GridRun, Array]:
    """ADMM at `bound`, or at the first wider one that the grid can meet."""
    for _ in range(64):
        try:
            return select_poles(data, bound, settings), bound
        except InfeasibleGridError:
            bound = np.maximum(2 * bound, 0.01)
    raise RuntimeError(f"The {settings.solver} solver failed at every noise bound. Try another.")


def grid_dynamics(data: Aligned, run: GridRun, count: int) -> Dynamics:
    """Return the dynamics of the run's `count` largest modes."""
    static = Dynamics.static(data.n_outputs, data.structure.integrator)
    return static.extended(run.modes[:count], run.directions[:count])


def refit_on_grid(data: Aligned, run: GridRun, epsilon: Array) -> Fit:
    """Fit the poles kept. Cutting the small ones can break consistency; if so, take some back."""
    tolerance = Tolerance.of(data, epsilon, np.zeros(data.n_outputs, dtype=int))
    objective, count = tolerance.objective(data, None), run.n_kept
    while True:
        fit = objective.start(grid_dynamics(data, run, count), data.typical_outputs())
        fit, agrees = reach_consistency(objective, minimise(objective, fit), tolerance)
        if agrees or count == len(run.modes):
            return fit
        count = min(count + 1 + (count - run.n_kept) // 3, len(run.modes))
