import itertools
import threading
import time

import pytest
import torch

from xda.support import _threads, sharing_cores


def until(condition):
    end = time.monotonic() + 20
    while not condition():
        assert time.monotonic() < end
        time.sleep(0.01)


@pytest.mark.skipif(not _threads._TASKS.is_dir(), reason="only Linux says how long threads wait")
def test_idle_teams_come_and_go_with_the_load_and_leave_the_working_threads(monkeypatch, request):
    waits, state = itertools.count(step=100), {"busy": True}
    monkeypatch.setattr(_threads, "_waited", lambda: next(waits) * state["busy"])
    monkeypatch.setattr(_threads, "_HOLD", 0.05)
    monkeypatch.delenv("OMP_WAIT_POLICY", raising=False)
    request.addfinalizer(lambda: torch.set_num_threads(1))
    torch.set_num_threads(2)
    before = set(threading.enumerate())

    def added():
        return len(set(threading.enumerate()) - before)

    with sharing_cores():
        until(lambda: added() > 1)
        assert torch.get_num_threads() == 2
        state["busy"] = False
        until(lambda: added() == 1)
    assert not added()
