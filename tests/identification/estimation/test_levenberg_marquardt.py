"""The pieces of one model's fit, against finite differences and dense algebra."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, signal
from truth import records

from sparse_qsysid import PoleRegion
from sparse_qsysid.identification.basis import realize
from sparse_qsysid.identification.estimation.consistency import Tolerance, reach_consistency
from sparse_qsysid.identification.estimation.dynamics import Dynamics
from sparse_qsysid.identification.estimation.factors import Factors, rim_penalty
from sparse_qsysid.identification.estimation.fit import outputs
from sparse_qsysid.identification.estimation.levenberg_marquardt import minimise
from sparse_qsysid.identification.estimation.likelihood import bic_penalty
from sparse_qsysid.identification.estimation.losses import Likelihood
from sparse_qsysid.identification.estimation.normal_equations import Quadratic, joint_equations
from sparse_qsysid.identification.estimation.objective import Objective, Ridges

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


def exact(inputs, values, **terms):
    return records(inputs, values, values, **terms)


@pytest.mark.parametrize("modes", MODES)
def test_the_basis_is_orthonormal_and_has_its_poles(modes):
    matrix, row = realize(modes)
    assert_allclose(matrix.T @ matrix + np.outer(row, row), np.eye(len(row)), atol=1e-12)
    assert_allclose(np.poly(matrix), np.poly([*modes, *modes[modes.imag > 0].conj()]), atol=1e-12)


@pytest.mark.parametrize("length", [1, 255, 256, 257, 700])
def test_simulation_is_scipys_across_slabs_and_chunks(length):
    rng = np.random.default_rng(0)
    inputs = [rng.normal(size=(n, 2)) for n in (length, 3, length)]
    data, dynamics = (
        exact(inputs, np.zeros((2, 2 * length + 3))),
        Dynamics(MODES[4], rng.normal(size=(2, 6))),
    )
    gains, static, states = (rng.normal(size=shape) for shape in ((2, 6), (2, 3), (3, 6)))
    system = dynamics.A, gains.T, dynamics.C, static[:, :2], 1
    expected = [
        signal.dlsim(system, u, x0=x)[1] + static[:, 2] for u, x in zip(inputs, states, strict=True)
    ]
    assert_allclose(
        outputs(dynamics, gains, static, states, data).T, np.vstack(expected), atol=1e-9
    )


@pytest.mark.parametrize(
    ("n_outputs", "integrator"), [(1, False), (1, True), (3, False), (2, True)]
)
@pytest.mark.parametrize("modes", MODES)
def test_the_jacobian_agrees_with_finite_differences(modes, n_outputs, integrator):
    rng = np.random.default_rng(0)
    size = len(realize(modes)[1])
    mixing = rng.normal(size=(n_outputs, size)) if n_outputs > 1 else None
    dynamics = Dynamics(modes, mixing, Dynamics.static(n_outputs, integrator).level)
    inputs = [rng.normal(size=(n, 2)) for n in (300, 9, 25)]
    data = exact(inputs, rng.normal(size=(n_outputs, 334)), integrator=integrator)
    objective = Objective(data, Likelihood.white(np.ones(n_outputs)), PoleRegion())
    fit = objective.start(dynamics, data.lower)

    def output(step):
        # The same responses, projected on the moved dynamics.
        new = dynamics.moved(step, PoleRegion())
        change = new.overlap(dynamics).T
        return outputs(new, fit.Bt @ change, fit.static, fit.states @ change, data).ravel()

    numeric = np.array(
        [(output(h) - output(-h)) / 2e-5 for h in 1e-5 * np.eye(dynamics.n_coordinates)]
    )
    problem = Quadratic(0 * data.lower, np.ones(data.lower.shape), data.lower)
    n_linear = len(fit.coefficients)
    gram = joint_equations(fit, data, problem).reduced(1e30)[n_linear:, n_linear:]
    columns = np.vstack([numeric, data.lower.ravel()])
    assert_allclose(gram, columns @ columns.T, rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize("modes", [MODES[0], MODES[1], MODES[4]])
def test_the_rim_gradient_agrees_with_finite_differences(modes):
    factors = Factors(modes)
    steps = 1e-6 * np.eye(len(factors.rim_gradient()))
    numeric = [
        (rim_penalty(factors.moved(h)) - rim_penalty(factors.moved(-h))) / 2e-6 for h in steps
    ]
    assert_allclose(factors.rim_gradient(), numeric, atol=1e-6)


def test_eliminating_the_states_gives_the_dense_solution():
    rng = np.random.default_rng(0)
    data = exact([rng.normal(size=(n, 1)) for n in (900, 12, 7, 12)], rng.normal(size=931))
    objective, dynamics = Objective(data, Likelihood.white([1.0]), None), Dynamics(MODES[1])
    weights = rng.uniform(size=(1, 931))
    fit = objective.regress(
        dynamics, Quadratic(data.lower, weights, 0 * weights), Ridges(2.0, 0.5)
    )[0]
    dense = np.column_stack(
        [
            outputs(dynamics, e[None, :3], e[None, 3:5], e[5:].reshape(4, 3), data)[0]
            for e in np.eye(17)
        ]
    )
    normal = dense.T * weights @ dense + np.diag([2.0] * 5 + [0.5] * 12)
    assert_allclose(
        np.append(fit.coefficients, fit.states),
        linalg.solve(normal, dense.T @ (weights * data.lower)[0]),
    )


def test_states_far_from_their_optimum_do_not_distort_the_penalty_of_a_model():
    u = np.random.default_rng(0).normal(size=(60, 1))
    data = exact([u], 0.5 * u.T).without(
        np.arange(60) < 30
    )  # nothing is known of a fast mode's state
    objective = Objective(data, Likelihood.white([0.1]), PoleRegion(), state_ridge=100.0)
    fit = objective.start(Dynamics(np.array([0.1 + 0j])), data.typical_outputs())
    assert bic_penalty(objective, replace(fit, states=fit.states + 3)) == pytest.approx(
        4 * np.log(31) / 2 + 1
    )


def test_a_model_that_only_touches_the_bound_is_not_called_consistent():
    data = exact([np.zeros((20, 1))], np.tile([-1.0, 1.0], 10) * (1 - 1e-6))
    tolerance = Tolerance.of(data, np.ones((1, 1)), np.zeros(1, dtype=int))
    objective = tolerance.objective(data, PoleRegion())
    fit = minimise(objective, objective.start(Dynamics.static(1, False), data.lower))
    fit, agrees = reach_consistency(objective, fit, tolerance)
    assert_allclose(fit.output, 0, atol=1e-6)
    assert not agrees


@pytest.mark.parametrize("all_pole", [False, True])
@pytest.mark.parametrize(
    ("start", "truth"), [([0.5, 0.6], [0.7 + 0.3j, 0.7 - 0.3j]), ([0.5 + 0.2j], [0.3, 0.8])]
)
def test_real_poles_become_a_pair_and_back(start, truth, all_pole):
    u = np.random.default_rng(0).normal(size=(100, 1))
    data = exact([u], signal.lfilter([0, 1], np.poly(truth).real, u[:, 0]), all_pole=all_pole)
    objective = Objective(data, Likelihood.white([1e-3]), PoleRegion())
    fit = minimise(objective, objective.start(Dynamics(np.array(start, dtype=complex)), data.lower))
    assert_allclose(np.sort_complex(fit.modes), truth[: len(fit.modes)], atol=1e-3)
