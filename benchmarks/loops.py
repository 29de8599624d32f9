"""Controllers on simulated heaters: from cold and within limits, and then under a load.

The peers are the SIMC rule for PI, with a clamped integral, and this package's own regulator on
a plain Kalman filter, which takes each reading as exact and its rounding as noise.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from common import EXACT, options, show
from population import by_hand
from scipy import signal

from sparse_qsysid import QuantizedSparseSysID
from sparse_qsysid.lqg import tune_lqg
from sparse_qsysid.pid import tune_pid

LOAD = -0.15


class Heater(NamedTuple):
    """Its input is from 0 to 1, and so is its steady output."""

    plant: tuple
    level: float
    horizon: int
    inputs: np.ndarray
    readings: np.ndarray

    def read(self, outputs, rng):
        noise = 0.1 * self.level * rng.normal(size=np.shape(outputs))
        return self.level * np.round((outputs + noise) / self.level)


def draw_heater(seed):
    rng = np.random.default_rng(seed)
    slow = np.exp(rng.uniform(np.log(30), np.log(120)))
    denominator = np.poly(np.exp(-1 / (slow * np.array([1, rng.uniform(0.05, 0.25)]))))
    numerator = np.r_[np.zeros(1 + int(slow * rng.uniform(0, 0.08))), denominator.sum()]
    inputs = np.repeat(rng.permutation(np.linspace(0, 1, 12)), int(1.5 * slow))
    level = np.exp(rng.uniform(np.log(0.005), np.log(0.03)))
    heater = Heater((numerator, denominator), level, int(5 * slow), inputs, inputs)
    return heater._replace(readings=heater.read(signal.lfilter(*heater.plant, inputs), rng))


def simc(heater):
    gain, (lag,), dead_time = by_hand(heater, 1)
    kp = lag / (2 * (dead_time + 0.5) * gain)
    ki, integral = kp / min(lag, 8 * (dead_time + 0.5)), 0.0

    def update(set_point, reading):
        nonlocal integral
        integral = np.clip(integral + ki * (set_point - reading), 0, 1)
        return np.clip(kp * (set_point - reading) + integral, 0, 1)

    return update


def judge(heater, update, set_point):
    numerator, denominator = heater.plant
    count = heater.horizon
    rng = np.random.default_rng(0)
    outputs, inputs = np.zeros((2, 2 * count))
    state = np.zeros(max(len(numerator), len(denominator)) - 1)
    for k in range(2 * count):
        outputs[k] = state[0]
        inputs[k] = update(set_point, float(heater.read(state[0], rng)))
        state = signal.lfilter(*heater.plant, [inputs[k] + LOAD * (k >= count)], zi=state)[1]
    errors = outputs / set_point - 1
    flat_out = np.argmax(signal.lfilter(*heater.plant, np.ones(count)) > 0.95 * set_point)
    unopposed = signal.lfilter(*heater.plant, np.full(count, -LOAD)).sum()
    return {
        "overshoot": max(errors[:count].max(), 0),
        "arrival": (np.flatnonzero(np.abs(errors[:count]) > 0.05)[-1] + 1) / flat_out,
        "load": np.abs(outputs[count:] - set_point).sum() / unopposed,
        "chatter": np.abs(np.diff(inputs[count:])).mean(),
    }


def rows(seed):
    heater = draw_heater(seed)
    data = [heater.inputs], [heater.readings]
    model = QuantizedSparseSysID().fit(*data).model_
    exact = QuantizedSparseSysID(EXACT)
    lqg = tune_lqg(model)
    controllers = {
        "SIMC, PI": simc(heater),
        "tune_pid, PI": tune_pid(model).start().update,
        "tune_pid, PID": tune_pid(model, "PID").start().update,
        "tune_lqg": lqg.start().update,
        "the same on a plain Kalman filter": replace(lqg, model=exact.fit(*data).model_)
        .start()
        .update,
    }
    set_point = np.random.default_rng(seed).uniform(0.5, 0.7)
    for name, update in controllers.items():
        yield {"controller": name} | judge(heater, update, set_point)


if __name__ == "__main__":
    count = 1 if options(__doc__).quick else 20
    table = pd.DataFrame(row for seed in range(count) for row in rows(seed))
    groups = table.groupby("controller", sort=False)
    medians = groups.median().assign(**{"worst overshoot": groups.overshoot.max()})
    show(f"Medians over {count} heaters", medians.reset_index())
