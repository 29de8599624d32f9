"""Gains against python-control's margins, a search by brute force, and simulation in time."""

import pickle

import control
import numpy as np
import pytest
from scipy import signal
from truth import ROOT, default_fit, lags, oven_model, rounded, steps, wander

from sparse_qsysid import IdentifiabilityWarning, LinearModel, NonlinearityWarning, load_model
from sparse_qsysid.pid import tune_pid
from sparse_qsysid.plotting import LoopDisplay

OMEGA = np.geomspace(1e-4, np.pi, 3000)
PLANTS = {
    "dead time": lambda u: lags(u, 15, 4, delay=8),
    "negative": lambda u: -3 * lags(u, 20, 6, delay=2),
    "integrator": lambda u: np.cumsum(lags(u, 5, delay=3)) / 30,
    "resonant": lambda u: signal.lfilter([0, 0.05, 0.04], [1, -1.87, 0.96], u),
    "direct": lambda u: 0.4 * u + lags(u, 10),
}


@pytest.fixture(scope="module", params=PLANTS)
def model(request):
    rng = np.random.default_rng(0)
    u = steps(rng, 700, 5, 50)
    z = rounded(PLANTS[request.param](u), 0.02, rng, 0.02)
    return default_fit(u, z, integrator=request.param == "integrator")[0].model_.with_sample_time(2)


def response(model):
    """As a controller meets it, with a direct term one sample late."""
    direct = model.impulse_response(1)[0]
    return model.frequency_response(OMEGA) + direct * (np.exp(-1j * OMEGA) - 1)


def peak(model, controller):
    return 1 / np.abs(1 + response(model) * controller.to_control()(np.exp(1j * OMEGA))).min()


@pytest.mark.parametrize("kind", ["PI", "PID"])
def test_the_loop_is_stable_and_has_the_margins_stated(model, kind):
    found = tune_pid(model, kind, max_jump=np.inf)
    loop = control.feedback(control.ss(found.to_control()) * model.to_control())
    assert np.abs(loop.poles()).max() < 1
    assert found.sensitivity == pytest.approx(peak(model, found), rel=2e-3)
    assert found.sensitivity <= 1.6
    peaks = np.array([peak(x, found) for x in model.sample(100, random_state=1)])
    assert np.mean(peaks <= 1.6 * (1 + 2e-3)) >= 0.87
    assert peaks.max() > 1.55 or kind == "PID"
    data = response(model) * found.to_control()(np.exp(1j * OMEGA))
    gains, phases = control.stability_margins(control.frd(data, OMEGA), returnall=True)[:2]
    assert found.phase_margin == pytest.approx(np.abs(phases).min(), abs=0.3)
    at_nyquist = [-1 / data[-1].real] * int(data[-1].real < 0)
    assert found.gain_margin == pytest.approx(
        min(x for x in [*gains, *at_nyquist] if x > 1), rel=0.01
    )


def test_no_pi_controller_on_a_grid_has_more_integral_action():
    model = LinearModel.from_residues([0.9, 0.6, 0.3], [0.5, -0.9, 0.4])
    with pytest.warns(IdentifiabilityWarning, match="estimate alone"):
        found = tune_pid(model)
    plant, change = response(model), 1 - np.exp(-1j * OMEGA)
    safe = [
        ki
        for kp in found.kp * np.linspace(0.5, 1.5, 21)
        for ki in found.ki * np.linspace(0.9, 1.3, 41)
        if np.abs(1 + plant * (kp + ki / change)).min() > 1 / 1.6
    ]
    assert max(safe) == pytest.approx(found.ki, rel=0.011)


def test_the_plot_is_the_running_controller_on_the_model():
    model = oven_model()
    found = tune_pid(model, "PID")
    display = LoopDisplay.from_estimator(model, found)
    outputs, moves = display.outputs[:, 0], display.moves[:, 0]
    np.testing.assert_allclose(outputs, lfilter_of(model, moves + display.loads), atol=1e-6)
    assert (moves.min() >= 0, moves.max()) == (True, 100)
    assert outputs[-1] == pytest.approx(display.set_points[-1], abs=0.5)


def lfilter_of(model, inputs):
    return signal.dlsim(model.to_scipy(), inputs)[1][:, 0]


@pytest.mark.parametrize("kind", ["PI", "PID"])
def test_one_level_of_a_coarse_sensor_does_not_slam_the_actuator(kind):
    rng = np.random.default_rng(0)
    u = steps(rng, 900)
    estimator = default_fit(u, rounded(lags(u, 30), 0.2, rng, 0.03))[0]
    found = tune_pid(estimator, kind, max_overshoot=np.inf)
    first_move = control.step_response(found.to_control(), 3).outputs[0]
    # The noise counts too, so a level alone may move the input by somewhat less.
    assert 0.7 * found.jump < 0.2 * first_move <= found.jump * 1.001
    assert found.jump == pytest.approx(np.ptp(u) / 4, rel=0.02)
    assert (found.limited_by, pickle.loads(pickle.dumps(found))) == ("max_jump", found)
    assert tune_pid(estimator, kind, max_jump=np.inf).ki > 2 * found.ki


def test_a_poor_record_costs_speed_and_says_what_to_record():
    rng = np.random.default_rng(0)
    u = np.repeat([0.0, 1.0], [30, 170])
    found = tune_pid(default_fit(u, lags(u, 25) + 0.08 * rng.normal(size=200))[0], max_jump=np.inf)
    assert found.relative_speed < 0.7
    assert "record more and larger steps" in str(found)


def test_one_pair_is_tuned_and_an_input_without_effect_is_refused():
    rng = np.random.default_rng(0)
    u = np.c_[steps(rng, 600), steps(rng, 600)]
    estimator = default_fit(u, -lags(u[:, 1], 12, delay=3) + wander(rng, 600, 0.9, 0.05))[0]
    found = tune_pid(estimator, input=1)
    assert (found.kp < 0, "other loops count as open" in str(found)) == (True, True)
    with pytest.raises(ValueError, match="Record several large steps of input 0"):
        tune_pid(estimator)


def test_a_file_without_the_inputs_range_asks_for_max_jump():
    with pytest.warns(UserWarning, match="Give max_jump"):
        tune_pid(load_model(ROOT / "tests/data/model_format_2.json"))


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("kind", "P"),
        ("max_sensitivity", 1),
        ("coverage", 0),
        ("max_jump", "no"),
        ("input", 1),
        ("limits", (1, 1)),
        ("limits", 3),
        ("period", -1),
        ("target", "plc"),
        ("max_overshoot", -1),
    ],
)
def test_a_bad_argument_is_named(fitted, name, value):
    with pytest.raises(ValueError, match=name):
        tune_pid(fitted, **{name: value})


@pytest.mark.parametrize(
    ("time_constants", "dead_time"), [((30,), 7.4), ((40, 9), 5.5), ((12, 11), 0)]
)
def test_a_process_model_recovers_the_continuous_plant(time_constants, dead_time):
    rng, denominator = np.random.default_rng(0), np.poly(-1 / np.array(time_constants))
    u = steps(rng, 1000)
    late = np.r_[np.zeros(round(10 * dead_time)), np.repeat(u, 10)]
    y = signal.lsim(
        ([2 * denominator[-1]], denominator), late, np.arange(len(late)) / 10, interp=False
    )[1]
    model = default_fit(u, y[:10_000:10] + 0.003 * rng.normal(size=1000))[0].model_
    found = model.with_sample_time(3).process_model()
    assert found.gain == pytest.approx(2, rel=0.005)
    assert found.time_constants == pytest.approx(3 * np.array(time_constants), rel=0.1)
    assert found.dead_time == pytest.approx(3 * dead_time, abs=0.5)
    low, high = found.intervals["gain"]
    assert (low < 2 < high, found.error < 0.01) == (True, True)


def test_a_process_model_has_an_integrators_slope_and_owns_up_to_ringing():
    rng = np.random.default_rng(0)
    u = steps(rng, 700, 5, 50)
    level = default_fit(u, rounded(PLANTS["integrator"](u), 0.01, rng, 0.01), integrator=True)[0]
    found = level.model_.process_model()
    assert found.slope == pytest.approx(1 / 30, rel=0.01)
    assert sum(found.time_constants) + found.dead_time == pytest.approx(6.5, abs=0.3)
    with pytest.warns(UserWarning, match="not close"):
        ringing = LinearModel.from_residues([0.9 + 0.3j, 0.9 - 0.3j], [-1j, 1j]).process_model()
    assert (ringing.is_close, "NOT close" in str(ringing)) == (False, True)


def true_peak(model, found):
    omega = np.linspace(1e-5, np.pi, 200_000)
    loop = model.frequency_response(omega) * found.to_control()(np.exp(1j * omega))
    return 1 / np.abs(1 + loop).min()


def test_the_bound_holds_with_a_resonance_behind_a_long_dead_time():
    rng = np.random.default_rng(0)
    u = steps(rng, 3000, 5, 60)
    y = signal.lfilter(np.r_[np.zeros(200), 0.05, 0.04], [1, -1.87, 0.96], u)
    model = default_fit(u, rounded(y, 0.02, rng, 0.02), delay=200)[0].model_
    for kind in "PI", "PID":
        assert true_peak(model, tune_pid(model, kind, max_jump=np.inf)) <= 1.6 * 1.001


def test_a_bound_near_one_is_kept_or_refused_for_an_integrator():
    rng = np.random.default_rng(0)
    u = steps(rng, 700, 5, 50)
    z = rounded(PLANTS["integrator"](u), 0.02, rng, 0.02)
    model = default_fit(u, z, integrator=True)[0].model_
    try:
        outcome = true_peak(model, tune_pid(model, max_sensitivity=1.001)) <= 1.002
    except ValueError as error:
        outcome = "sensitivity" in str(error)
    assert outcome


def test_a_tiny_coverage_asks_for_the_estimate_alone():
    assert tune_pid(oven_model(), coverage=1e-12).sensitivity <= 1.6


def test_hum_on_the_reading_does_not_swing_the_input_past_its_limit():
    rng = np.random.default_rng(0)
    u = steps(rng, 3000)
    hum = 0.2 * np.sin(1.9 * np.arange(3000)) + 0.005 * rng.normal(size=3000)
    found = tune_pid(default_fit(u, lags(u, 20, 4) + hum)[0], "PID", limits=(-9, 9))
    running = found.start()
    assert np.std([running.update(0, x) for x in hum][500:]) < np.ptp(u) / 4


def test_gains_suit_the_flat_end_of_a_curve_or_a_note_names_it():
    rng = np.random.default_rng(0)
    u = steps(rng, 3000, 15, 50)
    y = lags(np.where(u < 0.3, u, 0.3 - 0.07 * (u - 0.3)), 10, 3)
    model = default_fit(u, rounded(y, 0.005, rng, 0.003), curves="input")[0].model_
    assert any("0.3" in note or "0.29" in note for note in tune_pid(model).notes)
    with pytest.warns(NonlinearityWarning, match="far beyond the range"):
        model.linearize(400)


def test_a_process_model_keeps_both_lags_behind_a_long_dead_time():
    rng = np.random.default_rng(0)
    u = steps(rng, 6000)
    z = lags(u, 12, 4, delay=1500) + 0.003 * rng.normal(size=6000)
    found = default_fit(u, z, delay=1500)[0].model_.process_model()
    assert found.time_constants == pytest.approx([12, 4], rel=0.05)
    assert "e+" not in str(found)


def test_an_output_curves_limit_is_given_as_the_sensor_reads_it():
    rng = np.random.default_rng(0)
    u = steps(rng, 2000, 15, 50)
    y = 60 + 30 * lags(u, 10)
    y = rounded(np.minimum(y, 70 + 0.06 * (y - 70)), 0.05, rng, 0.01)
    model = default_fit(u, y, curves="output")[0].model_
    assert model.summary().estimate["upper limit of output 0"] == pytest.approx(70, abs=0.3)
