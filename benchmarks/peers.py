"""This package against SIPPY and nfoursid, on the same readings.

The peers get one record, with gaps interpolated and means removed. They also get what no user
has: the true order, and of their other settings those that turn out best. This package gets the
sensor and its defaults.
"""

import contextlib
import io
import itertools

import numpy as np
import pandas as pd
from common import HORIZON, coarsened, fit_percent, options, record, relative_error, show, timed
from nfoursid.nfoursid import NFourSID
from scipy import signal
from sippy_unipi import system_identification

from sparse_qsysid import QuantizedSparseSysID, Quantizer
from sparse_qsysid.datasets import make_experiment

ORDER, LENGTH = 4, 400
SENSORS = {  # the sensor, and the share of readings missing
    "1 bit": (Quantizer([0, 2]), 0.0),
    **{f"{bits} bits": (Quantizer.uniform(bits, 6), 0.0) for bits in (2, 3, 4, 6, 8)},
    "4 bits, saturating": (Quantizer.uniform(4, 1.5), 0.0),
    "4 bits, a tenth missing": (Quantizer.uniform(4, 6), 0.1),
    "4 bits, half missing": (Quantizer.uniform(4, 6), 0.5),
}
RECORDS = {"robot_arm.dat": (-0.7, 0.7), "dryer.dat": (3.5, 6.5), "gas-furnace.csv": (48, 60)}


def sippy_n4sid(u, z, order, horizon):
    found = system_identification(
        z, u, "N4SID", SS_fixed_order=order, SS_f=horizon, SS_D_required=True
    )
    return found.A, found.B, found.C, found.D


def sippy_oe(u, z, order, stable):
    # Its numerator starts one sample late, so advance the input to allow a direct term.
    found = system_identification(
        z[:-1], u[1:], "OE", OE_orders=[order + 1, order, 0], stab_cons=stable
    )
    numerator, denominator = np.ravel(found.NUMERATOR), np.ravel(found.DENOMINATOR)
    return signal.tf2ss(numerator[: order + 1], denominator[: order + 1])


def nfoursid(u, z, order, horizon):
    method = NFourSID(pd.DataFrame({"u": u, "z": z}), ["z"], ["u"], num_block_rows=horizon)
    method.subspace_identification()
    found = method.system_identification(rank=order)[0]
    return found.a, found.b, found.c, found.d


PEERS = {
    "SIPPY N4SID": (sippy_n4sid, (10, 20)),
    "SIPPY OE": (sippy_oe, (False, True)),
    "nfoursid": (nfoursid, (10, 20)),
}


def contest(u, z, sensor, orders, loss, intercept=True):
    """For each method its name, its best model, and the seconds of that one fit."""
    estimator = QuantizedSparseSysID(sensor, fit_intercept=intercept)
    seconds = timed(estimator.fit, [u], [z])[1]
    yield "sparse-qsysid", estimator.model_.state_space(), seconds
    filled = pd.Series(z).interpolate(limit_direction="both").to_numpy()
    centred = u - u.mean(), filled - filled.mean()
    for name, (method, settings) in PEERS.items():
        tries = []
        for order, setting in itertools.product(orders, settings):
            # SIPPY prints its progress, and raises where its stability constraint fails.
            with contextlib.redirect_stdout(io.StringIO()), contextlib.suppress(ValueError):
                tries.append(timed(method, *centred, order, setting))
        yield name, *min(tries, key=lambda attempt: np.nan_to_num(loss(attempt[0]), nan=np.inf))


def simulate(system, u, state=None):
    return signal.dlsim((*system, 1), u, x0=state)[1][:, 0]


def is_stable(system):
    return bool((np.abs(np.linalg.eigvals(system[0])) < 1).all())


def simulated_rows(name, seed):
    sensor, missing = SENSORS[name]
    data = make_experiment(
        ORDER, n_chunks=1, length=LENGTH, quantizer=sensor, missing=missing, random_state=seed
    )
    truth, pulse = data.system.impulse_response(HORIZON), np.eye(1, HORIZON)[0]

    def error(system):
        return relative_error(simulate(system, pulse), truth)

    # One threshold with a free offset would leave the gain undetermined.
    for method, system, seconds in contest(
        data.inputs[0], data.readings[0], sensor, [ORDER], error, name != "1 bit"
    ):
        found = simulate(system, pulse)
        yield {
            "sensor": name,
            "method": method,
            "error": error(system),
            "shape error": relative_error(found * (found @ truth) / (found @ found), truth),
            "order": len(system[0]),
            "unstable": not is_stable(system),
            "seconds": seconds,
        }


def measured_rows(name, u, y, coarse, orders):
    half = len(u) // 2
    sensor = Quantizer(np.linspace(*RECORDS[name], 4)) if coarse else None
    z = coarsened(y[:half], sensor, np.random.default_rng(0)) if coarse else y[:half]

    def held_out_fit(system):
        """On the second half, with the best initial state and offset for every method alike."""
        rest = y[half:] - simulate(system, u[half:])
        free = [simulate(system, 0 * u[half:], state) for state in np.eye(len(system[0]))]
        basis = np.column_stack([*free, np.ones(len(rest))])
        if not np.isfinite(basis).all():
            return -np.inf
        return fit_percent(y[half:] - rest + basis @ np.linalg.lstsq(basis, rest)[0], y[half:])

    for method, system, seconds in contest(u[:half], z, sensor, orders, lambda x: -held_out_fit(x)):
        yield {
            "record": f"{name}, {'2 bits' if coarse else 'as measured'}",
            "method": method,
            "fit": held_out_fit(system),
            "order": len(system[0]),
            "stable": is_stable(system),
            "seconds": seconds,
        }


def side_by_side(table, index, values, how="median"):
    return table.pivot_table(values, index, "method", how, sort=False).reset_index()


if __name__ == "__main__":
    arguments = options(__doc__)
    names, count = (["2 bits"], 1) if arguments.quick else (SENSORS, 10)
    table = pd.DataFrame(
        row for name in names for seed in range(count) for row in simulated_rows(name, seed)
    )
    for column in "error", "shape error", "order", "seconds":
        show(f"Median {column} over {count} systems", side_by_side(table, "sensor", column))
    show("Unstable models", side_by_side(table, "sensor", "unstable", "sum"))
    rows = []
    for name in list(RECORDS)[-1 if arguments.quick else 0 :]:
        if (columns := record(arguments.data, name)) is not None:
            for coarse in True, False:
                rows += measured_rows(
                    name, *columns, coarse, [2] if arguments.quick else [2, 3, 4, 6]
                )
    if rows:
        show("Measured records: fit in % on the half held out", rows)
