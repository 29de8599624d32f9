"""The final choice among the candidates."""

from __future__ import annotations

from ..estimation.covariance import Gaussian
from .candidate import Candidate
from .doubt import weighted
from .structure import StructureSearch


def choose(search: StructureSearch) -> tuple[Candidate, list[tuple[float, Gaussian]]]:
    ranked = search.ranked()
    best = search.thin_disturbances(ranked[0]).converged()
    return best, weighted(best, ranked[1:])
