import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse
from initial.reading import read_field


def save_v73(path, arrays):
    """The layout of MATLAB's -v7.3: a header, then HDF5 with every array's axes reversed."""
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in arrays.items():
            kind = "double"
            if isinstance(value, str):
                kind, value = "char", np.array(list(value.encode()), np.uint16)
            value = np.ascontiguousarray(np.atleast_2d(value).T)
            if np.iscomplexobj(value):
                value = value.view([("real", "f8"), ("imag", "f8")])
            file.create_dataset(name, data=value).attrs["MATLAB_class"] = np.bytes_(kind)
        file.create_group("#refs#")
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")


WRITERS = {
    "a.npz": lambda path, arrays: np.savez_compressed(path, **arrays),
    "v5.mat": scipy.io.savemat,
    "v7.mat": lambda path, arrays: scipy.io.savemat(path, arrays, do_compression=True),
    "v73.mat": save_v73,
}


@pytest.fixture(params=WRITERS)
def save(request, tmp_path):
    def write(**arrays):
        WRITERS[request.param](tmp_path / request.param, arrays)
        return tmp_path / request.param

    return write


def test_one_matrix_among_scalars_vectors_and_text(save, field, grid):
    path = save(dt=0.1, x=np.arange(5.0), note="a remark", u=field)
    np.testing.assert_array_equal(read_field(path, grid), field)


@pytest.mark.parametrize("stored", [(6,), (1, 6), (6, 1), (2, 3, 4)])
def test_vectors_and_volumes(save, geometry_of, stored):
    values = np.random.default_rng(1).random(stored)
    path = save(u=values, note="a remark")
    grid = geometry_of(values.squeeze().shape)
    np.testing.assert_array_equal(read_field(path, grid), values.squeeze())


def test_two_matrices_need_a_name(save, field, grid, refusal):
    path = save(phi=field, mu=-field)
    message = refusal(path, grid)
    assert "'phi' (5 x 4)" in message and "'mu'" in message and "initial_variable" in message
    np.testing.assert_array_equal(read_field(path, grid, variable="mu"), -field)
    assert "did you mean 'phi'" in refusal(path, grid, variable="Phi")


def test_unusable_contents(save, field, grid, refusal):
    assert "no numeric array" in refusal(save(dt=0.1), grid)
    assert "complex" in refusal(save(u=field * 1j), grid)
    assert "transpose" in refusal(save(u=field.T), grid)
    path = save(u=field)
    path.write_bytes(path.read_bytes()[:-30])
    assert "cut short" in refusal(path, grid)


def test_nothing_is_unpickled(tmp_path, field, grid, refusal):
    np.save(tmp_path / "a.npy", np.array([[1.0], [1.0, 2.0]], dtype=object))
    assert "never unpickled" in refusal(tmp_path / "a.npy", grid)
    np.savez(tmp_path / "a.npz", u=field, settings={"dt": 0.1})
    np.testing.assert_array_equal(read_field(tmp_path / "a.npz", grid), field)


def test_two_arrays_in_one_npy(tmp_path, field, grid, refusal):
    with (tmp_path / "a.npy").open("wb") as file:
        np.save(file, field)
        np.save(file, field)
    assert "more data follows" in refusal(tmp_path / "a.npy", grid)


def test_absurd_declared_sizes(tmp_path, grid, refusal):
    shape = (10**6, 10**6)
    with (tmp_path / "a.npy").open("wb") as file:
        header = {"descr": "<f8", "fortran_order": False, "shape": shape}
        np.lib.format.write_array_header_1_0(file, header)
    with h5py.File(tmp_path / "a.mat", "w", userblock_size=512) as file:
        file.create_dataset("u", shape, "f8", chunks=(8, 8))
    for name in ("a.npy", "a.mat"):
        assert "over the limit" in refusal(tmp_path / name, grid, resample=True)


def test_sparse_matlab_matrix(tmp_path, field, grid):
    scipy.io.savemat(tmp_path / "a.mat", {"u": scipy.sparse.csc_array(field)})
    np.testing.assert_array_equal(read_field(tmp_path / "a.mat", grid), field)


@pytest.mark.parametrize(("offset", "byte"), [(176, 200), (145, 8)], ids=["type", "complex flag"])
@pytest.mark.parametrize("minor_version", [0, 18])
def test_damaged_tags_do_not_reach_scipy(
    tmp_path, field, grid, refusal, offset, byte, minor_version
):
    path = tmp_path / "a.mat"
    scipy.io.savemat(path, {"u": field, "dt": 0.1})
    raw = bytearray(path.read_bytes())
    raw[offset], raw[124] = byte, minor_version
    path.write_bytes(raw)
    assert "damaged" in refusal(path, grid)


def test_matlab_v4(tmp_path, field, grid):
    scipy.io.savemat(tmp_path / "a.mat", {"u": field}, format="4")
    np.testing.assert_array_equal(read_field(tmp_path / "a.mat", grid), field)


def test_other_formats_named_mat(tmp_path, field, grid, refusal):
    path = tmp_path / "a.mat"
    np.savetxt(path, field)
    assert "rename it to .txt" in refusal(path, grid)
    with h5py.File(path, "w") as file:
        file["u"] = field
    assert "order of its axes" in refusal(path, grid)
