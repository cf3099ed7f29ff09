"""The masks of --refine, compressed in a temporary file so that memory does not grow with the clip's length."""

import os
import threading
from typing import IO

import cv2
import numpy as np

from rpca_cli.arrays import Array
from rpca_cli.imaging.resizing import Size, resize_planes
from rpca_cli.segmentation.mask_fusion import RefinedFrame


class MaskStore:
    """A thread-safe `segmentation.mask_fusion.MaskReader`. Writing a frame again replaces it."""

    def __init__(self, file: IO[bytes]) -> None:
        self._file = file
        self._lock = threading.Lock()
        self._extents: dict[int, tuple[int, int]] = {}  # Offset and length in bytes, by frame index.

    def write_frame(self, index: int, frame: RefinedFrame) -> None:
        png = cv2.imencode(".png", np.vstack(frame))[1].tobytes()
        with self._lock:
            self._extents[index] = self._file.seek(0, os.SEEK_END), len(png)
            self._file.write(png)

    def read_frame(self, index: int, size: Size) -> RefinedFrame:
        offset, length = self._extents[index]
        with self._lock:
            self._file.seek(offset)
            png = self._file.read(length)
        planes: Array = np.asarray(cv2.imdecode(np.frombuffer(png, np.uint8), cv2.IMREAD_GRAYSCALE))
        return RefinedFrame(*(resize_planes(plane, size) for plane in np.split(planes, 2)))
