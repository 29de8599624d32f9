import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from sparse_qsysid import PoleRegion
from sparse_qsysid.datasets import make_experiment
from sparse_qsysid.plotting import (
    ConvergenceDisplay,
    EpsilonDisplay,
    OutputDisplay,
    PoleDisplay,
    ResidualDisplay,
    ResponseDisplay,
)
from sparse_qsysid.preprocessing import ChunkTransformer
from sparse_qsysid.validation import validate


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def drawn(display, label):
    display.figure_.canvas.draw()
    lines = [line for ax in display.figure_.axes for line in ax.lines]
    return next(line.get_xydata() for line in lines if line.get_label() == label)


def test_poles_are_drawn_over_their_region(fitted):
    assert_allclose(
        drawn(PoleDisplay.from_estimator(fitted), "identified") @ [1, 1j], fitted.poles_
    )
    display = PoleDisplay([0.1], region=PoleRegion(max_radius=0.5)).plot()
    assert_allclose(np.hypot(*display.ax_.patches[0].get_xy().T), 0.5)


def test_gaps_and_outliers_are_marked(data, fitted):
    readings = np.array(data.readings)
    readings[1, 30] = -3 * np.sign(data.outputs[1][30])
    display = OutputDisplay.from_estimator(fitted, data.inputs, list(readings))
    assert_array_equal(drawn(display, "gap, filled")[:, 0], np.flatnonzero(np.isnan(readings)))
    assert 80 in drawn(display, "outlier")[:, 0]


def test_a_name_is_not_read_as_math():
    display = OutputDisplay([np.ones(3)], [np.zeros(3)], [np.ones(3)], name=r"cost $\oops{$").plot()
    assert len(drawn(display, "model output")) == 3  # drawing raises on bad math


@pytest.mark.filterwarnings("ignore::sparse_qsysid.InconsistentDataWarning")
def test_order_and_score_against_epsilon(data, fitted):
    pipeline = make_pipeline(ChunkTransformer(StandardScaler()), fitted)
    display = EpsilonDisplay.from_estimator(
        pipeline, data.inputs, data.readings, epsilons=[9, 0.25], cv=2
    )
    assert_array_equal(drawn(display, "order"), [[0.25, 2], [9, 0]])
    assert drawn(display, "score")[:, 1].argmax() == 0


def test_convergence_is_drawn_on_the_given_axes(fitted):
    ax = plt.subplots()[1]
    display = ConvergenceDisplay.from_estimator(fitted, ax=ax)
    assert display.ax_ is ax
    assert_array_equal(drawn(display, "residual")[:, 1], fitted.history_["residual"])


def test_what_cannot_be_drawn_is_explained(data, fitted):
    with pytest.raises(ValueError, match="from_model"):
        ConvergenceDisplay.from_estimator(type(fitted).from_model(fitted.model_))
    with pytest.raises(ValueError, match="must be numbers"):
        EpsilonDisplay.from_estimator(fitted, data.inputs, data.readings, epsilons=[0.25, "auto"])
    with pytest.raises(ValueError, match="output must"):
        ResponseDisplay.from_estimator(fitted, output="temp")


def test_one_record_is_cut_up_to_try_epsilons(fitted):
    data = make_experiment(2, n_chunks=1, length=200, random_state=0)
    display = EpsilonDisplay.from_estimator(fitted, data.inputs, data.readings, epsilons=[0.25])
    assert_array_equal(display.orders, [[2] * 5])


def test_responses_are_drawn_with_their_bands(fitted):
    step = ResponseDisplay.from_estimator(fitted, n_samples=30)
    assert_allclose(drawn(step, "input 0")[:, 1], fitted.model_.step_response(30))
    outline = step.ax_.collections[0].get_paths()[0].vertices[:, 1]
    assert outline.max() == pytest.approx(fitted.model_.step_band(30)[1].max())
    cycles, gain = drawn(ResponseDisplay.from_estimator(fitted.model_, kind="bode"), "input 0").T
    assert_allclose(gain, np.abs(fitted.model_.frequency_response(2 * np.pi * cycles)))


def test_residual_tests_are_drawn_with_their_verdicts(data, fitted):
    display = ResidualDisplay.from_estimator(fitted, data.inputs, data.readings)
    test = validate(fitted, data.inputs, data.readings).outputs[0].autocorrelation
    assert_allclose(drawn(display, "their past: passes"), np.c_[test.lags, test.values])
