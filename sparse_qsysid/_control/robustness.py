"""The frequency responses of all the plausible plants, on which a bound must hold."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from .._utils.support import Array
from .problem import Problem

BELOW_CROSSOVER = 20.0  # a loop does not feel what a plausible model does so far below it
_BETWEEN_FREQUENCIES = 1.004  # allows for a peak that the grid just misses


@dataclass(frozen=True, eq=False)
class Responses:
    """Each group of plants stands for one model, and the first for the estimate.

    The arrays have a row for each plant, and a column for each frequency.
    """

    plants: Array  # their responses, times `sign`
    omega: Array
    opposed: Array  # whether a plant acts against the estimate, at its lowest frequency
    firsts: Array  # the row at which each group begins
    sign: float  # of the estimate's gain
    radius: float  # of the circle around -1 that the loop must keep out of
    coverage: float

    @classmethod
    def of(cls, problem: Problem, floor: float | None) -> Responses:
        """Return the responses, with the plausible models' from the frequency `floor` up."""
        groups = problem.groups if floor else [[*problem.own, *problem.exported]]
        plants = [plant for group in groups for plant in group]
        lowest = problem.lowest
        grids = [
            x.frequencies(lowest if n < len(groups[0]) else max(floor or 0, lowest))
            for n, x in enumerate(plants)
        ]
        width = max(map(len, grids))
        sign = float(np.sign(plants[0].gain))
        omega = np.array([np.append(grid, np.full(width - len(grid), np.pi)) for grid in grids])
        responses = np.array([x.response(row) for x, row in zip(plants, omega, strict=True)])
        return cls(
            sign * responses,
            omega,
            (responses[:, 0] * plants[0].response(omega[:, 0]).conj()).real <= 0,
            np.cumsum([0, *map(len, groups[:-1])]),
            sign,
            problem.max_sensitivity ** (-1 / _BETWEEN_FREQUENCIES),
            problem.coverage,
        )

    def first(self, count: int) -> Responses:
        """Return those of the first `count` groups alone."""
        rows = slice(self.firsts[count] if count < len(self.firsts) else None)
        return replace(
            self,
            plants=self.plants[rows],
            omega=self.omega[rows],
            opposed=self.opposed[rows],
            firsts=self.firsts[:count],
        )

    def covered(self, values: Array) -> float:
        """Return the greatest value that the estimate and `coverage` of the others reach."""
        own, *others = np.minimum.reduceat(values, self.firsts).tolist()
        n_excused = min(int((1 - self.coverage) * len(others) + 1e-9), len(others) - 1)
        return float(min(own, sorted(others)[n_excused]) if others else own)

    def allow(self, controller: Array) -> bool:
        """Return whether a controller, given at `omega`, keeps the loops stable and within the
        bound.
        """
        distance = 1 + self.sign * self.plants * controller
        turned = np.unwrap(np.angle(1j * distance))[:, -1] - np.pi / 2
        stable = ~self.opposed & (np.abs(turned) < np.pi / 2)
        return self.covered(stable * np.abs(distance).min(axis=1)) >= self.radius
