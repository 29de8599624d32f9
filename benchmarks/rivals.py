"""Other methods of identification, behind one interface: each returns A, B, C and D.

They take inputs and readings of shape (samples, channels), an order and one setting.
"""

import contextlib
import io
import itertools
from typing import NamedTuple

import numpy as np
import pandas as pd
from nfoursid.nfoursid import NFourSID
from scipy import signal
from sippy_unipi import system_identification


def _subspace(method, u, z, order, horizon):
    horizons = {"SS_f": horizon, "SS_p": horizon}
    found = system_identification(
        z.T, u.T, method, SS_fixed_order=order, SS_D_required=True, **horizons
    )
    return found.A, found.B, found.C, found.D


def n4sid(u, z, order, horizon):
    return _subspace("N4SID", u, z, order, horizon)


def parsim_k(u, z, order, horizon):
    return _subspace("PARSIM-K", u, z, order, horizon)


def output_error(u, z, order, stable):
    # Its numerator starts one sample late, so advance the input to allow a direct term.
    found = system_identification(
        z[:-1, 0], u[1:, 0], "OE", OE_orders=[order + 1, order, 0], stab_cons=stable
    )
    numerator, denominator = np.ravel(found.NUMERATOR), np.ravel(found.DENOMINATOR)
    return signal.tf2ss(numerator[: order + 1], denominator[: order + 1])


def nfoursid(u, z, order, horizon):
    table = pd.DataFrame(np.c_[u, z]).add_prefix("column ")
    inputs, outputs = list(table)[: u.shape[1]], list(table)[u.shape[1] :]
    method = NFourSID(table, outputs, inputs, num_block_rows=horizon)
    method.subspace_identification()
    found = method.system_identification(rank=order)[0]
    return found.a, found.b, found.c, found.d


def jax_sysid(u, z, order, _):
    """At its defaults, on standardised data as its manual advises."""
    from jax_sysid.models import LinearModel

    model = LinearModel(order, z.shape[1], u.shape[1])
    model.loss()
    model.optimization(iprint=-1)
    model.fit(z / z.std(axis=0), u / u.std(axis=0))
    a, b, c, d = map(np.asarray, model.ssdata())
    return (
        a,
        b / u.std(axis=0),
        z.std(axis=0)[:, None] * c,
        z.std(axis=0)[:, None] * d / u.std(axis=0),
    )


def arx(u, z, order, direct):
    """Least squares on the last `order` readings and inputs, in observer form."""
    n, p = z.shape
    past = [np.c_[z, u][order - lag : n - lag] for lag in range(1, order + 1)]
    weights = np.linalg.lstsq(np.hstack([direct * u[order:], *past]), z[order:])[0].T
    D = weights[:, : u.shape[1]]
    by_lag = np.vstack(np.hsplit(weights[:, u.shape[1] :], order))
    A = np.eye(order * p, k=p)
    A[:, :p] = by_lag[:, :p]
    return A, by_lag[:, p:] + by_lag[:, :p] @ D, np.eye(p, order * p), D


RIVALS = {  # each with the values of its setting that are tried
    "N4SID": (n4sid, (10, 20)),
    "PARSIM-K": (parsim_k, (10, 20)),
    "ARX": (arx, (False, True)),
    "OE": (output_error, (False, True)),
    "nfoursid": (nfoursid, (10, 20)),
    "jax-sysid": (jax_sysid, (None,)),
}


class Peer(NamedTuple):
    system: tuple  # A, B, C and D
    input_offset: np.ndarray
    output_offset: np.ndarray


def identify(name, u, z, order, setting, centred=True):
    """On data with gaps interpolated, and means removed if `centred`. None where it fails."""
    z = pd.DataFrame(z).interpolate(limit_direction="both").to_numpy()
    offsets = centred * u.mean(axis=0), centred * z.mean(axis=0)
    # SIPPY prints its progress, and raises where its stability constraint fails.
    with contextlib.redirect_stdout(io.StringIO()), contextlib.suppress(ValueError):
        return Peer(RIVALS[name][0](u - offsets[0], z - offsets[1], order, setting), *offsets)
    return None


def simulate(system, u):
    return signal.dlsim((*system, 1), u)[1]


def forecast(peer, u, shown, n_rows=np.inf):
    """From the state that best fits the last `n_rows` readings `shown`; with 0, from rest."""
    output = simulate(peer.system, u - peer.input_offset) + peer.output_offset
    a, _, c, _ = peer.system
    if not n_rows:
        return output
    start = int(max(np.flatnonzero(~np.isnan(shown).all(axis=1))[-1] + 1 - n_rows, 0))
    free = np.array([*itertools.accumulate([a] * (len(u) - start - 1), np.dot, initial=c)])
    left = (shown - output)[start:]
    seen = ~np.isnan(left)
    if np.isfinite(free).all() and np.isfinite(left[seen]).all():
        output[start:] += free @ np.linalg.lstsq(free[seen], left[seen], rcond=1e-3)[0]
    return output
