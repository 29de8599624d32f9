"""The losses and the filter, against SciPy, dense Gaussian algebra and numerical integration."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, linalg, signal, special, stats
from truth import records

from sparse_qsysid.identification.estimation.dynamics import Dynamics
from sparse_qsysid.identification.estimation.fit import outputs
from sparse_qsysid.identification.estimation.losses import Barrier, Hinge, Likelihood, trimmed
from sparse_qsysid.identification.estimation.noise import Noise
from sparse_qsysid.identification.estimation.normal_equations import Quadratic, linear_equations

NOISES = [
    Noise(0.1, 0.2, (0.9,)),
    Noise(0.05, 0.1, (0.9, -0.8)),
    Noise(0.1, 0.1, (0.8, -0.5, 0.3)),
    Noise(0.2, 0.1, (0.8, -0.5, 0.3, 0.4)),
    Noise(0.2, 0.1, (0.7, -0.4, 0.3, 0.2, -0.3)),
]


def cells(lower, upper, lengths=None):
    lower, upper = map(np.array, np.broadcast_arrays(np.asarray(lower, dtype=float), upper))
    return records(
        [np.cos(np.arange(n) ** 2.0)[:, None] for n in lengths or [len(lower)]], lower, upper
    )


def covariance(noise, length):
    """Of the disturbance, from its impulse response."""
    response = signal.lfilter([noise.drive], np.poly(noise.poles).real, np.eye(1, 5000)[0])
    return linalg.toeplitz([response[lag:] @ response[: 5000 - lag] for lag in range(length)])


def one(value):
    return np.full((1, 1), value)


@pytest.mark.parametrize(
    "loss",
    [
        Hinge(one(0.3), one(0.1)),
        Likelihood.white([0.2]),
        Barrier(Likelihood.white([0.2]), one(3.0), one(4.0), 0.5),
        trimmed(Likelihood.white([0.2]), np.array([2]), one(0.5)),
    ],
)
def test_loss_derivatives_agree_with_finite_differences(loss):
    output = np.random.default_rng(0).uniform(-2, 2, (1, 40))
    data = cells(*np.tile([[-0.5, -np.inf, 0.3, 0.2, -np.inf], [0.5, 0.1, np.inf, 0.2, np.inf]], 8))
    here, ahead, behind = (loss(output + h, data) for h in (0, 1e-4, -1e-4))
    assert_allclose(here.gradient, (ahead.value - behind.value) / 2e-4, rtol=1e-4, atol=1e-4)
    assert_allclose(here.curvature, (ahead.gradient - behind.gradient) / 2e-4, rtol=1e-3, atol=1e-3)


@pytest.mark.parametrize("distance", [-0.01, 0.0, 0.7, 3.9, 4.1, 12, 24.9, 25.1, 200])
def test_the_likelihood_is_the_integral_of_the_density_at_every_width(distance):
    widths = np.geomspace(1e-9, 30, 80)
    found = Likelihood.white([1.0])(np.full((1, 80), -float(distance)), cells(0, widths)).value[0]
    for width, value in zip(widths, found, strict=True):
        reach = min(width, 40 / max(distance, 1))
        mass = integrate.quad(lambda x: np.exp(-distance * x - x * x / 2), 0, reach)[0]
        assert value == pytest.approx(-stats.norm.logpdf(distance) - np.log(mass), abs=3e-5)


def test_an_exact_reading_costs_its_density_and_an_open_cell_its_tail():
    output = np.linspace(-9, 9, 37)[None]
    loss = Likelihood.white([0.3])
    assert_allclose(
        loss(output, cells(np.zeros(37), 0.0)).value, -stats.norm(output, 0.3).logpdf(0)
    )
    tail = -special.log_ndtr(output / 0.3)
    assert_allclose(loss(output, cells(np.zeros(37), np.inf)).value, tail, rtol=1e-7, atol=1e-12)


@pytest.mark.parametrize("noise", NOISES)
def test_for_exact_readings_filter_smoother_and_whitening_are_dense_gaussian_algebra(noise):
    rng = np.random.default_rng(0)
    lengths, z = (300, 30), rng.normal(size=330)
    seen = rng.random(330) < 0.8
    data = cells(np.where(seen, z, -np.inf), np.where(seen, z, np.inf), lengths)
    prior = linalg.block_diag(*(covariance(noise, n) for n in lengths))
    total = prior[np.ix_(seen, seen)] + noise.white**2 * np.eye(seen.sum())
    terms = Likelihood((noise,))(np.zeros((1, 330)), data)
    assert terms.value.sum() == pytest.approx(-stats.multivariate_normal(cov=total).logpdf(z[seen]))

    mean, variance = noise.smooth(np.zeros(330), data.lower[0], data.upper[0], data.starts)
    gain = np.linalg.solve(total, prior[seen]).T
    assert_allclose(mean, gain @ z[seen], atol=1e-8)
    assert_allclose(variance, np.diag(prior - gain @ prior[seen]), atol=1e-8)

    dynamics = Dynamics(np.array([0.8 + 0.3j]))
    columns = [
        outputs(dynamics, e[None, :2], e[None, 2:], np.zeros((2, 2)), data)[0] for e in np.eye(4)
    ]
    columns = np.column_stack([*columns, z])[seen]
    problem = Quadratic(z[None], terms.curvature, np.zeros((1, 330)), terms.passes)
    gram = linear_equations(dynamics, data, problem).reduced(1e30)
    assert_allclose(gram, columns.T @ np.linalg.solve(total, columns), rtol=1e-7, atol=1e-7)


@pytest.mark.parametrize("sensor", ["coarse", "one bit"])
def test_for_coarse_readings_they_are_close_to_numerical_integration(sensor):
    rng, noise, length = np.random.default_rng(0), Noise(0.1, 0.1, (0.97,)), 300
    y = signal.lfilter([0.1], [1, -0.97], rng.normal(size=length)) + 0.1 * rng.normal(size=length)
    lower, upper = np.floor(2 * y) / 2, np.floor(2 * y) / 2 + 0.5
    if sensor == "one bit":
        lower, upper = np.where(y > 0, 0, -np.inf), np.where(y > 0, np.inf, 0)
    grid = np.linspace(-2.5, 2.5, 501)
    moves = stats.norm(0.97 * grid[:, None], 0.1).pdf(grid) * 0.01
    chances = special.ndtr((upper[:, None] - grid) / 0.1) - special.ndtr(
        (lower[:, None] - grid) / 0.1
    )
    belief, nll, beliefs = stats.norm(0, np.sqrt(noise.variance)).pdf(grid) * 0.01, 0.0, []
    for chance in chances:
        nll -= np.log(belief @ chance)
        beliefs.append(belief * chance / (belief @ chance))
        belief = beliefs[-1] @ moves
    later = np.ones(len(grid))
    for t in reversed(range(length)):
        beliefs[t] = beliefs[t] * later / (beliefs[t] @ later)
        later = moves @ (later * chances[t]) / later.max()
    exact = np.array(beliefs) @ grid
    deviation = np.sqrt(np.array(beliefs) @ grid**2 - exact**2)

    data = cells(lower, upper)
    assert Likelihood((noise,))(np.zeros((1, length)), data).value.sum() == pytest.approx(
        nll, rel=0.03
    )
    mean, variance = noise.smooth(np.zeros(length), lower, upper, data.starts)
    assert np.abs((mean - exact) / deviation).max() < 0.15
    assert_allclose(np.sqrt(variance), deviation, rtol=0.15)


@pytest.mark.parametrize("noise", [Noise(0.3), *NOISES])
@pytest.mark.parametrize("width", [0.0, 0.7])
def test_the_gradient_by_the_noise_agrees_with_finite_differences(noise, width):
    lower = np.round(np.sin(np.arange(200) / 9) + np.random.default_rng(0).normal(0, 0.2, 200), 1)
    data, output, loss = (
        cells(lower, lower + width, (150, 50)),
        np.zeros((1, 200)),
        Likelihood((noise,), True),
    )
    terms = loss(output, data)
    found = terms.passes[0].mean_slopes @ terms.gradient[0] + terms.passes[0].variance_gradient
    steps = 1e-5 * np.eye(noise.n_coordinates)
    numeric = [
        (loss.moved(h)(output, data).value - loss.moved(-h)(output, data).value).sum() / 2e-5
        for h in steps
    ]
    assert_allclose(found, numeric, rtol=2e-3, atol=0.02)
