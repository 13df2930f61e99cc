import numpy as np
import pytest

import gadfit_dist as gd
from gadfit_dist.problem import sources
from gadfit_dist.results import binning


def lazy(tmp_path, *columns, **options):
    np.save(tmp_path / "data.npy", np.transpose(columns))
    return gd.read(tmp_path / "data.npy", lazy=True, **options)


def wave(x, a, b):
    return a + b * np.sin(x)


@pytest.mark.parametrize("loss", ["linear", "poisson"])
def test_bins_hold_means_and_residuals_of_unit_variance(tmp_path, loss):
    generator = np.random.default_rng(0)
    x = generator.uniform(0, 6, 300_000)
    y = generator.poisson(wave(x, 3, 1)) if loss == "poisson" else generator.normal(wave(x, 3, 1), 0.5)
    data = lazy(tmp_path, x, y, sigma=None if loss == "poisson" else 0.5)
    shown = binning.shown_points(gd.fit(wave, data, {"a": 2, "b": 0.5}, loss=loss), 0)
    assert 1900 < len(shown.dataset) <= 2000 and (np.diff(shown.dataset.x) > 0).all()
    np.testing.assert_allclose(shown.fit, wave(shown.dataset.x, 3, 1), atol=0.02)
    assert abs(shown.residuals.mean()) < 0.1 and shown.residuals.std() == pytest.approx(1, abs=0.06)


@pytest.mark.slow
@pytest.mark.parametrize("variables", [1, 2])
def test_a_plot_never_reads_lazy_data_whole(tmp_path, monkeypatch, variables):
    x, other = np.reshape(np.mgrid[0:6:300j, 0:1:200j], (2, -1))
    y = wave(x, 3, 1) + np.random.default_rng(0).normal(0, 0.1, len(x))
    data = lazy(tmp_path, x, other, y, x=0 if variables == 1 else [0, 1], y=2)
    result = gd.fit(wave if variables == 1 else lambda x, a, b: wave(x[0], a, b), data, {"a": 2, "b": 0.5})
    read, sizes = sources.NpyColumn.read, []
    monkeypatch.setattr(binning, "_BLOCK", 10_000)
    monkeypatch.setattr(sources.NpyColumn, "read", lambda self, a, b: sizes.append(b - a) or read(self, a, b))
    assert "60,000 points" in result.plot().axes[0].get_title()
    assert max(sizes) == 10_000
