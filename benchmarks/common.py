"""What the benchmarks share: options, timing, tables and the measured records."""

import argparse
import os
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

from sparse_qsysid import QuantizedSparseSysID, Quantizer

HORIZON = 1000
METHODS = {
    "p = 1": {"p": 1, "refine": False},
    "p = 0.5": {"p": 0.5, "refine": False},
    "refined": {},
}
EXACT = Quantizer.infer(np.random.default_rng(0).normal(size=99))  # these show no levels
ARM_SENSOR = Quantizer.uniform(bits=2, saturation=0.7)


def options(description):
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--quick", action="store_true", help="a small run, to see that it works")
    parser.add_argument(
        "--data",
        type=Path,
        default=os.environ.get("SPARSE_QSYSID_DATA"),
        help="folder of measured records",
    )
    parser.add_argument("--figures", type=Path, default="build/figures", help="where plots go")
    warnings.simplefilter("ignore")  # the tables report consistency and convergence
    return parser.parse_args()


def timed(function, *arguments):
    start = time.perf_counter()
    result = function(*arguments)
    return result, time.perf_counter() - start


def fit(data, **parameters):
    """The estimator fitted to a simulated experiment, and the seconds that it took."""
    estimator = QuantizedSparseSysID(data.quantizer, **{"epsilon": data.epsilon} | parameters)
    return timed(estimator.fit, data.inputs, data.readings)


def relative_error(found, truth):
    return np.linalg.norm(found - truth) / np.linalg.norm(truth)


def impulse_error(model, system):
    return relative_error(model.impulse_response(HORIZON), system.impulse_response(HORIZON))


def fit_percent(found, truth):
    return 100 * (1 - np.linalg.norm(found - truth) / np.linalg.norm(truth - np.mean(truth)))


def show(title, rows):
    """Print a Markdown table."""

    def cell(value):
        if isinstance(value, float):
            return f"{value:.0f}" if abs(value) >= 1000 else f"{value:.3g}"
        return str(value)

    table = pd.DataFrame(rows)
    lines = [table.columns, ["---"] * table.shape[1], *table.itertuples(index=False)]
    print(
        f"\n{title}\n",
        *(f"| {' | '.join(map(cell, line))} |" for line in lines),
        sep="\n",
        flush=True,
    )


def record(folder, name):
    """The input and output of a measured record, or None with the reason printed."""
    if folder is None or not (folder / name).exists():
        print(f"\nSkipped {name}: set --data or SPARSE_QSYSID_DATA. See docs/benchmarks.md.")
        return None
    layout = {"delimiter": ",", "skiprows": 1} if name.endswith(".csv") else {}
    return np.loadtxt(folder / name, usecols=(0, 1), unpack=True, **layout)


def coarsened(outputs, sensor, rng):
    """Readings of `outputs`, with a tenth missing."""
    readings = sensor(outputs)
    readings[rng.choice(len(readings), len(readings) // 10, replace=False)] = np.nan
    return readings


def arm_chunks(inputs, outputs):
    """The paper's 20 chunks of 50 samples: inputs, 2-bit readings and fine outputs."""
    rng = np.random.default_rng(0)
    inputs, outputs = (list(x[:1000].reshape(20, 50)) for x in (inputs, outputs))
    return inputs, [coarsened(y, ARM_SENSOR, rng) for y in outputs], outputs


def arm_rows(inputs, readings, outputs, **parameters):
    """One row for each method, on chunks of the robot arm."""
    for method, settings in METHODS.items():
        estimator = QuantizedSparseSysID(ARM_SENSOR, **parameters, **settings)
        seconds = timed(estimator.fit, inputs, readings)[1]
        found = np.array(estimator.predict(inputs, readings=readings))
        truth = np.array(outputs)
        yield {
            "method": method,
            "order": estimator.order_,
            "consistent": estimator.consistent_,
            "output error": np.linalg.norm(found - truth),
            "relative error": relative_error(found, truth),
            "seconds": seconds,
        }
