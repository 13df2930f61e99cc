import csv
import io
import re

import numpy as np
import pytest

import gadfit_dist as gd
from gadfit_dist.results import tables
from gadfit_dist.results.report import with_error
from tests.support import browse, decay, decays

NAMES = ["<script>document.title='hacked'</script>", '=HYPERLINK("x"),\n', "$\\broken{$ \x1b[2J"]


@pytest.fixture(scope="module")
def result():
    data, start = decays()
    return gd.fit(decay, [gd.Dataset(d.x, d.y, d.sigma, name) for d, name in zip(data, NAMES, strict=True)], start)


@pytest.mark.parametrize(
    ("value", "error", "text"),
    [
        (20.52155, 0.7331, ("20.522", "0.733")),
        (1e9 + 0.125, 0.002, ("1000000000.12500", "0.00200")),
        (3.0, 0.0, ("3", "")),
        (0.001, 50.0, ("0.00100", "50.0")),
    ],
)
def test_digits_follow_the_error(value, error, text):
    assert with_error(value, error) == text


def test_the_printed_report(result):
    text = str(result)
    assert re.search(rf"tau +{result.values['tau']:.4f} +{result.stderr['tau']:.4f}\n", text)
    assert "173 degrees of freedom" in text and "\x1b" not in text


def test_names_stay_text_in_tables(result):
    rows = list(csv.DictReader(io.StringIO(tables.parameter_csv(result))))
    assert [row["dataset_name"] for row in rows[:3]] == [NAMES[0], "'" + NAMES[1], NAMES[2]]
    assert float(rows[3]["value"]) == result.values["tau"]
    frame = result.to_frame()
    assert frame[frame.name == "background"].stderr.tolist() == result.stderr["background"].tolist()


@pytest.mark.slow
def test_the_page_in_a_browser(result, tmp_path):
    (tmp_path / "report.html").write_text(page := result.to_html())
    assert not re.search(r"(src|href)=\"(?!data:)", page)
    dom, _ = browse((tmp_path / "report.html").as_uri(), tmp_path)
    assert "<title>Fit report</title>" in dom and "<script" not in dom and "&lt;script&gt;" in dom
    assert dom.count("<img") == 4
    assert "<script" not in result._repr_html_() and f"{result.values['tau']:.4f}" in result._repr_html_()


@pytest.mark.slow
def test_the_page_stays_small_for_ten_thousand_datasets():
    data, start = decays(10_000, 10)
    data[6789] = gd.Dataset(data[6789].x, data[6789].y + 9 * np.cos(data[6789].x), 0.5, "the bad one")
    result = gd.fit(decay, data, start)
    page = result.to_html()
    assert len(page) < 1.5e6 and page.count("<tr>") < 60
    assert re.search(r"chi2 per point</th></tr>\n<tr><td>6789</td><td>the bad one", page)
    assert result.plot().axes[0].get_title().startswith("the bad one")


def test_the_plot_shows_data_fit_band_and_residuals(result, tmp_path):
    top, bottom = result.plot(tmp_path / "fit.png", datasets=[1], logx=True).axes
    x, y = next(line for line in top.lines if line.get_label() == "fit").get_data()
    np.testing.assert_allclose(
        y, decay(x, result.values["amplitude"][1], result.values["tau"], result.values["background"][1])
    )
    np.testing.assert_array_equal(bottom.lines[0].get_ydata(), result.residuals(1))
    assert "95% band" in top.get_legend_handles_labels()[1] and (tmp_path / "fit.png").stat().st_size > 10_000
