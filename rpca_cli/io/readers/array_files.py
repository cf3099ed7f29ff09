"""NumPy .npy files as stacks or matrices, memory-mapped and never unpickled, and matrices in MATLAB files."""

import math
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np

from rpca_cli.errors import InputError, UsageError
from rpca_cli.io.geometry import infer_layout
from rpca_cli.io.readers.stack import StackSource, require_finite, require_real, sanitize_pixels
from rpca_cli.io.selection import FrameSelection
from rpca_cli.io.source import InputSpec
from rpca_cli.io.validation import MAX_VALUES, CorruptDataError, check_size, require_file, wrap_parse_errors


class NpyFile:
    """The header of a .npy file, with memory-mapped access to its data."""

    def __init__(self, path: Path) -> None:
        require_file(path)
        with wrap_parse_errors(path, "a .npy array"), path.open("rb") as file:
            is_version_1 = np.lib.format.read_magic(file) == (1, 0)
            read_header = np.lib.format.read_array_header_1_0 if is_version_1 else np.lib.format.read_array_header_2_0
            self.shape, self._is_fortran_order, self.dtype = read_header(file)
            self._path, self._data_offset = path, file.tell()
        require_real(self.dtype, path)

    def count_complete_rows(self) -> int:
        """Return how many entries of the first axis are completely stored, which is fewer in a truncated file."""
        row_bytes = math.prod(self.shape[1:]) * self.dtype.itemsize
        row_count = min(self.shape[0], (self._path.stat().st_size - self._data_offset) // row_bytes)
        return 0 if self._is_fortran_order and row_count < self.shape[0] else row_count

    def map_rows(self, start: int, stop: int) -> np.ndarray:
        """Memory-map entries `start` to `stop` of the first axis. Mapping per read keeps resident memory small."""
        with wrap_parse_errors(self._path, "a .npy array"):
            if self._is_fortran_order:
                return np.memmap(self._path, self.dtype, "r", self._data_offset, self.shape, "F")[start:stop]
            offset = self._data_offset + start * math.prod(self.shape[1:]) * self.dtype.itemsize
            return np.memmap(self._path, self.dtype, "r", offset, (stop - start, *self.shape[1:]))


class NpySource(StackSource):
    """A .npy stack whose first axis is time: (T, H, W), (T, H, W, C), (T, Z, H, W) and so on."""

    kind = default_format = "npy"

    def __init__(self, input_spec: InputSpec, selection: FrameSelection) -> None:
        super().__init__(input_spec, input_spec.paths, selection)
        try:
            self._file = NpyFile(input_spec.paths[0])
        except CorruptDataError as error:
            raise InputError(f"{error}; save it again with numpy.save") from error
        shape = self._file.shape
        if not 3 <= len(shape) <= 5:
            problem = f"the shape {shape} is not (frames, height, width)"
            raise InputError(f"{self.label}: {problem}; reshape it, or use `rpca solve` for a matrix")
        self.layout, (height, width, channels) = infer_layout(shape[1:])
        check_size(self.label, width, height, channels * self.plane_count, shape[0])
        complete_count = self._file.count_complete_rows()
        self._init_stack(complete_count, shape[0] - complete_count)

    def _read_planes(self, index: int) -> np.ndarray:
        frame = np.array(self._file.map_rows(index, index + 1)[0], order="C")
        return self.layout.to_planes(sanitize_pixels(frame, f"{self.label}, frame {index}"))


_VALUES_PER_BLOCK = 2**20
_NON_NUMERIC_CLASSES = ("char", "cell", "struct", "object", "function", "opaque", "unknown")


def read_matrix(path: str | Path, variable: str | None = None) -> np.ndarray:
    """Return the 2-D array in a .npy file (memory-mapped, read-only) or a .mat file. NaN marks missing values.

    `variable` selects one of several matrices in a .mat file.
    """
    path = Path(path)
    require_file(path)
    if path.suffix.lower() == ".mat":
        return _read_mat(path, variable)
    if path.suffix.lower() != ".npy":
        raise InputError(f"{path}: only .npy and .mat matrices are supported; save it with numpy.save")
    if variable is not None:
        raise UsageError(f"{path}: --variable {variable} applies only to .mat files; omit it")
    return _read_npy(path)


def is_matrix_file(path: Path) -> bool:
    """Return whether `path` is a .mat file or a 2-D .npy file, rather than a stack of frames."""
    suffix = path.suffix.lower()
    return suffix == ".mat" or (suffix == ".npy" and path.is_file() and len(NpyFile(path).shape) == 2)


def iter_matrix_rows(path: Path, variable: str | None = None) -> Iterator[np.ndarray]:
    """Yield the rows of a matrix, and raise InputError on infinity. A .npy file is mapped per block to bound memory."""
    matrix = read_matrix(path, variable)
    rows_per_block = max(1, _VALUES_PER_BLOCK // matrix.shape[1])
    for start in range(0, len(matrix), rows_per_block):
        stop = min(start + rows_per_block, len(matrix))
        block = np.array(NpyFile(path).map_rows(start, stop) if isinstance(matrix, np.memmap) else matrix[start:stop])
        require_finite(block, path)
        yield from block


def write_matrix(path: Path, rows: Iterable[np.ndarray], shape: tuple[int, int], dtype: np.dtype) -> None:
    """Stream `rows` to a .npy file of this `shape` and `dtype`."""
    with path.open("wb") as file:
        np.lib.format.write_array_header_1_0(file, {"descr": dtype.str, "fortran_order": False, "shape": shape})
        for row in rows:
            file.write(row.astype(dtype, copy=False).data)


def _read_npy(path: Path) -> np.ndarray:
    file = NpyFile(path)
    _require_matrix(path, file.shape)
    if file.count_complete_rows() < file.shape[0]:
        raise InputError(f"{path}: the file is truncated, too short for its shape {file.shape}; save it again")
    return file.map_rows(0, file.shape[0])


def _read_mat(path: Path, variable: str | None) -> np.ndarray:
    from scipy import io, sparse

    with wrap_parse_errors(path, "a MATLAB file"), path.open("rb") as file:
        if io.matlab.matfile_version(file)[0] == 2:
            raise InputError(f"{path}: the MATLAB 7.3 format is not supported; save it with -v7")
        shapes = {name: shape for name, shape, kind in io.whosmat(file) if kind not in _NON_NUMERIC_CLASSES}
        name = _select_variable(path, shapes, variable)
        _require_matrix(path, shapes[name])
        if math.prod(shapes[name]) > MAX_VALUES:
            raise InputError(f"{path}: {name} is over the limit of {MAX_VALUES:,} values; save it as .npy")
        matrix = io.loadmat(file, variable_names=[name], spmatrix=False)[name]
        if sparse.issparse(matrix):
            matrix = matrix.toarray()
    require_real(matrix.dtype, path)
    return matrix


def _select_variable(path: Path, shapes: dict[str, tuple[int, ...]], variable: str | None) -> str:
    """Return `variable` if it is in `shapes`. If it is None, return the only one that is not a scalar or vector."""
    if not shapes:
        raise InputError(f"{path}: contains no numeric variable; save the matrix in it")
    if variable in shapes:
        return variable
    matrices = [name for name, shape in shapes.items() if min(shape) > 1] or list(shapes)
    if variable is None and len(matrices) == 1:
        return matrices[0]
    problem = "several matrices" if variable is None else f"no matrix named {variable}"
    raise InputError(f"{path}: contains {problem}; choose one of {', '.join(shapes)} with --variable")


def _require_matrix(path: Path, shape: tuple[int, ...]) -> None:
    if len(shape) != 2:
        raise InputError(f"{path}: the shape {shape} is not a matrix; reshape it, or use `rpca separate`")
    if min(shape) < 1:
        raise InputError(f"{path}: the matrix is empty, of shape {shape}")
