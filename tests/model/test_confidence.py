"""Bands, intervals, residual tests and the proof of order."""

import re

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, signal
from truth import RESONANT, default_fit, lags, plant, rounded, steps, under_control, wander

from sparse_qsysid import LinearModel, QuantizedSparseSysID, Quantizer, load_model
from sparse_qsysid.datasets import make_experiment
from sparse_qsysid.metrics import prefer_simplest
from sparse_qsysid.validation import order_lower_bound, validate


def record(seed, drift=0.0, length=500):
    rng = np.random.default_rng(seed)
    u = steps(rng, length, 10, 40)
    return u, rounded(lags(u, 9, delay=4) + wander(rng, length, 0.97, drift), 0.25, rng, 0.05)


@pytest.fixture(scope="module")
def drifting():
    return default_fit(*record(0, 0.2, 1500))[0]


@pytest.mark.parametrize("seed", range(3))
def test_rounding_does_not_change_the_models_that_a_seed_draws(seed):
    u, z = record(seed)
    first, second = (
        default_fit(unit * u, np.cumsum(z), integrator=True, max_order=2)[0].model_.sample(5, 0)
        for unit in (1.0, 3.0)
    )
    for one, other in zip(first, second, strict=True):
        assert_allclose(one.step_response(30), 3 * other.step_response(30), rtol=1e-5, atol=1e-8)


def test_a_large_offset_does_not_hide_an_outlier_from_validate():
    data = plant(*RESONANT)
    data.readings[0][70] = -3 * np.sign(data.readings[0][70])
    readings, sensor = [z + 1e10 for z in data.readings], Quantizer(data.levels + 1e10)
    estimator = QuantizedSparseSysID(sensor, epsilon=0.11, outlier_fraction=0.003)
    report = validate(estimator.fit(data.inputs, readings), data.inputs, readings)
    assert any("1 outlier" in doubt for doubt in report.doubts)


def test_for_exact_readings_the_intervals_are_those_of_nonlinear_least_squares():
    rng = np.random.default_rng(0)
    u = rng.normal(size=2000)

    def output(_, gain, time_constant, start, intercept):
        return (
            gain * lags(u, time_constant)
            + start * np.exp(-np.arange(2000) / time_constant)
            + intercept
        )

    z = output(None, 2, 6, 1, 0) + 0.1 * rng.normal(size=2000)
    estimate, covariance = optimize.curve_fit(output, None, z, [1, 5, 0, 0])
    table = default_fit(u, z, delay=1, disturbance=0, max_order=1)[0].model_.summary().iloc[:2]
    assert_allclose(table.estimate, estimate[:2], rtol=1e-3)
    assert_allclose(
        (table.upper - table.lower) / 2, 1.96 * np.sqrt(covariance.diagonal()[:2]), rtol=0.15
    )


@pytest.mark.parametrize("options", [{}, {"epsilon": 0.2, "delay": 4}], ids=["auto", "given"])
def test_bands_cover_the_truth_about_as_often_as_they_say(options):
    omega, covered = np.geomspace(0.01, 0.3, 10), []
    step, magnitude = (
        lags(np.ones(50), 9, delay=4),
        np.abs(signal.freqz(lags(np.eye(1, 300)[0], 9), worN=omega)[1]),
    )
    for seed in range(12):
        model = default_fit(*record(seed, length=300), Quantizer.from_step(0.25), **options)[
            0
        ].model_
        bands = zip(
            (model.step_band(50, 0.9), model.frequency_band(omega, 0.9)),
            (step, magnitude),
            strict=True,
        )
        covered.append([np.mean((low <= truth) & (truth <= high)) for (low, high), truth in bands])
        assert np.diff(model.step_band(50, 0.9), axis=0).max() < 0.15
    assert (np.mean(covered, axis=0) > 0.75).all()


def test_samples_and_bands_are_repeatable_and_survive_saving(drifting, tmp_path):
    model = drifting.model_
    model.save(tmp_path / "model.json")
    again = load_model(tmp_path / "model.json")
    assert_allclose(again.step_band(30), model.step_band(30), atol=1e-9)
    assert (
        model.sample(3, random_state=1)
        == model.sample(3, random_state=1)
        != model.sample(3, random_state=2)
    )
    gains = [draw.gain for draw in again.sample(300, random_state=1)]
    assert_allclose(np.quantile(gains, [0.1, 0.9]), model.summary(0.8).iloc[0, 1:], atol=0.02)


def test_figures_are_printed_to_the_digits_that_the_data_support(drifting):
    assert re.search(
        r"gain from input 0: [01]\.\d\d \([01]\.\d\d to [01]\.\d\d\)", str(drifting.model_)
    )
    with pytest.warns(UserWarning, match="one threshold"):
        hidden = plant(*RESONANT, levels=[0, 1]).fit(epsilon="auto").model_
    assert "gain from input 0: not determined" in str(hidden)
    assert_array_equal(hidden.summary().iloc[0, 1:], [-np.inf, np.inf])


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("origin", ["residues", "grid"])
def test_a_model_without_a_posterior_says_so(origin):
    model = (
        LinearModel.from_residues([0.5], [1])
        if origin == "residues"
        else plant(*RESONANT).fit(refine=False).model_
    )
    predict = QuantizedSparseSysID.from_model(model).predict
    for ask in (
        model.summary,
        lambda: model.sample(1),
        lambda: model.step_band(5),
        lambda: predict([np.ones(5)], return_std=True),
    ):
        with pytest.raises(ValueError, match="does not know how sure"):
            ask()


def test_the_deviation_of_a_prediction_grows_in_a_gap_and_holds_the_truth(drifting):
    rng = np.random.default_rng(5)
    u = steps(rng, 2000, 10, 40)
    y, gap = lags(u, 9, delay=4) + wander(rng, 2000, 0.97, 0.2), np.arange(2000) % 100 >= 70
    shown = np.where(gap, np.nan, rounded(y, 0.25, rng, 0.05))
    mean, std = (x[0] for x in drifting.predict([u], readings=[shown], return_std=True))
    assert std[gap].mean() > 1.7 * std[~gap].mean()
    assert 0.88 < np.mean(np.abs(mean - y)[gap] < 1.96 * std[gap]) < 0.99


def test_a_true_model_passes_on_fresh_data_and_wrong_ones_fail_for_their_reason(drifting):
    fresh = [record(seed, 0.2, 1500) for seed in range(1, 9)]
    assert sum(validate(drifting, [u], [z]).passed for u, z in fresh) >= 6
    u, z = fresh[0]
    late = validate(drifting, [np.roll(u, -8)], [z])
    assert not late.outputs[0].input_correlations[0].passed
    assert "follow input 0" in str(late)
    white = validate(default_fit(u, z, disturbance=0)[0], [u], [z])
    assert "not white" in str(white)
    assert white.outputs[0].fit_percent == pytest.approx(60, abs=15)


def test_residuals_of_a_one_bit_sensor_pass():
    data = plant(*RESONANT, lengths=(400,) * 3, levels=[0, 1])
    assert validate(data.fit(fit_intercept=False), data.inputs, data.readings).passed


def test_under_feedback_only_past_inputs_count():
    rng = np.random.default_rng(0)
    target = steps(rng, 2000)
    u, z = under_control(
        [0, 0.1], [1, -0.9], lambda k, z: 2 * (target[k] - z), wander(rng, 2000, 0.9, 0.2), 0.01
    )
    report = validate(default_fit(u, z)[0], [u], [z])
    assert (report.feedback, report.passed, report.outputs[0].input_correlations[0].lags[0]) == (
        True,
        True,
        1,
    )


@pytest.mark.parametrize(
    ("numerators", "denominator", "options", "order"),
    [
        ([1], [1], {}, 0),
        (*RESONANT, {}, 2),
        ([0, 0, 0, 0, 1, 0.5], RESONANT[1], {"delay": 4}, 2),
        ([[0, 1, 0.5], [0.3, -1, 1]], RESONANT[1], {}, 2),
        (*RESONANT, {"outlier_fraction": 0.005}, 2),
    ],
)
def test_a_clear_order_is_proven(numerators, denominator, options, order):
    data = plant(numerators, denominator, levels=np.linspace(-4, 4, 64), epsilon=0.03, lead=30)
    if "outlier_fraction" in options:
        data.readings[1][70] = -4 * np.sign(data.readings[1][70])
    assert order_lower_bound(data.fit(**options), data.inputs, data.readings) == order


@pytest.mark.filterwarnings("ignore::UserWarning")
@settings(max_examples=25)
@given(
    order=st.integers(0, 4),
    seed=st.integers(0, 10_000),
    bits=st.sampled_from([1, 3, 7]),
    epsilon=st.sampled_from([0.0, 0.02, 0.25]),
)
def test_no_proof_exceeds_the_order_of_the_true_system(order, seed, bits, epsilon):
    data = make_experiment(
        order, quantizer=Quantizer.uniform(bits, 4), epsilon=epsilon, state_std=2, random_state=seed
    )
    # A model that does not agree, so that nothing but the proof holds the bound down.
    estimator = QuantizedSparseSysID(data.quantizer, epsilon=epsilon, max_order=0).fit(
        data.inputs, data.readings
    )
    assert order_lower_bound(estimator, data.inputs, data.readings) <= order


def test_a_disturbance_is_refused_by_name(drifting):
    with pytest.raises(ValueError, match="disturbance=0"):
        order_lower_bound(drifting, *([x] for x in record(0)))


def test_prefer_simplest_takes_the_largest_bound_within_a_standard_error():
    scores = np.array([[0.91, 0.90, 0.80, np.nan], [0.95, 0.93, 0.82, np.nan]])
    results = {"params": [{"model__epsilon": x} for x in (0.1, 0.5, 2, 5)]}
    results |= {f"split{n}_test_score": row for n, row in enumerate(scores)}
    assert prefer_simplest(results) == 1
    with pytest.raises(ValueError, match="epsilon"):
        prefer_simplest(results | {"params": [{"p": 1}] * 4})
