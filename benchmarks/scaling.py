"""Time and peak memory against the number of samples, of chunks and of grid poles."""

import tracemalloc

from common import fit, impulse_error, options, show

from sparse_qsysid.datasets import make_experiment


def measure(size, first, shape, settings):
    data = make_experiment(6, random_state=0, **shape)
    estimator, seconds = fit(data, **settings)
    tracemalloc.start()  # in a second fit, since tracing is slow
    fit(data, **settings)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return {
        "size": size,
        "seconds": seconds,
        "ratio to first": seconds / first["seconds"] if first else 1.0,
        "peak MB": peak / 1e6,
        "order": estimator.order_,
        "consistent": estimator.consistent_,
        "error": impulse_error(estimator.model_, data.system),
    }


SWEEPS = {
    "Samples, in 4 chunks": {n: ({"length": n // 4}, {}) for n in (10**k for k in range(3, 8))},
    "Chunks of 50": {n: ({"n_chunks": n}, {}) for n in (10, 100, 1000, 10_000)},
    "Samples, in 4 chunks, by default": {
        n: ({"length": n // 4}, {"epsilon": "auto"}) for n in (10**k for k in range(3, 7))
    },
    "Chunks of 50, by default": {
        n: ({"n_chunks": n}, {"epsilon": "auto"}) for n in (10, 100, 1000)
    },
    "Grid poles, refine=False": {
        n: ({}, {"grid_size": n, "refine": False}) for n in (146, 600, 2400)
    },
}

if __name__ == "__main__":
    count = 1 if options(__doc__).quick else None
    for title, sweep in SWEEPS.items():
        rows = []
        for size, case in list(sweep.items())[:count]:
            rows.append(measure(size, rows[0] if rows else None, *case))
        show(title, rows)
