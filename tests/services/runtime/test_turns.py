import threading
import time
from functools import partial

from feederscope.services.runtime.turns import Newest, Turns
from testbed.servers import PATIENCE_S


def test_jobs_run_in_order_past_one_that_fails_and_one_that_hangs(monkeypatch, caplog):
    monkeypatch.setattr("feederscope.services.runtime.turns.LONGEST_TURN_S", 0.2)
    turns, done, release = Turns("test"), [], threading.Event()
    turns.put(partial(done.append, 1))
    turns.put(lambda: 1 / 0)
    turns.put(lambda: done.append(release.wait(PATIENCE_S) and 3))
    turns.put(lambda: (done.append(2), release.set()))
    turns.close(time.monotonic() + PATIENCE_S)
    assert done == [1, 2, 3]
    assert "test: division by zero" in caplog.text


def test_a_busy_taker_skips_to_the_newest_item():
    turns, taken, skips = Turns("test"), [], []
    has_begun, release = threading.Event(), threading.Event()

    def take(item):
        turns.step_aside()
        has_begun.set()
        taken.append(release.wait(PATIENCE_S) and item)

    newest = Newest(turns, take, lambda: skips.append(1))
    newest.put("first")
    has_begun.wait(PATIENCE_S)
    for item in ("second", "third", "last"):
        newest.put(item)
    turns.put(release.set)
    turns.close(time.monotonic() + PATIENCE_S)
    assert (taken, len(skips)) == (["first", "last"], 2)
