"""The constants of simulated houses, from ten days under their own thermostats.

The peers are the same physics with each reading taken as exact, and the default black-box fit.
"""

import numpy as np
import pandas as pd
from common import EXACT, options, show, timed
from scipy import linalg, signal

from sparse_qsysid import QuantizedSparseSysID
from sparse_qsysid.greybox import GreyBoxSysID

PERIOD, DAY, DAYS = 600, 144, 10


def draw_house(seed):
    """The constants, the inputs and the readings. Some of the heat is not logged."""
    rng = np.random.default_rng(seed)
    times = np.arange((DAYS + 2) * DAY)
    total, share = 1 / rng.uniform(90, 280), rng.uniform(0.1, 0.2)
    r_in, r_out = share * total, (1 - share) * total
    c_in, c_wall = rng.uniform([2500, 9e4], [7000, 2.2e5]) / [r_in, r_out]
    air, inner, outer = 1 / (r_in * c_in), 1 / (r_in * c_wall), 1 / (r_out * c_wall)
    rates = np.zeros((4, 4))
    rates[:2] = [[-air, air, 0, 1 / c_in], [inner, -inner - outer, outer, 0]]
    step = linalg.expm(PERIOD * rates)[:2]
    weather, people = (
        signal.lfilter([np.sqrt(1 - x**2)], [1, -x], rng.normal(size=len(times)))
        for x in (0.997, 0.9)
    )
    outdoors = 4 + 3 * np.sin(2 * np.pi * times / DAY) + 2.5 * weather
    state = np.array([20, 20 - 16 * share])
    on = False
    level = rng.choice([0.5, 1])
    power, readings = np.zeros((2, len(times)))
    for k in times:
        readings[k] = level * np.round((state[0] + 0.05 * rng.normal()) / level)
        on = readings[k] < (21 if k % DAY < 100 else 18) + level * (on - 0.5)
        power[k] = on * 33 / total
        state = step @ [*state, outdoors[k], power[k] + 0.7 * people[k] / total]
    truth = {"r_in": r_in, "r_out": r_out, "c_in": c_in, "c_wall": c_wall, "heat_loss": 1 / total}
    return pd.Series(truth), np.c_[outdoors, power][2 * DAY :], readings[2 * DAY :]


def rows(seed):
    truth, inputs, readings = draw_house(seed)
    for name, sensor in ("physics, with intervals", None), ("physics, readings as exact", EXACT):
        estimator = GreyBoxSysID("house", sample_time=PERIOD, quantizer=sensor)
        seconds = timed(estimator.fit, [inputs], [readings])[1]
        found = estimator.parameters_.loc[truth.index]
        errors = (found.estimate / truth - 1).abs()
        held = ((found.lower <= truth) & (truth <= found.upper)).mean()
        yield name, errors["heat_loss"], errors.max(), held, seconds
    estimator, seconds = timed(QuantizedSparseSysID().fit, [inputs], [readings])
    gain, lower, upper = estimator.model_.summary().iloc[1] * truth["heat_loss"]
    yield "default fit", abs(1 / gain - 1), np.nan, float(lower <= 1 <= upper), seconds


if __name__ == "__main__":
    count = 1 if options(__doc__).quick else 16
    columns = ["method", "heat loss", "worst constant", "intervals hold", "seconds"]
    table = pd.DataFrame((row for seed in range(count) for row in rows(seed)), columns=columns)
    groups = table.groupby("method", sort=False)
    found = groups.median().assign(**{"intervals hold": groups["intervals hold"].mean()})
    show(f"Median errors over {count} houses", found.reset_index())
