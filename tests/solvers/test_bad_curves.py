"""One dataset's trouble does not set the step for all."""

import numpy as np
import pytest

import gadfit_dist as gd
from tests.support import assert_same_bits

X = np.linspace(0, 10, 60)
COUNT, BAD = 200, 6


def peak(x, height, center, width, base):
    return height * np.exp(-0.5 * ((x - center) / width) ** 2) + base


def peaks(seed, sigma=0.1):
    """The first few have no peak."""
    generator = np.random.default_rng(seed)
    heights, centers, widths = generator.uniform([5, 4.5, 0.6], [10, 5.5, 1], (COUNT, 3)).T[:, :, None]
    heights[:BAD] = 0
    curves = generator.normal(peak(X, heights, centers, widths, 1), 0.1)
    start = {"height": gd.Local(6), "center": gd.Local(5), "width": gd.Local(0.8), "base": 0.8}
    return [gd.Dataset(X, y, sigma, name=f"well {number}") for number, y in enumerate(curves)], start


def datasets_named(result):
    return {int(label.partition("[")[2].rstrip("]")) for label in result.undetermined}


@pytest.mark.parametrize(
    ("seed", "sigma", "changes", "options"),
    [
        (0, 0.1, {}, {}),
        (1, None, {}, {}),
        (2, 0.1, {"height": gd.Local(6, min=0), "width": gd.Local(0.8, min=0.01)}, {}),
        (3, 0.1, {"height": gd.Local()}, {}),
        (4, 0.1, {}, {"method": "dogleg"}),
        (5, 0.1, {}, {"method": "cg"}),
        (6, 0.1, {}, {"loss": "soft_l1", "linear_solver": "qr"}),
        (7, 0.1, {}, {"damping": "nielsen", "method": "geodesic"}),
    ],
)
@pytest.mark.slow
def test_flat_curves_among_peaks(seed, sigma, changes, options):
    data, start = peaks(seed, sigma)
    with pytest.warns(gd.FitWarning, match="does not determine.*Look at dataset 'well 0', .* 'well 5'\\."):
        result = gd.fit(peak, data, start | changes, **options)
    good = gd.fit(peak, data[BAD:], start, loss=options.get("loss", "linear"))
    assert result.converged and result.iterations < 60
    assert datasets_named(result) == set(range(BAD))
    assert result.values["base"] == pytest.approx(good.values["base"], abs=good.stderr["base"])
    np.testing.assert_allclose(result.values["center"][BAD:], good.values["center"], atol=1e-4)
    np.testing.assert_allclose(result.stderr["center"][BAD:], good.stderr["center"], rtol=0.02)


def test_a_curve_whose_peak_was_missed_is_no_success():
    data, start = peaks(0)
    start["center"] = gd.Local(np.where(np.arange(COUNT) == 50, 500, 5))
    with pytest.warns(gd.FitWarning, match=r"plateau.*\[50\]"):
        result = gd.fit(peak, data, start)
    assert not result.converged and result.iterations < 60


@pytest.mark.slow
def test_the_same_bits_on_dask_and_from_a_checkpoint(client, tmp_path):
    data, start = peaks(0)
    data = data[:30]
    with pytest.warns(gd.FitWarning):
        whole = gd.fit(peak, data, start)
        assert_same_bits(gd.fit(peak, data, start, client=client), whole)
        path = tmp_path / "checkpoint.npz"
        gd.fit(peak, data, start, checkpoint=path, callback=lambda state: state.iteration == whole.iterations - 1)
        resumed = gd.fit(peak, data, start, checkpoint=path)
    assert_same_bits(resumed, whole)
    assert resumed.undetermined == whole.undetermined
