"""Reader for movies in HDF5 files, including Neurodata Without Borders (NWB).

An NWB movie is the `data` dataset of an image series, stored as [frame][x][y] or [frame][x][y][z]. Its `starting_time`
or `timestamps` dataset is in the same group.
"""

import math
from collections.abc import Collection
from dataclasses import dataclass
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np

from rpca_cli.errors import InputError
from rpca_cli.io.geometry import PlaneLayout, infer_layout
from rpca_cli.io.pixel_format import IntensityCalibration
from rpca_cli.io.readers.frame_interval import IRREGULAR_TIMESTAMPS_WARNING, estimate_frame_interval
from rpca_cli.io.readers.stack import StackSource, sanitize_pixels
from rpca_cli.io.selection import FrameSelection
from rpca_cli.io.source import InputSpec
from rpca_cli.io.validation import MAX_VALUES, CorruptDataError, check_size, require_file, wrap_parse_errors

_MAX_CHUNK_CACHE_BYTES = 2**27  # The cache avoids decompressing a multi-frame chunk once per frame.
_CHUNK_CACHE_SLOTS = 100_003  # A prime well above the number of chunks per frame.
_MAX_LISTED_NAMES = 8  # Dataset names in an error message.
# NWB time series that have three or more axes but are not images.
_NON_IMAGE_SERIES = {"ElectricalSeries", "SpikeEventSeries", "DecompositionSeries", "ImageMaskSeries"}
_MAX_TIMESTAMPS_READ = 10_000
_MAX_DENOMINATOR = 10**6  # Of a frame rate. Also the maximum frame rate.


class _DatasetInfo(NamedTuple):
    """The shape of a numeric dataset, and whether it is a candidate for automatic selection."""

    shape: tuple[int, ...]
    is_movie: bool


class Hdf5Source(StackSource):
    """One HDF5 dataset, with NWB axes or else those of a .npy stack. An axis labeled "t" or "time" is the time axis."""

    kind, default_format = "hdf5", "tif"

    def __init__(self, input_spec: InputSpec, selection: FrameSelection) -> None:
        super().__init__(input_spec, input_spec.paths, selection)
        try:
            import h5py
        except ImportError as error:
            raise InputError(f'{self.label}: HDF5 needs h5py; run pip install "rpca-cli[cubes]"') from error
        try:
            require_file(input_spec.paths[0])
            with wrap_parse_errors(self.label, "an HDF5 file"):  # Locking fails on many network file systems.
                self._file = h5py.File(input_spec.paths[0], "r", locking=False)
        except CorruptDataError as error:
            raise InputError(f"{error}; copy or export it again") from error
        with self._close_on_error(), wrap_parse_errors(self.label, "an HDF5 file"):
            self._open_dataset(h5py)

    def close(self) -> None:
        self._file.close()

    def _open_dataset(self, h5py: Any) -> None:
        datasets = self._list_datasets(h5py)
        self._dataset_name = self._select_dataset(datasets)
        dataset = self._file[self._dataset_name]
        label = f"{self.label}: {self._dataset_name}"
        if _has_external_data(dataset):
            raise InputError(f"{label} stores its data in other files, which are not opened; name those files")
        create_plist = dataset.id.get_create_plist()
        for filter_id, *_ in map(create_plist.get_filter, range(create_plist.get_nfilters())):
            if not h5py.h5z.filter_avail(filter_id):
                raise InputError(f"{label} needs compression filter {filter_id}; set HDF5_PLUGIN_PATH, or use gzip")
        axis_labels = [axis.label.lower() for axis in dataset.dims]
        self._time_axis = next((axis for axis, name in enumerate(axis_labels) if name in ("t", "time")), 0)
        shape, chunks = list(dataset.shape), dataset.chunks or (1,) * dataset.ndim
        frame_count = shape.pop(self._time_axis)
        self._nwb_series: _NwbImageSeries | None = None
        if _is_nwb(self._file) and _is_image_series(dataset) and self._time_axis == 0:
            self._nwb_series = self._read_nwb_series(dataset, datasets)
            self.intensity_calibration = self._read_nwb_calibration(dataset)
            self.layout = self._nwb_series.layout
            width, height = shape[:2]
            channels = 3 if self._nwb_series.is_rgb else 1
        else:
            self.layout, (height, width, channels) = infer_layout(tuple(shape))
        check_size(self.label, width, height, channels * self.plane_count, frame_count)
        if math.prod(chunks) > MAX_VALUES:
            raise InputError(f"{label} has chunks over the limit of {MAX_VALUES:,} values; use smaller ones")

        # Cache twice the frames of a chunk, since chunks overhang the frame edges. The cache size applies only when the
        # dataset is opened, so close and reopen it.
        access_plist = h5py.h5p.create(h5py.h5p.DATASET_ACCESS)
        cache_bytes = 2 * chunks[self._time_axis] * math.prod(shape) * dataset.dtype.itemsize
        access_plist.set_chunk_cache(_CHUNK_CACHE_SLOTS, min(cache_bytes, _MAX_CHUNK_CACHE_BYTES), 1.0)
        del dataset
        self._h5_dataset = h5py.Dataset(h5py.h5d.open(self._file.id, self._dataset_name.encode(), access_plist))
        self._init_stack(frame_count)

    def _read_nwb_series(self, dataset: Any, datasets: dict[str, _DatasetInfo]) -> _NwbImageSeries:
        series = _NwbImageSeries.from_dataset(dataset, datasets)
        self._set_timing(series.frame_rate)
        if series.has_gaps and not self.selection.frame_rate:
            self.add_warning(f"{self.label}: {IRREGULAR_TIMESTAMPS_WARNING}")
        return series

    def _read_nwb_calibration(self, dataset: Any) -> IntensityCalibration:
        """Return the calibration of `dataset`, whose physical values are data · `conversion` + `offset`."""
        conversion = _parse_float(dataset.attrs.get("conversion", 1))
        offset = _parse_float(dataset.attrs.get("offset", 0))
        if not (math.isfinite(conversion) and conversion and math.isfinite(offset)):
            if offset:  # Without an offset, ΔF/F does not depend on the conversion, which writers may set to NaN.
                self.add_warning(f"{self.label}: conversion {conversion} and offset {offset} are invalid, and ignored")
            return IntensityCalibration()
        return IntensityCalibration(-offset / conversion, 1 if conversion > 0 else -1)

    def _list_datasets(self, h5py: Any) -> dict[str, _DatasetInfo]:
        """Return the numeric datasets by path. External links are not followed."""
        datasets = {}
        uses_nwb_schema = _is_nwb(self._file)

        def visit_item(name: str, item: Any) -> None:
            if not isinstance(item, h5py.Dataset) or item.dtype.kind not in "buif":
                return
            if not 3 <= item.ndim <= 5 or not item.size:
                is_movie = False
            elif uses_nwb_schema:
                is_movie = _is_image_series(item)
            else:  # A 3-D dataset with a short last axis is one color image or a table.
                is_movie = item.ndim > 3 or item.shape[2] > 4
            datasets[name] = _DatasetInfo(item.shape or (), is_movie)

        self._file.visititems(visit_item)
        return datasets

    def _select_dataset(self, datasets: dict[str, _DatasetInfo]) -> str:
        """Return the path of the dataset that --dataset names, or else of the only movie."""
        shapes = {name: info.shape for name, info in datasets.items() if 3 <= len(info.shape) <= 5}
        requested_name = self.selection.dataset
        if requested_name is not None:
            for name in (requested_name.strip("/"), f"{requested_name.strip('/')}/data"):  # An NWB series is a group.
                if name in shapes:
                    return name
        movies = [name for name in shapes if datasets[name].is_movie]
        movies = [name for name in movies if shapes[name][0] > 1] or movies
        if requested_name is None and len(movies) == 1:
            return movies[0]
        if not movies and _is_nwb(self._file):
            raise InputError(f"{self.label}: has no image series with embedded frames; name the external movie file")
        if not shapes:
            raise InputError(f"{self.label}: has no numeric dataset of shape (frames, height, width); save one")
        names = movies or list(shapes)
        listing = ", ".join(f"{name} {shapes[name]}" for name in names[:_MAX_LISTED_NAMES])
        suffix = f" and {len(names) - _MAX_LISTED_NAMES} more" if len(names) > _MAX_LISTED_NAMES else ""
        problem = "several movies" if movies else "no movie"
        if requested_name is not None:
            problem = f"no movie named {requested_name}"
        raise InputError(f"{self.label}: contains {problem}; choose with --dataset among {listing}{suffix}")

    def to_report(self) -> dict[str, Any]:
        return {**super().to_report(), "dataset": self._dataset_name}

    def _read_planes(self, index: int) -> np.ndarray:
        label = f"{self.label}, frame {index}"
        with wrap_parse_errors(label, "an HDF5 file"):
            frame = self._h5_dataset[(slice(None),) * self._time_axis + (index,)]
        frame = sanitize_pixels(frame, label)
        return self._nwb_series.to_planes(frame) if self._nwb_series else self.layout.to_planes(frame)


@dataclass(frozen=True)
class _NwbImageSeries:
    """The axes and timing of an NWB image series."""

    layout: PlaneLayout
    is_rgb: bool
    frame_rate: Fraction | None
    has_gaps: bool  # Whether the timestamps have gaps, which a constant rate cannot represent.

    @classmethod
    def from_dataset(cls, dataset: Any, dataset_paths: Collection[str]) -> _NwbImageSeries:
        """Read the series whose frames are `dataset`. Soft links are followed only to `dataset_paths`."""
        group = dataset.parent
        depth = dataset.shape[3] if dataset.ndim == 4 else 1
        is_rgb = depth == 3 and _get_neurodata_type(group) == "OpticalSeries"
        layout = PlaneLayout("Z", (depth,)) if depth > 1 and not is_rgb else PlaneLayout()
        starting_time = _get_group_dataset(group, "starting_time", dataset_paths)
        timestamps = _get_group_dataset(group, "timestamps", dataset_paths)
        if starting_time is not None:
            return cls(layout, is_rgb, _parse_frame_rate(starting_time.attrs.get("rate", 0)), has_gaps=False)
        if timestamps is None or timestamps.ndim != 1 or len(timestamps) < 2 or _has_external_data(timestamps):
            return cls(layout, is_rgb, None, has_gaps=False)
        interval, has_gaps = estimate_frame_interval(np.diff(timestamps[:_MAX_TIMESTAMPS_READ].astype(float)))
        return cls(layout, is_rgb, _parse_frame_rate(1 / interval) if interval else None, has_gaps)

    def to_planes(self, raw_frame: np.ndarray) -> np.ndarray:
        """Transpose the stored (W, H) or (W, H, depth) `raw_frame` to (planes, H, W, C)."""
        volume = np.atleast_3d(raw_frame)
        planes = volume.transpose(1, 0, 2)[None] if self.is_rgb else volume.transpose(2, 1, 0)[..., None]
        return np.ascontiguousarray(planes)


def _is_nwb(file: Any) -> bool:
    return "nwb_version" in file.attrs or _get_neurodata_type(file) == "NWBFile"


def _is_image_series(dataset: Any) -> bool:
    """Return whether `dataset` holds the frames of an NWB image series, as opposed to, for example, ROI masks."""
    neurodata_type = _get_neurodata_type(dataset.parent)
    has_times = not {"starting_time", "timestamps"}.isdisjoint(dataset.parent.keys())
    is_series = (neurodata_type.endswith("Series") or has_times) and neurodata_type not in _NON_IMAGE_SERIES
    return is_series and dataset.name.endswith("/data") and dataset.ndim in (3, 4)


def _has_external_data(dataset: Any) -> bool:
    return bool(dataset.is_virtual or dataset.external)


def _get_neurodata_type(item: Any) -> str:
    neurodata_type = item.attrs.get("neurodata_type", "")
    return neurodata_type.decode(errors="replace") if isinstance(neurodata_type, bytes) else str(neurodata_type)


def _get_group_dataset(group: Any, name: str, dataset_paths: Collection[str]) -> Any:
    """Return the dataset `name` of `group`, or None if it is missing or an external link.

    Soft links to `dataset_paths` are followed, since series often use them to reuse timestamps.
    """
    link = group.get(name, getlink=True)
    if link is None or hasattr(link, "filename"):
        return None
    if not hasattr(link, "path"):
        return group[name]
    path = link.path if link.path.startswith("/") else f"{group.name}/{link.path}"
    return group.file[path] if path.strip("/") in dataset_paths else None


def _parse_float(attribute: Any) -> float:
    """Return the scalar or one-element `attribute` as a float, or NaN if it is not a number."""
    try:
        return float(np.asarray(attribute).item())
    except TypeError, ValueError:
        return math.nan


def _parse_frame_rate(rate: Any) -> Fraction | None:
    rate = float(rate)
    is_valid = 1 / _MAX_DENOMINATOR < rate < _MAX_DENOMINATOR
    return Fraction(rate).limit_denominator(_MAX_DENOMINATOR) if is_valid else None
