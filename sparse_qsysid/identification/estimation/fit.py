"""A model of scaled data."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..._utils.support import Array
from ..kernels import state_space
from ..records import Records
from ..structure import Aligned
from .dynamics import Dynamics
from .losses import Loss, Terms


@dataclass(frozen=True, eq=False)
class Fit:
    dynamics: Dynamics
    Bt: Array  # (driving signals, order): B transposed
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
        return np.concatenate([self.Bt.ravel(), self.static.ravel()])

    @property
    def n_parameters(self) -> int:
        """Of the plant, without the chunks' states."""
        pinned = self.dynamics.n_stable * (self.dynamics.level is not None)
        return self.dynamics.n_free + self.Bt.size - pinned + self.static.size

    def forced_moments(self, data: Aligned) -> Array:
        """Return the sum over time of x x', for the state x that the inputs drive from rest."""
        rest = np.zeros((data.n_chunks, self.order))
        states = np.zeros((self.order, data.n_samples))
        respond(self.dynamics, self.Bt, rest, data, np.eye(self.order), states)
        return states @ states.T


def respond(
    dynamics: Dynamics, Bt: Array, states: Array, data: Aligned, C: Array, output: Array
) -> Array:
    """Add `C` times the state at each sample to `output`, and return that."""
    system = dynamics.A, C, Bt
    state_space.simulate(*system, data.driving, data.starts, states, output)
    return output


def outputs(dynamics: Dynamics, Bt: Array, static: Array, states: Array, data: Aligned) -> Array:
    return respond(dynamics, Bt, states, data, dynamics.C, static.dot(data.static.T))
