import pytest

from gadfit_dist.engines import economy


@pytest.fixture(autouse=True)
def no_fit_is_brief(monkeypatch):
    """These tests have few points, to be quick. Their fits are to spare integrals all the same."""
    monkeypatch.setattr(economy, "_BRIEF_PASS", 0.0)
