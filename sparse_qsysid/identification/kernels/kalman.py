"""A Kalman filter and smoother for an autoregressive disturbance that is seen through cells.

docs/method.md derives them. The state holds the disturbance's last few values, newest first.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from scipy.special import erfcx

from ..._utils.support import Array
from .compiling import inlined, kernel, subroutine

_LOG_ROOT_TWO_PI = 0.5 * math.log(2 * math.pi)
_BEYOND = 8.5  # deviations from an edge, past which a double cannot hold its effect
_REMOTE = 25.0  # deviations from a cell, past which the density across it is taken as exponential
_KNOTS = 32  # of the table of Mills' ratio, for each deviation


def _mills_table() -> Array:
    """Taylor coefficients of R = tail / density at each knot, from R' = x R - 1."""
    x = np.arange(_KNOTS * (_REMOTE + 3)) / _KNOTS
    terms = [np.sqrt(np.pi / 2) * erfcx(x / np.sqrt(2))]
    terms.append(x * terms[0] - 1)
    for n in range(1, 6):
        terms.append((x * terms[n] + terms[n - 1]) / (n + 1))
    return np.column_stack(terms)


_MILLS = _mills_table()


@inlined
def _tail(x: float) -> tuple[float, float]:
    """Return the standard normal density at x and the probability above x, from one exponential."""
    knot = int(abs(x) * _KNOTS + 0.5)
    h, c = abs(x) - knot / _KNOTS, _MILLS[knot]
    square = h * h
    ratio = (
        c[0] + h * c[1] + square * (c[2] + h * c[3] + square * (c[4] + h * c[5] + square * c[6]))
    )
    density = math.exp(-x * x / 2 - _LOG_ROOT_TWO_PI)
    return density, density * ratio if x > 0 else 1 - density * ratio


@subroutine
def cut_normal(
    mean: float, precision: float, lower: float, upper: float
) -> tuple[float, float, float, float, float, float]:
    """Return the log probability L of a normal variable's cell; for a point, the log density.

    `precision` is one over its deviation. Then come the first four derivatives of L by the mean,
    in deviations, and minus the second by the relative change of `precision`.
    """
    below, above = (lower - mean) * precision, (mean - upper) * precision
    # Mirrored so that the nearer edge is `near`: the difference of tails then never cancels.
    side, near = (1.0, below) if below > above else (-1.0, above)
    if not near > -_BEYOND:
        return 0.0 if near == near else near, 0.0, 0.0, 0.0, 0.0, 0.0
    width = (upper - lower) * precision
    centre = near + width / 2
    if width < 0.05 and width * abs(centre) < 0.2:
        square = width * width / 12
        tilt = square * centre * centre
        log_mass = (tilt - square - centre * centre) / 2 - tilt * tilt / 20 - _LOG_ROOT_TWO_PI
        log_mass += math.log(width if width else precision)
        pull = centre * (1 - square + square * tilt / 5)
        return log_mass, side * pull, square - 1, 0.0, 0.0, 1 + centre * centre
    if near > _REMOTE:
        span = min(width, 40 / near)
        tail = math.exp(-near * span)
        shift = 1 / near - span * tail / (1 - tail)
        variance = 1 / (near * near) - span * span * tail / ((1 - tail) * (1 - tail))
        log_mass = math.log((1 - tail) / near) - (near * near + variance + shift * shift) / 2
        return (
            log_mass - _LOG_ROOT_TWO_PI,
            side * (near + shift),
            variance - 1,
            0.0,
            0.0,
            near * near,
        )
    far, at_far = near + width, 0.0
    at_near, mass = _tail(near)
    if far * far - max(near, 0.0) * near < _BEYOND * _BEYOND:
        at_far, beyond = _tail(far)
        mass -= beyond
    else:
        far = 0.0
    inverse = 1 / mass
    at_near, at_far = at_near * inverse, at_far * inverse
    # Derivatives of the probability over the probability, and from them those of its logarithm.
    m1 = at_near - at_far
    m2 = near * at_near - far * at_far
    m3 = near * near * at_near - far * far * at_far - m1
    m4 = near * near * near * at_near - far * far * far * at_far - 3 * m2
    second = min(max(m2 - m1 * m1, -1.0), 0.0)
    third = m3 - 3 * m1 * m2 + 2 * m1 * m1 * m1
    fourth = m4 - 4 * m1 * m3 - 3 * m2 * m2 + 6 * m1 * m1 * (2 * m2 - m1 * m1)
    return math.log(mass), side * m1, second, side * third, fourth, max(m2 * m2 - m4 - 3 * m2, 0.0)


@inlined
def _advance_unrolled(
    means: Array, covariances: Array, models: Array, r: int, pull: float, weight: float
) -> None:
    """Do `_advance` for three or four lags, without loops. Only the lower triangle is kept."""
    a0, a1, a2 = models[r, 2], models[r, 3], models[r, 4]
    a3 = models[r, 5] if models.shape[1] > 5 else 0.0
    # The reading corrects the mean x and the covariance q, along the first column p.
    p0, p1 = covariances[r, 0, 0], covariances[r, 1, 0]
    p2, p3 = covariances[r, 2, 0], covariances[r, 3, 0]
    x0, x1 = means[r, 0] + p0 * pull, means[r, 1] + p1 * pull
    x2, x3 = means[r, 2] + p2 * pull, means[r, 3] + p3 * pull
    kept = 1 - weight * p0
    q00, q10, q20, q30 = kept * p0, kept * p1, kept * p2, kept * p3
    q11 = covariances[r, 1, 1] - weight * p1 * p1
    q21 = covariances[r, 2, 1] - weight * p2 * p1
    q22 = covariances[r, 2, 2] - weight * p2 * p2
    q31 = covariances[r, 3, 1] - weight * p3 * p1
    q32 = covariances[r, 3, 2] - weight * p3 * p2
    q33 = covariances[r, 3, 3] - weight * p3 * p3
    # The covariances of the next value with the present ones.
    c0 = q00 * a0 + q10 * a1 + q20 * a2 + q30 * a3
    c1 = q10 * a0 + q11 * a1 + q21 * a2 + q31 * a3
    c2 = q20 * a0 + q21 * a1 + q22 * a2 + q32 * a3
    c3 = q30 * a0 + q31 * a1 + q32 * a2 + q33 * a3
    means[r, 0] = a0 * x0 + a1 * x1 + a2 * x2 + a3 * x3 + 1e-100
    means[r, 1], means[r, 2], means[r, 3] = x0, x1, x2
    covariances[r, 0, 0] = max(a0 * c0 + a1 * c1 + a2 * c2 + a3 * c3, 0.0) + models[r, 1]
    covariances[r, 1, 0], covariances[r, 2, 0], covariances[r, 3, 0] = c0, c1, c2
    covariances[r, 1, 1], covariances[r, 2, 1], covariances[r, 3, 1] = q00, q10, q20
    covariances[r, 2, 2], covariances[r, 3, 2], covariances[r, 3, 3] = q11, q21, q22


@inlined
def _advance(
    means: Array, covariances: Array, models: Array, r: int, pull: float, weight: float
) -> None:
    """Take in a reading and predict the next sample, for model `r`.

    The arrays have a spare last row and column, which this uses as scratch space.
    """
    lags = models.shape[1] - 2
    if lags <= 2:  # the usual orders, without loops
        a, b = models[r, 2], models[r, 3] if lags == 2 else 0.0
        p, q = covariances[r, 0, 0], covariances[r, 0, 1]
        newest, older = means[r, 0] + p * pull, means[r, 1] + q * pull
        p, q, s = p - weight * p * p, q - weight * p * q, covariances[r, 1, 1] - weight * q * q
        means[r, 0], means[r, 1] = a * newest + b * older + 1e-100, newest
        covariances[r, 0, 0] = max(a * a * p + 2 * a * b * q + b * b * s, 0.0) + models[r, 1]
        covariances[r, 0, 1] = covariances[r, 1, 0] = a * p + b * q
        covariances[r, 1, 1] = p
    elif lags <= 4:
        _advance_unrolled(means, covariances, models, r, pull, weight)
    else:
        _advance_by_loops(means, covariances, models, r, pull, weight)


@subroutine
def _advance_by_loops(
    means: Array, covariances: Array, models: Array, r: int, pull: float, weight: float
) -> None:
    """Do `_advance` for any number of lags."""
    lags = models.shape[1] - 2
    for i in range(lags):
        covariances[r, i, lags] = covariances[r, i, 0]
    mean, variance = 0.0, models[r, 1]
    for i in range(lags):
        means[r, i] += covariances[r, i, lags] * pull
        mean += models[r, 2 + i] * means[r, i]
        total = 0.0
        for k in range(lags):
            covariances[r, i, k] -= weight * covariances[r, i, lags] * covariances[r, k, lags]
            total += covariances[r, i, k] * models[r, 2 + k]
        covariances[r, lags, i] = total
        variance += models[r, 2 + i] * total
    for i in range(lags - 1, 0, -1):
        means[r, i] = means[r, i - 1]
        for k in range(lags - 1, 0, -1):
            covariances[r, i, k] = covariances[r, i - 1, k - 1]
    for i in range(1, lags):
        covariances[r, i, 0] = covariances[r, 0, i] = covariances[r, lags, i - 1]
    means[r, 0] = mean + 1e-100  # denormal numbers are many times slower
    covariances[r, 0, 0] = max(variance, models[r, 1])


@subroutine
def _restart(means: Array, covariances: Array, autocovariances: Array) -> None:
    for r in range(len(autocovariances)):
        for i in range(autocovariances.shape[1]):
            means[r, i] = 0.0
            for k in range(autocovariances.shape[1]):
                covariances[r, i, k] = autocovariances[r, abs(i - k)]


@kernel
def filter_cells(
    output: Array,
    lower: Array,
    upper: Array,
    blur: Array,
    starts: Array,
    models: Array,
    autocovariances: Array,
    value: Array,
    gradient: Array,
    curvature: Array,
    variances: Array,
    moving_average: Array,
    mean_changes: Array,
    by_variance: Array,
) -> None:
    """Minus the log of each cell's predicted probability, with its derivatives by the prediction.

    A row of `models` is the variance of the white noise, that of the disturbance's drive, and its
    autoregression. Row 0 is the model. Each further row is a slight change of it, for which
    `mean_changes` gets the change of each prediction, and `by_variance` what the changes of the
    predicted variances add to the Hessian and, in its last column, to the gradient.
    `moving_average` gets the filter in the form that `accumulate_products` whitens with. `blur`,
    unless it is empty, multiplies the variance of the white noise at each sample.
    """
    n_models, lags = len(models), models.shape[1] - 2
    means = np.zeros((n_models, lags + 1))
    covariances = np.zeros((n_models, lags + 1, lags + 1))
    growths = np.zeros((1, n_models))
    precision = 1 / math.sqrt(models[0, 0])
    for chunk in range(len(starts) - 1):
        _restart(means, covariances, autocovariances)
        for t in range(starts[chunk], starts[chunk + 1]):
            factor = blur[t] if len(blur) else 1.0
            mean, variance = means[0, 0], covariances[0, 0, 0] + factor * models[0, 0]
            if lags or len(blur):
                precision = 1 / math.sqrt(variance)
            log_mass, l1, l2, l3, l4, scale_curvature = cut_normal(
                output[t] + mean, precision, lower[t], upper[t]
            )
            inverse = precision * precision
            pull, weight = l1 * precision, -l2 * inverse
            value[t], gradient[t], curvature[t] = -log_mass, -pull, weight
            if len(variances):
                variances[t] = variance
            for lag in range(lags):
                total = models[0, 2 + lag]
                for i in range(lag, lags):
                    total -= models[0, 2 + i] * covariances[0, i - lag, 0] * weight
                moving_average[lag, t] = total
            for r in range(n_models - 1, -1, -1):
                shift = (means[r, 0] - mean) * precision
                growth = (covariances[r, 0, 0] + factor * models[r, 0] - variance) * inverse
                if r:
                    mean_changes[r - 1, t], growths[0, r - 1] = means[r, 0] - mean, growth
                    by_variance[r - 1, n_models - 1] -= (l2 + l1 * l1) * growth / 2
                    for i in range(r - 1, n_models - 1):
                        by_variance[r - 1, i] += scale_curvature * growths[0, i] * growth / 4
                if lags:  # to first order, by the heat equation: dP/dvariance = P'' / 2
                    # Dividing by the growth makes it exact for a narrow cell, whose reading can
                    # cut the variance by more than a first order could follow.
                    shrink = 1 / (1 + growth)
                    own_pull = l1 + l2 * shift + (l3 / 2 + l1 * l2 + l1) * growth
                    own_weight = l2 + l3 * shift + (l4 / 2 + l2 * l2 + l2 + l1 * l3) * growth
                    own_pull = own_pull * precision * shrink
                    own_weight = -own_weight * inverse * shrink
                    _advance(means, covariances, models, r, own_pull, own_weight)


@kernel
def smooth_cells(
    output: Array,
    lower: Array,
    upper: Array,
    blur: Array,
    starts: Array,
    models: Array,
    autocovariances: Array,
    n_sweeps: int,
    smoothed: Array,
    variances: Array,
) -> None:
    """The mean and variance of the disturbance given all cells, by expectation propagation.

    Each cell is stood in for by a Gaussian site. The first sweep takes its site from the filter,
    and each later one moves it halfway to what the other readings, past and future, make of it.
    """
    lags = models.shape[1] - 2
    means, covariances = np.zeros((1, lags + 1)), np.zeros((1, lags + 1, lags + 1))
    sites = np.zeros((len(output), 2))  # precision, and precision times mean
    past = np.zeros((len(output), lags + 1))  # the filter's covariance with the output, and mean
    adjoint, scratch = np.zeros((lags + 1, lags + 1)), np.zeros((2, lags + 1))
    for chunk in range(len(starts) - 1):
        for sweep in range(2 * n_sweeps):
            forward = sweep % 2 == 0
            _restart(means, covariances, autocovariances)
            for i in range(lags + 1):
                scratch[1, i] = 0.0
                for k in range(lags + 1):
                    adjoint[i, k] = 0.0
            for step in range(starts[chunk + 1] - starts[chunk]):
                t = starts[chunk] + step if forward else starts[chunk + 1] - 1 - step
                if forward:
                    for i in range(lags):
                        past[t, i] = covariances[0, i, 0]
                    past[t, lags] = means[0, 0]
                mean, variance, share = past[t, lags], past[t, 0], 1.0
                if not forward:
                    mean, variance = _step_back(
                        t, past, sites, models, adjoint, scratch, smoothed, variances
                    )
                    share = 0.5
                if sweep == 0 or not forward:
                    white = models[0, 0] * (blur[t] if len(blur) else 1.0)
                    total = variance + white
                    cut = cut_normal(output[t] + mean, 1 / math.sqrt(total), lower[t], upper[t])
                    rest = white + variance * (1 + cut[2])
                    shifted = (cut[1] * math.sqrt(total) - cut[2] * mean) / rest
                    sites[t, 0] += share * (-cut[2] / rest - sites[t, 0])
                    sites[t, 1] += share * (shifted - sites[t, 1])
                if forward:
                    scale = 1 + sites[t, 0] * variance
                    pull = (sites[t, 1] - sites[t, 0] * mean) / scale
                    first: Any = np.int64(0)  # a literal would compile a second version
                    _advance(means, covariances, models, first, pull, sites[t, 0] / scale)


@inlined
def _step_back(
    t: int,
    past: Array,
    sites: Array,
    models: Array,
    adjoint: Array,
    scratch: Array,
    smoothed: Array,
    variances: Array,
) -> tuple[float, float]:
    """One step of the Bryson-Frazier smoother. Returns the mean and variance without site `t`.

    `adjoint` and `scratch[1]` carry the information matrix and vector of the later readings.
    """
    lags = models.shape[1] - 2
    # Through the transposed companion matrix; the spare last row and column stay zero.
    newest = scratch[1, 0]
    for i in range(lags):
        scratch[1, i] = models[0, 2 + i] * newest + scratch[1, i + 1]
        first = adjoint[i, 0]
        for k in range(lags):
            adjoint[i, k] = models[0, 2 + k] * first + adjoint[i, k + 1]
    for k in range(lags):
        first = adjoint[0, k]
        for i in range(lags):
            adjoint[i, k] = models[0, 2 + i] * first + adjoint[i + 1, k]
    along = spread = 0.0
    for i in range(lags):
        scratch[0, i] = 0.0
        for k in range(lags):
            scratch[0, i] += adjoint[i, k] * past[t, k]
        along += past[t, i] * scratch[1, i]
        spread += past[t, i] * scratch[0, i]
    precision, prior = sites[t, 0], past[t, 0]
    scale = 1 + precision * prior
    weight = precision / scale
    pull = (sites[t, 1] - precision * past[t, lags]) / scale - weight * along
    scratch[1, 0] += pull
    for i in range(lags):
        adjoint[0, i] -= weight * scratch[0, i]
        adjoint[i, 0] -= weight * scratch[0, i]
    adjoint[0, 0] += weight * (1 + weight * spread)
    smoothed[t] = past[t, lags] + along + prior * pull
    variances[t] = max(prior - spread / scale, 0.0) / scale
    without = variances[t] * scale / (1 + weight * spread)
    return smoothed[t] - without * pull, without
