"""Time and peak memory of read_log, against pandas alone on the same dated log."""

import resource
import sys
import tempfile
from multiprocessing import get_context
from pathlib import Path

import numpy as np
import pandas as pd
from common import options, show, timed

from sparse_qsysid.logs import read_log


def write_log(path, n_rows):
    rng = np.random.default_rng(0)
    stamps = pd.date_range("2025-01-01", periods=n_rows, freq="s", name="time")
    columns = {"power": rng.integers(0, 100, n_rows), "temp": rng.normal(size=n_rows).round(2)}
    pd.DataFrame(columns, stamps).to_csv(path)


def with_pandas(path):
    pd.read_csv(path, parse_dates=["time"])


def with_read_log(path):
    read_log(path, "power", "temp", "time")


def measure(reader, path):
    """Seconds, and the growth of the peak resident memory, which counts Arrow's strings too."""
    before = peak_megabytes()
    reader(path)
    grown = peak_megabytes() - before
    return min(timed(reader, path)[1] for _ in range(5)), max(grown, 1.0)


def peak_megabytes():
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e6


def in_new_process(function, *arguments):
    with get_context("spawn").Pool(1) as pool:
        return pool.apply(function, arguments)


if __name__ == "__main__":
    n_rows = 10_000 if options(__doc__).quick else 1_000_000
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "log.csv"
        in_new_process(write_log, path, n_rows)
        theirs, ours = (in_new_process(measure, x, path) for x in (with_pandas, with_read_log))
    rows = [
        {"cost": name, "pandas": a, "read_log": b, "ratio": b / a}
        for name, a, b in zip(["seconds", "peak MB"], theirs, ours, strict=True)
    ]
    show(f"Reading {n_rows} rows", rows)
