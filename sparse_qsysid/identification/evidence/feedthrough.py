"""Telling a plant's feedthrough from the inverse of a controller, which can fit far better."""

from __future__ import annotations

import numpy as np

from ..._utils.support import Array
from ..checks.feedback import Feedback
from .candidate import Candidate

_SAMPLE, _HORIZON = 8000, 300
_VISIBLE = 0.005  # of a step response's peak


def may_be_a_controller(best: Candidate, feedback: Feedback) -> bool:
    """Return whether a model's feedthrough could be that of a controller's inverse.

    Without other signs, that takes a slow, ever-moving input which seems to push a disturbed output
    the wrong way at once.
    """
    at_once = np.array([not timing.delay for timing in best.timings])
    if feedback:
        return bool(at_once.any() and best.leaves_structure)
    if not best.disturbance_order or best.aligned.n_samples < 2:
        return False
    inputs = best.aligned.inputs[:_SAMPLE]
    changes = np.diff(inputs, axis=0)
    busy = (np.mean(changes != 0, axis=0) > 0.2) & (changes.var(axis=0) < inputs.var(axis=0))
    return bool((busy & at_once & _starts_the_wrong_way(best)).any())


def opposes(undelayed: Candidate, later: Candidate) -> bool:
    """Return whether a feedthrough of `undelayed` acts against the response of `later`.

    A controller moves its input against the reading, and a plant seldom does.
    """
    peaks = _responses_and_peaks(later)[1]
    at_once = np.array([not timing.delay for timing in undelayed.timings])
    return bool((np.sum(undelayed.step_responses(1)[0] * peaks, axis=0)[at_once] <= 0).any())


def _starts_the_wrong_way(best: Candidate) -> Array:
    """Return, for each input, whether the output that it affects most has an inverse response."""
    responses, peaks = _responses_and_peaks(best)
    inputs = np.arange(best.data.n_inputs)
    strongest = np.abs(peaks).argmax(axis=0)
    shares = responses[:, strongest, inputs] / (peaks[strongest, inputs] + 1e-300)
    return shares[(np.abs(shares) > _VISIBLE).argmax(axis=0), inputs] < 0


def _responses_and_peaks(best: Candidate) -> tuple[Array, Array]:
    responses = best.step_responses(min(best.aligned.longest, _HORIZON))
    return responses, np.take_along_axis(responses, np.abs(responses).argmax(axis=0)[None], 0)[0]
