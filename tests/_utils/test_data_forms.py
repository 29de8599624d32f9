import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from truth import noise_needed

from sparse_qsysid import IdentifiabilityWarning, QuantizedSparseSysID

INDEX = pd.date_range("2025-01-01", periods=50, freq="s")
FORMS = {
    "tuples": lambda u, z: (tuple(u), tuple(z)),
    "columns": lambda u, z: ([x[:, None] for x in u], [x[:, None] for x in z]),
    "3-D": lambda u, z: (np.array(u)[..., None], np.array(z)),
    "series": lambda u, z: ([pd.Series(x, INDEX) for x in u], [pd.Series(x, INDEX) for x in z]),
    "pd.NA": lambda u, z: (
        [pd.DataFrame({"u": x}) for x in u],
        [pd.Series(x, dtype="Float64") for x in z],
    ),
    "masked": lambda u, z: (
        u,
        [np.ma.array(np.nan_to_num(x, nan=9e9), mask=np.isnan(x)) for x in z],
    ),
    "None": lambda u, z: (u, [[None if np.isnan(v) else v for v in x] for x in z]),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_model_and_comes_back_in_kind(form, data, fitted):
    X, y = FORMS[form](data.inputs, data.readings)
    estimator = clone(fitted).fit(X, y)
    outputs = estimator.predict(X, readings=y)
    assert_allclose(np.array(outputs), fitted.predict(data.inputs, readings=data.readings))
    assert type(outputs) is type(estimator.outliers_) is type(X)
    if hasattr(X[0], "index") and form != "tuples":
        assert outputs[0].index.equals(X[0].index)


@pytest.mark.parametrize(
    "record", [lambda u: u[:, None], lambda u: u[:, None].tolist(), pd.Series, pd.DataFrame]
)
def test_one_record_is_one_chunk(record, data, fitted):
    u, z = data.inputs[0], data.readings[0]
    assert_array_equal(fitted.predict(record(u), readings=z), fitted.predict([u], readings=[z])[0])


def test_a_missing_input_ends_a_chunk(data, fitted):
    u, z = (
        np.concatenate([np.append(x, np.nan) for x in xs]) for xs in (data.inputs, data.readings)
    )
    estimator = clone(fitted).fit(u[:, None], z)
    assert estimator.model_ == fitted.model_
    assert_array_equal(np.isnan(estimator.predict(u[:, None], readings=z)), np.isnan(u))


def test_one_chunk_without_readings_is_fine(data, fitted):
    inputs, readings = [*data.inputs, np.ones(7)], [*data.readings, np.full(7, np.nan)]
    estimator = clone(fitted).fit(inputs, readings)
    assert_allclose(estimator.poles_, fitted.poles_)
    assert noise_needed(estimator, inputs, readings, data.quantizer.levels).max() <= 0.25


def test_the_callers_arrays_are_not_touched(data, fitted):
    inputs, readings = ([x.copy() for x in xs] for xs in (data.inputs, data.readings))
    for array in inputs + readings:
        array.flags.writeable = False
    estimator = clone(fitted).fit(inputs, readings)
    assert estimator.score(inputs, readings) > 0.9
    assert_array_equal(readings, data.readings)


def test_columns_must_match_those_of_the_fit(data, fitted):
    frames = [pd.DataFrame({"power": u}) for u in data.inputs]
    estimator = clone(fitted).fit(frames, data.readings)
    assert estimator.feature_names_in_.tolist() == ["power"]
    with pytest.raises(ValueError, match="feature names"):
        estimator.predict([frames[0].rename(columns={"power": "fan"})])
    with pytest.raises(ValueError, match="chunk 1, has columns"):
        estimator.predict([frames[0], frames[1].rename(columns={"power": "fan"})])


def spoiled(chunks, value):
    return [chunks[0], chunks[1], np.array([*chunks[2][:3], value, *chunks[2][4:]]), chunks[3]]


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda u, z: (u, z[:3]), "X has 4 chunks, but y has 3"),
        (lambda u, z: (u, [*z[:3], z[3][:-1]]), "chunk 3, has 49 samples"),
        (lambda u, z: (spoiled(u, np.inf), z), "X, chunk 2, holds infinity at row 3"),
        (lambda u, z: (u, spoiled(z, -np.inf)), "y, chunk 2, holds infinity"),
        (lambda u, z: (spoiled(u, "3"), z), "chunk 2, holds text"),
        (lambda u, z: (u, spoiled(z, 1j)), "chunk 2, holds complex"),
        (
            lambda u, z: (u, spoiled(z, 0.123)),
            "chunk 2, holds 0.123 at row 3, which is not a level",
        ),
        (lambda u, z: (u, [x * np.nan for x in z]), "no readings"),
        (lambda u, z: ([x * np.nan for x in u], z), "no readings"),
        (lambda u, z: (np.array(u), np.array(z)), r"list\(U\), list\(Z\)"),
        (lambda u, z: (u[0], z[0]), r"\[u\], \[z\]"),
        (lambda u, z: ([u[0], np.ones((50, 2))], z[:2]), "chunk 1, has 2 inputs"),
        (lambda u, z: ([u[0], u[1][:0]], [z[0], z[1][:0]]), "chunk 1, has 0 sample"),
        (lambda u, z: ([[1, 2], [3]], [[1, 2], [3]]), "list of arrays"),
        (lambda u, z: ([], []), "no chunks"),
    ],
)
def test_bad_data_is_named(spoil, message, data, fitted):
    with pytest.raises(ValueError, match=message):
        clone(fitted).fit(*spoil(data.inputs, data.readings))


@pytest.mark.parametrize(
    ("name", "value"),
    [
        *[("epsilon", x) for x in (-1, "big", np.nan, None)],
        *[("p", x) for x in (0, 1.5)],
        ("rho", 0),
        ("grid_size", 1),
        ("solver", "gurobi"),
        ("max_order", -1),
        ("delay", 1.5),
        ("delay", "long"),
        ("disturbance", -1),
        ("integrator", "yes"),
        ("outlier_fraction", 0.5),
        ("max_iter", 0),
        ("tol", -1),
        ("refine", "no"),
        ("quantizer", [0, 1]),
        ("pole_region", 0.9),
        ("random_state", "x"),
    ],
)
def test_bad_parameters_are_named(name, value, data):
    with pytest.raises(ValueError, match=f"^{name} must"):
        QuantizedSparseSysID(**{name: value}).fit(data.inputs, data.readings)


def test_verbose_shows_progress_on_standard_error(data, fitted, capsys):
    clone(fitted).set_params(verbose=True).fit(data.inputs, data.readings)
    printed = capsys.readouterr()
    assert "trying order 2" in printed.err
    assert not printed.out


def test_polars_frames_keep_their_names(data, fitted):
    frames = [pl.DataFrame({"power": u, "fan": np.cos(np.arange(50.0) ** 2)}) for u in data.inputs]
    readings = [pl.Series("temp", z).fill_nan(None) for z in data.readings]
    with pytest.warns(IdentifiabilityWarning, match="fan explains nothing"):
        estimator = clone(fitted).fit(frames, readings)
    assert (estimator.model_.input_names, estimator.model_.output_name) == (
        ("power", "fan"),
        "temp",
    )
    assert_allclose(estimator.poles_, fitted.poles_, atol=0.03)
    with pytest.raises(ValueError, match="feature names"):
        estimator.predict(frames[0].select("fan", "power"))
