"""Disk-backed storage of replaced pixels, between block processing and output.

Blocks span all dates, while output files are written one at a time, so results must be buffered. Storing only the
changed pixels keeps the buffer small, needs one open file for any number of dates, and lets clear pixels be copied bit
for bit.
"""

import threading
from collections.abc import Sequence
from dataclasses import dataclass
from typing import IO

import numpy as np
from rasterio.windows import Window

from rpca_cli.geo.grid import GeoGrid, get_window_slices, intersect_windows, view_as_blocks
from rpca_cli.geo.series import LayerRef


@dataclass(frozen=True)
class PixelPatch:
    """Replacement values for a subset of the pixels in a window. NaN means nodata."""

    packed_mask: np.ndarray  # uint8 (height, ceil(width / 8)), one bit per pixel.
    values: np.ndarray  # float32 (bands, changed pixels)

    @classmethod
    def from_image(cls, image: np.ndarray, changed_mask: np.ndarray) -> PixelPatch:
        """Extract the pixels of a (bands, height, width) `image` where `changed_mask` is set."""
        values = image.reshape(len(image), -1).compress(changed_mask.ravel(), axis=1)
        return cls(np.packbits(changed_mask, axis=1), values)


class PatchStore:
    """An append-only file of patches on `grid`, indexed by date. Reads are thread-safe."""

    def __init__(self, file: IO[bytes], grid: GeoGrid) -> None:
        self._file, self._grid = file, grid
        self._lock = threading.Lock()
        self._offsets: dict[int, list[tuple[Window, int]]] = {}

    def add_patch(self, date_index: int, window: Window, patch: PixelPatch) -> None:
        self._offsets.setdefault(date_index, []).append((window, self._file.seek(0, 2)))
        self._file.write(patch.packed_mask.tobytes())
        self._file.write(patch.values.tobytes())

    def read(
        self, date_index: int, bands: Sequence[int], grid: GeoGrid, window: Window
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the (bands, height, width) replacement values and the changed-pixel mask for `window` of `grid`.

        If `grid` is coarser than the store's grid, each pixel is the mean of its changed fine pixels, and is NaN only
        if all of them are NaN.
        """
        values, changed_mask = self._read_fine_pixels(date_index, bands, grid, window)
        if (factor := grid.get_scale_factor(self._grid)) == 1:
            return values, changed_mask
        counts = view_as_blocks(~np.isnan(values), factor).sum(axis=(-3, -1))
        sums = view_as_blocks(np.nan_to_num(values), factor).sum(axis=(-3, -1), dtype=np.float64)
        means = (sums / np.where(counts, counts, np.nan)).astype(np.float32)
        return means, view_as_blocks(changed_mask, factor).any(axis=(-3, -1))

    def read_errors(self, ref: LayerRef, window: Window) -> np.ndarray:
        """Read the patches of `ref` as standard errors in its stored units, with 0 for unchanged pixels."""
        values, changed_mask = self.read(ref.date_index, [ref.band_index], ref.layer.source.grid, window)
        return np.where(changed_mask, values[0] / np.float32(abs(ref.layer.encoding.scale)), np.float32(0))

    def read_codes(self, date_index: int, grid: GeoGrid, window: Window) -> np.ndarray:
        """Read one-band patches as uint8 codes, with 0 for unchanged pixels. A coarser pixel takes the highest code."""
        values, changed_mask = self._read_fine_pixels(date_index, [0], grid, window)
        codes = np.where(changed_mask, values[0], 0).astype(np.uint8)
        return view_as_blocks(codes, grid.get_scale_factor(self._grid)).max(axis=(-3, -1))

    def _read_fine_pixels(
        self, date_index: int, bands: Sequence[int], grid: GeoGrid, window: Window
    ) -> tuple[np.ndarray, np.ndarray]:
        """Like `read`, but at the resolution of the store's grid."""
        fine_window = grid.crop_to_window(window).to_window(self._grid)
        values = np.full((len(bands), fine_window.height, fine_window.width), np.nan, np.float32)
        changed_mask = np.zeros(values.shape[1:], bool)
        if intersection := intersect_windows(fine_window, self._grid.full_window):
            rows, columns = intersection.toslices()
            row_values, row_mask = self._read_rows(date_index, rows.start, rows.stop, bands)
            region = get_window_slices(intersection, fine_window)
            values[region], changed_mask[region] = row_values[..., columns], row_mask[..., columns]
        return values, changed_mask

    def _read_rows(self, date_index: int, top: int, bottom: int, bands: Sequence[int]) -> tuple[np.ndarray, np.ndarray]:
        values = np.full((len(bands), bottom - top, self._grid.width), np.nan, np.float32)
        changed_mask = np.zeros(values.shape[1:], bool)
        for window, patch_offset in self._offsets[date_index]:
            start, stop = max(top - window.row_off, 0), min(bottom - window.row_off, window.height)
            if start >= stop:
                continue
            bits = self._read_array(patch_offset, window.height * -(-window.width // 8), np.uint8)
            flags = np.unpackbits(bits.reshape(window.height, -1), axis=1, count=window.width).view(bool)
            skipped_count, count, total_count = map(np.count_nonzero, (flags[:start], flags[start:stop], flags))
            rows = slice(window.row_off + start - top, window.row_off + stop - top)
            columns = slice(window.col_off, window.col_off + window.width)
            changed_mask[rows, columns] = flags[start:stop]
            for plane, band in zip(values, bands, strict=True):
                offset = patch_offset + bits.nbytes + 4 * (band * total_count + skipped_count)
                plane[rows, columns][flags[start:stop]] = self._read_array(offset, count, np.float32)
        return values, changed_mask

    def _read_array(self, offset: int | np.integer, count: int | np.integer, dtype: type) -> np.ndarray:
        with self._lock:
            self._file.seek(int(offset))
            return np.frombuffer(self._file.read(int(count) * np.dtype(dtype).itemsize), dtype)
