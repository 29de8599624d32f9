"""The default fit on plants that drift, run under feedback, answer late and drop bad readings."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import signal
from truth import default_fit, lags, relative_error, rounded, steps, under_control, wander, warns

from sparse_qsysid import QuantizedSparseSysID, Quantizer

STEP = np.ones(150)


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def step_error(estimator, truth):
    return relative_error(estimator.model_.step_response(len(truth)), truth)


@pytest.mark.parametrize(
    "step",
    [*(120 / 2**bits for bits in range(2, 25)), *(10.0**-n for n in range(9))],
    ids="{:.2g}".format,
)
def test_one_plant_at_every_resolution(step, rng):
    u = np.repeat(rng.permutation(13), 25).astype(float)
    estimator, warned = default_fit(u, rounded(10 * lags(u, 10), step, rng, 0.2))
    assert (estimator.order_, warned) == (1, "")
    assert estimator.model_.gain == pytest.approx(10, rel=0.01 + step / 500)


@pytest.mark.parametrize("epsilon", ["auto", 0.1])
@pytest.mark.parametrize("time_constant", [1, 10, 100, 400, 1000])
def test_no_prior_outweighs_the_readings_at_any_time_constant(time_constant, epsilon, rng):
    u = (steps(rng, 12_000, 10, 40) > 0).astype(float)
    y = (300 + 30 * lags(u, time_constant) + rng.uniform(-0.1, 0.1, 12_000))[-2000:]
    estimator = default_fit(u[-2000:], rounded(y, 0.1), epsilon=epsilon)[0]
    assert estimator.order_ == 1
    assert estimator.model_.gain == pytest.approx(30, rel=0.1)


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("repeats", [1, 3])
def test_a_motor_at_rest_is_not_saturated(sign, repeats, rng):
    u = np.tile(np.repeat([0.0, 255.0], [100, 150]), repeats)
    z = np.round(sign * 0.06 * lags(u, 8, delay=5) * (1 + 0.02 * rng.normal(size=len(u))))
    estimator = default_fit(u, z)[0]
    assert estimator.model_.gain == pytest.approx(0.06 * sign, rel=0.04)
    assert_array_equal(estimator.quantizer_([-99, 99]), [-99, 99])


@pytest.mark.parametrize("sign", [1, -1])
def test_an_inferred_end_opens_where_the_sensor_does_saturate(sign, rng):
    u = steps(rng, 800)
    estimator = default_fit(u, sign * np.minimum(rounded(lags(u, 15), 0.05, rng, 0.02), 0.3))[0]
    assert estimator.model_.gain == pytest.approx(sign, rel=0.04)
    assert_allclose(estimator.quantizer_([9 * sign, -9 * sign]), [0.3 * sign, -9 * sign])


DISTURBANCES = {
    "drift": lambda rng, t: wander(rng, len(t), 0.997, 0.4),
    "ramp": lambda rng, t: t / 1000,
    "step": lambda rng, t: 0.7 * (t > 610),
    "tone": lambda rng, t: 0.3 * np.sin(0.4 * t),
}


@pytest.mark.parametrize("kind", DISTURBANCES)
def test_a_disturbance_does_not_become_a_pole_of_the_plant(kind, rng):
    u = steps(rng, 1500)
    z = rounded(20 + lags(u, 15) + DISTURBANCES[kind](rng, np.arange(1500)), 0.05, rng, 0.02)
    estimator, warned = default_fit(u, z)
    assert (estimator.order_, warned) == (1, "")
    assert estimator.model_.disturbance.std > 0.1
    assert step_error(estimator, lags(STEP, 15)) < 0.08


@pytest.mark.parametrize(
    "sensor", [Quantizer([-0.3, 0, 0.3]), Quantizer.binary(0.2)], ids=["saturating", "one bit"]
)
def test_a_disturbance_is_found_through_few_levels_gaps_and_many_chunks(sensor, rng):
    u = rng.normal(size=6000)
    z = sensor(lags(u, 3) + wander(rng, 6000, 0.95, 0.25) + 0.03 * rng.normal(size=6000))
    z[rng.random(6000) < 0.2] = np.nan
    estimator = QuantizedSparseSysID(sensor, fit_intercept=False).fit(
        np.split(u, 30), np.split(z, 30)
    )
    assert estimator.order_ == 1
    assert estimator.poles_[0] == pytest.approx(np.exp(-1 / 3), abs=0.04)
    assert np.abs(estimator.model_.disturbance.poles).max() == pytest.approx(0.95, abs=0.03)


def test_readings_smooth_the_disturbance_and_it_is_forecast_to_fade(rng):
    u = steps(rng, 3000)
    y = 20 + lags(u, 15) + wander(rng, 3000, 0.98, 0.3)
    z = rounded(y, 0.2, rng, 0.02)
    estimator = default_fit(u[:2500], z[:2500])[0]
    shown = np.where(np.arange(3000) < 2500, z, np.nan)
    mean, std = (x[0] for x in estimator.predict([u], readings=[shown], return_std=True))
    assert np.std((mean - y)[:2500]) < 0.8 * np.std(z - y)
    assert 0.9 < np.mean(np.abs(mean - y)[:2500] < 1.96 * std[:2500]) < 0.99
    assert std[-1] == pytest.approx(0.3, rel=0.3)
    assert mean[-1] == pytest.approx(20 + lags(u, 15)[-1], abs=0.15)


def controller(target, proportional, integral, limit=np.inf):
    total = 0.0

    def control(k, reading):
        nonlocal total
        wanted = proportional * (target[k] - reading) + total
        total += integral * (target[k] - reading) * (abs(wanted) < limit)
        return np.clip(wanted, -limit, limit)

    return control


def relay(k, reading, state=[0.0]):  # noqa: B006
    state[0] = 2.0 if reading < 0.4 or not k else 0.0 if reading > 0.9 else state[0]
    return state[0]


SLOW, RESONANT = np.poly([0.95, 0.8]), np.poly([0.9 + 0.25j, 0.9 - 0.25j]).real


def in_tenths(control):
    return lambda k, z: round(control(k, z), 1)


@pytest.mark.parametrize(
    ("denominator", "make"),
    [
        (SLOW, lambda target: controller(target, 1.5, 0.05)),
        (SLOW, lambda target: controller(target, 3, 0.1, limit=0.9)),
        (RESONANT, lambda target: controller(target, 0.2, 0.03)),
        (SLOW, lambda target: in_tenths(controller(target, 2.5, 0.08))),
        (SLOW, lambda target: relay),
    ],
    ids=["PI", "saturating actuator", "resonant plant", "rounded input", "relay"],
)
def test_feedback_does_not_give_the_controllers_inverse(denominator, make, rng):
    numerator = [0, 0, denominator.sum()]
    u, z = under_control(
        numerator, denominator, make(steps(rng, 3000, 60, 200)), wander(rng, 3000, 0.99, 0.12), 0.02
    )
    estimator, warned = default_fit(u, z)
    assert (estimator.order_, warned) == (2, "")
    assert estimator.model_.delay > 0
    assert step_error(estimator, signal.lfilter(numerator, denominator, STEP)) < 0.12


def test_a_direct_term_is_kept_where_the_plant_has_one(rng):
    u = steps(rng, 600)
    estimator = default_fit(u, rounded(0.4 * u + lags(u, 10), 0.02, rng, 0.01))[0]
    assert (estimator.order_, estimator.model_.delay) == (1, 0)
    assert estimator.model_.step_response(1)[0] == pytest.approx(0.4, abs=0.02)


@pytest.mark.parametrize("delays", [(3, 40), (60, 1)])
def test_each_input_gets_its_own_dead_time(delays, rng):
    u = np.c_[steps(rng, 1700), steps(rng, 1700)]
    y = lags(u[:, 0], 12, delay=delays[0]) - 0.6 * lags(u[:, 1], 12, delay=delays[1])
    u, z = u[200:], rounded(y, 0.05, rng, 0.02)[200:]
    estimator = default_fit(u, z)[0]
    model = estimator.model_
    assert (estimator.order_, model.delays, model.delay) == (1, delays, min(delays))
    exported = (
        signal.dlsim(model.to_scipy(), u, x0=estimator.initial_states_[0])[1][:, 0]
        + model.intercept
    )
    assert_allclose(exported, estimator.predict([u], readings=[z])[0], atol=1e-8)


def test_a_pure_delay_of_white_noise_has_no_pole(rng):
    u = rng.normal(size=400)
    estimator = default_fit(u[37:], rounded(u[:-37], 0.1, rng, 0.05))[0]
    assert (estimator.order_, estimator.model_.delay) == (0, 37)


def test_dead_time_of_thousands_of_samples_in_an_oversampled_log(rng):
    u = steps(rng, 100_000, 3000, 9000)
    estimator, warned = default_fit(u, rounded(lags(u, 1500, delay=2500), 0.05, rng, 0.02))
    assert (estimator.order_, warned) == (1, "")
    assert estimator.model_.delay == pytest.approx(2500, abs=15)
    assert estimator.model_.gain == pytest.approx(1, rel=0.01)


@pytest.mark.parametrize(
    ("rows", "value"),
    [([0, 170, 171, 640], -127.0), (range(300, 340), -127.0), ([90, 420], 21.7), ([55], 6553.5)],
    ids=["codes", "a run of codes", "glitches", "off the lattice"],
)
@pytest.mark.parametrize("drift", [0, 0.3])
def test_outliers_are_found_marked_and_reported(rows, value, drift, rng):
    u = steps(rng, 800)
    y = 20 + lags(u, 15) + wander(rng, 800, 0.995, drift)
    z = rounded(y, 0.03223, rng, 0.02)
    z[list(rows)] = value if abs(value) > 100 else rounded(y[list(rows)] + 0.6, 0.03223)
    estimator, warned = default_fit(u, z)
    assert_array_equal(np.flatnonzero(estimator.outliers_[0]), rows)
    assert f"{len(rows)} outlier" in warned
    assert f"{z[rows[0]]:g}" in warned
    assert estimator.quantizer_.step == pytest.approx(0.03223)
    assert step_error(estimator, lags(STEP, 15)) < 0.08
    assert np.abs(estimator.predict([u], readings=[z])[0] - y).max() < 0.25


def test_the_answer_to_a_rare_pulse_is_no_glitch(rng):
    u = (np.arange(600) % 67 == 30).astype(float)
    estimator, warned = default_fit(u, rounded(5 * lags(u, 0.7), 0.05, rng, 0.03))
    assert (estimator.outliers_[0].sum(), warned) == (0, "")
    assert estimator.model_.gain == pytest.approx(5, rel=0.03)


@pytest.mark.parametrize("one_step", [False, True])
@pytest.mark.parametrize("epsilon", ["auto", 0.05])
def test_an_integrator_has_a_slope_and_an_input_offset(one_step, epsilon, rng):
    moves = np.repeat([0.0, 1.0], [40, 160]) if one_step else steps(rng, 900, 10, 50)
    y = 50 + 0.04 * np.cumsum(lags(moves, 8))
    z = rounded(y + rng.uniform(-0.05, 0.05, len(y)), 0.05)
    estimator, warned = default_fit(moves + 3, z, integrator=True, epsilon=epsilon)
    model = estimator.model_
    assert (model.order, model.gain, warned) == (2, np.inf, "")
    assert 1 in model.poles
    assert (model.slope, model.input_offset) == pytest.approx((0.04, 3), rel=0.03)
    assert np.abs(estimator.predict([moves + 3])[0] - y).max() < 0.3
    assert_allclose(
        model.to_continuous(1.0).to_scipy().to_discrete(1.0).A, model.state_space()[0], atol=1e-9
    )


def test_a_steady_start_is_the_rest_state_of_the_first_input(rng):
    u = 75 + 10 * steps(rng, 900)
    y = -450 + 10 * (u[0] + lags(u - u[0], 20, delay=7))
    estimator = default_fit(u, rounded(y, 1.0, rng, 0.3))[0]
    assert estimator.predict([u])[0][0] == pytest.approx(-450, rel=0.02)
    assert np.abs(estimator.predict([u], start="steady")[0] - y).max() < 1
    with pytest.raises(ValueError, match="start must"):
        estimator.predict([u], start="rest")


def test_what_is_stated_is_not_inferred(rng):
    u = steps(rng, 600)
    z = rounded(lags(u, 15, delay=9) + wander(rng, 600, 0.99, 0.2), 0.05)
    model = default_fit(u, z, delay=8, disturbance=2)[0].model_
    assert (model.delay, len(model.disturbance.poles)) == (8, 2)
    for options in {"epsilon": 0.6}, {"refine": False}:
        model = default_fit(u, z, **options)[0].model_
        assert (model.delay, model.disturbance) == (0, None)
    with pytest.raises(ValueError, match="disturbance must"):
        default_fit(u, z, epsilon=0.6, disturbance=1)


def trouble(name, rng):
    u, t = steps(rng, 1000), np.arange(1000)
    noise = 0.02 * rng.normal(size=1000)
    if name == "one set point":
        return under_control(
            [0, 0.1], [1, -0.95], controller(0 * t, 1, 0.05), wander(rng, 1000, 0.99, 0.4), 0.01
        )
    if name == "unstable":
        return under_control([0, 0.05], [1, -1.05], lambda k, z: u[k] - 3 * z, noise / 4, 0.001)
    if name == "wraps":
        return u, np.round(20 * np.cumsum(lags(u + 0.5, 5))) % 360
    if name == "explains nothing":
        return u, rounded(wander(rng, 1000, 0.99, 1), 0.1)
    if name == "single tone":
        return np.sin(0.2 * t) + noise / 2, lags(np.sin(0.2 * t), 5, 3) + noise[::-1]
    if name == "constant with a little noise":
        return 50 + noise, rounded(wander(rng, 1000, 0.99, 1), 0.1)
    if name == "steps only once":
        return 1.0 * (t[:150] > 1), rounded(lags(1.0 * (t[:150] > 1), 20), 0.05)
    assert name == "integrator=True"
    return u, rounded(0.02 * np.cumsum(u) + noise, 0.05)


@pytest.mark.parametrize(
    "cause",
    [
        "one set point",
        "unstable",
        "wraps",
        "explains nothing",
        "single tone",
        "constant with a little noise",
        "steps only once",
        "integrator=True",
    ],
)
def test_data_that_cannot_give_the_answer_are_warned_of_by_cause(cause, rng):
    assert warns(
        default_fit(*trouble(cause, rng), rest=cause != "steps only once" and "auto")[1], cause
    )


def test_a_plant_that_fits_worse_than_the_mean_is_warned_of(rng):
    t = np.arange(1200)
    u = 0.2 * steps(rng, 1200) + np.sin(t / 60)
    z = rounded(lags(u, 5) - 0.95 * np.sin((t - 5) / 60) + wander(rng, 1200, 0.99, 0.05), 0.01)
    assert (
        "worse by the plant alone than by their mean"
        in default_fit(u, z, max_order=1, disturbance=2)[1]
    )


def test_readings_that_flicker_at_a_threshold_are_no_outliers(rng):
    u = steps(rng, 3000, 150, 400)
    y = lags(u, 60) + wander(rng, 3000, 0.995, 0.05)
    estimator, warned = default_fit(u, rounded(y, 0.6, rng, 0.004))
    assert not estimator.outliers_[0].any()
    assert "outlier" not in warned


def test_a_resonance_that_outlives_its_chunks_stays_in_the_plant(rng):
    """A sweep through it, cut up and read with two bits. Its large states could pass for a hum."""
    u = signal.chirp(np.arange(1024) % 512, 0.02, 512, 0.2)
    y = signal.lfilter([0, 1, -1], [1, -2 * 0.998 * np.cos(0.8), 0.998**2], u)
    sensor = Quantizer(np.linspace(-1, 1, 4) * y.std())
    estimator = QuantizedSparseSysID(sensor).fit(np.split(u, 8), np.split(sensor(y), 8))
    assert np.abs(estimator.poles_ - 0.998 * np.exp(0.8j)).min() < 0.003


@pytest.mark.parametrize("fault", ["glitch", "noisy start"])
def test_dead_time_is_not_used_to_skip_a_bad_start(fault, rng):
    u = np.repeat(rng.choice([-1.0, 0, 1], (12, 2)), 150, axis=0)
    y = lags(u @ [1, 0.3], 60) + wander(rng, 1800, 0.995, 0.1)
    if fault == "glitch":
        y[600] -= 1
    else:
        y[:600] += 0.05 * rng.normal(size=600)
    estimator, _ = default_fit(u, rounded(y, 0.004, rng, 0.003))
    assert max(estimator.model_.delays) < 20
    assert estimator.outliers_[0][600] == (fault == "glitch")


def test_a_disturbance_does_not_stand_in_for_one_of_many_close_modes(rng):
    angles = 0.4 + np.cumsum(rng.uniform(0.04, 0.12, 10))
    poles = rng.uniform(0.97, 0.99, 10) * np.exp(1j * angles)
    residues = np.exp(2j * np.pi * rng.random(10))
    truth = np.append(0, (poles ** np.arange(999)[:, None] @ residues).real)
    u = rng.normal(size=1000)
    y = np.convolve(u, truth)[:1000]
    sensor = Quantizer.uniform(4, 2.5 * y.std())
    estimator, _ = default_fit(u, sensor(y + y.std() * rng.uniform(-0.05, 0.05, 1000)), sensor)
    assert (estimator.order_, estimator.model_.disturbance) == (20, None)
    assert relative_error(estimator.model_.impulse_response(1000), truth) < 0.04


@pytest.mark.parametrize("moves_set_point", [False, True])
def test_a_thermostat_that_cancels_the_weather_hides_the_gain(moves_set_point, rng):
    outside = 5 + wander(rng, 6000, 0.999, 2.5)
    target = 20 + moves_set_point * np.resize(np.repeat([-4.0, 4.0], 1000), 6000)
    on, heat, room, (u, z) = True, 0.5, 20.0, np.zeros((2, 6000))
    for k in range(6000):
        z[k] = round(room, 1)
        u[k] = on = z[k] < target[k] + (0.25 if on else -0.25)
        heat += (u[k] - heat) / 20
        room += (30 * heat + outside[k] - room) / 400
    estimator, said = default_fit(np.c_[u, outside.round(1)], z)
    if moves_set_point:  # which is the warning's remedy
        assert (estimator.model_.gain[0], said) == (pytest.approx(30, rel=0.02), "")
    else:
        assert warns(said, "switches in cycles")
