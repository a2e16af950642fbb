import platform
import threading
from types import SimpleNamespace
from unittest.mock import Mock

import pytest

from mocoexp.pipeline.run.process import heap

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
    monkeypatch.setattr(heap.psutil, "Process", lambda: process)
    heap._close_gaps(Mock(malloc_trim=trim), Mock(wait=wait))
    assert trimmed == [2 * GB, 3 * GB, 4 * GB]


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="only glibc's heap is tuned")
def test_the_watcher_ends_with_a_fit_that_fails():
    before = set(threading.enumerate())
    with pytest.raises(ZeroDivisionError), heap.memory_reused():
        (watcher,) = set(threading.enumerate()) - before
        raise ZeroDivisionError
    assert not watcher.is_alive()
