import importlib.util
import sys
import tracemalloc

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from sklearn.exceptions import ConvergenceWarning
from truth import RESONANT, noise_needed, plant, records

from sparse_qsysid import (
    IdentifiabilityWarning,
    InconsistentDataWarning,
    PoleRegion,
    QuantizedSparseSysID,
    Quantizer,
)
from sparse_qsysid.datasets import make_experiment
from sparse_qsysid.identification.admm.atoms import Atoms, hankel_scaling
from sparse_qsysid.identification.admm.projection import InfeasibleGridError, NewtonProjector
from sparse_qsysid.identification.admm.projection_cvxpy import CvxpyProjector
from sparse_qsysid.identification.kernels.epigraph import project_epigraph

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
ECOS = pytest.param(
    "ecos", marks=pytest.mark.skipif(not importlib.util.find_spec("ecos"), reason="no ECOS")
)
EXPONENTS = [1 / 2, 1 / 3, 1 / 4, 0.7]


def paper_method(data, **options):
    estimator = QuantizedSparseSysID(data.quantizer, epsilon=data.epsilon, refine=False, **options)
    return estimator.fit(data.inputs, data.readings)


@pytest.mark.parametrize("p", [*EXPONENTS, 0.05, 0.95])
@given(seed=st.integers(0, 10_000), scale=st.sampled_from([0.01, 0.3, 3.0]))
def test_the_epigraph_step_agrees_with_brute_force(p, seed, scale):
    d, t = np.random.default_rng(seed).normal(0, scale, (2, 20))
    d[0] = t[1] = 0
    new_d, new_t = d.copy(), t.copy()
    project_epigraph(new_d, new_t, p)
    heights = np.linspace(0, 1, 5001)[:, None] * np.abs(d) ** p
    nearest = np.hypot(heights ** (1 / p) - np.abs(d), heights - t).min(axis=0)
    inside = t >= np.abs(d) ** p
    assert (new_t >= np.abs(new_d) ** p - 1e-9).all()
    assert (np.hypot(new_d - d, new_t - t) <= np.where(inside, 0, nearest + 1e-9)).all()


def test_alpha_gives_a_hankel_matrix_of_unit_nuclear_norm():
    poles = np.array([0.3, 0.95j, 1.0])
    for pole, alpha in zip(poles, hankel_scaling(poles, 10), strict=True):
        hankel = alpha * pole ** np.add.outer(range(11), range(11))
        assert np.linalg.norm(hankel, "nuc") == pytest.approx(1)


def random_problem(seed, lengths, n_inputs, grid_size, saturation, n_outputs=1):
    rng = np.random.default_rng(seed)
    inputs = [rng.normal(size=(n, n_inputs)) for n in lengths]
    y = np.concatenate([np.convolve(u.sum(axis=1), [0.3, 1, 0.5])[: len(u)] for u in inputs])
    y = np.outer(0.7 ** np.arange(n_outputs), y)
    lower = np.where(y < -saturation, -np.inf, np.minimum(y - 0.4, saturation))
    upper = np.where(y > saturation, np.inf, np.maximum(y + 0.4, -saturation))
    data = records(inputs, lower, upper)
    grid = PoleRegion().grid(grid_size)
    atoms = Atoms.build(grid[grid.imag >= 0], data)
    start = np.zeros(atoms.shape)
    coefficients = atoms.coefficients(start)
    coefficients.real, coefficients.imag = rng.normal(0, 0.3, (2, *coefficients.shape))
    coefficients.imag[:, atoms.modes.imag == 0] = 0
    for part in atoms.static(start), atoms.bounds(start):
        part[:] = rng.normal(0, 0.3, part.shape)
    return data, atoms, data.lower[data.seen], data.upper[data.seen], start


def test_atoms_follow_the_papers_formula():
    data, atoms, *_, start = random_problem(0, (9, 3, 8), 1, 12, 9)
    weights = atoms.coefficients(start) * np.where(atoms.modes.imag > 0, np.sqrt(2), 1)
    weights *= (1 - abs(atoms.modes) ** 2) / (1 - abs(atoms.modes) ** (2 * 9 + 2))
    direct, intercept = atoms.static(start)[0]
    pieces = zip(data.split(data.inputs.T), data.split(atoms.matrix() @ start.ravel()), strict=True)
    for chunk, ((u,), found) in enumerate(pieces):
        powers = atoms.modes ** np.arange(len(u))[:, None]
        response = np.r_[direct, (powers @ weights[0]).real]
        free = (powers @ weights[1 + chunk]).real
        assert_allclose(found, np.convolve(u, response)[: len(u)] + free + intercept)


@pytest.mark.parametrize("solver", ["clarabel", ECOS])
@pytest.mark.parametrize(
    ("lengths", "n_inputs", "saturation", "n_outputs"),
    [
        ((20, 20), 1, 9, 1),
        ((25, 6, 12), 2, 9, 1),
        ((30,), 1, 0.5, 1),
        ((5,) * 14, 1, 1, 1),
        ((15, 9), 2, 1, 2),
    ],
)
@pytest.mark.parametrize("seed", range(3))
def test_the_newton_projection_agrees_with_cvxpy(
    solver, lengths, n_inputs, saturation, n_outputs, seed
):
    _, atoms, lower, upper, start = random_problem(
        seed, lengths, n_inputs, 30, saturation, n_outputs
    )
    newton, general = (
        NewtonProjector(atoms, lower, upper, 1e-7),
        CvxpyProjector(atoms, lower, upper, solver),
    )
    for shift in (0, -0.5, 0.7):  # the later ones start warm
        atoms.bounds(start)[:] += shift
        assert_allclose(newton(start, 1e3), general(start), atol=1e-3)


@pytest.mark.parametrize("solver", ["clarabel", ECOS])
@pytest.mark.parametrize("seed", range(3))
def test_both_projections_find_the_same_problems_infeasible(solver, seed):
    _, atoms, lower, upper, start = random_problem(seed, (60,), 1, 6, 9)
    noise = np.random.default_rng(seed).normal(0, 2, len(lower))
    bounds = lower + noise, upper + noise
    for project in NewtonProjector(atoms, *bounds, 1e-7), CvxpyProjector(atoms, *bounds, solver):
        with pytest.raises(InfeasibleGridError):
            project(start, 1e3)


@pytest.mark.parametrize("solver", ["clarabel", ECOS])
@pytest.mark.parametrize("p", [0.5, 1])
def test_both_solvers_give_the_same_run(solver, p):
    data = make_experiment(4, n_chunks=2, length=30, random_state=1)
    ours, theirs = (paper_method(data, p=p, grid_size=40, solver=s) for s in ("newton", solver))
    assert ours.n_iter_ == theirs.n_iter_
    assert_allclose(np.sort_complex(ours.poles_), np.sort_complex(theirs.poles_))
    assert_allclose(ours.history_["residual"], theirs.history_["residual"], atol=2e-3)


def test_the_l1_baseline_reaches_the_convex_optimum():
    # Data already of the paper's size, so that the estimator's scaling changes nothing.
    rng = np.random.default_rng(0)
    u = rng.choice([-2.9, 2.9], 40)
    y = np.convolve(u, [0.2, 0.5, 0.3, 0.1])[:40] + rng.uniform(-0.1, 0.1, 40)
    y *= 1.8 / np.sqrt(np.mean(y**2))
    estimator = QuantizedSparseSysID(
        epsilon=0.2, p=1, refine=False, grid_size=20, fit_intercept=False
    )
    estimator.set_params(tol=1e-4).fit([u], [y])

    poles = PoleRegion().grid(20)
    powers = (1 - abs(poles) ** 2) / (1 - abs(poles) ** 82) * poles ** np.arange(40)[:, None]
    forced = np.column_stack([np.convolve(u, np.r_[0, column])[:40] for column in powers.T])
    a, b = cp.Variable(20, complex=True), cp.Variable(20, complex=True)
    output = cp.real(forced @ a + powers @ b) + cp.Variable() * u
    objective = cp.Minimize(cp.sum(cp.maximum(cp.abs(a), cp.abs(b))))
    optimum = cp.Problem(objective, [cp.abs(output - y) <= 0.2]).solve("CLARABEL")
    assert estimator.history_["objective"][-1] == pytest.approx(optimum, rel=2e-3)


@pytest.mark.parametrize("p", [*EXPONENTS, 1])
def test_the_papers_method_gives_a_consistent_model_on_the_grid(p):
    data = make_experiment(random_state=2)
    estimator = paper_method(data, p=p)
    assert estimator.consistent_
    assert (
        noise_needed(estimator, data.inputs, data.readings, data.quantizer.levels).max()
        <= 0.25 + 1e-8
    )
    assert np.isin(estimator.poles_, PoleRegion().grid(146)).all()
    assert estimator.order_ <= 24


def test_the_quasi_norm_gives_lower_orders_than_the_norm():
    problems = [make_experiment(random_state=seed) for seed in range(20)]
    half, one = (np.median([paper_method(data, p=p).order_ for data in problems]) for p in (0.5, 1))
    assert half <= 0.85 * one


def test_a_run_stopped_early_warns_and_is_still_consistent(data):
    with pytest.warns(ConvergenceWarning, match="max_iter=8"):
        estimator = paper_method(data, max_iter=8)
    assert estimator.consistent_
    assert estimator.n_iter_ == len(estimator.history_["order"]) == 8


def test_many_chunks_of_a_sharp_mode_in_motion_still_become_sparse():
    data = plant([0, 1], [1, -1.39, 0.98], lengths=(30,) * 20, lead=300, epsilon=0.4)
    assert data.fit(refine=False).order_ <= 20


def test_a_bound_that_the_grid_cannot_meet_gives_a_warning_and_a_model():
    data = plant(*RESONANT, lengths=(300,), epsilon=0.4)
    with pytest.warns(InconsistentDataWarning):
        estimator = data.fit(refine=False, epsilon=0.01, grid_size=60)
    assert not estimator.consistent_
    assert data.error(estimator) < 0.3


@pytest.mark.parametrize(
    ("samples", "options"), [(50_000, {"refine": False}), (100, {"grid_size": 10**8})]
)
def test_a_problem_too_large_for_the_grid_is_refused_before_memory_is_taken(samples, options):
    u = np.random.default_rng(0).normal(size=samples)
    tracemalloc.start()
    with pytest.raises(ValueError, match="limit"):
        QuantizedSparseSysID(**options).fit([u], [np.round(u)])
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 20e6


def test_a_missing_extra_names_its_install_command(data, monkeypatch):
    monkeypatch.setitem(sys.modules, "cvxpy", None)
    with pytest.raises(ImportError, match=r"pip install .*\[cvxpy\]"):
        paper_method(data, solver="clarabel")


def test_a_mode_that_rings_on_after_the_chunks_is_warned_of():
    data = make_experiment(6, random_state=0)
    with pytest.warns(IdentifiabilityWarning, match="rings on"):
        estimator = paper_method(data, grid_size=600)
    assert (
        np.linalg.norm(estimator.model_.impulse_response(1000)[50:])
        > np.linalg.norm(data.system.impulse_response(1000)) / 3
    )


@pytest.mark.parametrize("rho", [20, 50, 100])
def test_it_goes_on_until_the_needless_poles_are_gone(rho):
    """Two adjacent levels agree with no plant at all, but the two copies meet long before that."""
    rng = np.random.default_rng(0)
    u, z = rng.normal(size=50), rng.choice([-7 / 30, 7 / 30], 50)
    sensor = Quantizer.uniform(bits=2, saturation=0.7)
    estimator = QuantizedSparseSysID(sensor, epsilon=0.1, rho=rho, refine=False).fit([u], [z])
    assert (estimator.order_, estimator.n_iter_ < 100) == (0, True)
