"""gd.datasets, against the list of datasets that it stands for."""

import numpy as np
import pytest

import gadfit_dist as gd
from gadfit_dist.problem.dataset_table import DatasetTable
from tests.support import assert_same_bits, decay

X = np.linspace(1, 60, 12)
HEIGHTS = np.array([[50.0], [80.0], [120.0], [65.0]])
NOISE = np.random.default_rng(0).normal(0, 0.5, (4, 12))
Y = decay(X, HEIGHTS, 20, 3) + NOISE
START = {"amplitude": gd.Local(60.0), "tau": 10.0, "background": 1.0}


@pytest.mark.parametrize("sigma", [None, 0.5, "sqrt_y", 0.1 + X / 60, HEIGHTS / 100, Y / 50], ids=np.shape)
@pytest.mark.parametrize("x", [X, X + HEIGHTS / 1000], ids=np.shape)
def test_a_table_fits_to_the_same_bits_as_a_list(x, sigma):
    sigmas = [sigma] * 4 if np.ndim(sigma) < 2 else [row.squeeze() for row in sigma]
    listed = [gd.Dataset(*columns) for columns in zip(np.broadcast_to(x, Y.shape), Y, sigmas, strict=True)]
    ours, expected = gd.fit(decay, gd.datasets(x, Y, sigma), START), gd.fit(decay, listed, START)
    assert_same_bits(ours, expected)
    assert ours.log_likelihood == pytest.approx(expected.log_likelihood, rel=1e-12)
    np.testing.assert_array_equal(ours.residuals(2), expected.residuals(2))


def test_complex_curves_of_two_variables():
    def model(x, amplitude, tau):
        return amplitude * x[1] / (1 + 1j * x[0] / tau)

    x = np.array([X, np.cos(X)])
    y = model(x, HEIGHTS, 20) + NOISE
    start = {"amplitude": gd.Local(60.0), "tau": 10.0}
    expected = gd.fit(model, [gd.Dataset(x, row, 0.5) for row in y], start)
    assert_same_bits(gd.fit(model, gd.datasets(x[:, None], y, 0.5), start), expected)


def test_curves_padded_with_nan_and_a_saved_result(tmp_path):
    y = np.where(np.arange(12) < np.array([[12], [7], [12], [9]]), Y, np.nan)
    table = gd.datasets(X, y, 0.5, names=["a", "b", "c", "d"])
    with pytest.raises(gd.InputError, match="dataset 'b', y is nan in row 7"):
        gd.fit(decay, table, START)
    ours = gd.fit(decay, table, START, nan_policy="omit")
    assert_same_bits(ours, gd.fit(decay, list(table), START, nan_policy="omit"))
    ours.save(tmp_path / "result.npz")
    assert ours.omitted == 8 and len(gd.load(tmp_path / "result.npz").residuals("d")) == 9
    y[2] = np.nan
    with pytest.raises(gd.InputError, match="No row of dataset 2 is finite"):
        gd.fit(decay, gd.datasets(X, y), START, nan_policy="omit")


@pytest.mark.parametrize("options", [{}, {"loss": "huber"}, {"loss": "poisson"}], ids=str)
def test_a_fit_and_its_report_make_few_of_the_datasets(monkeypatch, options):
    made, make = [], DatasetTable.__getitem__
    monkeypatch.setattr(DatasetTable, "__getitem__", lambda table, index: made.append(index) or make(table, index))
    result = gd.fit(decay, gd.datasets(X, np.tile(Y, (500, 1))), START, **options)
    assert "Converged" in str(result) and len(made) < 500


def test_it_is_a_sequence():
    table = gd.datasets(X, Y, HEIGHTS, names=range(10, 14))
    assert [(d.name, d.sigma) for d in table[1:][::-2]] == [("13", 65.0), ("11", 80.0)]
    assert table[-1].y.tolist() == Y[3].tolist() and len(table[1:3]) == 2 and not table[4:]
    with pytest.raises(IndexError):
        table[4]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((X, Y.T), r"pass y\.T"),
        ((X, Y[0]), "must be a matrix"),
        ((X, Y, HEIGHTS.ravel()), r"\(4, 1\) for one each"),
        ((X, Y, 100 - HEIGHTS), "dataset 2, sigma is -20"),
        ((X, np.where(Y[1, 5] == Y, 0, Y), "sqrt_y"), "dataset 1.* row 5"),
        ((X, Y, None, "abcd"), "a name for each of the 4 rows"),
    ],
)
def test_bad_input_is_named(arguments, message):
    with pytest.raises(gd.InputError, match=message):
        gd.datasets(*arguments)


def test_a_negative_count_is_named():
    with pytest.raises(gd.InputError, match="dataset 3 y is -1 in row 4"):
        gd.fit(decay, gd.datasets(X, np.where(Y[3, 4] == Y, -1, Y)), START, loss="poisson")


def test_a_checkpoint_tells_tables_apart(tmp_path):
    gd.fit(decay, gd.datasets(X, Y, 0.5), START, checkpoint=tmp_path / "state")
    with pytest.raises(gd.InputError, match="other data"):
        gd.fit(decay, gd.datasets(X, Y, 0.6), START, checkpoint=tmp_path / "state")
