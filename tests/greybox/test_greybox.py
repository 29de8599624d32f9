"""Physical constants against known systems, and the likelihood against a plain Kalman filter."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy import linalg, signal, stats
from sklearn import config_context
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.utils.estimator_checks import parametrize_with_checks
from truth import lags, rounded, steps, wander

from sparse_qsysid import IdentifiabilityWarning, OutlierWarning, load_model
from sparse_qsysid.greybox import GreyBoxSysID
from sparse_qsysid.greybox._likelihood import Likelihood
from sparse_qsysid.greybox._physics import Physics, Unknown
from sparse_qsysid.identification.records import Records
from sparse_qsysid.lqg import tune_lqg
from sparse_qsysid.plotting import ConvergenceDisplay, PoleDisplay
from sparse_qsysid.validation import validate

quiet = pytest.mark.filterwarnings("error::sparse_qsysid.IdentifiabilityWarning")


def lag(tau, gain):
    return [[-1 / tau]], [[gain / tau]], [[1]]


def motor(inertia, friction, inductance):
    """The outputs are the speed and the current."""
    A = [[-friction / inertia, 0.5 / inertia], [-0.5 / inductance, -1 / inductance]]
    return A, [[0], [1 / inductance]], np.eye(2)


def simulate(matrices, inputs, period=1.0):
    A, B, C = (np.array(x, dtype=float) for x in matrices)
    sampled = signal.cont2discrete((A, B, C, np.zeros((len(C), B.shape[1]))), period)
    return signal.dlsim(sampled, inputs)[1].squeeze()


def lag_log(step=0.25, length=600):
    rng = np.random.default_rng(0)
    u = steps(rng, length)
    return u, rounded(simulate(lag(15, 2), u), step, rng, 0.02)


def holds(estimator, **truth):
    found = estimator.parameters_.loc[[*truth]]
    width = found.upper - found.lower
    return (abs(found.estimate - pd.Series(truth)) < 0.8 * width).all() and (
        width < 0.4 * found.estimate.abs()
    ).all()


def test_the_likelihood_of_a_fine_sensor_is_the_kalman_filters():
    u, z = lag_log(1e-9, 200)
    physics = Physics(lag, (Unknown.of("tau", 12), Unknown.of("gain", 2)), (1, 1))
    likelihood = Likelihood(physics, Records.join([u[:, None]], z, z), 1.0, np.ones(1))
    pole, total = np.exp(-1 / 12), 0.0
    mean, variance = 2 * u[0], 0.3**2
    for drive, reading in zip(u, z, strict=True):
        total -= stats.norm.logpdf(reading, mean, np.sqrt(variance + 0.02**2))
        gain = variance / (variance + 0.02**2)
        mean = pole * (mean + gain * (reading - mean)) + 2 * (1 - pole) * drive
        variance = pole**2 * variance * (1 - gain) + 0.01**2 * 6 * (1 - pole**2)
    assert likelihood(np.zeros(5)).cost == pytest.approx(total, rel=1e-6)


@pytest.mark.parametrize("factor", [0.1, 10])
@quiet
def test_two_outputs_in_chunks_with_gaps_from_a_poor_guess(factor):
    rng, truth = np.random.default_rng(1), {"inertia": 0.4, "friction": 0.1, "inductance": 0.15}
    u = steps(rng, 900, 10, 50)
    y = simulate(motor(**truth), u, 0.05)
    z = pd.DataFrame(rounded(y, 0.1, rng, 0.01), columns=["speed", "amps"])
    z = z.mask(rng.random(z.shape) < 0.2)
    guess = {name: x * factor ** (-1) ** n for n, (name, x) in enumerate(truth.items())}
    estimator = GreyBoxSysID(motor, guess, sample_time=0.05)
    estimator.fit([u[:400], u[500:]], [z[:400], z[500:]])
    assert holds(estimator, **truth)
    np.testing.assert_allclose(estimator.predict([u])[0], y, atol=0.02)


@quiet
def test_an_outlier_a_saturated_sensor_and_an_offset():
    u, z = lag_log(0.1)
    z = z.clip(-1, 1) + 50
    z[100] = -127
    estimator = GreyBoxSysID(lag, {"tau": 5, "gain": (0.1, 9)}, sample_time=1, fit_intercept=True)
    with pytest.warns(OutlierWarning, match="-127"):
        estimator.fit([u], [z])
    assert holds(estimator, tau=15, gain=2, intercept=50)


@quiet
def test_a_house_under_its_thermostat():
    rng, (r_in, r_out, c_in, c_wall) = np.random.default_rng(0), (1e-3, 6e-3, 4e6, 2e7)
    A = np.array(
        [[-1, 1] / np.array(r_in * c_in), [1 / r_in, -1 / r_in - 1 / r_out] / np.array(c_wall)]
    )
    B = [[0, 1 / c_in], [1 / (r_out * c_wall), 0]]
    step = linalg.expm(600 * np.block([[A, np.array(B)], [np.zeros((2, 4))]]))[:2]
    outdoors, unlogged = 3 + wander(rng, 1400, 0.995, 3), wander(rng, 1400, 0.9, 80)
    state, (power, readings), on = np.array([20, 17.6]), np.zeros((2, 1400)), False
    for k in range(1400):
        readings[k] = rounded(state[0], 0.5, rng, 0.04)
        on = readings[k] < (21 if k % 144 < 96 else 18) + (0.3 if on else -0.3)
        power[k] = 5000 * on
        state = step @ [*state, outdoors[k], power[k] + unlogged[k]]
    estimator = GreyBoxSysID("house", sample_time=600).fit([np.c_[outdoors, power]], [readings])
    assert holds(estimator, heat_loss=1 / 7e-3, r_in=r_in, c_in=c_in)
    slow, fast = np.sort(-1 / np.linalg.eigvals(A))[::-1]
    assert holds(estimator, slow_time_constant=slow, fast_time_constant=fast)


@quiet
def test_a_heater_is_saved_with_its_constants_and_goes_to_every_tool(tmp_path):
    rng = np.random.default_rng(0)
    power = np.repeat([0, 40, 10, 30, 0.0], [5, 200, 150, 150, 150])
    plant = [[-0.2 / 15, 0], [1 / 6, -1 / 6]], [[1 / 15], [0]], [[0, 1]]
    z = rounded(22 + simulate(plant, power), 1, rng, 0.2)
    estimator = GreyBoxSysID("heater", sample_time=1).fit([power], [z])
    expected = {"capacity": 15, "loss": 0.2, "sensor_lag": 6, "ambient": 22}
    assert holds(estimator, **expected, full_power_temperature=222)
    estimator.model_.save(tmp_path / "heater.json")
    model = load_model(tmp_path / "heater.json")
    pd.testing.assert_frame_equal(
        model.constants, pickle.loads(pickle.dumps(estimator)).parameters_
    )
    assert "loss [W/K]: 0.2" in str(model)
    assert validate(estimator, [power], [z]).outputs[0].fit_percent > 98
    assert tune_lqg(model).sensitivity <= 1.6


def test_a_heater_that_is_logged_from_its_step_on_is_taken_to_begin_cold():
    power = np.full(300, 40.0)
    plant = [[-0.2 / 15, 0], [1 / 6, -1 / 6]], [[1 / 15], [0]], [[0, 1]]
    z = rounded(22 + simulate(plant, power), 0.25, np.random.default_rng(0), 0.1)
    with pytest.warns(IdentifiabilityWarning, match="begin at the ambient"):
        estimator = GreyBoxSysID("heater", sample_time=1).fit([power], [z])
    assert holds(estimator, capacity=15, loss=0.2, ambient=22)


def test_a_search_prefers_the_right_physics():
    u, z = lag_log(length=900)
    systems = [lambda tau, gain: lag(tau, 1), lag]
    search = GridSearchCV(
        GreyBoxSysID(lag, {"tau": 5, "gain": 1}, sample_time=1), {"system": systems}, cv=3
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        assert search.fit(np.split(u, 3), np.split(z, 3)).best_params_["system"] is lag


@pytest.mark.parametrize(
    ("system", "guess", "message"),
    [
        (
            lambda r, c: lag(r * c, 2),
            {"r": 3, "c": 2},
            r"cannot tell r, c apart. They fix only r \* c",
        ),
        (lambda tau, idle: lag(tau, 2), {"tau": 9, "idle": 1}, "do not determine idle"),
        (lag, {"tau": (2, 14.5), "gain": 1}, "tau ends at its upper bound"),
    ],
)
@quiet
def test_a_constant_that_the_data_do_not_give_is_named(system, guess, message):
    u, z = lag_log(0.05)
    with pytest.warns(IdentifiabilityWarning, match=message):
        GreyBoxSysID(system, guess, sample_time=1).fit([u], [z])


def test_wrong_physics_is_warned_of():
    u = lag_log()[0]
    with pytest.warns(IdentifiabilityWarning, match="physics is probably wrong"):
        GreyBoxSysID(lag, {"tau": 5, "gain": 1}, sample_time=1).fit(
            [u], [rounded(lags(u, 15, delay=9), 0.05)]
        )


@pytest.mark.parametrize(
    ("system", "message"),
    [
        (lambda tau: 1 / 0, "ZeroDivisionError"),
        (lambda other: lag(1, 1), "TypeError"),
        (lambda tau: ([[-1]], [[1, 2]], [[1]]), r"B has the shape \(1, 2\)"),
        (lambda tau: lag(np.nan, 1), "A holds NaN"),
        (lambda tau: lag(-tau, 1), "not stable"),
        (lambda tau: None, "must return the matrices"),
    ],
)
def test_a_faulty_function_is_reported_with_its_constants(system, message):
    with pytest.raises(ValueError, match=rf"system\(tau=7\) failed.*{message}"):
        GreyBoxSysID(system, {"tau": 7}, sample_time=1).fit(*([x] for x in lag_log()))


@quiet
def test_a_point_that_fails_is_skipped():
    def fragile(tau, gain):
        return lag(tau, gain) if 3 < tau < 17 else 1 / 0

    estimator = GreyBoxSysID(fragile, {"tau": 5, "gain": 1}, sample_time=1)
    assert holds(estimator.fit(*([x] for x in lag_log())), tau=15, gain=2)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"system": "oven"}, "system must be"),
        ({"system": "room", "guess": None}, "outdoor temperature"),
        ({"system": "heater"}, "guess names"),
        ({"guess": None}, "guess must name"),
        ({"guess": {"tau": 0}}, r"guess\['tau'\]"),
        ({"guess": {"tau": (3, 2)}}, "low < high"),
        ({"sample_time": 0}, "sample_time"),
    ],
)
def test_a_bad_parameter_is_named(change, message):
    estimator = GreyBoxSysID(lag, {"tau": 5, "gain": 1}, sample_time=1).set_params(**change)
    with pytest.raises(ValueError, match=message):
        estimator.fit(*([x] for x in lag_log()))


class AnyShape(GreyBoxSysID):
    """The checks pass any number of columns, which no fixed equations take."""

    def _physics(self, data, sample_time, sizes):
        shape = data.n_outputs, data.n_inputs

        def system(tau, **direct):
            D = np.reshape([*direct.values()], shape)
            return [[-1 / tau]], np.zeros((1, shape[1])), np.ones((shape[0], 1)), D

        direct = (Unknown(f"d{n}", 0, 10 * sizes.max(), 0) for n in range(np.prod(shape)))
        return Physics(system, (Unknown.of("tau", 1), *direct), shape)


@pytest.mark.filterwarnings("ignore")
@parametrize_with_checks(
    [AnyShape("any", sample_time=1)],
    expected_failed_checks=lambda _: {
        "check_methods_sample_order_invariance": "rows are time",
        "check_methods_subset_invariance": "rows are time",
    },
)
def test_scikit_learns_checks(estimator, check):
    check(estimator)


def test_a_pipeline_routes_readings_to_it_and_its_poles_are_drawn():
    u, z = lag_log()
    estimator = GreyBoxSysID(lag, {"tau": 10, "gain": 1}, sample_time=1)
    with config_context(enable_metadata_routing=True):
        pipeline = make_pipeline(estimator).fit([u], [z])
        assert np.abs(pipeline.predict([u], readings=[z])[0] - z).max() < 0.2
    display = PoleDisplay.from_estimator(pipeline, ax=Figure().subplots())
    assert display.poles == pytest.approx([np.exp(-1 / 15)], rel=0.002)
    with pytest.raises(ValueError, match="no ADMM run"):
        ConvergenceDisplay.from_estimator(pipeline)
