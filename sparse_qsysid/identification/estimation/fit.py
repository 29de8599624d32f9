"""A model of scaled data."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..._utils.support import Array
from ..kernels import state_space
from ..records import Records
from .dynamics import Dynamics
from .losses import Loss, Terms


@dataclass(frozen=True, eq=False)
class Fit:
    dynamics: Dynamics
    gains: Array  # (driving signals, order): B transposed
    static: Array  # (outputs, static terms)
    states: Array  # (chunks, order)
    output: Array  # (outputs, samples)
    loss: Loss  # the last one minimised, with the noise that was learnt
    cost: float = np.inf
    evaluation: tuple[Loss, Records, Terms] | None = None  # a cache

    @property
    def order(self) -> int:
        return self.dynamics.order

    @property
    def modes(self) -> Array:
        return self.dynamics.modes

    @property
    def coefficients(self) -> Array:
        """The linear parameters that all chunks share."""
        return np.concatenate([self.gains.ravel(), self.static.ravel()])

    @property
    def n_parameters(self) -> int:
        """Of the plant, without the chunks' states."""
        pinned = self.dynamics.n_stable * (self.dynamics.level is not None)
        return self.dynamics.n_free + self.gains.size - pinned + self.static.size

    def forced_moments(self, data: Records) -> Array:
        """The sum over time of x x', for the state x that the inputs drive from rest."""
        rest, states = np.zeros((data.n_chunks, self.order)), np.zeros((self.order, data.n_samples))
        respond(self.dynamics, self.gains, rest, data, np.eye(self.order), states)
        return states @ states.T


def respond(
    dynamics: Dynamics, gains: Array, states: Array, data: Records, rows: Array, output: Array
) -> Array:
    """Add `rows` times the state at each sample to `output`, and return that."""
    system = dynamics.matrix, rows, gains
    state_space.simulate(*system, data.driving, data.starts, states, output)
    return output


def outputs(dynamics: Dynamics, gains: Array, static: Array, states: Array, data: Records) -> Array:
    return respond(dynamics, gains, states, data, dynamics.rows, static.dot(data.static.T))
