import copy
import pickle
import re

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from sparse_qsysid import Quantizer

SENSORS = [
    Quantizer.uniform(3, 3.0),
    Quantizer([-1, 0, 5], [-0.9, 4]),
    Quantizer.binary(21.5),
    Quantizer.from_step(0.3, 0.1),
]


def test_uniform_sensors_have_the_papers_steps():
    assert Quantizer.uniform(3, 1.0).step == pytest.approx(1 / 3.5)
    assert_allclose(Quantizer.uniform(2, 0.7).levels, [-0.7, -7 / 30, 7 / 30, 0.7])


@pytest.mark.parametrize("sensor", SENSORS, ids=repr)
@given(output=st.floats(-100, 100))
def test_an_output_lies_in_the_cell_of_its_reading(sensor, output):
    lower, upper = sensor.cells(sensor([output]))
    assert lower[0] - 1e-12 <= output <= upper[0] + 1e-12


@pytest.mark.parametrize("sensor", SENSORS, ids=repr)
def test_a_sensor_is_an_immutable_value(sensor):
    assert sensor == copy.deepcopy(sensor) == pickle.loads(pickle.dumps(sensor))
    assert len({sensor, copy.deepcopy(sensor), *SENSORS}) == len(SENSORS)
    with pytest.raises(AttributeError):
        sensor.step = 2
    assert np.isnan(sensor([np.nan])).all()
    assert_array_equal(sensor.cells([np.nan]), [[-np.inf], [np.inf]])


def test_printed_levels_are_accepted_and_others_are_not():
    sensor = Quantizer.uniform(2, 0.7)
    assert_allclose(sensor.cells([0.233, -0.233])[1], [7 / 15, 0], atol=1e-12)
    assert_allclose(sensor.cells(sensor.levels.astype("float32"))[0][1:], sensor.thresholds)
    with pytest.raises(ValueError, match=r"0\.3 at row 1, which is not a level"):
        sensor.cells([0.7, 0.3])


@pytest.mark.parametrize(
    ("step", "offset", "decimals"),
    [
        (0.322265625, 273.15, 2),
        (0.0625, 0, 3),
        (0.25, 50, 2),
        (0.0322, 20, 2),
        (np.pi * 1e-6, 0, 30),
    ],
)
def test_inference_finds_a_lattice_printed_to_few_decimals(step, offset, decimals):
    index = np.random.default_rng(0).integers(0, 150, 200)
    readings = np.round(offset + step * index, decimals)
    sensor = Quantizer.infer([readings[:50], np.append(readings[50:], np.nan)])
    assert sensor.step == pytest.approx(step, rel=2e-4)
    assert_allclose(sensor(readings), readings, atol=0.25 * step)


def test_an_inferred_lattice_has_open_ends_until_readings_pass_them():
    sensor = Quantizer.infer(np.repeat([1.0, 1.5, 2.0, 3.5, 4.0], 20))
    assert_allclose(sensor.cells([1, 2.5, 4]), [[-np.inf, 2.25, 3.75], [1.25, 2.75, np.inf]])
    assert_allclose(sensor.cells([4, 6]), [[3.75, 5.75], [4.25, 6.25]])


def test_a_few_uneven_levels_get_midpoints():
    sensor = Quantizer.infer(np.repeat([-2, -0.5, 0.1, 1.3, 4], 30))
    assert_allclose(sensor.thresholds, [-1.25, -0.2, 0.7, 2.65])
    assert_allclose(sensor.cells([6.0]), [[5], [np.inf]])


@pytest.mark.parametrize("size", [3, 10, 100, 10_000])
def test_readings_without_structure_are_exact(size):
    for seed in range(20):
        readings = np.random.default_rng(seed).normal(size=size)
        assert_array_equal(Quantizer.infer(readings).cells(readings), [readings, readings])


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Quantizer([1]), "at least 2"),
        (lambda: Quantizer([1, 0]), "increasing"),
        (lambda: Quantizer([0, np.inf]), "finite"),
        (lambda: Quantizer([0, 1, 2], [0.5]), "one value fewer"),
        (lambda: Quantizer.uniform(2.5, 1), "bits"),
        (lambda: Quantizer.uniform(2, 0), "saturation"),
        (lambda: Quantizer.from_step(-1), "step"),
        (lambda: Quantizer.binary(np.nan), "threshold"),
        (lambda: Quantizer.infer([np.nan]), "at least one number"),
    ],
)
def test_bad_sensors_are_refused(build, message):
    with pytest.raises(ValueError, match=message):
        build()


@pytest.mark.parametrize("bits", [11, 20, 24])
def test_a_fine_sensor_stays_small_and_agrees_with_its_listed_levels(bits):
    sensor, outputs = Quantizer.uniform(bits, 2.0), np.random.default_rng(0).uniform(-3, 3, 50)
    step = 4 / (2**bits - 1)
    assert_allclose(
        sensor(outputs), -2 + step * np.round((np.clip(outputs, -2, 2) + 2) / step), atol=1e-12
    )
    assert_allclose(
        sensor.cells([-2, 2]), [[-np.inf, 2 - step / 2], [-2 + step / 2, np.inf]], rtol=1e-12
    )
    assert len(pickle.dumps(sensor)) < 500
    assert bits > 20 or Quantizer(sensor.levels) == sensor


@pytest.mark.parametrize(
    ("step", "offset"), [(0.322265625, 273.15), (0.0322265625, 0), (5 / 1023, 0.001)]
)
def test_an_inferred_sensor_can_be_given_back_as_printed(step, offset):
    readings = np.round(
        offset + step * np.random.default_rng(0).integers(600, 1000, 500), 2 + (step < 0.01)
    )
    printed = re.fullmatch(r"Quantizer\(step=(.*), offset=(.*)\)", repr(Quantizer.infer(readings)))
    lower, upper = Quantizer.from_step(*map(float, printed.groups())).cells(readings)
    assert ((lower < readings) & (readings < upper)).all()
