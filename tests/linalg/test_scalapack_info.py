"""No valid call makes ScaLAPACK fail, so the ranks' answers are made up here."""

import ctypes
from types import SimpleNamespace

import pytest

import gadfit_dist as gd
from gadfit_dist.linalg.scalapack import Grid


@pytest.mark.parametrize(("of_other_rank", "message"), [(-4, "refused an argument: info = -4"), (7, "info = 7")])
def test_a_failure_on_another_rank_is_an_error_on_this_one(of_other_rank, message):
    rank = SimpleNamespace(comm=SimpleNamespace(allgather=lambda own: [own, of_other_rank]))
    with pytest.raises(gd.ClusterError, match=f"pdpotrs .*{message}"):
        Grid._failure(rank, "pdpotrs", ctypes.c_int(0))
