import io
import sys
import threading

import pytest

import gadfit_dist as gd
from gadfit_dist import bars
from gadfit_dist.cli.main import main
from tests.support import blurred_decay, decay, decays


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


def test_a_fit_counts_its_iterations_or_its_starts(shown):
    assert "fitting: 1 iterations" in shown(lambda: gd.fit(decay, *decays()))
    assert "/4" in shown(lambda: gd.fit(decay, *decays(), starts=4))
    assert shown(lambda: gd.fit(decay, *decays(), starts=4, progress=False)) == ""


def test_a_long_pass_has_a_bar_unless_it_is_hidden(shown):
    problem = (blurred_decay, *decays(4, 1000))
    assert "pass" in shown(lambda: gd.fit(*problem, threads=1))
    assert shown(lambda: gd.fit(*problem, threads=1, progress=False)) == ""


def test_the_command_counts_its_files(shown, tmp_path):
    for name in "abc":
        (tmp_path / name).write_text("1,2\n2,4\n3,7\n")
    command = ["fit", str(tmp_path / "*"), "--model", "k*x", "--param", "k=1"]
    assert "reading:" in shown(lambda: main(command))
    assert shown(lambda: main([*command, "--quiet"])) == ""
