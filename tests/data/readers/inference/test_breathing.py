import contextlib

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from mocoexp.data.readers.common.table import parse_table
from mocoexp.data.reading import read_scan, source_files
from mocoexp.errors import InputError
from tests.data.saving import mat5, sample, usual
from tests.data.scanners import refusal

TR_S = 0.1
TIMES = np.arange(161) / 25


def breath(times):
    return 1000 + 900 * np.sin(times * 1.5)


def table(row, top="", bottom="", end="\n"):
    return top + end.join(map(row, TIMES, breath(TIMES))) + end + bottom


def plain(t, v):
    return f"{t:.2f},{v:.3f}"


def german(t, v):
    return f"{t:.2f};{v:,.3f}".translate({ord(","): ".", ord("."): ","})


TABLES = {
    "plain": table(plain, "time,belt\n").encode(),
    "no_header": table(plain).encode(),
    "excel": table(plain, "time,belt\r\n", ",\r\n", "\r\n").encode("utf-8-sig"),
    "old_mac": table(plain, "time,belt\r", end="\r").encode(),
    "german": table(german, "sep=;\nZeit (s);Atmung (µV)\n").encode("cp1252"),
    "unicode_text": table(lambda t, v: f"{t:.2f}\t{v}", "t\tresp\n").encode("utf-16"),
    "title": table(plain, "Volunteer 3\nRate,25,Hz\n\ntime,belt\n", "Mean,1000\n").encode(),
    "quoted": table(lambda t, v: f'"{t:.2f}","{v:,.2f}"', '"time","belt"\n').encode(),
    "milliseconds": table(lambda t, v: f"{1000 * t:.0f},{v}", "time_ms,belt\n").encode(),
    "bare_milliseconds": table(lambda t, v: f"{5000 + 1000 * t:.0f},{v:.0f}").encode(),
    "savetxt": table(lambda t, v: f"{t:.18e} {v:.18e}", "# time belt\n").encode(),
    "clock": table(lambda t, v: f"10:15:{t:06.3f},{v}").encode(),
    "stamps": table(lambda t, v: f"2024-02-01T10:15:{t:06.3f}Z,{v}").encode(),
    "pandas": table(lambda t, v: f"{25 * t:.0f},{v % 7},{v},{t}", ",ecg,resp,time\n").encode(),
    "no_first_time": table(plain, "time,belt\n").replace("0.00,", "#REF!,").encode(),
    "unit_in_times": table(lambda t, v: f"{t / 60:.6f} min,{v}", "time,belt\n").encode(),
    "unit_in_trace": table(lambda t, v: f"{t:.2f},{v % 7},{v:.1f}µV", "t,ecg,resp\n").encode(),
    "units_in_all": table(lambda t, v: f"{1000 * t:.0f} ms,{v:.1f} mV").encode(),
    "label": table(lambda t, v: f"{t:.2f},3T,{v}").encode(),
    "gap": table(lambda t, v: f"{t:.2f}," if t == 2 else plain(t, v)).encode(),
}
AT_25_HZ = {
    "one_column": table(lambda t, v: f"{v}", "belt\n"),
    "units_row": table(lambda t, v: f"{v}", "belt\n-\n"),
    "empty_cell": table(lambda t, v: '""' if t == 2 else f"{v}", "belt\n"),
    "decimal_commas": table(lambda t, v: f"{v:.3f}".replace(".", ",")),
    "counter": table(lambda t, v: f"{25 * t:.0f},{v:.0f}"),
    "units_and_commas": table(lambda t, v: f"{v:.2f} mV".replace(".", ",")),
    "across": table(lambda t, v: f"{v}", end=","),
}


def belt_of(folder, content, **keys):
    (folder / "belt.csv").write_bytes(content)
    return read_scan(usual(folder, sample()), belt="belt.csv", **{"tr_s": TR_S} | keys).belt


@pytest.mark.parametrize("name", [*TABLES, *AT_25_HZ])
def test_tables_as_people_save_them(tmp_path, name):
    keys = {} if name in TABLES else {"belt_hz": 25}
    belt = belt_of(tmp_path, TABLES.get(name) or AT_25_HZ[name].encode(), **keys)
    np.testing.assert_allclose(belt, breath(TR_S * np.arange(59)), atol=2)
    assert tmp_path / "belt.csv" in source_files(tmp_path, belt="belt.csv")


def test_arrays_and_a_later_start(tmp_path):
    usual(tmp_path, sample(), trace=breath(TIMES), pairs=np.stack([TIMES, breath(TIMES)]))
    mat5(tmp_path, t=TIMES, resp=breath(TIMES))
    for keys in ({"belt": "trace.npy", "belt_hz": 25}, {"belt": "pairs"}, {"belt": "scan.mat"}):
        belt = read_scan(tmp_path, tr_s=TR_S, belt_start_s=0.5, **keys).belt
        np.testing.assert_allclose(belt, breath(0.5 + TR_S * np.arange(59)), atol=2)


def test_a_trace_beside_the_scan_is_taken_only_if_it_fits(tmp_path):
    scan = read_scan(usual(tmp_path, sample(), resp=np.arange(59)))
    np.testing.assert_array_equal(scan.belt, np.arange(59))
    scan = read_scan(usual(tmp_path, sample(), resp=np.arange(70)))
    assert scan.belt is None and any("unused" in note for note in scan.notes)


@pytest.mark.parametrize(
    ("content", "keys", "cause"),
    [
        (AT_25_HZ["one_column"], {}, r"dataset\.belt_hz"),
        (table(plain), {"tr_s": None}, r"dataset\.tr_s"),
        (table(plain), {"tr_s": 0.2}, "does not cover"),
        (table(plain).replace("2.00,", "2.00,oops"), {}, "Line 51 .*oops"),
        (table(lambda t, v: f"{t},{v},{-v}"), {}, r"dataset\.belt_column"),
        (table(plain, "time,belt\n"), {"belt_column": "chest"}, "0 time, 1 belt"),
        (table(lambda t, v: "3"), {"belt_hz": 25}, "never changes"),
        (table(lambda t, v: f"{t},", "time,belt\n"), {"belt_hz": 25}, "no trace"),
        (table(plain, "time,belt\n").replace("0.00,", "about 0.00,"), {}, "Line 2 "),
        ("", {}, "no rows"),
    ],
    ids=range(10),
)
def test_what_is_unclear_is_refused(tmp_path, content, keys, cause):
    with refusal(cause):
        belt_of(tmp_path, content.encode(), **keys)


@settings(derandomize=True, database=None, deadline=None, max_examples=400)
@given(
    st.binary(max_size=60)
    | st.text("0123456789,,..;\t \n\n\r\"'-:eTx\0", max_size=80).map(str.encode)
)
def test_fuzzed_tables(content):
    with contextlib.suppress(InputError):
        columns = parse_table(content, "belt.csv")
        assert len({len(column.values) for column in columns}) == 1
        assert not any(np.isinf(column.values).any() for column in columns)
