"""What a search returns."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

from .._utils.support import Array
from .admm.iteration import GridRun
from .checks.feedback import Feedback
from .curves.shape import Shapes
from .estimation.covariance import Gaussian
from .evidence.alternatives import Alternatives
from .evidence.candidate import Candidate


class Solution(NamedTuple):
    best: Candidate
    plausible: Sequence[tuple[float, Gaussian]]  # with weights; none for the paper's method
    run: GridRun | None
    feedback: Feedback = Feedback.NONE
    refitted: bool = False  # by output error, which feedback can bias
    saturated: Sequence[tuple[bool, bool]] = ()  # each output's inferred ends that are open
    alternatives: Alternatives | None = None  # tried by the default search alone
    curves: tuple[Shapes, Array] | None = None  # and their rows of the first plausible model's root
    output_lags: tuple[int, ...] = ()  # by which the readings of `best` were moved earlier
    richer: tuple[int, float] | None = None  # the order of a model that is nearer, and by how much
