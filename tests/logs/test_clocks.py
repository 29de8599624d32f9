"""Unsteady clocks, separate clocks, and the edges of each container."""

import io
import json
import tracemalloc
import warnings

import numpy as np
import openpyxl
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.io import savemat
from test_logger_forms import CLEAN, FRAME, LEVEL, VALVE, N, assert_whole, read, table

from sparse_qsysid import QuantizedSparseSysID, RowOrderWarning

READINGS, COMMANDS = FRAME[["time", "level"]], FRAME[["time", "valve"]][::20]


def matlab(variables, **options):
    savemat(file := io.BytesIO(), variables, **options)
    return file.getvalue()


def workbook(rows, change=lambda book: None):
    book = openpyxl.Workbook()
    for row in [list(FRAME), *rows]:
        book.active.append(list(row))
    change(book)
    book.save(file := io.BytesIO())
    return file.getvalue()


@pytest.mark.parametrize("seed", range(10))
@pytest.mark.parametrize(
    ("period", "jitter", "digits"), [(0.053, 0.04, 2), (1, 0.3, 6), (0.1, 0.2, 3)]
)
def test_a_rhythm_with_jitter_is_one_sample_a_row(period, jitter, digits, seed):
    rng = np.random.default_rng(seed)
    stalls = 0.35 * (rng.random(3000) < 0.02) * (jitter < 0.1)
    times = np.cumsum(period * (1 + rng.uniform(-jitter, jitter, 3000) + stalls)).round(digits)
    log = read(pd.DataFrame({"time": times, "valve": 1, "level": np.arange(3000)}))
    assert (len(log.inputs), len(log.inputs[0])) == (1, pytest.approx(3000, rel=0.005))
    assert log.sample_time == pytest.approx(period, rel=0.02)


def test_a_row_lost_just_before_a_rare_step_keeps_the_chunk():
    log = read(FRAME.drop(19))
    assert_whole(log, lost=[19])
    assert "held until next seen" in str(log.report)
    assert len(read(FRAME.assign(valve=range(N)).drop(19)).inputs) == 2


@pytest.mark.parametrize("stale", [517, -(10**9)])
def test_a_stale_first_stamp_is_left_out(stale):
    log = read(CLEAN.replace("\n", f"\n{stale},10,40\n", 1))
    assert_whole(log)
    assert "stale" in str(log.report)


@pytest.mark.parametrize("period", [24, 60, 100, 128, 150])
def test_a_clock_that_wraps_is_mended_but_runs_of_a_round_length_are_not(period):
    assert_whole(read(table(lambda k: 2 * k % period)))
    runs = FRAME.assign(time=FRAME.time % period, level=FRAME.time % period)
    assert len(read(runs).inputs) == -(-2 * N // period)


@pytest.mark.parametrize("shift", [-0.7, 0, 0.7])
def test_files_are_joined_on_the_clock_of_the_readings(shift):
    commands = COMMANDS.assign(time=COMMANDS.time + shift)
    log = read([commands, READINGS[:50], READINGS[50:]], hold=True)
    # The valve at twenty instants within each sample of 2 s.
    instants = np.clip(np.arange(20 * N) - round(10 * shift), 0, 20 * N - 1)
    np.testing.assert_allclose(log.inputs[0].valve, VALVE[instants // 20].reshape(N, 20).mean(1))
    np.testing.assert_array_equal(log.readings[0], READINGS.level)


def test_a_faster_input_is_averaged_and_a_slower_output_has_gaps():
    fast = pd.DataFrame(
        {"time": np.arange(4 * N) / 2, "valve": np.repeat(VALVE, 4) + np.tile([3, -3], 2 * N)}
    )
    slow = pd.DataFrame({"time": FRAME.time[::3] + 0.4, "flow": 1.0})
    log = read([fast, READINGS, slow], output=["flow", "level"])
    assert_allclose(log.inputs[0].valve, VALVE)
    assert_array_equal(log.readings[0].flow.notna(), np.arange(N) % 3 == 0)
    assert_array_equal(log.readings[0].level, LEVEL)


def test_zones_and_epoch_numbers_meet_on_one_clock():
    start = pd.Timestamp("2025-07-01 12:00", tz="Europe/Berlin")
    dated = READINGS.assign(time=start + pd.to_timedelta(READINGS.time, unit="s"))
    log = read(
        [pl.from_pandas(dated), COMMANDS.assign(time=start.timestamp() + COMMANDS.time)], hold=True
    )
    assert_whole(log)
    assert log.inputs[0].index[0].hour == 12


@pytest.mark.parametrize(
    ("sources", "message"),
    [
        ([READINGS, COMMANDS.assign(time=COMMANDS.time + 1e4)], "share no time"),
        ([READINGS, READINGS, COMMANDS], "for times that"),
        ([READINGS, FRAME[["time", "valve"]][:30]], "hold=True"),
        ([READINGS, FRAME], "no column 'valve'"),
        ([READINGS, COMMANDS.assign(time=pd.date_range("2025", periods=6))], "without a zone"),
    ],
)
def test_what_cannot_be_joined_is_refused(sources, message):
    with pytest.raises(ValueError, match=message):
        read(sources)


def test_long_format_is_read_as_its_refusal_advises():
    weather = pd.DataFrame({"time": [3, 9], "sky": ["sunny", "rain"]})
    text = pd.concat(x.melt("time") for x in (COMMANDS, weather, READINGS)).to_csv(index=False)
    with pytest.raises(ValueError, match="names="):
        read(text)
    assert_whole(read(text, names="variable", values="value", hold=True))
    with pytest.raises(ValueError, match="is for 'pump'"):
        read(text, inputs="pump", names="variable", values="value")


VECTORS = {name: FRAME[name].to_numpy() for name in FRAME}
RECORDS = FRAME.to_records(index=False).astype([(name, object) for name in FRAME])
CODED = FRAME.assign(level=FRAME.level.mask(FRAME.index == 9, -999.9))
SEPARATE = {key: {k: x[k].to_numpy() for k in x} for key, x in (("a", READINGS), ("b", COMMANDS))}


@pytest.mark.parametrize(
    ("content", "options", "expected"),
    [
        (matlab({"d": FRAME.to_numpy()}), {"time": 1, "inputs": 2, "output": 3}, {}),
        (matlab(VECTORS | {"time": 739690 + np.arange(N) / 1440}), {}, {"sample_time": 60}),
        (matlab(VECTORS | {"spectrum": np.zeros(5000)}), {}, {}),
        (matlab(VECTORS, format="4"), {}, {}),
        (matlab({"samples": RECORDS}), {}, {}),
        (matlab(SEPARATE), {"hold": True}, {}),
        ("MATLAB export\n" + CLEAN, {}, {}),
        (FRAME.rename_axis("PAR1").to_csv(), {}, {}),
        (CODED.to_csv(sep=";", decimal=","), {"missing": ["-999,9"]}, {"lost": [9]}),
        (CODED.replace(-999.9, 9.9e37).to_csv(), {"missing": ["9.9E+37"]}, {"lost": [9]}),
        (
            FRAME.set_index(pd.period_range("2025", periods=N, freq="min"))
            .drop(columns="time")
            .pipe(lambda x: x.drop(x.index[9])),
            {"time": None},
            {"sample_time": 60, "lost": [9]},
        ),
        (
            FRAME.assign(rig="a", time=pd.to_timedelta(FRAME.time, "s"))
            .drop(9)
            .set_index(["rig", "time"]),
            {"time": None},
            {"lost": [9]},
        ),
    ],
    ids=range(12),
)
def test_each_container_gives_the_record(content, options, expected):
    with warnings.catch_warnings(action="error"):
        assert_whole(read(content, **options), **expected)


def test_a_code_is_found_in_single_precision_and_a_numeric_label_is_reported():
    log = read(CODED.astype("float32").set_axis([0, 1, 2], axis=1), 0, 1, 2, missing=[-999.9])
    assert np.flatnonzero(log.readings[0].isna()).tolist() == [9]
    assert "1 was taken as a label" in str(log.report)


def test_a_workbook_is_read_past_midnight_and_past_its_hidden_sheets_and_stray_cells():
    def change(book):
        for (cell,) in book.active["A2" : f"A{N + 1}"]:
            cell.number_format = "h:mm:ss"
        old = book.create_sheet("old", 0)
        for row in [list(FRAME), *[[1, 2, 3]] * 500]:
            old.append(row)
        old.sheet_state = "hidden"
        book.create_sheet("notes")["XFD1048576"] = book["Sheet"]["XFD9000"] = "stray"

    assert_whole(read(workbook(zip(np.arange(N) / 48, VALVE, LEVEL, strict=True), change)), 1800)


def test_json_loads_only_the_keys_asked_for_and_names_a_cell_that_is_a_list():
    rows = [{"time": k, "valve": 1, "level": k % 7, f"note {k}": 0} for k in range(3000)]
    text = "\n".join(map(json.dumps, rows))
    tracemalloc.start()
    assert len(read(text).inputs[0]) == 3000
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * 3000**2 / 5  # far from a cell for every key in every row
    with pytest.raises(ValueError, match=r"line 4: '\[3, 3\]'.*not one number"):
        read(text.replace('"level": 3', '"level": [3, 3]', 1))


@pytest.mark.parametrize("scale", [1e-300, 1e160, np.where(np.arange(N) == 5, 4e306, 1)])
def test_readings_beyond_the_range_of_arithmetic_are_refused(scale):
    with pytest.raises(ValueError, match="to compute with"):
        QuantizedSparseSysID().fit([VALVE], [scale * LEVEL / 2])


def test_a_period_index_shows_dropped_rows_to_the_estimator():
    frame = FRAME.set_index(pd.period_range("2025", periods=N, freq="D")).iloc[np.arange(N) != 9]
    with pytest.warns(RowOrderWarning):
        QuantizedSparseSysID(max_order=0).fit(frame[["valve"]], frame.level)
