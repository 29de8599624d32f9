import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from sparse_qsysid.logs import _table, read_log

POWER = np.repeat([0, 1, 0], 10)
TEMP = np.round(20 + np.arange(30) / 16, 3)
ROWS = [f"{t},{u},{z}" for t, u, z in zip(np.arange(30) / 2, POWER, TEMP, strict=True)]
BODY = "\n".join(ROWS) + "\n"
CLEAN = "time,power,temp °C\n" + BODY
COLUMNS = {"inputs": "power", "output": "temp °C", "time": "time"}


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        path = tmp_path / "log.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_log(path, **(COLUMNS | options))

    return read


def with_times(times):
    return "time;power;temp °C\n" + "".join(
        f"{t};{u};{z}\n" for t, u, z in zip(times, POWER, TEMP, strict=True)
    )


def frame_log(times, inputs=0, **options):
    frame = pd.DataFrame({"t": times, "u": inputs, "z": np.arange(len(times))})
    return read_log(frame, "u", "z", "t", **options)


def assert_clean(log, sample_time=0.5):
    assert len(log.inputs) == 1
    assert_array_equal(log.inputs[0].iloc[:, 0], POWER)
    assert_array_equal(log.readings[0], TEMP)
    assert log.sample_time == pytest.approx(sample_time)


SAVED = {
    "title": 'Oven "A, run 5\nSample time,0.5\n\n' + CLEAN,
    "padded title": "2025-01-01,,\n" + CLEAN,
    "units row": CLEAN.replace("\n", "\ns,%,deg\n", 1),
    "comments": "# a, b, c\n" + CLEAN.replace("\n5.0", "\n# door opened\n// twice\n5.0"),
    "commented header": "# " + CLEAN,
    "tabs": CLEAN.replace(",", "\t"),
    "spaces": CLEAN.replace(",", "    "),
    "trailing separators": CLEAN.replace("\n", ",\n"),
    "trailing separators under the header": "time,power,temp °C\n" + BODY.replace("\n", ",\n"),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "quoted decimal commas": re.sub(r"(\d+)\.(\d+)", r'"\1,\2"', CLEAN),
    "blank rows": CLEAN.replace("\n", "\r\n\r\n,,\r\n"),
    "carriage returns": CLEAN.replace("\n", "\r"),
    "case and padding": " TIME , Power,TEMP  °c\n" + BODY.replace(",", " , "),
    "switches": CLEAN.replace(",0,", ",off,").replace(",1,", ",TRUE,"),
    "notes": CLEAN.replace("\n", ',"two\nlines, here"\n', 9).replace(
        '"two\nlines, here"', "note", 1
    ),
    "cut short": CLEAN + "15.0,0",
    **{
        name: CLEAN.encode(name)
        for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252")
    },
}


@pytest.mark.parametrize("form", SAVED)
def test_a_file_as_people_save_it_reads_as_the_clean_one(form, read):
    assert_clean(read(SAVED[form]))


@pytest.mark.parametrize("title", ["", "Oven log\n", "# made by logger 2\n"])
def test_without_a_header_columns_are_numbers(title, read):
    assert_clean(read(title + BODY, inputs=2, output="3", time=1))


@pytest.mark.parametrize("word", ["", "NaN", "NA", "n/a", "#N/A", "null", "None", "-", "?"])
@pytest.mark.parametrize("row", [0, 7])
def test_the_usual_spellings_of_missing(word, row, read):
    log = read(CLEAN.replace(f",{TEMP[row]}\n", f",{word}\n"))
    assert_array_equal(log.readings[0], np.where(np.arange(30) == row, np.nan, TEMP))


MOMENTS = pd.date_range("2025-03-13 23:59:30", periods=30, freq="2s")
EPOCH = [int(moment.timestamp()) for moment in MOMENTS]
DATE_FORMS = [
    "%Y-%m-%dT%H:%M:%SZ",
    "%Y-%m-%d %H:%M:%S,%f",
    "%Y-%m-%d %H:%M:%S+02:00",
    "%Y/%m/%d %H:%M:%S",
    "%d/%m/%Y %H:%M:%S",
    "%m/%d/%y %I:%M:%S %p",
    "%d.%m.%Y %H:%M:%S",
    "%d-%b-%Y %H:%M:%S",
    "%b %d, %Y %H:%M:%S",
    "%Y%m%d%H%M%S",
    "%H:%M:%S",
]


@pytest.mark.parametrize(
    "times",
    [
        *(MOMENTS.strftime(form) for form in DATE_FORMS),
        *([t * 10**k for t in EPOCH] for k in (0, 3, 6, 9)),
    ],
    ids=lambda times: str(times[0]),
)
def test_time_in_every_form(times, read):
    assert_clean(read(with_times(times)), 2)


def test_dates_in_a_file_separated_by_spaces(read):
    assert_clean(read(with_times(MOMENTS).replace(";", "  ")), 2)


def test_the_unit_of_time_comes_from_the_name_or_the_option(read):
    assert_clean(read(CLEAN.replace("time", "time (min)"), time=1), 30)
    assert_clean(read(CLEAN, time_unit="ms"), 0.0005)


def test_day_or_month_first_must_be_settled(read):
    text = with_times(
        pd.date_range("2025-02-01 23:45", periods=30, freq="min").strftime("%d/%m/%Y %H:%M")
    )
    with pytest.raises(ValueError, match=r"line 2.*ambiguous.*dayfirst="):
        read(text)
    assert_clean(read(text, dayfirst=True), 60)
    assert len(read(text, dayfirst=False).inputs) == 2


def test_a_comma_that_may_separate_thousands_must_be_settled(read):
    text = "time\tpower\ttemp °C\n0\t1\t1,250\n1\t0\t1,375\n"
    with pytest.raises(ValueError, match=r"line 2.*decimal="):
        read(text)
    assert read(text, decimal=".").readings[0].tolist() == [1250, 1375]
    assert read(text, decimal=",").readings[0].tolist() == [1.25, 1.375]


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        (CLEAN, {"inputs": "heat"}, "no column 'heat'.*1 'time', 2 'power', 3 'temp °C'"),
        (CLEAN, {"inputs": 4}, "no column 4"),
        (CLEAN, {"inputs": 3}, "given twice"),
        (CLEAN.replace("time", "power"), {"time": 1}, "more than one column"),
        ("# note\n\n" + CLEAN.replace("20.25", "2O.25"), {}, "line 8: '2O.25' in column 'temp °C'"),
        (CLEAN.replace("20.0\n", "oops\n"), {}, "line 2: 'oops'"),
        (CLEAN.replace("20.25", "inf"), {}, "line 6.*infinite"),
        (CLEAN.replace("20.25", "20,25"), {}, "line 6: found 4 cells"),
        (CLEAN.replace("20.25", '"20.25'), {}, "line 6.*quot"),
        (CLEAN.replace("\n2.0,", "\n1e9,"), {}, "line 7: time runs backward.*line 6"),
        (with_times([*MOMENTS[:9], "soon", *MOMENTS[10:]]), {}, "line 11: 'soon'.*not a time"),
        (with_times([5] * 30), {}, "never advances"),
        ("", {}, "no table"),
        (b"PK\x03\x04", {}, "workbook"),
        (CLEAN.encode("cp1252"), {"encoding": "utf-8"}, "encoding="),
    ],
)
def test_mistakes_are_named(content, options, message, read):
    with pytest.raises(ValueError, match=message):
        read(content, **options)


@pytest.mark.parametrize("limit", ["MAX_BYTES", "MAX_ROWS"])
def test_input_past_a_limit_is_refused(limit, read, monkeypatch):
    monkeypatch.setattr(_table, limit, 20)
    with pytest.raises(ValueError, match="limit"):
        read(CLEAN)


@pytest.mark.parametrize("jitter", [0.05, 0.2, 0.3])
def test_jitter_and_drift_make_no_gap(jitter):
    times = np.arange(2000) * np.linspace(1, 1.01, 2000) + np.random.default_rng(0).uniform(
        -jitter, jitter, 2000
    )
    assert_array_equal(frame_log(times).readings, [np.arange(2000)])


def test_many_dropped_rows_are_each_put_back():
    rng = np.random.default_rng(0)
    kept = np.flatnonzero(rng.random(500) < 0.6)
    log = frame_log(0.1 * (kept + rng.uniform(-0.1, 0.1, len(kept))))
    assert log.sample_time == pytest.approx(0.1, rel=0.01)
    assert_array_equal(np.flatnonzero(log.readings[0].notna()), kept - kept[0])


def test_only_a_short_gap_with_a_known_input_is_filled():
    times = np.r_[0:5, 7:10, 11:15, 40:45, 1e15]
    assert [len(chunk) for chunk in frame_log(times, times > 10).inputs] == [15, 5, 1]
    log = frame_log(times, np.where(times > 10, times, 0))
    assert [len(chunk) for chunk in log.inputs] == [10, 4, 5, 1]
    assert_allclose(log.readings[0].index[log.readings[0].isna()], [5, 6])
    assert (log.report.gaps_filled, log.report.samples_filled, log.report.gaps_split) == (1, 2, 3)


def test_of_repeated_stamps_the_last_is_kept_and_it_is_reported():
    log = frame_log([0, 1, 1, 1, 2, 3, 3.01, 4, 5])
    assert log.readings[0].tolist() == [0, 3, 4, 6, 7, 8]
    assert "repeated time stamps: 3" in str(log.report)


def test_a_row_without_its_input_is_not_closed_up():
    frame = pd.DataFrame({"u": [1, np.nan, 1, np.nan, 2], "z": range(5)})
    assert_array_equal(pd.concat(read_log(frame, "u", "z").readings), [0, np.nan, 2, 4])


@pytest.mark.parametrize("labels", ["aaabbb", "ababab"])
def test_a_run_column_separates_runs(labels):
    frame = pd.DataFrame({"run": list(labels), "u": True, "z": range(6)})
    frame["t"] = frame.groupby("run").cumcount()
    before = frame.copy()
    log = read_log(frame, "u", "z", "t", "run")
    assert log.runs == ["a", "b"]
    assert log.readings[1].tolist() == frame.z[frame.run == "b"].tolist()
    assert frame.equals(before)


def test_a_time_index_is_used_unasked():
    frame = pd.DataFrame({"u": 0, "z": TEMP}, index=MOMENTS).drop(MOMENTS[5])
    log = read_log(frame, "u", "z")
    assert list(log.readings[0].index) == list(MOMENTS)
    assert log.sample_time == 2


def test_runs_at_different_rates_are_refused():
    frames = [pd.DataFrame({"t": np.arange(30) * rate, "u": 0, "z": 0}) for rate in (1, 2)]
    with pytest.raises(ValueError, match="different sample times"):
        read_log(frames, "u", "z", "t")
