"""Whole fits by the built-in solver against ECOS and Clarabel, on the paper's experiment."""

import importlib.util

import numpy as np
from common import fit, options, show

from sparse_qsysid.datasets import make_experiment

RUNS = {"newton": {"refine": False}, "refined": {}, "default": {"epsilon": "auto"}}


def time_short_fits(data, limit):
    seconds = [[fit(data, **settings, **limit)[1] for _ in range(7)] for settings in RUNS.values()]
    return np.transpose(seconds).tolist()


if __name__ == "__main__":
    quick = options(__doc__).quick
    limit = {"max_iter": 3} if quick else {}
    solvers = [name for name in ("ecos", "clarabel") if importlib.util.find_spec(name)]
    for solver in ["newton", *solvers]:  # imports are not what is measured
        fit(make_experiment(2, length=10, random_state=0), solver=solver, grid_size=10, max_iter=2)
    rows = []
    for seed in range(1 if quick else 5):
        data = make_experiment(random_state=seed)
        row, outcomes = {"seed": seed}, set()
        # A machine's speed drifts, so the short fits are timed before and after each long one.
        short = time_short_fits(data, limit)
        for solver in solvers:
            estimator, row[solver] = fit(data, refine=False, solver=solver, **limit)
            outcomes.add((estimator.order_, estimator.n_iter_))
            short += time_short_fits(data, limit)
        row |= dict(zip(RUNS, np.median(short, axis=0), strict=True))
        estimator, _ = fit(data, refine=False, **limit)
        same = outcomes == {(estimator.order_, estimator.n_iter_)}
        rows.append(row | {"iterations": estimator.n_iter_, "same order and iterations": same})
    show("Seconds for a fit", rows)
    total = {name: sum(row[name] for row in rows) for name in [*solvers, *RUNS]}
    ratios = [
        {"fit": name} | {f"times faster than {s}": total[s] / total[name] for s in solvers}
        for name in RUNS
    ]
    show("Ratios of total time", ratios)
