"""Incremental writing of a frame stack in NumPy's .npy format."""

from pathlib import Path

import numpy as np

from rpca_cli.io.frame import Frame
from rpca_cli.io.source import Source
from rpca_cli.io.writers.content_type import ContentType
from rpca_cli.io.writers.sink import Sink


class NpySink(Sink):
    """A .npy file with the input's axes. NumPy pads the header, so the final frame count is rewritten in place."""

    def __init__(self, path: Path, content: ContentType, source: Source) -> None:
        super().__init__(path, content, source)
        self._file = path.open("wb")
        self._frame_count = 0

    def write_prepared(self, pixels: np.ndarray, frame: Frame) -> None:
        array = np.ascontiguousarray(self._source.layout.to_input_axes(pixels))
        if not self._frame_count:
            self._shape, self._dtype = array.shape, array.dtype
            self._write_header()
        self._file.write(array.data)
        self._frame_count += 1

    def _finalize(self) -> None:
        if self._frame_count:
            self._file.seek(0)
            self._write_header()
        self._file.close()

    def _release_resources(self) -> None:
        self._file.close()

    def _write_header(self) -> None:
        header = {"descr": self._dtype.str, "fortran_order": False, "shape": (self._frame_count, *self._shape)}
        np.lib.format.write_array_header_1_0(self._file, header)
