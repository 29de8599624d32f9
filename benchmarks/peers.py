"""This package against SIPPY, nfoursid and an ARX model, on the same readings.

On simulated plants the peers get what no user has: the order and settings that turn out best.
On measured records they take those that best forecast the last third of the training data,
and start from rest or from the state that fits the readings shown, whichever does better.
This package gets the sensor and its defaults.
"""

import importlib.util
import itertools

import numpy as np
import pandas as pd
import working_plants
from common import HORIZON, fit_percent, options, relative_error, show, timed
from measured import LAYOUTS, load
from rivals import RIVALS, forecast, identify, simulate

from sparse_qsysid import QuantizedSparseSysID, Quantizer
from sparse_qsysid.datasets import make_experiment

OURS, GENERAL = "sparse-qsysid", ["N4SID", "PARSIM-K", "ARX"]
ORDER, LENGTH, ORDERS = 4, 400, (1, 2, 3, 4, 6, 8, 12)
JAX_ORDER = 4  # its fits are too slow to try several
STATE_ROWS = 0, 50, np.inf
SENSORS = {  # the sensor, and the share of readings missing
    "1 bit": (Quantizer([0, 2]), 0.0),
    **{f"{bits} bits": (Quantizer.uniform(bits, 6), 0.0) for bits in (2, 3, 4, 8)},
    "4 bits, saturating": (Quantizer.uniform(4, 1.5), 0.0),
    "4 bits, a tenth missing": (Quantizer.uniform(4, 6), 0.1),
    "4 bits, half missing": (Quantizer.uniform(4, 6), 0.5),
}


def best_try(name, u, z, orders, loss, centrings=(True,)):
    """The least loss of a peer, with the seconds, order and setting of that one fit."""
    tries = []
    for choice in itertools.product(orders, RIVALS[name][1], centrings):
        system, seconds = timed(identify, name, u, z, *choice)
        if system is not None:
            tries.append((np.nan_to_num(loss(system), nan=np.inf), seconds, choice))
    return min(tries)


def contest(estimator, u, z, names, orders, probe, truth):
    """Each method's error in its response to `probe`."""

    def error(system):
        return relative_error(simulate(system, probe)[:, 0], truth)

    seconds = timed(estimator.fit, [u], [z])[1]
    yield {"method": OURS, "error": error(estimator.model_.state_space()), "seconds": seconds}
    for name in names:
        least, seconds, _ = best_try(
            name, u[:, None], z[:, None], orders, lambda x: error(x.system)
        )
        yield {"method": name, "error": least, "seconds": seconds}


def sensor_rows(name, seed):
    sensor, missing = SENSORS[name]
    data = make_experiment(
        ORDER, n_chunks=1, length=LENGTH, quantizer=sensor, missing=missing, random_state=seed
    )
    # One threshold with a free offset would leave the gain undetermined.
    estimator = QuantizedSparseSysID(sensor, fit_intercept=name != "1 bit")
    response = np.eye(1, HORIZON)[0], data.system.impulse_response(HORIZON)
    rows = contest(
        estimator,
        data.inputs[0],
        data.readings[0],
        [*GENERAL, "OE", "nfoursid"],
        [ORDER],
        *response,
    )
    return [{"sensor": name} | row for row in rows]


def plant_rows(kind, seed):
    u, z, truth = working_plants.make_run(kind, seed)
    sensor = Quantizer.from_step(working_plants.STEP)
    estimator = QuantizedSparseSysID(sensor, integrator=kind == "integrator")
    rows = list(contest(estimator, u, z, GENERAL, ORDERS[:-2], np.ones(len(truth)), truth))
    lower, upper = estimator.model_.step_band(len(truth))
    covered = np.mean((lower - 1e-9 <= truth) & (truth <= upper + 1e-9))
    return [{"plant": kind, "covered": covered} | row for row in rows]


def forecast_fit(found, truth):
    """The mean over the outputs, and no less than 0."""
    fits = [fit_percent(*pair) for pair in zip(found[-len(truth) :].T, truth.T, strict=True)]
    return max(np.nan_to_num(np.mean(fits)), 0.0)


def record_rows(name, folder, coarse, orders, peers):
    layout, sensors = LAYOUTS[name], None
    (u, z), (tested, truth) = load(folder, layout)
    known, truth = truth.copy(), truth[layout.n_known :]
    if coarse:
        sensors = [Quantizer(np.linspace(*np.percentile(y, [5, 95]), 4)) for y in z.T]
        z, known = (
            np.transpose([q(y) for q, y in zip(sensors, x.T, strict=True)]) for x in (z, known)
        )
        for x in z, known:
            x[np.random.default_rng(0).random(x.shape) < 0.1] = np.nan
    known[layout.n_known :] = np.nan
    found = QuantizedSparseSysID(sensors).fit(u, z).predict(tested, readings=known)
    row = {"record": name + ", 2 bits" * coarse}
    yield row | {"method": OURS, "fit": forecast_fit(found.reshape(known.shape), truth)}
    cut = 2 * len(u) // 3

    def loss(peer, n_rows):
        output = forecast(peer, u, np.where(np.arange(len(z))[:, None] < cut, z, np.nan), n_rows)
        errors = np.sqrt(np.nanmean((output - z)[cut:] ** 2, axis=0) / np.nanvar(z, axis=0))
        return np.nan_to_num(errors.mean(), nan=np.inf)

    def least_loss(peer):
        return min(loss(peer, n_rows) for n_rows in STATE_ROWS)

    for name in peers:
        centrings = (True, False) if name in ("N4SID", "ARX") else (True,)  # the quick ones
        choice = JAX_ORDER, None
        if name != "jax-sysid":
            choice = best_try(name, u[:cut], z[:cut], orders, least_loss, centrings)[2]
        peer = identify(name, u, z, *choice)
        # It gets whichever of the starts turns out best on the test.
        fits = (forecast_fit(forecast(peer, tested, known, x), truth) for x in STATE_ROWS)
        yield row | {"method": name, "fit": max(fits)}


def side_by_side(table, index, values, how="median"):
    return table.pivot_table(values, index, "method", how, sort=False).reset_index()


def simulated(rows, names, count):
    return pd.DataFrame(row for name in names for seed in range(count) for row in rows(name, seed))


if __name__ == "__main__":
    arguments = options(__doc__)
    some, count = (slice(1), 1) if arguments.quick else (slice(None), 10)
    table = simulated(sensor_rows, list(SENSORS)[some], count)
    for column in "error", "seconds":
        show(f"Median {column} over {count} systems", side_by_side(table, "sensor", column))
    table = simulated(plant_rows, working_plants.KINDS[some], count)
    covered = table.groupby("plant", sort=False)["covered"].mean().to_numpy()
    errors = side_by_side(table, "plant", "error").assign(**{"within our 95% band": covered})
    show(f"Median step response error over {count} plants", errors)
    if arguments.data is None:
        print("\nSkipped the measured records: set --data or SPARSE_QSYSID_DATA.")
    else:
        cases = itertools.product(list(LAYOUTS)[some], (False, True))
        peers = GENERAL + ["jax-sysid"] * bool(importlib.util.find_spec("jax_sysid"))
        rows = (record_rows(name, arguments.data, x, ORDERS[some], peers) for name, x in cases)
        fits = side_by_side(pd.DataFrame(itertools.chain(*rows)), "record", "fit")
        fits["lead over the best"] = (fits[OURS] - fits[peers].max(axis=1)).round(1)
        fits.loc[len(fits)] = ["mean", *fits.iloc[:, 1:].mean()]
        show("Fit of the forecast, in %", fits)
