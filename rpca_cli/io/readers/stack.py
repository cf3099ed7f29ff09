"""The base class of random-access sources, the source for in-memory arrays, and pixel validation."""

from abc import abstractmethod
from collections.abc import Iterable, Iterator

import numpy as np
from numpy.typing import ArrayLike

from rpca_cli.errors import InputError
from rpca_cli.io.frame import Frame, FrameMetadata
from rpca_cli.io.pixel_format import compute_display_range
from rpca_cli.io.selection import FrameSelection
from rpca_cli.io.source import DEFAULT_FRAME_RATE, InputSpec, Source
from rpca_cli.io.validation import CorruptDataError

_MAX_ABS_VALUE = 1e30  # Leaves headroom below the float32 maximum (3.4e38) for sums over pixels.
_RANGE_SAMPLE_COUNT = 16  # Frames sampled to estimate the value range.


class StackSource(Source):
    """A source with a known frame count and random access.

    A subclass sets `layout` and the timing, then calls `_init_stack`.
    """

    truncated_frame_count = 0  # Frames known to be missing from the end, whether selected or not.

    @abstractmethod
    def _read_planes(self, index: int) -> np.ndarray:
        """Return frame `index` as upright (planes, H, W, C). Raise CorruptDataError if it cannot be decoded."""

    def _get_frame_name(self, index: int) -> str | None:
        return None

    def _init_stack(self, frame_count: int, truncated_count: int = 0, truncated_file: object = None) -> None:
        """Resolve the selection for `frame_count` stored frames, and set the shape from the first decodable one.

        `truncated_count` further frames are known to be missing from `truncated_file` (default: the input).
        """
        if self.selection.has_timecodes and not self.frame_rate:
            assumption = f"--start and --end assume {DEFAULT_FRAME_RATE} frames per second"
            self.add_warning(f"{self.label}: has no frame rate, so {assumption}; set it with --fps")
        self.selection = self.selection.resolve_timecodes(self.time_base)
        self._indices = self.selection.get_indices(frame_count)
        self._input_frame_count = frame_count
        self.truncated_frame_count = truncated_count
        self._missing_frame_count = len(self.selection.get_indices(frame_count + truncated_count)) - len(self._indices)
        self._truncation_error = CorruptDataError(f"{truncated_file or self.label}: the file is truncated")
        if self._missing_frame_count:
            self._handle_corruption(self._truncation_error)
        self.frame_count = len(self._indices)
        first_frame = next(self._iter_decoded(self._indices, []), None)
        if first_frame is None:
            self._require_min_frames(0)
        else:
            _, height, width, channels = first_frame[1].shape
            self._set_shape(width, height, channels, first_frame[1].dtype)

    def validate_stack(self) -> None:
        """Raise InputError for too few frames, or for values that underflow float32.

        This applies to a whole recording, so it is not called on the parts of a multi-file stack.
        """
        self._require_min_frames(len(self._indices))
        if self.dtype == np.float64:
            plane_maxima = (np.fmax.reduce(np.abs(plane), None, initial=0) for plane in self._iter_sample_planes())
            if 0 < max(plane_maxima, default=0) < np.finfo(np.float32).tiny:
                raise InputError(f"{self.label}: its values are below 1.2e-38, too small for float32; rescale them")

    def get_frame_number(self, index: int, frame: FrameMetadata) -> int:
        """Derive the frame number from `frame.time`, which, unlike `index`, accounts for skipped corrupt frames."""
        return frame.time // self.time_base

    def read_frame(self, frame_number: int) -> Frame:
        """Return the frame at `frame_number`. Raise CorruptDataError if it cannot be decoded."""
        return self._make_frame(frame_number, self._read_planes(frame_number))

    def iter_sample_frames(self, max_count: int) -> Iterator[Frame]:
        return (self._make_frame(index, planes) for index, planes in self._iter_decoded_sample(max_count))

    def _make_frame(self, index: int, planes: np.ndarray) -> Frame:
        stacked_planes = planes.reshape(-1, *planes.shape[2:])
        return self._make_array_frame(stacked_planes, index * self.time_base, self._get_frame_name(index))

    def _compute_display_range(self) -> tuple[float, float]:
        return compute_display_range(self._iter_sample_planes())

    def _iter_sample_planes(self) -> Iterator[np.ndarray]:
        """Yield the (H, W, C) planes of up to `_RANGE_SAMPLE_COUNT` evenly spaced frames."""
        for _, planes in self._iter_decoded_sample(_RANGE_SAMPLE_COUNT):
            yield from planes

    def _iter_decoded_sample(self, max_count: int) -> Iterator[tuple[int, np.ndarray]]:
        positions = np.unique(np.linspace(0, len(self._indices) - 1, max_count, dtype=int))
        return self._iter_decoded((self._indices[position] for position in positions), [])

    def _read_frames(self) -> Iterator[Frame]:
        errors: list[CorruptDataError] = []
        always_nan = np.array(self.dtype.kind == "f")
        for index, planes in self._iter_decoded(self._indices, errors):
            if always_nan.any():
                always_nan = always_nan & np.isnan(planes).reshape(-1, *planes.shape[2:])
            yield self._make_frame(index, planes)
        if errors or self._missing_frame_count:
            first_error = errors[0] if errors else self._truncation_error
            self._report_lost_frames(len(errors) + self._missing_frame_count, first_error)
        if always_nan.ndim and (nan_count := np.count_nonzero(always_nan.any(axis=2))):
            self.add_warning(f"{self.label}: {nan_count:,} pixels are NaN in every frame, so they cannot be estimated")

    def _iter_decoded(self, indices: Iterable[int], errors: list[CorruptDataError]) -> Iterator[tuple[int, np.ndarray]]:
        """Yield (index, planes) for `indices`. With --allow-damaged, skip corrupt frames and append to `errors`."""
        for index in indices:
            try:
                yield index, self._read_planes(index)
            except CorruptDataError as error:
                self._handle_corruption(error)
                errors.append(CorruptDataError(str(error)))  # Drop the traceback, which references pixel arrays.


class ArraySource(StackSource):
    """An in-memory array of shape (T, H, W) or (T, H, W, C)."""

    kind = default_format = "npy"

    def __init__(self, frames: ArrayLike) -> None:
        super().__init__(InputSpec("frames", "frames", ()), (), FrameSelection())
        try:
            self._array = np.asarray(frames)
        except ValueError as error:
            raise InputError("frames: the frames differ in size; resize them to one size") from error
        if self._array.ndim not in (3, 4):
            raise InputError(f"frames: has the shape {self._array.shape}; pass (frames, height, width[, 3])")
        self._init_stack(len(self._array))
        self.validate_stack()

    def _read_planes(self, index: int) -> np.ndarray:
        return validate_image(self._array[index], f"frame {index}")[None]


def sanitize_pixels(values: np.ndarray, label: object) -> np.ndarray:
    """Return `values` in native byte order, with booleans as uint8 0 and 255, and float16 as float32.

    Raise InputError if `values` is not real, contains infinity, overflows float32, or is mostly above `_MAX_ABS_VALUE`.
    NaN is allowed.
    """
    require_real(values.dtype, label)
    if values.dtype.kind == "b":
        return np.where(values, np.uint8(255), np.uint8(0))
    if values.dtype.kind != "f":
        return values.astype(values.dtype.newbyteorder("="), copy=False)
    values = values.astype(np.float32 if values.itemsize <= 4 else np.float64, copy=False)
    if len(outliers := (magnitudes := np.abs(values))[magnitudes > _MAX_ABS_VALUE]):
        require_finite(values, label)
        if 2 * len(outliers) > values.size or outliers.max() > np.finfo(np.float32).max:
            problem = f"contains values beyond {_MAX_ABS_VALUE:g}, too large for float32 arithmetic"
            raise InputError(f"{label}: {problem}; rescale them, or mark them as missing with NaN")
    return values


def require_real(dtype: np.dtype, label: object) -> None:
    if dtype.kind not in "buif":
        raise InputError(f"{label}: has dtype {dtype.name}; save it as real numbers")


def require_finite(values: np.ndarray, label: object) -> None:
    if np.isinf(values).any():
        raise InputError(f"{label}: contains infinite values; replace them with NaN to mark them as missing")


def validate_image(values: ArrayLike, label: str) -> np.ndarray:
    """Return the grayscale or RGB image `values` as (H, W, C), validated like pixels read from a file."""
    image = np.asarray(values)
    if image.ndim not in (2, 3) or np.atleast_3d(image).shape[2] not in (1, 3) or not image.size:
        raise InputError(f"{label}: has the shape {image.shape}; pass (height, width) or (height, width, 3), no alpha")
    return np.atleast_3d(sanitize_pixels(image, label))
