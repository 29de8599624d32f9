"""The pieces of the off-grid search, against finite differences and dense algebra."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, stats

from sparse_qsysid import PoleRegion
from sparse_qsysid.basis import filter_bank, impulse, realize, state_moments
from sparse_qsysid.identification.estimation.consistency import Tolerance, reach_consistency
from sparse_qsysid.identification.estimation.factors import Factors, rim_penalty
from sparse_qsysid.identification.estimation.levenberg_marquardt import Objective, minimise
from sparse_qsysid.identification.estimation.likelihood import bic_penalty
from sparse_qsysid.identification.estimation.losses import Barrier, Hinge, Likelihood, trimmed
from sparse_qsysid.identification.estimation.normal_equations import Regressors
from sparse_qsysid.identification.records import OPEN, Records

MODES = [
    np.array(modes, dtype=complex)
    for modes in (
        [0.5],
        [0.6 + 0.5j, -0.3],
        [0.7, 0.7, 0.7],
        [0, 0],
        [0.2 + 0.7j, 0.2 + 0.7j, 0.8, 0.1],
    )
]


def exact(inputs, outputs):
    return Records.pack(inputs, outputs, outputs, direct=True, intercept=True)


@pytest.mark.parametrize("modes", MODES)
def test_the_basis_is_orthonormal_and_matches_its_realization(modes):
    responses = filter_bank(modes, impulse(300))
    matrix, row = realize(modes)
    assert_allclose(responses @ responses.T, np.eye(len(row)), atol=1e-12)
    assert_allclose(responses[:, 7], row @ np.linalg.matrix_power(matrix, 7), atol=1e-12)


@pytest.mark.parametrize("modes", MODES)
def test_the_jacobian_agrees_with_finite_differences(modes):
    rng = np.random.default_rng(0)
    data = exact([rng.normal(size=(n, 2)) for n in (30, 9, 25)], [np.zeros(n) for n in (30, 9, 25)])
    basis = filter_bank(modes, impulse(400))
    gains, states = rng.normal(size=(len(basis), 2)), rng.normal(size=(3, len(basis)))

    def output(step):
        # The same impulse responses, projected on the moved poles' basis.
        new = factors.moved(step)
        change = filter_bank(new, impulse(400)) @ basis.T
        coefficients = np.append(change @ gains, [0, 0, 0])
        return Regressors.build(new, data).output(data, coefficients, states @ change.T)

    factors = Factors(modes)
    blocks = factors.jacobian(data, Regressors.build(modes, data), gains, states)
    jacobian = np.hstack([block.reshape(len(basis), -1) for block in blocks])
    numeric = [(output(h) - output(-h)) / 2e-5 for h in 1e-5 * np.eye(len(basis))]
    assert_allclose(jacobian, numeric, atol=1e-5)


@pytest.mark.parametrize("modes", [MODES[0], MODES[1], MODES[4]])
def test_the_rim_gradient_agrees_with_finite_differences(modes):
    factors = Factors(modes)
    steps = 1e-6 * np.eye(len(factors.rim_gradient()))
    numeric = [
        (rim_penalty(factors.moved(h)) - rim_penalty(factors.moved(-h))) / 2e-6 for h in steps
    ]
    assert_allclose(factors.rim_gradient(), numeric, atol=1e-6)


@pytest.mark.parametrize(
    "loss",
    [
        Hinge(0.3, 0.1),
        Likelihood(0.2),
        Barrier(0.2, 3.0, 4.0, 0.5),
        trimmed(Likelihood(0.2), 2, 0.5),
    ],
)
def test_loss_derivatives_agree_with_finite_differences(loss):
    output = np.random.default_rng(0).uniform(-2, 2, 40)
    cells = np.tile([[-0.5, -OPEN, 0.3, 0.2, -OPEN], [0.5, 0.1, OPEN, 0.2, OPEN]], 8)
    here, ahead, behind = (loss(output + h, *cells) for h in (0, 1e-4, -1e-4))
    assert_allclose(here.gradient, (ahead.value - behind.value) / 2e-4, rtol=1e-4, atol=1e-4)
    assert_allclose(here.curvature, (ahead.gradient - behind.gradient) / 2e-4, rtol=1e-3, atol=1e-3)


def test_the_likelihood_is_scipys_and_holds_far_out():
    output = np.linspace(-1, 1, 9)
    noise = stats.norm(output, 0.3)
    cell = np.full(9, -0.2), np.full(9, 0.4)
    assert_allclose(Likelihood(0.3)(output, *cell).value, -np.log(noise.cdf(0.4) - noise.cdf(-0.2)))
    assert_allclose(Likelihood(0.3)(output, cell[0], cell[0]).value, -noise.logpdf(-0.2), atol=3e-3)
    far = Likelihood(1e-7)(np.array([5.0, -5.0]), np.zeros(2), np.zeros(2))
    assert_allclose(far.gradient, [5e14, -5e14])


def test_eliminating_the_states_gives_the_dense_solution():
    rng = np.random.default_rng(0)
    lengths = (9000, 12, 7, 12)  # the long one spans more than one slab
    data = exact([rng.normal(size=(n, 1)) for n in lengths], [rng.normal(size=n) for n in lengths])
    objective = Objective(data, Likelihood(1.0), None, gain_ridge=2.0, state_ridge=0.5)
    weights, target = rng.uniform(size=len(data.seen)) * data.seen, data.typical_outputs()
    fit = objective.start(MODES[1], weights, target)

    regressors = Regressors.build(MODES[1], data)
    dense = np.column_stack(
        [regressors.output(data, e[:5], e[5:].reshape(4, 3)) for e in np.eye(17)]
    )
    normal = dense.T * weights @ dense + np.diag([2.0] * 5 + [0.5] * 12)
    assert_allclose(
        np.append(fit.coefficients, fit.states), linalg.solve(normal, dense.T @ (weights * target))
    )


def test_states_far_from_their_optimum_do_not_distort_the_price_of_a_model():
    u = np.random.default_rng(0).normal(size=(60, 1))
    data = exact([u], [0.5 * u[:, 0]])
    data = data.without(np.arange(60) < 30)  # nothing is known of a fast mode's state
    objective = Objective(data, Likelihood(0.1), PoleRegion(), state_ridge=100.0)
    fit = objective.start(np.array([0.1 + 0j]), 100.0 * data.seen, data.typical_outputs())
    price = bic_penalty(objective, replace(fit, states=fit.states + 3))
    assert price == pytest.approx(4 * np.log(31) / 2 + 1)


def test_a_model_that_only_touches_the_bound_is_not_called_consistent():
    readings = np.tile([-1.0, 1.0], 10) * (1 - 1e-6)
    data = exact([np.zeros((20, 1))], [readings])
    tolerance = Tolerance.of(data, 1.0, 0)
    objective = tolerance.objective(data, PoleRegion())
    fit = minimise(objective, objective.start(np.zeros(0, dtype=complex), np.ones(20), readings))
    fit = reach_consistency(objective, fit, tolerance)
    assert_allclose(fit.output, 0, atol=1e-6)
    assert not tolerance.met(data, fit)


def test_state_moments_are_those_of_the_simulated_state():
    rng = np.random.default_rng(0)
    inputs, gains = rng.normal(size=(50, 2)), rng.normal(size=(3, 2))
    states = [np.zeros(3)]
    for u in inputs[:-1]:
        states.append(realize(MODES[1])[0] @ states[-1] + gains @ u)
    products = Regressors.build(MODES[1], exact([inputs], [np.zeros(50)])).forced_products(6)
    assert_allclose(
        state_moments(MODES[1], gains, products), np.transpose(states) @ states, atol=1e-6
    )


@pytest.mark.parametrize(
    ("start", "truth"), [([0.5, 0.6], [0.7 + 0.3j]), ([0.5 + 0.2j], [0.3, 0.8])]
)
def test_real_poles_become_a_pair_and_back(start, truth):
    u = np.random.default_rng(0).normal(size=100)
    y = np.r_[0, filter_bank(np.array(truth, dtype=complex), u).sum(axis=0)[:-1]]
    data = exact([u[:, None]], [y])
    objective = Objective(data, Likelihood(1e-3), PoleRegion())
    fit = minimise(objective, objective.start(np.array(start, dtype=complex), np.ones(100), y))
    assert_allclose(np.sort_complex(fit.modes), truth, atol=1e-3)
