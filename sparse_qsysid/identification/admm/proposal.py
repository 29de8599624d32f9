"""ADMM inside the default fit: its poles, found all at once, challenge those added one by one."""

from __future__ import annotations

import numpy as np

from ..._utils.support import Array
from ..estimation.dynamics import Dynamics
from ..records import Records
from ..settings import Settings
from ..structure import Aligned
from .grid import check_grid_size, grid_dynamics, select_poles_near
from .iteration import GridRun

_SAMPLES, _WINDOWS = 200, 8  # about the paper's experiment, for which `rho` and `tol` are set
_MOST_MODES = 20
_ACCURACY = 0.05  # to come closer, a grid needs all its poles, and so proposes none


def check_size(data: Records, settings: Settings) -> None:
    check_grid_size(min(data.n_samples, _SAMPLES), 1, data.n_inputs, settings.grid_size)


def grid_proposal(data: Aligned, bound: Array, settings: Settings) -> tuple[GridRun, Dynamics]:
    """ADMM's run on the most active samples of `data`, and the poles that it keeps."""
    sample = data.sample(max(_SAMPLES // data.n_outputs, 50), _WINDOWS)
    run, _ = select_poles_near(sample, np.maximum(bound, _ACCURACY), settings)
    return run, grid_dynamics(data, run, min(run.n_kept, settings.max_order, _MOST_MODES))
