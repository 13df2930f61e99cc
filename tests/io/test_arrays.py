"""Files of arrays: NumPy's, MATLAB's, HDF5 and NeXus."""

import h5py
import numpy as np
import pandas as pd
import pytest
from scipy.io import savemat

import gadfit_dist as gd

T = np.linspace(0, 2, 7)
COLOURS = np.array([410.0, 420.0, 430.0])
MATRIX = np.exp(-T)[:, None] * [2, 5, 3]
Y = MATRIX[:, 0]


def save_hdf5(path, arrays):
    with h5py.File(path, "w") as file:
        file.update(arrays)


SAVERS = {"npz": lambda path, arrays: np.savez(path, **arrays), "mat": savemat, "h5": save_hdf5}


@pytest.fixture(params=SAVERS)
def saved(request, tmp_path):
    def saved(**arrays):
        path = tmp_path / f"data.{request.param}"
        SAVERS[request.param](path, arrays)
        return path

    return saved


def assert_is_curve(dataset, y=Y):
    np.testing.assert_array_equal([dataset.in_memory().x, dataset.in_memory().y], [T, y])


def test_arrays_go_by_name(saved):
    assert_is_curve(gd.read(saved(y=Y, x=T)))
    path = saved(time=T, counts=Y, short=T[1:], gain=4.0)
    assert_is_curve(gd.read(path, "Time", "counts"))
    for arguments, message in [
        ((), "Arrays have no order"),
        (("time", "cuonts"), "Did you mean 'counts'"),
        (("time", "short"), "'time' has 7 and 'short' has 6 values"),
    ]:
        with pytest.raises(gd.InputError, match=message):
            gd.read(path, *arguments)
    path.write_bytes(path.read_bytes()[:200])
    with pytest.raises(gd.InputError, match="damaged"):
        gd.read(path, "time", "counts")


@pytest.mark.parametrize("matrix", [MATRIX, MATRIX.T], ids=["columns", "rows"])
def test_a_matrix_runs_along_x_and_is_named_by_its_other_axis(saved, matrix):
    path = saved(t=T, colour=COLOURS, signal=matrix)
    decays = gd.read_many(path, x="t", y="signal")
    assert [each.name for each in decays] == ["410", "420", "430"]
    assert_is_curve(decays[1], MATRIX[:, 1])
    np.testing.assert_array_equal([each.y for each in gd.read_many(path, x="colour")], MATRIX)
    with pytest.raises(gd.InputError, match="is square"):
        gd.read_many(saved(t=COLOURS, signal=MATRIX[:3]), x="t", y="signal")


def test_matrices_are_tables(saved):
    assert_is_curve(gd.read(saved(data=np.c_[T, Y])))
    assert_is_curve(gd.read(saved(data=np.array([T, Y])), transpose=True))
    path = saved(cold=np.c_[T, Y], warm=np.c_[T, 2 * Y])
    assert_is_curve(gd.read(path, table="warm"), 2 * Y)
    assert [each.name for each in gd.read_many(path)] == ["cold", "warm"]
    with pytest.raises(gd.InputError, match="holds 2 tables"):
        gd.read(path)


def test_npy_with_its_axes_or_alone(tmp_path):
    np.save(tmp_path / "a.npy", np.block([[0, COLOURS], [T[:, None], MATRIX]]))
    with pytest.raises(gd.InputError, match="header=True"):
        gd.read_many(tmp_path / "a.npy")
    assert_is_curve(gd.read(tmp_path / "a.npy", y="420", header=True), MATRIX[:, 1])
    np.save(tmp_path / "y.npy", Y)
    for lazy in (False, True):
        alone = gd.read(tmp_path / "y.npy", None, 0, lazy=lazy).in_memory()
        np.testing.assert_array_equal([alone.x, alone.y], [range(7), Y])


def test_a_matlab_structure_and_objects_beside_the_data(tmp_path):
    savemat(tmp_path / "a.mat", {"run": {"t": T, "y": Y, "operator": "none"}})
    assert_is_curve(gd.read(tmp_path / "a.mat", "run/t", "run/y"))
    np.savez(tmp_path / "a.npz", x=T, y=Y, notes=np.array([{"a": 1}]))
    assert_is_curve(gd.read(tmp_path / "a.npz"))


def test_durations_in_parquet(tmp_path):
    pd.DataFrame({"t": pd.to_timedelta([30, 90], "s"), "y": [1.0, 2.0]}).to_parquet(tmp_path / "a.parquet")
    for lazy in (False, True):
        assert gd.read(tmp_path / "a.parquet", lazy=lazy).in_memory().x.tolist() == [30, 90]


@pytest.fixture
def nexus(tmp_path):
    with h5py.File(tmp_path / "a.nxs", "w") as file:
        for scan, scale in (("scan1", 1), ("scan2", 2)):
            file[f"{scan}/instrument/counts"] = scale * Y
            plot = file.create_group(f"{scan}/data")
            plot.update(delay=T, counts=h5py.SoftLink(f"/{scan}/instrument/counts"), errors=np.full(7, 0.5))
            plot.update(circle=h5py.SoftLink("/"), broken=h5py.SoftLink("/nowhere"))
            plot.attrs.update(NX_class="NXdata", signal="counts", axes=[b"delay"])
            plot["delay"].attrs["units"] = "ps"
    return tmp_path / "a.nxs"


def test_nexus_by_its_own_marks_or_by_path(nexus):
    first, second = gd.read_many(nexus, sigma=2)
    assert_is_curve(second, 2 * Y)
    assert (first.name, first.origin.x, first.sigma[0]) == ("scan1/data", ("delay (ps)",), 0.5)
    assert_is_curve(gd.read(nexus, table="scan2/data"), 2 * Y)
    assert_is_curve(gd.read(nexus, "/scan1/data/delay", "scan2/instrument/counts"), 2 * Y)
    with pytest.raises(gd.InputError, match="Choose one with table="):
        gd.read(nexus, "delay", "counts")


def test_hdf5_is_fitted_lazily_and_the_result_finds_it_again(nexus, tmp_path):
    data = gd.read(nexus, table="scan1/data", sigma="errors", lazy=True)
    result = gd.fit(lambda t, a: a * np.exp(-t), data, {"a": 1})
    assert data.is_lazy and result.values["a"] == pytest.approx(2)
    result.save(tmp_path / "result.npz")
    assert_is_curve(gd.load(tmp_path / "result.npz").datasets[0])
