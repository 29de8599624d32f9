import copy

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.metrics import r2_score
from truth import RESONANT, plant, with_smoother

from sparse_qsysid import QuantizedSparseSysID, Quantizer, metrics


def first_quarter(readings):
    return [np.where(np.arange(len(z)) < len(z) // 4, z, np.nan) for z in readings]


def test_readings_fill_gaps_and_remove_quantization(data, fitted):
    outputs = fitted.predict(data.inputs, readings=data.readings)
    assert np.std(np.subtract(outputs, data.outputs)) < 0.08  # the readings err by 0.29
    states = zip(data.inputs, fitted.initial_states_, strict=True)
    assert_allclose(outputs, [fitted.model_.simulate(u, x) for u, x in states], atol=1e-9)
    quantized = fitted.predict_quantized(data.inputs, readings=data.readings)
    assert_array_equal(quantized, data.quantizer(outputs))


def test_without_readings_the_state_is_zero(fitted):
    assert_allclose(fitted.predict([np.zeros(5)])[0], fitted.intercept_)


@pytest.mark.parametrize("count", [0, 1, 2])
def test_a_state_from_very_few_readings_stays_tame(count):
    data = plant(
        [0, 0, 0, 1],
        np.poly([0.9, 0.8, 0.7]),
        lead=100,
        epsilon=0.02,
        levels=np.linspace(-4, 4, 128),
    )
    readings = np.full(60, np.nan)
    readings[20 : 20 + count] = data.levels[[90, 40]][:count]  # no smooth output does this
    assert np.abs(data.fit().predict([np.zeros(60)], readings=[readings])[0]).max() < 60


def test_the_score_is_its_formula_on_a_forecast_from_the_first_quarter(data, fitted):
    # Where the bound is wide, `predict` estimates the state just as `score` does.
    loose = QuantizedSparseSysID.from_model(with_smoother(fitted.model_, epsilons=(9.0,)))
    predicted = np.array(
        loose.predict_quantized(data.inputs, readings=first_quarter(data.readings))
    )[:, 12:]
    readings = np.array(data.readings)[:, 12:]
    seen = ~np.isnan(readings)
    assert fitted.score(data.inputs, data.readings) == pytest.approx(
        r2_score(readings[seen], predicted[seen])
    )


@pytest.mark.parametrize("epsilon", [0.0, 1e3])
def test_with_the_model_fixed_epsilon_does_not_move_the_score(epsilon, data, fitted):
    other = copy.copy(fitted).set_params(epsilon=epsilon)
    other.epsilon_, other.model_ = epsilon, with_smoother(fitted.model_, epsilons=(epsilon,))
    assert other.score(data.inputs, data.readings) == fitted.score(data.inputs, data.readings) < 1


def test_scored_readings_never_enter_the_state_estimate():
    data = plant([0, 1], [1, -0.99], lengths=(40,) * 4, lead=300)
    estimator, predictions = data.fit(), []
    scorer = metrics.make_consistency_scorer(
        metric=lambda _, predicted: predictions.append(predicted) or 0
    )
    for readings in data.readings, [np.r_[z[:10], np.full(30, 3.0)] for z in data.readings]:
        scorer(estimator, data.inputs, readings)
    assert len(predictions[0]) == 120
    assert_array_equal(*predictions)


def test_levels_unseen_in_training_score_as_with_the_true_sensor():
    data = plant(*RESONANT, levels=np.arange(-20, 20.1, 0.5), lengths=(200, 200))
    sensor = Quantizer.from_step(0.5)
    louder = [3 * u for u in data.inputs], [sensor(3 * y) for y in data.outputs]
    assert np.max(louder[1]) > 2 * np.max(data.readings)
    score = data.fit(quantizer=None).score(*louder)
    assert score == pytest.approx(data.fit().score(*louder), abs=1e-3)
    assert score > 0.99


def test_weights_go_by_chunk_or_by_reading(data, fitted):
    alone = fitted.score(data.inputs[:1], data.readings[:1])
    for weights in [2, 0, 0, 0], [np.full(50, w) for w in (2, 0, 0, 0)]:
        assert fitted.score(data.inputs, data.readings, weights) == pytest.approx(alone)
    with pytest.raises(ValueError, match="sample_weight"):
        fitted.score(data.inputs, data.readings, [1, -1, 1, 1])


def test_metrics_on_ragged_chunks_with_gaps():
    readings = [np.array([0, 1, np.nan]), np.array([2.0, 5.0])]
    predicted = [np.array([0, 1, 9]), np.array([2.0, 3.0])]
    assert metrics.consistency_score(readings, predicted) == pytest.approx(1 - 4 / 14)
    assert metrics.consistency_rate(readings, predicted) == 0.75
    assert metrics.sensor_output_error(readings, predicted) == 2
    assert metrics.sensor_input_error([3.0, 4.0], [0, 0]) == 5
    assert metrics.consistency_score([0.1] * 3, [0.1] * 3) == 1
    with pytest.raises(ValueError, match="same lengths"):
        metrics.consistency_rate(readings, predicted[::-1])


def test_scorers_negate_errors_and_honour_the_warmup(data, fitted):
    def score(**options):
        return metrics.make_consistency_scorer(**options)(fitted, data.inputs, data.readings)

    assert score() == fitted.score(data.inputs, data.readings)
    assert (
        score(metric=metrics.sensor_output_error)
        < score(metric=metrics.sensor_output_error, warmup=0.8)
        < 0
    )


def test_a_missing_prediction_earns_no_credit():
    with pytest.warns(UserWarning, match="y_pred is missing at 2"):
        assert metrics.consistency_score([0, 1, 3, 4], [np.nan, 1, 3, np.nan]) == pytest.approx(0.2)
