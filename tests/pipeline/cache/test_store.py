import os
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from mocoexp.pipeline.cache.store import Cache

KEY = "0123456789abcdef" * 2


def make(folder):
    (folder / "inner").mkdir()
    (folder / "inner" / "values").write_bytes(b"right")
    return 1.5


DAMAGE = {
    "changed": lambda folder: (folder / "inner" / "values").write_bytes(b"wrong"),
    "cut short": lambda folder: (folder / "inner" / "values").write_bytes(b"ri"),
    "missing": lambda folder: (folder / "inner" / "values").unlink(),
    "no manifest": lambda folder: (folder / "entry.json").unlink(),
    "garbled manifest": lambda folder: (folder / "entry.json").write_bytes(b"\xff["),
    "other manifest": lambda folder: (folder / "entry.json").write_text("[]"),
}


@pytest.mark.parametrize("damage", DAMAGE)
def test_a_damaged_entry_is_made_again(tmp_path, damage):
    cache = Cache(tmp_path)
    DAMAGE[damage](cache.obtain("step", KEY, make).folder)
    entry = cache.obtain("step", KEY, make)
    assert not entry.reused and (entry.folder / "inner" / "values").read_bytes() == b"right"
    assert cache.obtain("step", KEY, make).reused


def test_a_failed_step_leaves_no_entry(tmp_path):
    with pytest.raises(ZeroDivisionError):
        Cache(tmp_path).obtain("step", KEY, lambda folder: make(folder) / 0)
    assert Cache(tmp_path).folders() == []


def test_parallel_jobs_make_an_entry_once(tmp_path):
    def slowly(folder):
        time.sleep(0.2)
        return make(folder)

    with ThreadPoolExecutor(3) as pool:
        entries = list(pool.map(lambda _: Cache(tmp_path).obtain("step", KEY, slowly), range(3)))
    assert sorted(entry.reused for entry in entries) == [False, True, True]


def test_clearing_removes_entries_and_nothing_else(tmp_path, command):
    cache = Cache(tmp_path)
    old, new = (cache.obtain(step, KEY, make).folder for step in ("old", "new"))
    os.utime(old, (0, 0))
    (tmp_path / "scans").mkdir()
    (tmp_path / f"notes-{KEY}").mkdir()
    (tmp_path / f".partial-0123abcd-killed-{KEY}").mkdir()
    assert old.name in command("cache", "--dir", tmp_path)[1]
    command("cache", "clear", "--unused", "7", "--dir", tmp_path)
    assert new.exists() and not old.exists()
    command("cache", "clear", f"cache_dir={tmp_path}")
    assert sorted(path.name for path in tmp_path.iterdir()) == [".locks", f"notes-{KEY}", "scans"]


def test_an_entry_being_made_survives_clearing(tmp_path):
    def clear_meanwhile(folder):
        assert Cache(tmp_path).clear() == 0
        return make(folder)

    assert Cache(tmp_path).obtain("step", KEY, clear_meanwhile).folder.exists()


def test_a_full_cache_loses_what_lay_unused_longest_but_nothing_in_use(tmp_path):
    def fill(folder):
        (folder / "values").write_bytes(bytes(10000))
        return 0.0

    cache = Cache(tmp_path, limit_gb=35e-6)
    with Cache(tmp_path).holding({"a": KEY}):
        for age, step in enumerate("abcd"):
            os.utime(cache.obtain(step, KEY, fill).folder, (age, age))
        assert [folder.name[0] for folder in cache.folders()] == ["a", "c", "d"]
        assert cache.clear() == 2
    assert cache.clear() == 1
