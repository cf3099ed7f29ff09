"""Reader for TIFF datasets whose metadata maps planes to pages: multi-file OME, Micro-Manager and ScanImage."""

import math
import threading
from collections import Counter
from collections.abc import Iterable, Sequence
from fractions import Fraction
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np

from rpca_cli.errors import InputError
from rpca_cli.io.geometry import PlaneLayout
from rpca_cli.io.missing_pixels import concatenate_planes
from rpca_cli.io.readers.filenames import is_ome_companion
from rpca_cli.io.readers.frame_interval import IRREGULAR_TIMESTAMPS_WARNING
from rpca_cli.io.readers.multi_file import LruFileCache
from rpca_cli.io.readers.stack import StackSource
from rpca_cli.io.readers.tiff import micromanager
from rpca_cli.io.readers.tiff.metadata import OmeHeader, OmeImage, PlanePage, read_calibration
from rpca_cli.io.readers.tiff.micromanager import MicroManagerDataset
from rpca_cli.io.readers.tiff.pages import PageFormat, TiffPageReader, open_tiff, read_ome_header
from rpca_cli.io.readers.tiff.scanimage import ScanImageAcquisition
from rpca_cli.io.selection import FrameSelection
from rpca_cli.io.source import InputSpec
from rpca_cli.io.validation import check_size, wrap_parse_errors

AcquisitionInfo = ScanImageAcquisition | OmeImage | MicroManagerDataset


def open_tiff_dataset(
    input_spec: InputSpec, paths: Sequence[Path], selection: FrameSelection, is_image_sequence: bool
) -> TiffDatasetSource | None:
    """Open `paths` as one dataset, or return None if their metadata describes none. No other file is opened."""
    files = [path for path in paths if not is_ome_companion(path)]
    with open_tiff(files[0]) as tiff, wrap_parse_errors(files[0], "a TIFF"):
        header = read_ome_header(tiff, files[0])
        acquisition: AcquisitionInfo | None = None
        if header and (header_path := next((path for path in paths if path.name == header.metadata_file), None)):
            header = _load_ome_header(header_path)
        if micromanager_dataset := MicroManagerDataset.from_tiff(tiff, header):
            acquisition = micromanager_dataset
        elif header and header.is_multi_file:
            acquisition = header.find_image(files, lambda path: getattr(_load_ome_header(path), "uuid", None))
        elif tiff.pages.first.is_scanimage and not (header or is_image_sequence or tiff.is_imagej):
            acquisition = ScanImageAcquisition.from_tiff(tiff)
    return TiffDatasetSource(input_spec, files, selection, acquisition) if acquisition else None


def _load_ome_header(path: Path) -> OmeHeader | None:
    if is_ome_companion(path):
        return OmeHeader(path.read_bytes(), path)
    with open_tiff(path) as tiff, wrap_parse_errors(path, "a TIFF"):
        return read_ome_header(tiff, path)


class TiffDatasetSource(StackSource):
    """A TIFF dataset, read through a (time points, planes, 2) table of (file index, page index)."""

    kind, default_format = "tiff", "tif"

    def __init__(
        self, input_spec: InputSpec, files: list[Path], selection: FrameSelection, acquisition: AcquisitionInfo
    ) -> None:
        super().__init__(input_spec, files, selection)
        self._lock, self._file_cache = threading.Lock(), LruFileCache(TiffPageReader)
        with self._close_on_error(), wrap_parse_errors(self.label, "a TIFF"):
            self._build_page_table(acquisition)

    def close(self) -> None:
        self._file_cache.close()

    def _build_page_table(self, acquisition: AcquisitionInfo) -> None:
        first_file = self._file_cache[self.files[0]]
        first_page = first_file.first_page
        self._page_format = PageFormat(first_page, self.label)
        ome_attributes = None if isinstance(acquisition, ScanImageAcquisition) else acquisition.ome_attributes
        self.calibration = read_calibration(first_file.tiff, ome_attributes).with_scale(self.selection.scale)
        self._page_counts: dict[Path, int] = {}
        self._truncated_files: list[Path] = []
        for path in self.files:
            file = self._file_cache[path]
            page = file.first_page
            if (page.shape, page.dtype) != (first_page.shape, first_page.dtype):
                raise InputError(
                    f"{path}: has pages of {page.shape} {page.dtype}, but {self.files[0].name} has"
                    f" {first_page.shape} {first_page.dtype}; --join takes parts of one recording"
                )
            self._page_counts[path] = file.page_count
            self._truncated_files += [path] if file.is_truncated else []

        interval = acquisition.interval
        if isinstance(acquisition, OmeImage):
            axes, table = acquisition.axes, self._index_ome_pages(acquisition)
        elif isinstance(acquisition, MicroManagerDataset):
            axes, table = micromanager.AXES, self._index_micromanager_pages(acquisition)
            interval = self._measure_micromanager_interval(table) or interval
        else:
            axes, table = "TZC", self._index_scanimage_pages(acquisition)
        if len(table) == 1 and table.shape[axes.index("Z")] > 1:
            self.add_warning(f"{self.label}: has no time axis, so its Z axis is read as time")
            table, interval = table.swapaxes(0, axes.index("Z")), None
        sizes = {axis: size for axis, size in zip(axes[1:], table.shape[1:-1], strict=True) if size > 1}
        self.layout = self._page_format.layout.nest_within(PlaneLayout("".join(sizes), tuple(sizes.values())))
        self._page_table = table.reshape(len(table), math.prod(table.shape[1:-1]), 2)
        self._file_cache.files_per_frame = self.plane_count
        check_size(self.label, first_page.imagewidth, first_page.imagelength, self.plane_count, len(table))
        self._set_timing(1 / interval if interval else None)
        for message in self._page_format.warnings:
            self.add_warning(f"{self.label}: {message}")
        self._init_stack(len(table), len(self._truncated_files), next(iter(self._truncated_files), None))

    def _index_scanimage_pages(self, acquisition: ScanImageAcquisition) -> np.ndarray:
        """Return the (T, Z, C, 2) page table.

        ScanImage can start a new file after any frame, and starts a new acquisition at the first slice.
        """
        counts = enumerate(self._page_counts.values())
        pages = np.concatenate([np.stack([np.full(count, file), range(count)], 1) for file, count in counts])
        slice_count, frames_per_slice = acquisition.slice_count, acquisition.frames_per_slice
        if len(pages) < slice_count * frames_per_slice * acquisition.channel_count:  # Stopped within the first volume.
            slice_count = len(pages) // (frames_per_slice * acquisition.channel_count)
            ordinals = np.arange(len(pages))
        else:
            ordinals = self._compute_page_ordinals(acquisition)
        if slice_count < 2:
            slice_count = frames_per_slice = 1
        pages_per_volume = slice_count * frames_per_slice * acquisition.channel_count
        is_complete = _mask_complete_groups(ordinals, pages_per_volume)
        self._warn_dropped_pages(int(np.count_nonzero(~is_complete)))
        table = pages[is_complete].reshape(-1, slice_count, frames_per_slice, acquisition.channel_count, 2)
        return table.swapaxes(1, 2).reshape(-1, slice_count, acquisition.channel_count, 2)

    def _compute_page_ordinals(self, acquisition: ScanImageAcquisition) -> np.ndarray:
        ordinals: list[np.ndarray] = []
        for path in self.files:
            next_ordinal = int(ordinals[-1][-1]) + 1 if ordinals else 0
            ordinals.append(acquisition.compute_page_ordinals(self._file_cache[path], next_ordinal))
        return np.concatenate(ordinals)

    def _index_ome_pages(self, image: OmeImage) -> np.ndarray:
        if image.missing_files:
            self.add_warning(
                f"{self.label}: belongs to an OME dataset with {len(image.missing_files)} more files, such as"
                f" {next(iter(image.missing_files))}, which are not read; name all files, with --join"
            )
        return self._index_complete_time_points(image.iter_plane_pages(self._page_counts.__getitem__), len(image.axes))

    def _index_micromanager_pages(self, acquisition: MicroManagerDataset) -> np.ndarray:
        files = [(path, list(micromanager.iter_positions(self._file_cache[path].tiff))) for path in self.files]
        for path, positions in files:
            if (unindexed_count := self._page_counts[path] - len(positions)) > 0:
                self.add_warning(f"{path}: {unindexed_count} pages are not in the Micro-Manager index, and are skipped")
        table = self._index_complete_time_points(micromanager.iter_plane_pages(files), len(micromanager.AXES))
        if len(table) < acquisition.planned_time_points and not self._truncated_files:
            self.add_warning(
                f"{self.label}: contains {len(table)} of the {acquisition.planned_time_points} time points planned;"
                " if the recording has more files, name them all, with --join"
            )
        return table

    def _measure_micromanager_interval(self, table: np.ndarray) -> Fraction | None:
        def get_page(time_point: int) -> Any:
            file_index, page = table[time_point].reshape(-1, 2)[0].tolist()
            return self._file_cache[self.files[file_index]].tiff.pages[page]

        interval, has_gaps = micromanager.measure_interval(get_page, len(table))
        if has_gaps and not self.selection.frame_rate:
            self.add_warning(f"{self.label}: {IRREGULAR_TIMESTAMPS_WARNING}")
        return interval

    def _index_complete_time_points(self, pages: Iterable[PlanePage], axis_count: int) -> np.ndarray:
        """Return the page table of the time points that have every slice and channel that occurs in `pages`."""
        file_indices = {path: file_index for file_index, path in enumerate(self.files)}
        locations = {}
        for position, path, page in pages:
            if page < self._page_counts[path]:
                locations[position] = file_indices[path], page
            elif path not in self._truncated_files:
                self._truncated_files.append(path)
        times, *plane_axes = (sorted({position[axis] for position in locations}) for axis in range(axis_count))
        shape = [len(values) for values in plane_axes]
        plane_counts = Counter(position[0] for position in locations)
        complete_times = [time for time in times if plane_counts[time] == math.prod(shape)]
        self._warn_dropped_pages(len(locations) - len(complete_times) * math.prod(shape))
        rows = [[locations[time, *plane] for plane in product(*plane_axes)] for time in complete_times]
        return np.array(rows, int).reshape(len(complete_times), *shape, 2)

    def _warn_dropped_pages(self, page_count: int) -> None:
        if page_count and not self._truncated_files:
            self.add_warning(f"{self.label}: {page_count} pages belong to incomplete time points, and are skipped")

    def _read_planes(self, index: int) -> np.ndarray:
        planes = []
        for file_index, page in self._page_table[index].tolist():
            path = self.files[file_index]
            label = f"{path}, page {page}"
            with self._lock, wrap_parse_errors(label, "a TIFF"):
                planes.append(self._page_format.to_planes(self._file_cache[path].read_page(page), label))
        return concatenate_planes(planes)


def _mask_complete_groups(ordinals: np.ndarray, group_size: int) -> np.ndarray:
    """Return a mask of the `ordinals` in complete groups: `group_size` consecutive values from a multiple of it."""
    is_consecutive = np.diff(ordinals, prepend=ordinals[0]) == 1
    is_group_start = ~is_consecutive | (ordinals % group_size == 0)
    group_ids = np.cumsum(is_group_start)
    return np.bincount(group_ids)[group_ids] == group_size
