import os
import subprocess
import sys

import numpy as np
import pytest
from truth import default_fit, lags, rounded, steps, wander

from sparse_qsysid.identification.kernels import (
    cone,
    elimination,
    epigraph,
    kalman,
    matrices,
    pointwise,
    state_space,
    whitening,
)

MODULES = cone, elimination, epigraph, kalman, matrices, pointwise, state_space, whitening


def python(code, **environment):
    call = [sys.executable, "-c", code]
    return subprocess.run(
        call, capture_output=True, text=True, check=True, env=os.environ | environment
    )


def test_no_kernel_is_compiled_for_a_second_kind_of_array():
    rng = np.random.default_rng(0)
    u = np.asfortranarray(np.c_[steps(rng, 400), steps(rng, 400)])
    z = np.asfortranarray(
        rounded(lags(u, 9, delay=5) @ [[1, 2], [1, 0]] + wander(rng, 400, 0.9, 0.1)[:, None], 0.1)
    )
    u.flags.writeable = z.flags.writeable = False
    for readings, options in (z, {}), (z[:, 0], {"integrator": True}), (z, {"epsilon": 0.5}):
        estimator = default_fit(u, readings, max_order=2, **options)[0]
        estimator.predict([u], readings=[readings], return_std=True)
    kernels = {
        name: x
        for module in MODULES
        for name, x in vars(module).items()
        if hasattr(x, "signatures")
    }
    assert [name for name, x in kernels.items() if len(x.signatures) > 1] == []


def test_nothing_compiles_at_import_and_the_first_call_says_that_it_does(tmp_path):
    code = (
        "import sys; from sparse_qsysid import *; print('imported', file=sys.stderr); "
        "LinearModel.from_residues([0.5], [1])"
    )
    first, second = (
        python(code, NUMBA_CACHE_DIR=str(tmp_path)).stderr.splitlines() for _ in range(2)
    )
    assert (first[0], second) == ("imported", ["imported"])
    assert "compiling" in first[1]


def test_a_cache_that_cannot_be_read_or_written_is_a_miss(tmp_path):
    code = "from sparse_qsysid import *; print(round(LinearModel.from_residues([0.5], [1]).gain))"
    python(code, NUMBA_CACHE_DIR=str(tmp_path))
    for pattern in "*.nbc", "*.nbi":
        for file in [*tmp_path.rglob(pattern)] or pytest.fail("nothing was cached"):
            file.write_bytes(b"")
        assert python(code, NUMBA_CACHE_DIR=str(tmp_path)).stdout == "2\n"
    assert python(code, NUMBA_CACHE_DIR=str(tmp_path)).stderr == ""  # it was mended
    full = "import os\ndef refuse(*_): raise OSError(28, 'full')\nos.replace = refuse\n"
    result = python(full + code, NUMBA_CACHE_DIR=str(tmp_path / "other"))
    assert (result.stdout, "could not be saved" in result.stderr) == ("2\n", True)


def test_other_code_compiles_undisturbed():
    code = (
        "import numba; from sparse_qsysid import *\n"
        "print(numba.njit(eval('lambda x: 2 * x', {}))(3))"
    )
    result = python(code)
    assert (result.stdout, result.stderr) == ("6\n", "")


def test_it_runs_with_no_folder_to_cache_in():
    code = (
        "import tempfile\n"
        "def refuse(*_, **__): raise PermissionError\n"
        "tempfile.TemporaryFile = refuse\n"  # how Numba tries each folder
        "from sparse_qsysid import LinearModel\n"
        "print(round(LinearModel.from_residues([0.5], [1]).gain, 9))"
    )
    result = python(code)
    assert result.stdout == "2.0\n"
    assert "NUMBA_CACHE_DIR" in result.stderr
