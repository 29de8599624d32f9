"""Public benchmarks with many modes or long records, beside SIPPY and the published models."""

import itertools
from typing import NamedTuple

import numpy as np
from common import options, show, timed
from rivals import forecast, identify

from sparse_qsysid import QuantizedSparseSysID


class Benchmark(NamedTuple):
    unit: str
    published: float  # the error of the published linear model
    n_shown: int  # readings at the start of each test run, which give its state
    orders: tuple  # for SIPPY, which gets the one that does best on the test
    integrator: bool = False


BENCHMARKS = {
    "mirror": Benchmark("% of the deviation", 5.63, 100, (28, 48)),
    "circuit": Benchmark("mV", 43.4, 50, (6,)),
    "emps": Benchmark("mm", 5.53, 20, (2, 4), integrator=True),
}


def error_of(found, truth, benchmark):
    """Both are (runs, samples, outputs). The root mean square, averaged over runs and outputs."""
    errors = np.sqrt(np.mean((found - truth)[:, benchmark.n_shown :] ** 2, axis=1))
    return np.mean(100 * errors / truth.std(axis=1) if "%" in benchmark.unit else 1000 * errors)


def row_of(name, folder):
    benchmark = BENCHMARKS[name]
    data = np.load(folder / f"{name}.npz")
    u, y, tested, truth = (
        data[key].astype(float) for key in ("u_train", "y_train", "u_test", "y_test")
    )
    shown = np.where(np.arange(truth.shape[1])[:, None] < benchmark.n_shown, truth, np.nan)
    estimator, seconds = timed(QuantizedSparseSysID(integrator=benchmark.integrator).fit, u, y)
    found = np.reshape(estimator.predict(tested, readings=shown), truth.shape)
    tries = [(np.inf, np.nan)]
    for order, centred in itertools.product(benchmark.orders, (True, False)):  # it takes one run
        peer, time = timed(
            identify,
            "N4SID",
            *(x.reshape(-1, x.shape[2]) for x in (u, y)),
            order,
            max(20, order),
            centred,
        )
        if peer is not None:
            runs = np.array([forecast(peer, *run) for run in zip(tested, shown, strict=True)])
            tries.append((np.nan_to_num(error_of(runs, truth, benchmark), nan=np.inf), time))
    return {
        "record": f"{name}, {benchmark.unit}",
        "published linear": benchmark.published,
        "error": error_of(found, truth, benchmark),
        "order": estimator.order_,
        "seconds": seconds,
    } | dict(zip(["N4SID's error", "N4SID's seconds"], min(tries), strict=True))


if __name__ == "__main__":
    arguments = options(__doc__)
    names = [x for x in BENCHMARKS if arguments.data and (arguments.data / f"{x}.npz").exists()]
    if names:
        show(
            "Errors on the test runs",
            [row_of(x, arguments.data) for x in names[-1 if arguments.quick else 0 :]],
        )
    else:
        print("\nSkipped: set --data or SPARSE_QSYSID_DATA. See docs/benchmarks.md.")
