"""Reader for single-file TIFF stacks: plain, ImageJ, OME-TIFF and BigTIFF."""

import math
import threading
from collections.abc import Iterable
from typing import Any

import numpy as np

from rpca_cli.errors import InputError
from rpca_cli.io.geometry import PlaneLayout
from rpca_cli.io.missing_pixels import concatenate_planes
from rpca_cli.io.readers.stack import StackSource
from rpca_cli.io.readers.tiff import metadata, pages
from rpca_cli.io.readers.tiff.micromanager import is_ndtiff
from rpca_cli.io.selection import FrameSelection
from rpca_cli.io.source import InputSpec
from rpca_cli.io.validation import CorruptDataError, check_size, wrap_parse_errors

_TIME_AXES = "TIQZC"  # In order of preference: many programs store time as plain pages or as slices.


class TiffSource(StackSource):
    """A multi-page TIFF, read along its time axis. All other page axes become planes."""

    kind, default_format = "tiff", "tif"

    def __init__(self, input_spec: InputSpec, selection: FrameSelection, layout: PlaneLayout | None = None) -> None:
        """Open the file. If its axes equal `layout`, that of the recording's other parts, it is one time point."""
        super().__init__(input_spec, input_spec.paths, selection)
        self._tiff = pages.open_tiff(input_spec.paths[0])
        self._lock = threading.Lock()
        with self._close_on_error(), wrap_parse_errors(self.label, "a TIFF"):
            self._parse_structure(layout)

    def close(self) -> None:
        self._tiff.close()

    def _parse_structure(self, expected_layout: PlaneLayout | None) -> None:
        first_page = self._tiff.pages.first
        header = pages.read_ome_header(self._tiff, self.files[0])
        declared_count = self._count_declared_pages(header)
        if is_ndtiff(self._tiff):
            self.add_warning(f"{self.label}: NDTiff.index is not opened, so each page is read as a time point")
        axes, shape = self._locate_pages()
        self._page_format = pages.PageFormat(self._keyframe, self.label)
        for message in self._page_format.warnings:
            self.add_warning(f"{self.label}: {message}")

        page_layout = self._page_format.layout
        if axes[0] not in "TIQ" and page_layout.nest_within(PlaneLayout(axes, shape)) == expected_layout:
            axes, shape = "T" + axes, (1, *shape)
        time_axis = next((axes.index(axis) for axis in _TIME_AXES if axis in axes), 0)
        if axes[time_axis] not in "TIQ":
            self.add_warning(f"{self.label}: has no time axis, so its {axes[time_axis]} axis is read as time")
        plane_axes, plane_shape = axes[:time_axis] + axes[time_axis + 1 :], shape[:time_axis] + shape[time_axis + 1 :]
        self.layout = page_layout.nest_within(PlaneLayout(plane_axes, plane_shape))
        check_size(self.label, first_page.imagewidth, first_page.imagelength, self.plane_count, shape[time_axis])
        self._page_stride, self._time_point_count = math.prod(shape[time_axis + 1 :]), shape[time_axis]
        self._outer_count = math.prod(shape[:time_axis])

        attributes = header.first_image_attributes if header else None
        interval = metadata.read_ome_interval(attributes or {}) if header else metadata.read_imagej_interval(self._tiff)
        self._set_timing(1 / interval if interval else None)
        self.calibration = metadata.read_calibration(self._tiff, attributes).with_scale(self.selection.scale)
        truncated_count = max(declared_count - math.prod(shape), pages.read_next_ifd_offset(self._tiff) != 0)
        if truncated_count and (self._tiff.imagej_metadata or {}).get("hyperstack") and axes == "I":
            raise InputError(f"{self.label}: the file is truncated, and its axes are lost; export it again")
        self._init_stack(self._time_point_count, truncated_count)

    def _count_declared_pages(self, header: metadata.OmeHeader | None) -> int:
        """Return the page count that the metadata declares, validated before tifffile allocates for it."""
        first_page, file_size = self._tiff.pages.first, self._tiff.filehandle.size
        if header is None:
            declared_count = int((self._tiff.imagej_metadata or {}).get("images", 1))
        elif header.images and not header.is_multi_file:
            declared_count = metadata.count_declared_pages(header.images[0])
        else:
            declared_count = 1
            self.add_warning(
                f"{self.label}: its axes are defined by an incomplete OME dataset, so each page is read"
                " as a time point; name the dataset's directory, with --join"
            )
        check_size(self.label, first_page.imagewidth, first_page.imagelength, frame_count=declared_count)
        if (max_page_count := max(declared_count, header.stored_page_count if header else 0)) > file_size:
            raise InputError(f"{self.label}: truncated, too short for its {max_page_count:,} pages; export it again")
        return declared_count

    def _locate_pages(self) -> tuple[str, tuple[int, ...]]:
        """Select the pages to read, and return their axes and shape."""
        series = list(filter(pages.is_primary_image, self._tiff.series))
        main_series = series[0]
        self._keyframe: Any = main_series.keyframe
        self._pages: Any = main_series
        self._data_offset = main_series.dataoffset
        if len(series) > 1 and main_series.kind in ("shaped", "generic"):
            return self._merge_series(series)
        if main_series.kind == "generic":  # tifffile treats smaller pages as overviews even if they are not tagged so.
            self._require_uniform_pages(filter(pages.is_primary_image, main_series.levels))
        if len(series) > 1:
            self.add_warning(f"{self.label}: contains {len(series)} series, and only the first is read")
        return self._get_page_axes(main_series)

    def _merge_series(self, all_series: list[Any]) -> tuple[str, tuple[int, ...]]:
        """Concatenate `all_series` and return their axes and shape. An appended file has one series per write."""
        self._require_uniform_pages(all_series)
        self._pages = sorted((page for series in all_series for page in series), key=lambda page: page.index)
        self._data_offset = None
        axes, shape = self._get_page_axes(all_series[0])
        if not set(axes) & set("TIQ") and all(series.shape == all_series[0].shape for series in all_series):
            return "I" + axes, (len(all_series), *shape)
        return "I" + axes[1:], (len(self._pages) // math.prod(shape[1:]), *shape[1:])

    def _require_uniform_pages(self, all_series: Iterable[Any]) -> None:
        first_page = self._keyframe
        for page in (series.keyframe for series in all_series):
            if (page.shape, page.dtype) != (first_page.shape, first_page.dtype):
                raise InputError(
                    f"{self.label}: the pages differ in size or type: {page.shape} {page.dtype} at page"
                    f" {page.index}, {first_page.shape} {first_page.dtype} before; keep only pages of one kind"
                )

    def _get_page_axes(self, series: Any) -> tuple[str, tuple[int, ...]]:
        """Return the leading axes of `series` that index pages, and their shape, omitting axes of length 1."""
        page_count = series.size // self._keyframe.size
        axes = ""
        shape: tuple[int, ...] = ()
        for axis, length in zip(series.axes, series.shape, strict=True):
            if length > 1 and math.prod(shape) < page_count:
                axes, shape = axes + axis, (*shape, length)
        return (axes, shape) if axes else ("I", (1,))

    def _read_planes(self, index: int) -> np.ndarray:
        label = f"{self.label}, frame {index}"
        starts = ((outer * self._time_point_count + index) * self._page_stride for outer in range(self._outer_count))
        page_indices = [start + inner for start in starts for inner in range(self._page_stride)]
        with wrap_parse_errors(label, "a TIFF"):
            planes = [self._page_format.to_planes(self._read_page(index, label), label) for index in page_indices]
        return concatenate_planes(planes)

    def _read_page(self, page_index: int, label: str) -> np.ndarray:
        with self._lock:
            if self._data_offset is not None:  # Contiguous data. ImageJ writes only one IFD for large stacks.
                dtype = self._keyframe.dtype.newbyteorder(self._tiff.byteorder)
                offset = self._data_offset + page_index * self._keyframe.nbytes
                return self._tiff.filehandle.read_array(dtype, self._keyframe.size, offset)
            page = self._pages[page_index]
            if page is None:
                raise CorruptDataError(f"{label}: the page is missing, or is in another file")
            return page.asarray(maxworkers=1)
