import os
from pathlib import Path

import pytest

os.environ.setdefault("MPLBACKEND", "Agg")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # the tests already run side by side
os.environ.setdefault("GADFIT_DIST_CACHE", str(Path(__file__).parents[1] / "build" / "cache"))
pytest.register_assert_rewrite("tests.reference", "tests.support")


@pytest.fixture
def reference():
    from tests import reference

    if not reference.DATA.is_dir():
        pytest.skip(reference.MISSING)
    return reference


@pytest.fixture(scope="module")
def client():
    """Two worker processes."""
    from tests.support import local_client

    with local_client() as client:
        yield client
