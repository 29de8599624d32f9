"""Drifting rhythms, held signals, files for each channel, sheets, and marks around rows."""

import warnings

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from test_clocks import COMMANDS, READINGS, matlab
from test_logger_forms import FRAME, LEVEL, VALVE, N, assert_whole, at, lines, read, table

from sparse_qsysid import QuantizedSparseSysID, RowOrderWarning


def test_a_rhythm_that_drifts_and_stalls_is_one_sample_a_row():
    rng = np.random.default_rng(0)
    intervals = np.linspace(0.052, 0.054, 9000) + rng.exponential(0.0005, 9000)
    intervals[5000:5060] += 0.006
    log = read(pd.DataFrame({"time": intervals.cumsum().round(2), "valve": 1, "level": 2}))
    assert [len(chunk) for chunk in log.inputs] == [9000]
    assert "the rhythm drifts between 0.052" in str(log.report)


def test_long_gaps_of_whole_samples_do_not_slip():
    rng = np.random.default_rng(2)
    rows = np.cumsum(rng.choice([1, 1, 2, 90], 400))
    frame = pd.DataFrame({"time": 60 * rows + rng.uniform(0, 2, 400), "valve": 1, "level": rows})
    readings = read(frame, hold=True).readings[0]
    assert_array_equal(np.flatnonzero(readings.notna()), rows - rows[0])


def test_uneven_rows_get_a_grid_if_their_input_is_set_in_steps():
    times = np.random.default_rng(0).uniform(1, 7, N).cumsum()
    log = read(FRAME.assign(time=times))
    assert_array_equal(log.readings[0].dropna(), LEVEL)
    assert_allclose(log.readings[0].dropna().index, times, atol=log.sample_time / 2)
    with pytest.raises(ValueError, match="lie on no even grid"):
        read(FRAME.assign(time=times, valve=LEVEL))


@pytest.mark.parametrize("joined", [True, False])
def test_a_pulsed_input_is_averaged_over_each_sample(joined):
    edges = (2 * np.arange(N)[:, None] + [0.3, 0.9]).ravel()
    pulses = pd.DataFrame({"time": np.r_[0, edges], "valve": np.r_[0, [1, 0] * N]})
    source = [pulses, READINGS] if joined else pd.concat([pulses, READINGS]).sort_values("time")
    log = read(source, hold=True, sample_time=None if joined else 2)
    assert_allclose(log.inputs[0].valve, 0.3)


def test_silence_is_the_same_reading_if_it_is_logged_on_change_but_an_outage_is_not():
    level = np.round(8 * np.sin(np.arange(900) / 50)) + 20 * (np.arange(900) >= 700)
    frame = pd.DataFrame({"time": np.arange(900), "level": level})
    changes = frame[(frame.level.diff() != 0) & ~frame.time.between(601, 699)]
    log = read([COMMANDS, changes], hold=True, sample_time=1)
    found = log.readings[0].to_numpy()
    assert_array_equal(found[:580], level[:580])
    assert np.isnan(found[610:700]).all()
    assert "logged only when they changed" in str(log.report)
    assert f"missing readings: {np.isnan(found).sum()}" in str(log.report)


@pytest.mark.parametrize("early", ["inputs", "readings"])
def test_clock_times_on_either_side_of_midnight_are_put_on_one_day(early):
    frame = FRAME.assign(time=[at(2 * k, "%H:%M:%S") for k in range(N)])
    first = {"inputs": (0, 70), "readings": (70, 0)}[early]
    log = read([frame[["time", "valve"]][first[0] :], frame[["time", "level"]][first[1] :]])
    assert_array_equal(log.inputs[0].valve, VALVE[70:])
    assert_array_equal(log.readings[0], LEVEL[70:])


def test_a_changing_input_that_ends_before_the_readings_is_refused():
    with pytest.raises(ValueError, match="share no time"):
        read([COMMANDS.assign(time=COMMANDS.time - 500), READINGS], hold=True)


def test_a_column_is_named_with_its_file_unless_a_column_has_that_name(tmp_path):
    paths = [tmp_path / "a.csv", tmp_path / "b.csv"]
    for path, name in zip(paths, ("valve", "level"), strict=True):
        FRAME[["time", name]].set_axis(["time", "volts"], axis=1).to_csv(path, index=False)
    log = read(paths, "time", "a.csv:volts", f"{paths[1]}:2")
    assert_whole(log)
    assert [*log.inputs[0]] == ["a.csv:volts"]
    FRAME.rename(columns={"valve": "a.csv:level"}).to_csv(paths[0], index=False)
    assert_whole(read(paths[0], inputs="a.csv:level"))


def test_sheets_are_chosen_and_those_left_are_named(tmp_path):
    with pd.ExcelWriter(path := tmp_path / "book.xlsx") as book:
        FRAME.to_excel(book, sheet_name="Mon", index=False)
        FRAME[:50].to_excel(book, sheet_name="Tue", index=False)
    assert "'Tue' would also do" in str(read(path).report)
    assert [len(chunk) for chunk in read(path, sheet=["tue", "Mon"]).inputs] == [50, N]
    with pytest.raises(ValueError, match=r"no sheet 'Wed'\. Its sheets are 'Mon', 'Tue'"):
        read(path, sheet="Wed")


@pytest.mark.parametrize(
    ("row", "header", "footer"),
    [
        ("[{}, {}, {}]", "time, valve, level\n", ""),
        ("({}, {}, {}),", "time, valve, level\n", ""),
        ("{} {} {};", "time valve level\ndata = [\n", "];\n"),
        ("{},{},{};", "time,valve,level;\n", ""),
        ("{};{};{};", "time;valve;level;\n", ""),
        ("{},\t{},\t{}", "time,\tvalve,\tlevel\n", ""),
        ("{},{},{}", "time,valve,level\n", "\nTotal,5000,4800\nAverage:,41.7,40"),
        ("{},{},{},1", 'time,valve,level,"fan\n(rpm)"\n', ""),
    ],
)
def test_marks_that_are_no_data_are_left_out(row, header, footer):
    assert_whole(read(lines(lambda k, u, z: row.format(2 * k, u, z), header) + footer))


def test_a_line_keeps_its_number_below_a_broken_name():
    text = table(lambda k: "x" if k == 3 else 2 * k, 'time,valve,"level\n(cm)"')
    with pytest.raises(ValueError, match="line 6"):
        read(text, output="level (cm)")


def test_a_number_under_pandas_numbering_is_reported():
    log = read(pd.DataFrame(FRAME.to_numpy()).to_csv(), 2, 3, 4)
    assert "3 is the column labelled '1'" in str(log.report)


def test_matlab_vectors_of_other_lengths_are_listed_and_may_have_their_own_clocks():
    content = matlab({"a": np.ones((200, 2)), "b": FRAME.to_numpy()})
    assert_whole(read(content, 1, 2, 3))
    with pytest.raises(ValueError, match=r"'b\(3\)'"):
        read(content, "a(1)", "a(2)", "c")
    vectors = {"tu": FRAME.time - 2, "u": np.r_[0, VALVE[:-1]], "tz": FRAME.time, "z": LEVEL}
    content = matlab({name: np.array(x) for name, x in vectors.items()})
    assert_array_equal(read(content, ["tu", "tz"], "u", "z").inputs[0].u.iloc[:-1], VALVE[:-1])


def test_a_clock_that_restarts_in_long_format_begins_a_chunk():
    rows = FRAME.melt("time").sort_values("time", kind="stable")
    log = read(pd.concat([rows, rows[:140]]), names="variable", values="value")
    assert [len(chunk) for chunk in log.inputs] == [N, 70]


def test_an_unused_struct_does_no_harm_and_a_json_document_is_named():
    assert_whole(
        read(pl.DataFrame(FRAME.to_dict("list")).with_columns(s=pl.struct("time", "valve")))
    )
    for indent in None, 2:
        with pytest.raises(ValueError, match="JSON Lines"):
            read(FRAME.to_json(indent=indent))


def test_jitter_that_the_reader_placed_is_no_disorder_but_a_row_removed_later_is():
    log = read(FRAME.assign(time=FRAME.time + np.tile([0, 0.7], N // 2)))
    estimator = QuantizedSparseSysID(max_order=1)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        warnings.simplefilter("error", RowOrderWarning)
        estimator.fit(log.inputs, log.readings)
    with pytest.warns(RowOrderWarning):
        estimator.predict([log.inputs[0].drop(log.inputs[0].index[5:100:3])])
