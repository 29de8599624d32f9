import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from sparse_qsysid import PoleRegion
from sparse_qsysid.plotting import ConvergenceDisplay, EpsilonDisplay, OutputDisplay, PoleDisplay
from sparse_qsysid.preprocessing import ChunkTransformer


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
