"""Each kind of data gets the panels that suit it, and they hold the right numbers."""

import csv
import io

import numpy as np
import pytest

import gadfit_dist as gd
from gadfit_dist.results import plots, tables

GENERATOR = np.random.default_rng(0)


def panels(result, **options):
    figure = plots.fit_figure(result, None, None, False, **options)
    return {axes.get_title().split(": ")[-1].split("  (")[0]: axes for axes in figure.axes if axes.get_title()}


def slope(x, a, b):
    return a * x[0] + b * x[1]


@pytest.mark.parametrize("is_grid", [True, False])
def test_data_over_a_plane_gets_maps(is_grid):
    x = np.reshape(np.meshgrid(range(8), range(6)), (2, -1)) if is_grid else GENERATOR.uniform(0, 5, (2, 48))
    y = slope(x, 2, 3) + GENERATOR.normal(0, 0.1, 48)
    result = gd.fit(slope, gd.Dataset(x, y, 0.1), {"a": 1, "b": 1})
    shown = {name: axes.collections[0].get_array().ravel() for name, axes in panels(result).items()}
    fit = slope(x, **result.values)
    np.testing.assert_allclose([shown["data"], shown["fit"], shown["residuals"]], [y, fit, (y - fit) / 0.1], atol=1e-9)


Q = np.geomspace(0.01, 1, 60)
RESOLUTIONS = {
    "proportional": 0.05 * Q,
    "constant": np.full(60, 0.01),
    "by detector": np.where(Q < 0.1, 0.002, 0.01),
    "irregular": GENERATOR.uniform(0.001, 0.002, 60),
}


@pytest.mark.parametrize("kind", RESOLUTIONS)
def test_a_row_of_resolutions_leaves_a_curve(kind):
    def blurred(x, a):
        return a / (1 + 25 * (x[0] ** 2 + x[1] ** 2))

    x = [Q, RESOLUTIONS[kind]]
    (axes,) = panels(gd.fit(blurred, gd.Dataset(x, blurred(x, 2), 0.1), {"a": 1})).values()
    (fit,) = (line for line in axes.lines if line.get_label() == "fit")
    assert fit.get_linestyle() == "-" and fit.get_xdata().tolist() == Q.tolist()


def test_many_curves_on_one_grid_get_maps_along_their_names():
    x = np.linspace(0, 3, 10)
    colours = np.arange(700, 500, -10)
    y = np.outer(colours, np.exp(-x)) + GENERATOR.normal(0, 1, (20, 10))
    y[7] += 40 * np.cos(9 * x)
    result = gd.fit(lambda x, a, k: a * np.exp(-k * x), gd.datasets(x, y, names=colours), {"a": gd.Local(500), "k": 1})
    shown = panels(result)
    assert list(shown)[:4] == ["data", "fit", "residuals", "630"]
    np.testing.assert_array_equal(shown["data"].collections[0].get_array(), y[::-1])
    assert shown["data"].get_ylim() == (505, 705)


def test_complex_data_gets_labelled_parts_a_nyquist_plot_and_real_columns(tmp_path):
    f = np.geomspace(0.01, 100, 15)
    z = 20 / (1 + 1j * f)
    np.savetxt(tmp_path / "z.csv", np.c_[f, z.real, z.imag], delimiter=",", header="f,Re,Im\nHz,Ohm,Ohm", comments="")
    result = gd.fit(lambda f, r: r / (1 + 1j * f), gd.read(tmp_path / "z.csv", imag=2, sigma=0.1), {"r": 1})
    parts, nyquist = panels(result).values()
    assert {"data, real part", "fit, imaginary part"} <= set(parts.get_legend_handles_labels()[1])
    assert (parts.get_xscale(), parts.figure.axes[1].get_xlabel()) == ("log", "f (Hz)")
    assert (nyquist.get_xlabel(), nyquist.get_ylabel()) == ("Re (Ohm)", "\N{MINUS SIGN}Im (Ohm)")
    np.testing.assert_allclose(nyquist.lines[0].get_data(), [z.real, -z.imag])
    rows = list(csv.DictReader(io.StringIO(tables.fitted_csv(result, [0]))))
    np.testing.assert_allclose([float(row["y_real"]) + 1j * float(row["fit_imag"]) for row in rows], z)
    curve = np.loadtxt(io.StringIO(tables.curve_csv(result, [0], 15, True, None)), delimiter=",", skiprows=1)
    np.testing.assert_allclose(curve.T, [f, z.real, z.imag])


def test_the_start_is_drawn_on_request_and_for_a_fit_that_failed():
    x = np.linspace(0, 10, 50)
    data = gd.Dataset(x, gd.models.gaussian(x, 5, 3, 1), 0.1)

    def start_line(result, **options):
        (axes,) = panels(result, **options).values()
        return next((line.get_data() for line in axes.lines if line.get_label() == "start"), None)

    result = gd.fit(gd.models.gaussian, data, {"amplitude": 2, "center": 4, "sigma": 2})
    at, start = start_line(result, start=True)
    np.testing.assert_allclose(start, 2 * np.exp(-((at - 4) ** 2) / 8))
    assert start_line(result) is None
    with pytest.warns(gd.FitWarning):
        stuck = gd.fit(gd.models.gaussian, data, {"amplitude": 2, "center": 400, "sigma": 1})
    assert not start_line(stuck)[1].any()


def test_a_short_array_is_printed_whole():
    x = np.repeat(np.arange(20), 2)
    text = str(gd.fit(lambda x, levels: levels[x.astype(int)], gd.Dataset(x, x, 0.1), {"levels": np.ones(20)}))
    assert "levels[19]" in text and "levels[...]" not in text
