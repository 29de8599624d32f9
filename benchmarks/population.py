"""Random plants in random experiments: how true, how honest and how safe the results are.

The peer is what an engineer does by hand: lags and a dead time by least squares, and then the SIMC
rule (S. Skogestad, Journal of Process Control 13, 2003).
"""

import warnings
from typing import NamedTuple

import numpy as np
import pandas as pd
from common import options, relative_error, show
from scipy import optimize, signal

from sparse_qsysid import QuantizedSparseSysID
from sparse_qsysid.pid import tune_pid

OMEGA = np.geomspace(1e-5, np.pi, 2000)
SHAPES = ["one lag", "two lags", "three lags", "fast and slow", "wrong way", "ringing"]
EXPERIMENTS = ["steps", "two levels", "one step", "PI loop", "relay"]


class Case(NamedTuple):
    plant: tuple  # numerator and denominator, for `lfilter`
    inputs: np.ndarray
    readings: np.ndarray
    horizon: int

    @property
    def step_response(self):
        return signal.lfilter(*self.plant, np.ones(self.horizon))


def draw_plant(rng, shape):
    """With a gain of 1. Also its slowest time constant and its dead time, together."""
    slow = np.exp(rng.uniform(np.log(6), np.log(80)))
    ratio = rng.uniform(0.1, 0.5)
    quick = [ratio * slow, 1]
    top, bottom = {
        "one lag": ([1], [1]),
        "two lags": ([1], quick),
        "three lags": ([1], np.convolve(quick, [ratio * slow / 2, 1])),
        "fast and slow": ([(0.5 + ratio / 8) * slow, 1], [ratio * slow / 4, 1]),
        "wrong way": ([-ratio * slow / 2, 1], quick),
        "ringing": ([slow, 1], [(ratio * slow) ** 2, 2 * ratio**2 * slow, 1]),
    }[shape]
    numerator, denominator, _ = signal.cont2discrete((top, np.convolve(bottom, [slow, 1])), 1)
    dead_time = int(rng.choice([0, rng.uniform(0, 0.6 * slow)]))
    return (np.r_[np.zeros(dead_time), numerator[0]], denominator), slow + dead_time


def draw_case(seed, shapes=SHAPES, experiments=EXPERIMENTS, most_drift=0.2):
    """Read in steps of 1 to 10% of the gain, with noise; in two cases of three, with drift."""
    rng = np.random.default_rng(seed)
    plant, time = draw_plant(rng, rng.choice(shapes))
    experiment = rng.choice(experiments)
    length = (
        int(time * (rng.uniform(5, 9) if experiment == "one step" else rng.uniform(15, 40))) + 60
    )
    level = 10 ** rng.uniform(-2, -1)
    pole = np.exp(-1 / (time * rng.uniform(1, 10)))
    drift = signal.lfilter([np.sqrt(1 - pole**2)], [1, -pole], rng.normal(size=4 * length))[
        -length:
    ]
    added = drift * rng.uniform(0, most_drift) * (rng.random() < 2 / 3) + level / 3 * rng.normal(
        size=length
    )
    holds = np.ceil(time * rng.uniform(0.4, 3, length)).astype(int)
    wanted = {"two levels": np.arange(length) % 2.0}.get(experiment, rng.uniform(-1, 1, length))
    inputs = np.repeat(wanted[:300], holds[:300])[:length]
    if experiment == "one step":
        inputs = 1.0 * (np.arange(length) >= rng.integers(2, length // 5))
    state = np.zeros(max(map(len, plant)) - 1)
    integral = 0.0
    readings = np.zeros(length)
    for k in range(length):
        readings[k] = level * np.round((state[0] + added[k]) / level)
        error = inputs[k] / 2 - readings[k]
        if experiment == "PI loop":
            integral += 0.3 * error / time
            inputs[k] = 0.3 * error + integral
        elif experiment == "relay":
            inputs[k] = np.sign(error) if abs(error) > 0.1 or not k else inputs[k - 1]
        state = signal.lfilter(*plant, inputs[k : k + 1], zi=state)[1]
    return Case(plant, inputs, readings, int(5 * time))


def lagged_step(times, lags, dead_time):
    since = np.maximum(times - dead_time, 0)
    if len(lags) == 1:
        return 1 - np.exp(-since / lags[0])
    first, second = lags[0], lags[1] * (1 + 1e-7)
    return 1 - (first * np.exp(-since / first) - second * np.exp(-since / second)) / (
        first - second
    )


def by_hand(case, n_lags):
    """The gain, lags and dead time that simulate best from rest, out of several starts."""
    times = np.arange(len(case.inputs))
    moves = np.diff(case.inputs, prepend=0)

    def solve(x):
        response = signal.fftconvolve(moves, lagged_step(times, np.exp(x[1:]), x[0]))[: len(times)]
        basis = np.c_[response, np.ones(len(times))]
        weights = np.linalg.lstsq(basis, case.readings)[0]
        return weights[0], basis @ weights - case.readings

    bounds = [0] + [-3] * n_lags, [len(times)] + [12] * n_lags
    starts = (
        [late * case.horizon, *np.log(case.horizon / np.array([5, 25][:n_lags]))]
        for late in (0.01, 0.05)
    )
    x = min(
        (optimize.least_squares(lambda x: solve(x)[1], x, bounds=bounds) for x in starts),
        key=lambda found: found.cost,
    ).x
    return solve(x)[0], np.exp(x[1:]), x[0]


def fitted(case):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        return QuantizedSparseSysID().fit([case.inputs], [case.readings]).model_, bool(caught)


def peak_sensitivity(case, kp, ki):
    """On the true plant; infinite if the loop is unstable."""
    loop = signal.freqz(*case.plant, OMEGA)[1] * (kp + ki / (1 - np.exp(-1j * OMEGA)))
    stable = ki > 0 and abs(np.unwrap(np.angle(1 + loop))[-1]) < 1.5
    return 1 / np.abs(1 + loop).min() if stable else np.inf


def judge(case):
    (model, warned), truth = fitted(case), case.step_response
    lower, upper = model.step_band(case.horizon)
    row = {"error": relative_error(model.step_response(case.horizon), truth), "warned": warned}
    row["covered"] = np.mean((lower - 1e-9 <= truth) & (truth <= upper + 1e-9))
    gain, (lag,), dead_time = by_hand(case, 1)
    dead_time += 0.5  # of holding the input between samples
    kp = lag / (2 * dead_time * gain)
    simc = kp, kp / min(lag, 8 * dead_time)
    row |= {"SIMC peak": peak_sensitivity(case, *simc), "SIMC ki": simc[1]}
    try:
        found = tune_pid(model, max_jump=np.inf)
    except ValueError:
        return row
    return row | {
        "tune_pid peak": peak_sensitivity(case, found.kp, found.ki),
        "tune_pid ki": found.ki,
    }


def step_test_errors(case):
    gain, lags, dead_time = by_hand(case, 2)
    found = (
        fitted(case)[0].step_response(case.horizon),
        gain * lagged_step(np.arange(case.horizon), lags, dead_time),
    )
    return [relative_error(x, case.step_response) for x in found]


if __name__ == "__main__":
    count = 3 if options(__doc__).quick else 150
    table = pd.DataFrame(judge(draw_case(seed)) for seed in range(count))
    wrong = table.error > 0.1
    summary = {
        "median error": table.error.median(),
        "off by over 10%": wrong.mean(),
        "within the 95% band": table.covered.mean(),
        "wrong in silence": (wrong & (table.covered < 0.5) & ~table.warned).mean(),
        "warned of though within 5%": ((table.error < 0.05) & table.warned).mean(),
    }
    show(f"{count} plants", [summary])
    rows = [
        {
            "PI gains from": name,
            "refused": (peaks := table[f"{name} peak"]).isna().mean(),
            "unstable": np.isinf(peaks).mean(),
            "sensitivity over 2": (peaks > 2).mean(),
            "median ki over SIMC's": (table[f"{name} ki"] / table["SIMC ki"]).median(),
        }
        for name in ("tune_pid", "SIMC")
    ]
    show("Their loops, on the true plant", rows)
    tests = (draw_case(seed, SHAPES[:3], ["one step"], 0.03) for seed in range(max(count // 3, 2)))
    errors = np.transpose([step_test_errors(case) for case in tests])
    rows = [
        {"method": name, "median error": np.median(x), "worst": x.max()}
        for name, x in zip(["sparse-qsysid", "two lags by least squares"], errors, strict=True)
    ]
    show(f"{errors.shape[1]} step tests", rows)
