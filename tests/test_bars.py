import io
import sys
import threading

import pytest

from gadfit_dist import bars


class Terminal(io.StringIO):
    def isatty(self):
        return True


class Notebook(io.StringIO):
    __module__ = "ipykernel.iostream"


@pytest.fixture
def shown(monkeypatch):
    """What a piece of work writes to a stream, if all work counts as long."""

    def shown(work, stream=Terminal, delay=0):
        with monkeypatch.context() as patch:
            patch.setattr(bars, "DELAY", delay)
            patch.setattr(sys, "stderr", stream())
            work()
            return sys.stderr.getvalue()

    return shown


def count_to_three():
    assert list(bars.counted([1, 2, 3], "counting")) == [1, 2, 3]


def test_only_long_work_that_is_watched_has_a_bar(shown, monkeypatch):
    monkeypatch.setitem(sys.modules, "ipywidgets", None)
    assert "counting" in shown(count_to_three) and "1/3" in shown(count_to_three, Notebook)
    assert shown(count_to_three, io.StringIO) == shown(count_to_three, delay=60) == ""
    with bars.bars_shown(False):
        assert shown(count_to_three) == ""


def test_a_workers_thread_shows_none(shown):
    def on_a_thread():
        thread = threading.Thread(target=count_to_three)
        thread.start()
        thread.join()

    assert shown(on_a_thread) == ""
