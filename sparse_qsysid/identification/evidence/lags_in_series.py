"""Two lags and a dead time, with no zero: the usual form of a thermal or process plant.

A zero and the dead time can imitate each other, and with coarse readings the pair costs enough
that a first-order model wins. This form has the second pole for the price of one parameter.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ...poles import admits, confine
from ..estimation.dynamics import Dynamics
from ..records import Timing
from .delay import refine_timings
from .structure import StructureSearch

_CONTENDER = 12.0  # nats behind the leader, that a model with a free zero may be
_SECOND_LAG = 0.3  # of the first, to start from


def try_lags_in_series(search: StructureSearch) -> None:
    data, best, settings = search.data, search.best(), search.settings
    first, second = (search.table.get((n, best.disturbance_order)) for n in (1, 2))
    if (data.n_inputs, data.n_outputs) != (1, 1) or data.integrator or data.is_long or not second:
        return
    if (
        not 0 < best.order <= 3
        or min(x.criterion for x in (first, second) if x) > best.criterion + _CONTENDER
    ):
        return
    starts = [(second, second.fit.modes, second.timings[0].lag)]
    if first and (pole := first.fit.modes[0].real) > 0.5:
        time_constant = -0.9 / np.log(pole)
        modes = np.exp(-1 / (time_constant * np.array([1, _SECOND_LAG], dtype=complex)))
        starts.append((first, modes, first.timings[0].lag - int(0.7 * _SECOND_LAG * time_constant)))
    source, found = replace(data, all_pole=True), []
    for guide, modes, lag in starts:
        timings = settings.timings or (Timing(max(lag, 0), False),)
        modes = confine(settings.region, modes)
        if admits(settings.region, modes):
            found.append(guide.moved_to(source, timings, Dynamics(modes)).improved())
    found.sort(key=lambda x: x.criterion)
    if found and settings.timings is None:
        found = refine_timings(
            found[0], search.prompt, thorough=found[0].criterion < best.criterion + _CONTENDER
        )
    search.take_in(found)
