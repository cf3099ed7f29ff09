"""Reading matrices from .npy and MATLAB files."""

import numpy as np
import pytest
from scipy import io, sparse

from rpca_cli.errors import InputError
from rpca_cli.io.readers.array_files import iter_matrix_rows, read_matrix

MATRIX = np.arange(12.0).reshape(3, 4)


@pytest.mark.parametrize("order", "CF")
def test_read_matrix_memory_maps_npy(tmp_path, order):
    np.save(tmp_path / "a.npy", np.asarray(MATRIX, order=order))
    matrix = read_matrix(tmp_path / "a.npy")
    assert isinstance(matrix, np.memmap)
    assert np.array_equal(matrix, MATRIX)


def test_read_matrix_selects_mat_variable(tmp_path):
    path = tmp_path / "a.mat"
    io.savemat(path, {"X": sparse.csc_matrix(MATRIX), "m": 3, "note": "text"})
    assert np.array_equal(read_matrix(path), MATRIX)
    io.savemat(path, {"X": MATRIX, "Y": MATRIX.T})
    assert np.array_equal(read_matrix(path, "Y"), MATRIX.T)
    for variable in (None, "Z"):
        with pytest.raises(InputError, match="one of X, Y"):
            read_matrix(path, variable)


@pytest.mark.parametrize(
    ("array", "reason"),
    [
        (np.zeros(3), "not a matrix"),
        (np.zeros((0, 3)), "is empty"),
        (np.array([[1, np.inf]]), "infinite"),
        (np.array([[{}, {}]]), "object"),
    ],
)
def test_iter_matrix_rows_rejects_invalid_arrays(tmp_path, array, reason):
    np.save(tmp_path / "a.npy", array)
    with pytest.raises(InputError, match=reason):
        list(iter_matrix_rows(tmp_path / "a.npy"))


@pytest.mark.parametrize("name", ["a.npy", "a.mat"])
def test_read_matrix_rejects_truncated_file(tmp_path, name):
    np.save(tmp_path / "a.npy", MATRIX)
    io.savemat(tmp_path / "a.mat", {"X": MATRIX})
    (tmp_path / name).write_bytes((tmp_path / name).read_bytes()[:-20])
    with pytest.raises(InputError, match="truncated"):
        read_matrix(tmp_path / name)
