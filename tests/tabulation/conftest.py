import pytest

from gadfit_dist.passes import effort


@pytest.fixture(autouse=True)
def no_fit_is_brief(monkeypatch):
    """These tests have few points, to be quick. Their fits are to spare integrals all the same."""
    monkeypatch.setattr(effort, "_BRIEF_PASS", 0.0)
