"""What ADMM's poles add to the refined fit, on structures with close, lightly damped modes.

A grid of two poles has nothing to offer, so it shows the fit without ADMM.
"""

import numpy as np
import pandas as pd
from common import impulse_error, options, show

from sparse_qsysid import LinearModel, QuantizedSparseSysID, Quantizer

GRIDS = {"without ADMM": 2, "146 grid poles": 146, "600 grid poles": 600}


def rows(n_modes, length, bits, epsilon, seed):
    rng = np.random.default_rng(seed)
    angles = 0.4 + np.cumsum(rng.uniform(0.04, 0.12, n_modes))
    poles = rng.uniform(0.97, 0.99, n_modes) * np.exp(1j * angles)
    residues = np.exp(2j * np.pi * rng.random(n_modes))
    system = LinearModel.from_residues(np.r_[poles, poles.conj()], np.r_[residues, residues.conj()])
    u = rng.normal(size=length)
    u /= system.simulate(u).std()
    sensor = Quantizer.uniform(bits, 2.5)
    z = sensor(system.simulate(u) + rng.uniform(-0.05, 0.05, length))
    for name, size in GRIDS.items():
        estimator = QuantizedSparseSysID(sensor, epsilon=epsilon, grid_size=size, max_order=30)
        error = impulse_error(estimator.fit([u], [z]).model_, system)
        yield {"case": f"{n_modes} modes, {length} samples, {bits} bits, epsilon={epsilon}"} | {
            "grid": name,
            "error": error,
        }


if __name__ == "__main__":
    quick = options(__doc__).quick
    shapes = [(2, 100, 4)] if quick else [(10, 1000, 4), (10, 300, 4), (12, 500, 2)]
    table = pd.DataFrame(
        row
        for shape in shapes
        for epsilon in ("auto", 0.05)
        for seed in range(1 if quick else 6)
        for row in rows(*shape, epsilon, seed)
    )
    for how in "median", "max":
        errors = table.pivot_table("error", "case", "grid", how, sort=False)
        show(f"Error, {how} over the systems", errors.reset_index())
