"""The responses of the grid poles, which the paper's method combines."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy  # its slow subpackages load on first use

from ..._utils.support import Array
from ...poles import multiplicity
from ..basis import modal_powers, modal_responses
from ..structure import Aligned


def hankel_scaling(poles: Array, length: int) -> Array:
    """Return the paper's alpha, (1 - |q|^2) / (1 - |q|^(2N + 2)), with its limit at the rim."""
    square = np.abs(poles) ** 2
    limit = np.full(len(poles), 1 / (length + 1))
    return np.divide(1 - square, 1 - square ** (length + 1), out=limit, where=square < 1)


@dataclass(frozen=True)
class Atoms:
    """The linear map from a point of the paper's (w, d) space to the output at each reading.

    A point is a matrix, laid out as `kernels.cone` says. Each output has a group of coefficients
    for each input, and one for each chunk's initial state. A pair's coefficients are stored times
    sqrt(2), so that plain Euclidean distance counts both of its poles.
    """

    modes: Array
    weights: Array  # (readings, slots, columns)
    groups: Array  # (readings, slots)
    n_outputs: int
    n_groups: int

    @classmethod
    def build(cls, modes: Array, data: Aligned) -> Atoms:
        scale = hankel_scaling(modes, data.longest) * np.sqrt(multiplicity(modes))
        output, sample = np.nonzero(data.seen)
        n_inputs, width = data.n_inputs, 2 * len(modes)
        weights = np.zeros((len(sample), n_inputs + 2, width + data.static.shape[1]))
        forced = modal_responses(modes, data.inputs, data.starts)[sample]
        free = modal_powers(modes, data.longest)[data.times[sample]]
        if data.structure.at_rest:  # the state is not free, but follows from the first input
            held = np.repeat(data.inputs[data.first_rows], data.lengths, axis=0)[sample]
            forced, free = forced + held[..., None] * (free / (1 - modes))[:, None], 0 * free
        weights[:, :n_inputs, :width] = (forced.conj() * scale).view(float)
        weights[:, n_inputs, :width] = (free.conj() * scale).view(float)
        weights[:, -1, width:] = data.static[sample]
        each = n_inputs + data.n_chunks
        groups = output[:, None] * each + np.arange(n_inputs + 2, dtype=np.int64)
        groups[:, -2] += np.searchsorted(data.starts, sample, "right") - 1
        groups[:, -1] = data.n_outputs * each + output
        return cls(modes, weights, groups, data.n_outputs, data.n_outputs * each)

    @property
    def shape(self) -> tuple[int, int]:
        """That of a point."""
        return self.n_groups + self.n_outputs + 1, self.weights.shape[2]

    def coefficients(self, point: Array) -> Array:
        """Return the complex (groups, modes) view of a point."""
        return point[: self.n_groups, : 2 * len(self.modes)].view(complex)

    def static(self, point: Array) -> Array:
        """Return the view of its feedthrough terms and intercepts, which cost nothing."""
        return point[self.n_groups : -1, 2 * len(self.modes) :]

    def bounds(self, point: Array) -> Array:
        """Return the view of d."""
        return point[-1, : len(self.modes)]

    def matrix(self) -> scipy.sparse.csr_array:
        """Return the map from a flattened point to the outputs."""
        n_readings, n_slots, width = self.weights.shape
        starts = np.arange(n_readings + 1) * n_slots
        blocks = self.weights.reshape(-1, 1, width), self.groups.ravel(), starts
        return scipy.sparse.bsr_array(blocks, shape=(n_readings, self.shape[0] * width)).tocsr()
