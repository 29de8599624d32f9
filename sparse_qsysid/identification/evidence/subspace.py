"""Poles for every order at once, from one long ARX model and the SVD of its Hankel matrix."""

from __future__ import annotations

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ..._utils.support import Array
from ...poles import LARGEST_RADIUS, PoleRegion, confine
from ..estimation.dynamics import Dynamics
from ..structure import Aligned

_MOST_LAGS, _ROWS_EACH = 60, 4  # and the least rows for each coefficient of an output
_MOST_COLUMNS, _MOST_ROWS, _SLAB = 400, 60_000, 4096


class Subspace:
    """`outputs` has a value at every sample of the aligned `data`; a rough model can fill gaps."""

    def __init__(self, data: Aligned, outputs: Array, region: PoleRegion) -> None:
        self._region = region
        self._static = Dynamics.static(data.n_outputs, data.structure.integrator)
        if data.structure.integrator:  # its changes are those of a stable plant
            outputs = np.diff(outputs, prepend=outputs[:, :1])
        signals = np.c_[outputs.T, data.inputs]
        width, n_outputs = signals.shape[1], data.n_outputs
        lags = min(_MOST_LAGS, data.longest // 3, _MOST_COLUMNS // width)
        lags = max(min(lags, data.n_samples // (_ROWS_EACH * width + data.n_chunks)), 1)
        gram = _lagged_products(signals - signals.mean(axis=0), data, lags)
        # The present inputs are regressors too, since they may act at once.
        past = gram[n_outputs:, n_outputs:]
        ridge = 1e-9 * np.trace(past) / len(past) + 1e-300
        weights = np.linalg.solve(past + ridge * np.eye(len(past)), gram[n_outputs:, :n_outputs])
        weights = np.vstack([np.zeros((n_outputs, n_outputs)), weights]).T
        weights = weights.reshape(n_outputs, lags + 1, width)
        response = _impulse_response(
            weights[..., :n_outputs], weights[..., n_outputs:], 2 * lags + 1
        )
        hankel = np.block([[*response[row + 1 : row + 1 + lags]] for row in range(lags + 1)])
        # Weighted by the inputs, so that what they never excite does not count.
        columns = (np.arange(lags)[:, None] * width + np.arange(n_outputs, width)).ravel()
        weighted = hankel @ gram[np.ix_(columns, columns)] @ hankel.T
        self._directions = np.linalg.eigh(weighted)[1][:, ::-1]
        self.highest_order = lags * min(n_outputs, data.n_inputs) + data.structure.integrator

    def at(self, order: int) -> Dynamics:
        """Return the dynamics of `order`, from the shift invariance of the main free responses."""
        n_outputs = len(self._static.C)
        responses = self._directions[:, : order - self._static.order]
        matrix = np.linalg.lstsq(responses[:-n_outputs], responses[n_outputs:], rcond=None)[0]
        poles, vectors = (x.astype(complex) for x in np.linalg.eig(matrix))
        upper = poles.imag >= 0
        modes = poles[upper] * np.minimum(1, LARGEST_RADIUS / np.abs(poles[upper]) ** 2)
        seen = (responses[:n_outputs] @ vectors[:, upper]).T
        seen /= np.linalg.norm(seen, axis=1, keepdims=True) + 1e-300
        confined = [confine(self._region, mode[None]) for mode in modes]
        directions = np.repeat(seen, [len(x) for x in confined], axis=0)
        return self._static.extended(np.concatenate(confined), directions)


def _lagged_products(signals: Array, data: Aligned, lags: int) -> Array:
    """Return the Gram matrix of the signals and their past within a chunk, newest first."""
    rows = np.flatnonzero(data.times >= lags)
    rows = rows[:: len(rows) // _MOST_ROWS + 1] - lags
    windows = sliding_window_view(signals, lags + 1, axis=0)[..., ::-1].swapaxes(1, 2)
    gram = np.zeros((windows[0].size,) * 2)
    for begin in range(0, len(rows), _SLAB):
        table = windows[rows[begin : begin + _SLAB]].reshape(-1, len(gram))
        gram += table.T @ table
    return gram


def _impulse_response(by_outputs: Array, by_inputs: Array, length: int) -> Array:
    """Return (time, outputs, inputs), for ARX coefficients (outputs, lags, signals)."""
    n_outputs, count, n_inputs = by_inputs.shape
    response = np.zeros((count + length, n_outputs, n_inputs))
    response[count : 2 * count] = by_inputs.swapaxes(0, 1)[:length]
    backward = by_outputs[:, :0:-1].reshape(n_outputs, -1)
    for time in range(count, count + length):
        response[time] += backward @ response[time - count + 1 : time].reshape(-1, n_inputs)
    return response[count:]
