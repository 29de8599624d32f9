"""What a diagnosis can find. `_workflow.advice` puts it into words."""

from __future__ import annotations

from enum import Enum, auto
from typing import Any, NamedTuple

import numpy as np

EVERY_GAIN = np.s_[:]


class Cause(Enum):
    CONSTANT_READINGS = auto()
    ONE_THRESHOLD = auto()
    REPEATED_READINGS = auto()
    WRAPPED_READINGS = auto()
    TOO_FEW_READINGS = auto()
    CONSTANT_INPUT = auto()
    EARLY_STEP = auto()
    SINGLE_TONE = auto()
    DEPENDENT_INPUTS = auto()
    IDLE_INPUT = auto()
    JITTERY_INPUT = auto()
    CYCLES = auto()
    FIXED_SET_POINT = auto()
    REFITTED_UNDER_FEEDBACK = auto()
    UNSTABLE = auto()
    SHORTER_DELAY = auto()
    INTEGRATOR = auto()
    ORDER_LIMIT = auto()
    SLOW_MODE = auto()
    RINGING_GRID = auto()
    WORSE_THAN_THE_MEAN = auto()


class Finding(NamedTuple):
    cause: Cause
    output: int = 0
    inputs: tuple[int, ...] = ()
    figures: tuple[Any, ...] = ()  # that the advice on this cause quotes
    undetermined: Any = np.s_[:0]  # an index of the (outputs, inputs) gains that it leaves open
