import numpy as np
import pytest
from numpy.testing import assert_array_equal
from scipy import signal

from sparse_qsysid.datasets import make_experiment


def test_the_defaults_are_the_papers_experiment():
    data = make_experiment(random_state=3)
    assert data.system.order == 10
    assert_array_equal(np.isnan(data.readings).sum(axis=1), [5] * 4)
    assert 0.24 < np.abs(np.subtract(data.sensor_inputs, data.outputs)).max() <= 0.25
    from_rest = signal.dlsim(data.system.to_scipy(), data.inputs[0])[1][:, 0]
    assert 0 < np.abs(from_rest - data.outputs[0]).max() < 0.05
    assert_array_equal(data.readings, make_experiment(random_state=3).readings)


@pytest.mark.parametrize("order", [0, 1, 5])
def test_the_output_has_the_stated_size(order):
    data = make_experiment(order, length=5000, random_state=0)
    assert data.system.order == order
    assert np.std(data.outputs) == pytest.approx(1.8, rel=0.05)
