"""One record as different loggers write it, and the rule that time is never bent."""

import gzip
import io
import json
from datetime import datetime, timedelta

import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.io import savemat

from sparse_qsysid.logs import _table, read_log

N = 120
VALVE = np.repeat([10, 70, 30, 90, 0, 50], 20)
LEVEL = np.round(40 + 9 * np.sin(np.arange(N) / 11), 1)
FRAME = pd.DataFrame({"time": 2 * np.arange(N), "valve": VALVE, "level": LEVEL})
START = datetime(2025, 6, 30, 23, 58)


def read(content, time="time", inputs="valve", output="level", **options):
    source = (
        io.StringIO(content)
        if isinstance(content, str)
        else io.BytesIO(content)
        if isinstance(content, bytes)
        else content
    )
    return read_log(source, inputs, output, time, **options)


def table(stamps, header="time,valve,level", rows=range(N)):
    return "".join([header + "\n", *(f"{stamps(k)},{VALVE[k]},{LEVEL[k]}\n" for k in rows)])


def lines(row, header=""):
    return header + "".join(row(k, f"{VALVE[k]}", f"{LEVEL[k]}") + "\n" for k in range(N))


def at(seconds, form):
    return f"{START + timedelta(seconds=seconds):{form}}"


def assert_whole(log, sample_time=2.0, lost=(), chunks=1):
    assert len(log.inputs) == chunks
    assert_array_equal(np.concatenate(log.inputs)[:, 0], VALVE)
    assert_array_equal(
        np.concatenate(log.readings), np.where(np.isin(range(N), lost), np.nan, LEVEL)
    )
    assert log.sample_time == pytest.approx(sample_time, rel=0.01)


CLEAN = table(lambda k: 2 * k)
NIGHTS = {
    day: pd.date_range(f"2025-{day} 18:00", periods=N, freq="10min", tz="America/New_York")
    for day in ("03-08", "11-01")
}


@pytest.mark.parametrize("phase", [0.0, 0.55])
@pytest.mark.parametrize(
    ("period", "tick"),
    [
        (2.5, 1),
        (1.5, 1),
        (1.1, 1),
        (0.9, 1),
        (0.2, 1),
        (0.3, 1),
        (15, 60),
        (0.25, 0.1),
        (0.01, 1 / 64),
        (0.02, 1 / 64),
        (0.05, 1 / 64),
    ],
)
def test_stamps_coarser_than_the_sampling(period, tick, phase):
    assert_whole(
        read(table(lambda k: round(tick * int(k * period / tick + phase + 1e-9), 3))), period
    )


@pytest.mark.parametrize(
    ("period", "lost"), [(2.5, [30, 31, 75]), (0.2, [34]), (0.2, list(range(45, 55)))]
)
def test_rows_lost_under_a_coarse_clock_are_still_gaps(period, lost):
    rows = [k for k in range(N) if k not in lost]
    assert_whole(read(table(lambda k: int(k * period + 1e-9), rows=rows)), period, lost)


@pytest.mark.parametrize(
    ("name", "scale"),
    [
        ("timeMs", 1e3),
        ("TIME [MS]", 1e3),
        ("msSinceBoot", 1e3),
        ("timems", 1e3),
        ("t/µs", 1e6),
        ("Elapsed Minutes", 1 / 60),
        ("time_hrs", 1 / 3600),
        ("Time(s)", 1),
        ("ts", 1),
        ("second of day", 1),
    ],
)
def test_the_unit_in_a_name(name, scale):
    assert_whole(read(table(lambda k: 2 * k * scale, f"{name},valve,level"), name))


@pytest.mark.parametrize(
    ("content", "options"),
    [
        (table(lambda k: 2000 * k, "time,valve,level\n[msec],%,cm"), {}),
        (table(lambda k: f"{2000 * k} ms"), {}),
        (table(lambda k: f"{45838.99 + 2 * k / 86400:.8f}"), {}),
        (table(lambda k: f"{45838.99 + 2 * k / 86400:.5f}"), {}),
        (table(lambda k: pd.Timedelta(seconds=86_300 + 2 * k)), {}),
        (table(lambda k: at(2 * k, "%M:%S.0")), {}),
        (table(lambda k: at(2 * k, "%M:%S")), {"time_unit": "s"}),
        (table(lambda k: at(2 * k, "%d.%m.%Y,%H:%M:%S"), "day,time,valve,level"), {}),
        (table(lambda k: at(2 * k, "%Y-%m-%d,%H:%M:%S"), "day,time,valve,level"), {"time": "day"}),
        (table(lambda k: at(2 * k, "%Y-%m-%d %H:%M:%S CEST")), {}),
        (table(lambda k: at(2 * k, "%a %b %d %H:%M:%S PDT %Y")), {}),
        (table(lambda k: (2**32 - 9000 + 2000 * k) % 2**32), {"time_unit": "ms"}),
        (table(lambda k: 2000 * k % 2**16), {"time_unit": "ms"}),
        (table(lambda k: 2 * k, rows=range(N)[::-1]), {}),
        (table(lambda k: 2 * k, rows=[*range(50), 51, 50, *range(52, N)]), {}),
        (table(lambda k: 2 * k - 2.1 * (k == 50)), {}),
        (lines(lambda k, u, z: f"{2 * k},{u} %,{z}cm", "time,valve,level\n"), {}),
        (
            lines(lambda k, u, z: f"{at(2 * k, '%H:%M:%S')}.250 -> {u},{z}"),
            {"time": 1, "inputs": 2, "output": 3},
        ),
        (
            lines(
                lambda k, u, z: f"{at(2 * k, '%H:%M:%S')}.250 -> Valve: {u}%  Level: {z} cm",
                "rst:0x1 (POWERON)\n",
            ),
            {},
        ),
        (lines(lambda k, u, z: f"time = {2 * k}\nvalve = {u}\nlevel = {z}\n-----"), {}),
        (
            lines(
                lambda k, u, z: (
                    "WiFi lost, retrying, wait\ntime,valve,level\n" * (k % 50 == 7)
                    + f"{2 * k},{u},{z}"
                ),
                "boot v1.2\ntime,valve,level\n",
            ),
            {},
        ),
        (
            lines(
                lambda k, u, z: f"{2 * k},{u},{z}" + ',5" pipe' * (k % 9 == 0),
                "time,valve,level,note\n",
            ),
            {},
        ),
        (pd.DataFrame(FRAME.to_numpy()).to_csv(), {"time": 2, "inputs": 3, "output": 4}),
        (pd.DataFrame(FRAME.to_numpy()).to_csv(index=False), {"time": 1, "inputs": 2, "output": 3}),
        (CLEAN.rstrip(), {}),
        (gzip.compress(CLEAN.encode("utf-16")), {}),
        (FRAME.to_json(orient="records", lines=True), {}),
        (FRAME.to_json(orient="records", indent=1), {}),
        (
            lines(lambda k, u, z: json.dumps({"time": 2 * k, "in": {"valve": int(u)}, "level": z})),
            {"inputs": "in.valve"},
        ),
        (FRAME.to_parquet(), {}),
        (pl.from_pandas(FRAME), {}),
    ],
    ids=range(31),
)
def test_the_same_record_in_another_form(content, options):
    assert_whole(read(content, **options))


def test_workbooks_and_matlab_files(tmp_path):
    with pd.ExcelWriter(tmp_path / "book.xlsx") as book:
        pd.DataFrame({"about": ["a rig"]}).to_excel(book, sheet_name="notes")
        FRAME.assign(time=pd.Timestamp(START) + pd.to_timedelta(FRAME.time, "s")).to_excel(
            book, sheet_name="log", startrow=2, index=False
        )
    savemat(
        tmp_path / "run.mat",
        {
            "time": FRAME.time.to_numpy(),
            "rig": {"x": FRAME[["valve", "level"]].to_numpy()},
            "Ts": 2,
        },
        do_compression=True,
    )
    assert_whole(read(tmp_path / "book.xlsx"))
    assert_whole(read(tmp_path / "run.mat", inputs="rig.x(1)", output="rig.x(2)"))


def test_a_bare_pair_of_fields_is_hours_and_minutes_and_the_report_says_so():
    log = read(table(lambda k: at(120 * k, "%H:%M")))
    assert_whole(log, 120)
    assert "hours and minutes" in str(log.report)


@pytest.mark.parametrize("night", NIGHTS)
def test_daylight_saving_is_named_or_allowed_for(night):
    local = table(lambda k: f"{NIGHTS[night][k]:%Y-%m-%d %H:%M}")
    with pytest.raises(ValueError, match=r"daylight saving.*timezone"):
        read(local)
    assert_whole(read(local, timezone="America/New_York"), 600)
    for form in "%Z", "%z":
        assert_whole(
            read(table(lambda k, form=form: f"{NIGHTS[night][k]:%Y-%m-%d %H:%M:%S {form}}")), 600
        )


def test_a_restart_begins_a_chunk():
    assert_whole(read(table(lambda k: 3 + 2 * (k % 70))), chunks=2)


@pytest.mark.parametrize("slow", [range(100), range(20, 40)])
@pytest.mark.parametrize("jitter", [0, 0.03])
def test_a_change_of_rate_is_laid_on_the_finer_grid(slow, jitter):
    lost, noise = [k for k in slow if k % 4], np.random.default_rng(0).uniform(-jitter, jitter, N)
    assert_whole(
        read(
            table(
                lambda k: round(2 * k + noise[k], 3), rows=[k for k in range(N) if k not in lost]
            ),
            hold=True,
        ),
        lost=lost,
    )


def test_rates_that_are_no_multiples_get_a_common_grid():
    times = np.r_[np.arange(0, 120, 2), np.arange(120, 300, 3)]
    log = read(table(times.__getitem__), hold=True)
    assert_array_equal(np.flatnonzero(log.readings[0].notna()) * log.sample_time, times)


def test_a_log_written_on_change_needs_hold_and_says_so():
    sparse = lines(lambda k, u, z: f"{2 * k},{'' if k % 20 else u},{z}", "time,valve,level\n")
    events = pd.DataFrame(
        {
            "time": np.cumsum(np.random.default_rng(0).exponential(5, N)),
            "valve": np.arange(N),
            "level": LEVEL,
        }
    )
    for source in sparse, events:
        with pytest.raises(ValueError, match="hold=True"):
            read(source)
    assert_whole(read(sparse, hold=True))
    log = read(events, hold=True, sample_time=0.01)
    assert_allclose(
        0.01 * np.flatnonzero(np.diff(log.inputs[0].valve, prepend=-1))[-1],
        np.ptp(events.time),
        atol=0.006,
    )
    with pytest.raises(ValueError, match="limit"):
        read(events, hold=True, sample_time=1e-6)


def test_the_batterys_pulses_last_30_seconds(measured):
    columns = "Time(s)", "Current(A)", "Voltage(V)"
    with pytest.raises(ValueError, match="hold=True"):
        read(measured / "battery_hppc.csv", *columns)
    log = read(measured / "battery_hppc.csv", *columns, hold=True)
    edges = np.flatnonzero(np.diff(log.inputs[0].iloc[:, 0].to_numpy() < -29))
    assert (len(log.inputs), log.sample_time) == (1, 0.1)
    assert_allclose(0.1 * np.diff(edges)[::2], 30, atol=0.6)


@pytest.mark.parametrize(
    ("damaged", "options"),
    [
        ("100,30", {}),
        ("100,30,unavailable", {}),
        ("100,30,ovf", {}),
        ("100,30,-127.0", {"missing": [-127]}),
        ("100,30,E7", {"missing": ["E7"]}),
    ],
)
def test_a_bad_row_is_a_missing_reading(damaged, options):
    log = read(CLEAN.replace(f"100,30,{LEVEL[50]}", damaged), **options)
    assert_whole(log, lost=[50])
    assert ("cut short, first line 52" in str(log.report)) == (damaged == "100,30")


def test_a_lost_cell_does_not_shift_another_column_into_the_output():
    assert_whole(
        read(
            lines(
                lambda k, u, z: f"{2 * k},{'1,' * (k != 50)}{u},{z},55,ok",
                "time,fan,valve,level,rh,state\n",
            )
        ),
        lost=[50],
    )


@pytest.mark.parametrize("cut", [1, 2, 3])
def test_a_last_number_that_is_cut_off_is_left_out(cut):
    log = read(CLEAN[: -1 - cut])
    assert_array_equal(log.readings[0], LEVEL[:-1])
    assert "cut short" in str(log.report)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (
            FRAME.melt("time").to_csv(index=False),
            "long format: 'valve' is a value of column 'variable'",
        ),
        (CLEAN.partition("\n")[2], "no line above its data names"),
        (pd.DataFrame(np.ones((5, 5000))).add_prefix("signal ").to_csv(), "and 4989 more"),
        (
            lines(
                lambda k, u, z: f"{2 * k},{u},{z} {'mm' if k == 7 else 'cm'}", "time,valve,level\n"
            ),
            "line 9.*another unit",
        ),
        (gzip.compress(CLEAN.encode())[:-20], "damaged"),
    ],
    ids=range(5),
)
def test_the_real_cause_is_named_briefly(content, message):
    with pytest.raises(ValueError, match=message) as caught:
        read(content)
    assert len(str(caught.value)) < 500


def test_the_limit_applies_to_the_unpacked_size(monkeypatch):
    packed = gzip.compress(CLEAN.encode() + b"\n" * 100_000)
    monkeypatch.setattr(_table, "MAX_BYTES", 10 * len(packed))
    with pytest.raises(ValueError, match="unpacked"):
        read(packed)


STAMPS = {
    "time": lambda t: f"{t:.3f}",
    "time_ms": lambda t: f"{1000 * t:.0f}",
    "epoch": lambda t: f"{1.7e9 + t:.3f}",
    "date": lambda t: at(t, "%Y-%m-%dT%H:%M:%S.%f"),
    "local": lambda t: at(t, "%d.%m.%Y %H:%M:%S.%f"),
    "clock": lambda t: at(t, "%H:%M:%S.%f"),
}


@settings(max_examples=150)
@given(
    seed=st.integers(0, 10**6),
    stamp=st.sampled_from(list(STAMPS)),
    period=st.sampled_from([0.05, 1, 2.5, 60]),
    jitter=st.sampled_from([0, 0.02, 0.15]),
    separator=st.sampled_from([",", ";", "\t", " ", ", ", "|"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    ending=st.sampled_from(["\n", "\r\n"]),
    extras=st.sets(
        st.sampled_from(
            ["title", "quotes", "comma", "reversed", "comment", "gzip", "lost", "unended"]
        )
    ),
)
def test_a_record_in_a_random_form_reads_back(
    seed, stamp, period, jitter, separator, encoding, ending, extras
):
    rng = np.random.default_rng(seed)
    times = period * (np.arange(N) + 1 + rng.uniform(-jitter, jitter, N))
    lost = [
        int(k)
        for k in rng.choice(
            np.flatnonzero(np.isin(np.arange(N) % 20, [4, 5, 12])), 4 * ("lost" in extras)
        )
    ]
    rows = [
        [STAMPS[stamp](times[k]), str(VALVE[k]), f"{LEVEL[k]:.1f}"]
        for k in range(N)
        if k not in lost
    ]
    if "comma" in extras and ("," not in separator or "quotes" in extras):
        rows = [
            [t.replace(".", ",") if stamp in ("time", "epoch") else t, u, z.replace(".", ",")]
            for t, u, z in rows
        ]
    rows = [[stamp, "valve", "level°"], *rows[:: -1 if "reversed" in extras else 1]]
    text = [
        separator.join(f'"{cell}"' if "quotes" in extras else cell for cell in row) for row in rows
    ]
    text.insert(int(rng.integers(2, 99)), "# door opened, twice" * ("comment" in extras))
    content = ending.join(
        ["Rig 4, second run"] * ("title" in extras) + text + [""] * ("unended" not in extras)
    ).encode(encoding)
    assert_whole(
        read(gzip.compress(content) if "gzip" in extras else content, stamp, output="level°"),
        period,
        lost,
    )
