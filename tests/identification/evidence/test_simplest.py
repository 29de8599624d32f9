"""Plants with small flaws, slow sensors and far probes get the textbook model."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import signal
from truth import default_fit, lags, relative_error, rounded, steps, wander, warns

from sparse_qsysid import OutlierWarning, QuantizedSparseSysID, load_model
from sparse_qsysid.identification.evidence.richness import effective_moves
from sparse_qsysid.identification.records import Records
from sparse_qsysid.plotting import OutputDisplay
from sparse_qsysid.validation import validate


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def with_friction(u, time_constant=20, friction=0.05):
    y = np.zeros(len(u))
    for k in range(1, len(u)):
        y[k] = y[k - 1] + (u[k - 1] - friction * np.tanh(20 * y[k - 1]) - y[k - 1]) / time_constant
    return y


def moves_of(u):
    y = lags(u, 5)
    return effective_moves(Records.join([u[:, None]], y, y))


def test_repeating_a_move_makes_an_input_no_richer(rng):
    square = np.resize(np.repeat([0.0, 1.0], 40), 4000)
    assert moves_of(np.repeat([0.0, 1.0], 200)) == pytest.approx(1)
    assert moves_of(square) == pytest.approx(2, rel=0.05)
    assert moves_of(rng.normal(size=4000)) > 20


def test_a_motor_with_friction_gets_one_pole_and_the_summary_names_the_richer_model(rng):
    u = np.resize(np.repeat([1.0, -1.0], 60), 3000)
    model = default_fit(u, rounded(with_friction(u), 0.002, rng, 0.001))[0].model_
    assert model.order <= 2
    assert not model.poles.imag.any()
    assert relative_error(model.step_response(60), lags(np.ones(60), 20)) < 0.06
    assert "points better" in str(model)


def test_two_real_resonances_stay_beside_a_disturbance(rng):
    u = rng.normal(size=1500)
    y = sum(
        signal.lfilter([0, g], [1, -1.94 * np.cos(w), 0.97**2], u)
        for g, w in ((0.1, 0.3), (0.05, 1.1))
    )
    assert default_fit(u, rounded(y + wander(rng, 1500, 0.98, 0.2), 0.02))[0].order_ == 4


@pytest.mark.parametrize("seed", range(3))
def test_max_order_one_gives_the_best_lag_and_not_a_disturbance(seed):
    rng = np.random.default_rng(seed)
    u = np.repeat([0.0, 1.0], [100, 1400])
    model = default_fit(u, rounded(lags(u, 300, 50), 0.001, rng, 0.0005), max_order=1)[0].model_
    assert relative_error(model.step_response(1200), lags(np.ones(1200), 300, 50)) < 0.05


def test_a_cycle_that_repeats_is_not_taken_for_a_dead_time(rng):
    u = np.resize(steps(rng, 300, 3, 15), 3000)
    y = 0.5 * u + lags(u, 10) + wander(rng, 3000, 0.99, 0.05)
    y[:300] += 0.2 * rng.normal(size=300)  # which a dead time of one cycle would leave out
    assert default_fit(u, rounded(y, 0.01))[0].model_.delay == 0


def test_readings_within_the_dead_time_are_not_counted_as_fitted(rng):
    u = steps(rng, 1400)
    z = rounded(lags(u, 10, delay=101), 0.01, rng, 0.1)[400:]
    estimator = default_fit(u[400:], z)[0]
    lag = estimator.model_.delay - 1
    truth = lags(u, 10, delay=101)[400 + lag :]
    expected = 100 * (
        1 - np.linalg.norm(z[lag:] - truth) / np.linalg.norm(z[lag:] - z[lag:].mean())
    )
    assert validate(estimator, [u[400:]], [z]).outputs[0].fit_percent == pytest.approx(
        expected, abs=0.2
    )
    drawn = OutputDisplay.from_estimator(estimator, [u[400:]], [z]).outputs[0]
    assert np.flatnonzero(np.isnan(drawn)).tolist() == [*range(lag)]


@pytest.fixture(scope="module")
def pipe():
    rng = np.random.default_rng(0)
    u = steps(rng, 1500, 40, 120)
    y = np.c_[lags(u, 20, 5, delay=32), lags(u, 20)]
    u, y = u[200:], y[200:]
    z = rounded(y, 0.01, rng, 0.005)
    return u, y, z, default_fit(u, z)[0]


def test_a_far_probe_has_its_own_dead_time(pipe, tmp_path):
    u, y, z, estimator = pipe
    model = estimator.model_
    assert (model.order, model.delays, model.output_delays) == (2, (1,), (31, 0))
    truth = np.c_[lags(np.ones(150), 20, 5, delay=32), lags(np.ones(150), 20)]
    assert np.abs(model.step_response(150)[..., 0] - truth).max() < 0.01
    assert np.abs(estimator.predict([u], readings=[z])[0] - y).max() < 0.03
    assert validate(estimator, [u], [z]).passed
    model.save(tmp_path / "pipe.json")
    assert load_model(tmp_path / "pipe.json").sample(1)[0].output_delays == (31, 0)


def test_every_export_has_the_dead_time_of_the_far_probe(pipe):
    u, _, z, estimator = pipe
    model, state = estimator.model_, estimator.initial_states_[0]
    exported = signal.dlsim(model.to_scipy(), u, x0=state)[1] + model.intercept
    assert_allclose(exported, estimator.predict([u], readings=[z])[0], atol=1e-8)
    assert_allclose(exported, model.simulate(u, state), atol=1e-8)
    assert_allclose(estimator.predict([u])[0], model.simulate(u), atol=1e-8)
    omega = np.array([0.01, 0.05])
    response = model.frequency_response(omega)[..., 0]
    assert_allclose(model.to_control()(np.exp(1j * omega))[:, 0].T, response, atol=1e-8)
    held = (
        model.to_continuous(1.0).to_control()(1j * omega)[:, 0].T * np.exp(-0.5j * omega)[:, None]
    )
    assert_allclose(held, response, atol=0.003)


@pytest.mark.parametrize("period", [3, 10, 12.5])
def test_a_sensor_that_is_slower_than_the_log_adds_no_poles(period, rng):
    u = steps(rng, 4000, 200, 500)
    fresh = rounded(lags(u, 80), 0.001, rng, 0.003)
    z = fresh[(period * (np.arange(4000) // period)).astype(int)]
    with pytest.warns(OutlierWarning, match="slower than the log"):
        estimator = QuantizedSparseSysID().fit([u], [z])
    model = estimator.model_
    assert (model.order <= 2, model.disturbance) == (True, None)
    assert estimator.score([u], [z]) > 0.9998  # the repeats, which are stale, do not count
    assert model.gain == pytest.approx(1, rel=0.01)
    lateness = np.sum(1 - model.step_response(2000) / model.gain) - np.sum(
        1 - lags(np.ones(2000), 80)
    )
    assert lateness == pytest.approx((period - 1) / 2, abs=1)  # as a controller would meet it


@pytest.mark.parametrize("drive", ["sweep", "square"])
def test_an_input_that_a_clock_makes_is_not_called_feedback(drive, rng):
    k = np.arange(2500)
    u = signal.chirp(k, 0.002, 2500, 0.05, "log") if drive == "sweep" else 1.0 - 2 * (k // 70 % 2)
    z = rounded(with_friction(u), 0.002, rng, 0.002)
    assert not validate(default_fit(u, z)[0], [u], [z]).feedback


def test_a_position_is_advised_of_an_integrator_after_a_sweep(rng):
    u = np.r_[np.zeros(50), signal.chirp(np.arange(1200), 0.01, 1200, 0.2, phi=-90)]
    z = rounded(np.cumsum(with_friction(u, 15, 0.02)), 0.01)
    assert warns(default_fit(u, z)[1], "integrator=True")
