import os
from pathlib import Path

import matplotlib
import pytest
from hypothesis import settings

from sparse_qsysid import QuantizedSparseSysID
from sparse_qsysid.datasets import make_experiment

matplotlib.use("Agg")
settings.register_profile("quick", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("quick")


@pytest.fixture(scope="session")
def data():
    return make_experiment(order=2, state_std=1.0, random_state=0)


@pytest.fixture(scope="session")
def fitted(data):
    return QuantizedSparseSysID(data.quantizer, epsilon=0.25).fit(data.inputs, data.readings)


@pytest.fixture
def measured():
    if "SPARSE_QSYSID_DATA" not in os.environ:
        pytest.skip("set SPARSE_QSYSID_DATA to the folder of measured records")
    return Path(os.environ["SPARSE_QSYSID_DATA"])
