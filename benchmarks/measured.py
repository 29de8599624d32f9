"""Measured records, each cut into a part to learn from and a part to forecast."""

from typing import NamedTuple

import numpy as np
import pandas as pd


class Layout(NamedTuple):
    file: str
    inputs: list  # names in a CSV file, and positions in any other
    outputs: list
    n_known: int  # rows of the tested record whose readings are given
    tested: tuple | None = None  # file, inputs and outputs, where that is another record


_HEATERS = ["Q1", "Q2"], ["T1", "T2"]
LAYOUTS = {
    "furnace": Layout("gas-furnace.csv", [0], [1], 148),
    "dryer": Layout("dryer.dat", [0], [1], 500),
    "arm": Layout("robot_arm.dat", [0], [1], 512),
    "lamp": Layout("heating_system.dat", [1], [2], 400),
    "tanks": Layout(
        "cascaded_tanks.csv", ["uEst"], ["yEst"], 50, ("cascaded_tanks.csv", ["uVal"], ["yVal"])
    ),
    "house": Layout("house.csv", ["Ta", "Ps", "Ph"], ["yTi"], 1100),
    "heaters": Layout("tclab_open_loop.csv", *_HEATERS, 2550),
    "heaters under feedback": Layout(
        "tclab_closed_loop.csv", *_HEATERS, 1000, ("tclab_open_loop.csv", *_HEATERS)
    ),
    "test cell": Layout("armadillo.csv", ["T_ext", "P_hea", "I_sol"], ["T_int"], 150),
    "evaporator": Layout("evaporator.dat", [0, 1, 2], [3, 4, 5], 3300),
    "winding": Layout("winding.dat", [0, 1, 2, 3, 4], [5, 6], 1250),
}


def columns(folder, file, *groups):
    path = folder / file
    table = pd.read_csv(path) if path.suffix == ".csv" else pd.DataFrame(np.loadtxt(path))
    picked = (table[x] if isinstance(x[0], str) else table.iloc[:, x] for x in groups)
    return [x.to_numpy(float) for x in picked]


def load(folder, layout):
    """The inputs and outputs to learn from, and those of the record that is tested."""
    whole = columns(folder, *layout[:3])
    if layout.tested:
        return whole, columns(folder, *layout.tested)
    return [x[: layout.n_known] for x in whole], whole
