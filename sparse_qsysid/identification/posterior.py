"""The models that the data leave plausible: a mixture over structures, Gaussian within each."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from .._utils.support import Array
from ..poles import PoleRegion
from .estimation.covariance import Gaussian
from .estimation.states import StatePrior
from .scaling import Scaling
from .system import System


@dataclass(frozen=True, eq=False)
class Posterior:
    components: tuple[Gaussian, ...]
    weights: Array
    scaling: Scaling
    region: PoleRegion
    state_size: float  # of a scaled state, for the prior of a model that is drawn
    undetermined: Array  # (outputs, inputs): gains that the data cannot fix, whatever the fit says

    def draw(self, count: int, rng: np.random.RandomState) -> Iterator[tuple[System, StatePrior]]:
        """Each structure gets its share of the draws, as nearly as whole numbers allow."""
        places = (rng.permutation(count) + rng.uniform()) / count
        shares = np.cumsum(self.weights)[:-1] / self.weights.sum()
        for number in np.searchsorted(shares, places):
            component = self.components[number]
            dynamics, *linear = component.draw(rng.normal(size=len(component.root)), self.region)
            system = self.scaling.system(dynamics, linear[0], linear[1], component.timings)
            yield system, self.scaling.broad_prior(dynamics, system, self.state_size)
