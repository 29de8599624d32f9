"""The models that the data leave plausible: a mixture over structures, Gaussian within each."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from .._utils.support import Array
from ..poles import PoleRegion
from .estimation.covariance import Gaussian
from .estimation.states import StatePrior
from .scaling import Scaling
from .system import System


class Draw(NamedTuple):
    system: System
    prior: StatePrior
    normal: Array | None  # the numbers that made it, if it is of the first component


@dataclass(frozen=True, eq=False)
class Posterior:
    components: tuple[Gaussian, ...]
    weights: Array
    scaling: Scaling
    region: PoleRegion
    state_size: float  # of a scaled state, for the prior of a model that is drawn
    undetermined: Array  # (outputs, inputs): gains that the data cannot fix, whatever the fit says
    output_lags: tuple[int, ...] = ()

    def draw(self, count: int, rng: np.random.RandomState) -> Iterator[Draw]:
        """Yield `count` draws. Each structure gets its share, as nearly as whole numbers allow."""
        places = (rng.permutation(count) + rng.uniform()) / count
        shares = np.cumsum(self.weights)[:-1] / self.weights.sum()
        for number in np.searchsorted(shares, places):
            component = self.components[number]
            normal = rng.normal(size=len(component.root))
            dynamics, *linear = component.draw(normal, self.region)
            system = self.scaling.system(dynamics, linear[0], linear[1], component.timings)
            if any(self.output_lags):
                system = replace(system, output_lags=self.output_lags)
            prior = self.scaling.broad_prior(dynamics, system, self.state_size)
            yield Draw(system, prior, None if number else normal)


@dataclass(frozen=True, eq=False)
class Ensemble:
    """A posterior that is known only by draws from it."""

    members: tuple[tuple[System, StatePrior], ...]
    undetermined: Array

    def draw(self, count: int, rng: np.random.RandomState) -> Iterator[Draw]:
        for number in np.resize(rng.permutation(len(self.members)), count):
            yield Draw(*self.members[number], None)
