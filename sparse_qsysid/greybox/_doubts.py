"""What a grey-box fit warns of: loose constants, bounds, and physics that does not fit."""

from __future__ import annotations

import warnings
from collections.abc import Iterator, Sequence

import numpy as np
from scipy import linalg, signal

from .._control.filtering import build_filter
from .._utils.support import WARNINGS_LOCK, Array, printable
from .._utils.wording import either
from .._workflow.training import Training
from ..estimator import QuantizedSparseSysID
from ..identification.kernels import observer
from ..identification.records import Records
from ..model import LinearModel, parts_of
from ._likelihood import Likelihood, Point
from ._physics import Physics, Unknown

_LOOSE = 0.3  # a coordinate's deviation, over what it was before the data
_TIGHT = 0.1
_AT_BOUND = 0.02  # of the range
_FAR = 3.0  # decades from the guess
_CHANCE, _MUCH_BETTER = 20.0, 0.15  # of log-likelihood: in all, and for each reading
_WORTH = 0.2  # of that, which the score test must promise


def of_constants(physics: Physics, centre: Array, covariance: Array) -> Iterator[str]:
    """Yield a message for each assumption, bound and lack of data that constants rest on."""
    if physics.starts_cold:
        yield (
            "The power never changes, so the heater was taken to begin at the ambient temperature. "
            "If it was warm, the constants are wrong: log some seconds before the step."
        )
    unknowns = physics.unknowns
    variances = np.diag(covariance)[: len(unknowns)].copy()
    for n, (unknown, coordinate) in enumerate(zip(unknowns, centre, strict=False)):
        name = printable(unknown.name)
        value = unknown.value(coordinate)
        if unknown.bounded and not _AT_BOUND < unknown.share(coordinate) < 1 - _AT_BOUND:
            side = "lower" if coordinate < 0 else "upper"
            variances[n] = 0.0
            yield (
                f"{name} ends at its {side} bound, {value:.4g}, so the other constants and all "
                "intervals may be wrong. Widen its range in guess, or check the equations."
            )
        elif not unknown.bounded and abs(coordinate) > _FAR:
            yield (
                f"{name} ends at {value:.4g}, far from the {unknown.value(0):.4g} expected. Check "
                "the units, and the order of the inputs."
            )
    loose = np.flatnonzero(variances > _LOOSE**2)
    if not len(loose):
        return
    variances, directions = np.linalg.eigh(covariance[np.ix_(loose, loose)])
    own = [unknowns[n] for n in loose]
    fixed = _combinations(own, centre[loose], directions[:, variances < _TIGHT**2].T)
    names = ", ".join(printable(x.name) for x in own)
    yield (
        (
            f"The data cannot tell {names} apart. They fix only {' and '.join(fixed)}."
            if fixed
            else f"The data do not determine {names}."
        )
        + " Such an estimate rests on its guess. Fix a constant that you know, or record larger "
        "moves of each input, from rest."
    )


def _combinations(unknowns: Sequence[Unknown], centre: Array, rows: Array) -> list[str]:
    """Return the combinations that `rows` of coordinates span, as products of powers."""
    if not len(rows):
        return []
    pairs = list(zip(unknowns, centre, strict=True))
    if not all(unknown.sign for unknown in unknowns):
        return [f"{len(rows)} combination(s) of them"]
    rows = rows / [np.log(x.value(at + 1e-4) / x.value(at)) for x, at in pairs]
    pivots = np.sort(linalg.qr(rows.round(6), pivoting=True)[2][: len(rows)])
    texts = []
    for powers in np.linalg.solve(rows[:, pivots], rows).round(1):
        text = "".join(
            f" {'*' if power > 0 else '/'} {printable(x.name)}"
            + f"^{abs(power):g}" * (abs(power) != 1)
            for x, power in sorted(
                zip(unknowns, powers.tolist(), strict=True), key=lambda x: x[1] < 0
            )
            if power
        )
        texts.append(text[3:])
    return texts


def of_structure(likelihood: Likelihood, point: Point, data: Training) -> Iterator[str]:
    """Yield a message if the default fit predicts the readings much better.

    That fit takes as long again, so it is made only if a score test says that it may.
    """
    records = likelihood.data
    needed = _CHANCE + _MUCH_BETTER * records.n_readings
    if sum(_score_test(records, point, j) for j in range(records.n_outputs)) < _WORTH * needed:
        return
    runs = data.chunks.runs
    readings = np.split(data.readings.T, np.cumsum([*map(len, runs)])[:-1])
    with WARNINGS_LOCK, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        model = QuantizedSparseSysID(data.sensors).fit(runs, readings).model_
    # Neither is judged while it finds a chunk's first state.
    judged = records.times >= model.order + parts_of(model).system.total_lags.max() + 2
    gain = (_log_probabilities(model, records) - point.predictions[3])[:, judged].sum()
    if gain > needed:
        yield (
            f"The default fit, of order {model.order} with a delay of {model.delay}, explains the "
            f"readings much better: its log-likelihood is higher by {gain:.0f}. So the physics is "
            "probably wrong, and its constants too. Check the order and the units of the inputs, "
            "and add what is missing, such as a mass, a lag or an offset"
            f"{either(' (fit_intercept=True)', '')}."
        )


def _log_probabilities(model: LinearModel, data: Records) -> Array:
    """Return that of each reading given those before it, under a black-box model."""
    own, mean = build_filter(model, {})
    data = data.without(data.times < parts_of(model).system.total_lags[:, None])
    inputs = data.lagged(own.delays.tolist(), skip=0).inputs
    static = own.D @ inputs.T + own.sensors[:, [observer.INTERCEPT]]
    results = np.zeros((5, *static.shape))
    white = own.sensors[:, observer.WHITE].copy()
    cells = data.lower - static, data.upper - static, data.starts
    means = np.tile(mean, (data.n_chunks, 1))
    observer.filter_record(
        own.A, own.Q, own.C, white, inputs @ own.B.T, *cells, means, own.initial, results
    )
    return results[3]


def _score_test(data: Records, point: Point, output: int) -> float:
    """Return the log-likelihood that a bank of lags of the inputs would add (Rao's score test)."""
    _, _, curvature, _, slope = point.predictions[:, output]
    poles = np.append(0, np.exp(-1 / 3.0 ** np.arange(int(np.log(data.longest) / np.log(3)))))
    scaled = (data.inputs - data.inputs.mean(axis=0)) / (data.input_spans + 1e-300)
    # Only past inputs: under feedback the present one is a function of the reading.
    bank = [signal.lfilter([0, 1 - pole], [1, -pole], scaled, axis=0) for pole in poles]
    regressors = np.column_stack([*bank, np.ones(data.n_samples)])
    score, information = slope @ regressors, (regressors.T * curvature) @ regressors
    return float(score @ np.linalg.lstsq(information, score, rcond=None)[0] / 2)
