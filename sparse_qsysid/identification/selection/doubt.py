"""The other structures that the data leave plausible, and how much weight each gets."""

from __future__ import annotations

import numpy as np

from ..estimation.covariance import Gaussian
from ..settings import Settings
from .candidate import Candidate


def weighted(best: Candidate, others: list[Candidate]) -> list[tuple[float, Gaussian]]:
    return [(1.0, best.gaussian)]


def beside_least_order(best: Candidate, settings: Settings) -> list[tuple[float, Gaussian]]:
    return [(1.0, best.gaussian)]
