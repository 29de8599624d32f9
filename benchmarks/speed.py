"""Whole fits by the built-in solver against ECOS and Clarabel, on the paper's experiment."""

import importlib.util

import numpy as np
from common import fit, options, show

from sparse_qsysid.datasets import make_experiment

if __name__ == "__main__":
    quick = options(__doc__).quick
    limit = {"max_iter": 3} if quick else {}
    solvers = [name for name in ("ecos", "clarabel") if importlib.util.find_spec(name)]
    for solver in ["newton", *solvers]:  # imports are not what is measured
        fit(make_experiment(2, length=10, random_state=0), solver=solver, grid_size=10, max_iter=2)
    rows, runs = [], {"newton": {"refine": False}, "default": {}}
    for seed in range(1 if quick else 5):
        data = make_experiment(random_state=seed)
        row, outcomes = {"seed": seed}, set()
        for solver in solvers:
            estimator, row[solver] = fit(data, refine=False, solver=solver, **limit)
            outcomes.add((estimator.order_, estimator.n_iter_))
        for name, settings in runs.items():  # short runs are noisy, so take a median
            row[name] = np.median([fit(data, **settings, **limit)[1] for _ in range(7)])
        estimator, _ = fit(data, refine=False, **limit)
        same = outcomes == {(estimator.order_, estimator.n_iter_)}
        rows.append(row | {"iterations": estimator.n_iter_, "same order and iterations": same})
    show("Seconds for a fit", rows)
    total = {name: sum(row[name] for row in rows) for name in [*solvers, *runs]}
    ratios = [
        {"fit": name} | {f"times faster than {s}": total[s] / total[name] for s in solvers}
        for name in runs
    ]
    show("Ratios of total time", ratios)
