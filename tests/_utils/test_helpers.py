import subprocess
import sys
import threading

import numpy as np
from scipy import signal
from threadpoolctl import threadpool_info, threadpool_limits
from truth import ROOT

from sparse_qsysid import QuantizedSparseSysID
from sparse_qsysid._utils.filters import lfilter
from sparse_qsysid._utils.threads import single_threaded_blas
from sparse_qsysid._workflow.parameters import DEFAULTS


def test_the_filter_is_scipys():
    values = np.random.default_rng(0).normal(size=(2, 300))
    for b, a in ([0, 1], [1, -0.9]), ([1, -0.5, 0.2], [1]), ([0.3], [2, -1.2, 0.5]):
        for x in values, values[0], values[0, :2]:
            np.testing.assert_allclose(lfilter(b, a, x), signal.lfilter(b, a, x), atol=1e-12)


def test_blas_gets_its_threads_back_when_the_first_of_two_fits_ends_first():
    entered, leave = threading.Event(), threading.Event()

    def second_fit():
        with single_threaded_blas():
            entered.set()
            leave.wait()

    with threadpool_limits(2, "blas"):
        before, thread = threadpool_info(), threading.Thread(target=second_fit)
        with single_threaded_blas():
            thread.start()
            entered.wait()
        leave.set()
        thread.join()
        assert threadpool_info() == before


def test_the_command_has_the_estimators_defaults():
    assert QuantizedSparseSysID().get_params() == DEFAULTS


def test_a_plain_command_leaves_the_slow_libraries_alone():
    flags = "--time time --input power --output temp --tune"
    program = (
        "import sys; from sparse_qsysid.cli import main; main(sys.argv[1:]); "
        "assert not {'sklearn', 'scipy.stats', 'matplotlib'} & set(sys.modules)"
    )
    command = [sys.executable, "-c", program, "fit", ROOT / "examples/oven.csv", *flags.split()]
    assert b"PI controller" in subprocess.run(command, check=True, capture_output=True).stdout
