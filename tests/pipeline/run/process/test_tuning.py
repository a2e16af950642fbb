import gc
import platform
import sys
import threading
from types import SimpleNamespace
from unittest.mock import Mock

import pytest

from mocoexp.pipeline.run.process import tuning

GB = 10**9


def test_gaps_are_handed_back_only_when_the_process_outgrows_its_need(monkeypatch):
    # (in use, in gaps) at each look; trimming closes the gaps.
    looks = iter([(2 * GB, 0), (GB, GB), (2 * GB, GB // 10), (2 * GB, GB), (GB, GB), (4 * GB, 0)])
    memory, trimmed = SimpleNamespace(), []

    def wait(_):
        memory.used, memory.gaps = next(looks, (None, 0))
        return memory.used is None

    def trim(_):
        trimmed.append(memory.used + memory.gaps)
        memory.gaps = 0

    process = Mock(memory_info=lambda: SimpleNamespace(rss=memory.used + memory.gaps))
    monkeypatch.setattr(tuning.psutil, "Process", lambda: process)
    tuning._close_gaps(Mock(malloc_trim=trim), Mock(wait=wait))
    assert trimmed == [2 * GB, 3 * GB, 4 * GB]


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="only glibc's heap is tuned")
def test_the_watcher_ends_with_a_fit_that_fails(monkeypatch):
    monkeypatch.setattr(tuning, "_is_ours", True)
    before = set(threading.enumerate())
    with pytest.raises(ZeroDivisionError), tuning.memory_reused():
        (watcher,) = set(threading.enumerate()) - before
        raise ZeroDivisionError
    assert not watcher.is_alive()


@pytest.mark.parametrize(("module", "call"), [("triton", "unfreeze"), ("another", "freeze")])
def test_the_last_collection_is_skipped_unless_triton_would_complain(module, call, monkeypatch):
    monkeypatch.setattr(tuning, "gc", collector := Mock())
    monkeypatch.delitem(sys.modules, "triton", raising=False)
    monkeypatch.setitem(sys.modules, module, gc)
    tuning._skip_last_collection()
    assert [name for name, *_ in collector.method_calls] == [call]


def test_a_call_from_python_leaves_the_heap_and_the_collector_alone(run_toy, monkeypatch):
    monkeypatch.setattr(tuning, "_is_ours", False)
    for name in ("ctypes", "gc", "atexit"):
        monkeypatch.setattr(tuning, name, None)
    assert run_toy("export=[frames]", "stage.fit.epochs=1").metrics["psnr_db"] > 0
