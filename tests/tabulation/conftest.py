import pytest

from gadfit_dist.kernels.kernel import Kernel
from gadfit_dist.kernels.machine import NODE_COUNT
from gadfit_dist.passes import effort


@pytest.fixture(autouse=True)
def no_fit_is_brief(monkeypatch):
    """These tests have few points, to be quick. Their fits are to spare integrals all the same."""
    monkeypatch.setattr(effort, "_BRIEF_PASS", 0.0)


def _counted_nodes(monkeypatch, method):
    counts, call = [], getattr(Kernel, method)

    def counting(kernel, *arguments):
        memory = kernel._workspace().memory
        before = memory[NODE_COUNT]
        result = call(kernel, *arguments)
        counts.append(memory[NODE_COUNT] - before)
        return result

    monkeypatch.setattr(Kernel, method, counting)
    return counts


@pytest.fixture
def pass_nodes(monkeypatch):
    """The integrands' nodes in each call of a kernel that folds: the passes of a plain fit."""
    return _counted_nodes(monkeypatch, "fold")


@pytest.fixture
def all_nodes(monkeypatch):
    """The same for every call of a kernel."""
    return _counted_nodes(monkeypatch, "_run")
