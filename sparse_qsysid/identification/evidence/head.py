"""The likelihood of the first readings of a chunk, where a dead time leaves them unexplained."""

from __future__ import annotations

import numpy as np

from ..estimation.losses import Likelihood
from ..estimation.noise import Noise
from ..records import Records
from .disturbance import fit_noise, highest_disturbance, noises_of_orders

_CONTEXT = 20  # later samples, from which a head is predicted backward
_PARTS = 20  # of the longest chunk; leaving out less than one hardly changes the noise
_SAMPLE = 20_000


class Heads:
    """Heads are predicted from the readings after them, by `noises` that need no input.

    That is the negative log-likelihood of all readings less that of the later ones. The noise is
    refitted to the later ones, so that a long dead time gains nothing by leaving out a noisy start.
    """

    def __init__(self, data: Records, noises: tuple[Noise, ...]) -> None:
        self._data, self.noises = data, noises
        self._nlls: dict[int, float] = {}
        self._gains: dict[int, float] = {0: 0.0}

    @classmethod
    def of(cls, data: Records, noises: tuple[Noise, ...]) -> Heads:
        """Return the heads for the `noises` of any model. Those without a disturbance get one."""
        some = data.sample(_SAMPLE, _SAMPLE)
        least = min(1, highest_disturbance(data))
        zero = np.zeros(some.lower.shape)
        orders = [max(x.order, least) for x in noises]
        return cls(data, fit_noise(noises_of_orders(noises, orders, zero, some), zero, some)[0])

    def nll(self, skip: int) -> float:
        """Return the negative log-likelihood of the first `skip` samples of every chunk."""
        if skip not in self._nlls:
            whole, later = (self._nll(self._between(n, skip + _CONTEXT)) for n in (0, skip))
            self._nlls[skip] = whole - later + self._gain(_PARTS * skip // self._data.longest)
        return self._nlls[skip]

    def _gain(self, parts: int) -> float:
        if parts not in self._gains:
            skip = (parts + 1) * self._data.longest // _PARTS
            later = self._between(skip, self._data.longest)
            some = later.sample(_SAMPLE, _SAMPLE)
            nll = fit_noise(self.noises, np.zeros(some.lower.shape), some)[1]
            self._gains[parts] = (self._nll(some) - nll) * later.n_samples / max(some.n_samples, 1)
        return self._gains[parts]

    def _between(self, begin: int, end: int) -> Records:
        data = self._data
        return data.windows(data.starts[:-1] + begin, np.clip(data.lengths - begin, 0, end - begin))

    def _nll(self, data: Records) -> float:
        return Likelihood(self.noises)(np.zeros(data.lower.shape), data).total
