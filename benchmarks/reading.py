"""Time and peak memory of read_log, against pandas alone on the same dated log."""

import tempfile
import tracemalloc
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


def measure(reader):
    seconds = min(timed(reader)[1] for _ in range(3))
    tracemalloc.start()
    reader()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return seconds, peak / 1e6


if __name__ == "__main__":
    n_rows = 10_000 if options(__doc__).quick else 1_000_000
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "log.csv"
        write_log(path, n_rows)
        theirs = measure(lambda: pd.read_csv(path, parse_dates=["time"]))
        ours = measure(lambda: read_log(path, "power", "temp", "time"))
    rows = [
        {"cost": name, "pandas": a, "read_log": b, "ratio": b / a}
        for name, a, b in zip(["seconds", "peak MB"], theirs, ours, strict=True)
    ]
    show(f"Reading {n_rows} rows", rows)
