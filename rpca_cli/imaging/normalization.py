"""Intensity normalization of frames and thumbnails, and robust statistics of the normalized values.

The models operate on normalized frames: working size, channel first, with intensities from 0 to 255. All tuned
parameters are in those units, so one set applies to every input. Thumbnails are small gray images that are cheap enough
to test every frame for shot boundaries and camera motion.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import cv2
import numpy as np

from rpca_cli.arrays import Array
from rpca_cli.imaging.resizing import Size, get_size, reduce_size, resize_planes, resize_valid_mask

_MAX_THUMBNAIL_PIXELS = 6000
_MAX_THUMBNAIL_VALUE = 1e15  # its square is finite in float32
_MID_GRAY = 128
_FILL_VALUE_THRESHOLD = 1e30  # values of this magnitude or more are no-data markers
_MAX_INTENSITY = 1e4  # outliers are clipped to this intensity, so that their squares do not overflow
_MAX_STATIC_COHERENCE = 0.35  # water and foliage rarely reach a higher `NormalizedFrames.coherence`
_MAX_MEDIAN_VALUES = 400  # per row; more values take longer to sort without improving the median


def get_thumbnail_size(width: int, height: int) -> Size:
    return reduce_size(width, height, _MAX_THUMBNAIL_PIXELS)


def normalize_thumbnail(thumbnail: Array) -> Array:
    """Return `thumbnail`, in any units, scaled to a mean of mid-gray."""
    minimum, maximum = cv2.minMaxLoc(thumbnail)[:2]
    if not max(abs(minimum), abs(maximum)) < _MAX_THUMBNAIL_VALUE:
        thumbnail = np.clip(np.nan_to_num(thumbnail), -_MAX_THUMBNAIL_VALUE, _MAX_THUMBNAIL_VALUE)
        minimum, maximum = cv2.minMaxLoc(thumbnail)[:2]
    # The black level is at most one value range below the minimum, so that a sensor offset does not remove the
    # contrast.
    black = max(2 * minimum - maximum, min(minimum, 0.0))
    mean = cv2.mean(thumbnail)[0] - black
    return (thumbnail - np.float32(black)) * np.float32(_MID_GRAY / (mean or 1.0))


class FrameLike(Protocol):
    """A frame that is converted on demand. The methods return (height, width, channels) arrays."""

    def get_pixels(self) -> Array: ...

    def get_pixels_with_nan(self) -> Array: ...

    def get_downscaled(self, width: int, height: int) -> Array: ...


@dataclass(frozen=True)
class NormalizedFrames:
    """A stack of normalized frames on one pixel grid."""

    values: Array  # float32 (frames, channels, height, width): finite intensities
    valid: Array  # bool (frames, height, width): false where missing, ignored or out of view
    # float32 (frames, height, width), from −1 to 1: positive where optical flow shows independent motion. It is set
    # only for a moving camera.
    motion_prior: Array | None = None
    # float32 (frames, height, width), from 0 to 1: high where a surface moves slowly and coherently. It is set only for
    # a camera that stays in place, if such motion persists somewhere in the view.
    coherence: Array | None = None

    def __len__(self) -> int:
        return len(self.values)

    def __getitem__(self, index: slice | Array) -> NormalizedFrames:
        prior = None if self.motion_prior is None else self.motion_prior[index]
        coherence = None if self.coherence is None else self.coherence[index]
        return NormalizedFrames(self.values[index], self.valid[index], prior, coherence)

    @property
    def size(self) -> Size:
        return get_size(self.values)

    @property
    def static_mask(self) -> Array:
        """The bool (frames, height, width) mask of valid pixels without independent motion."""
        if self.coherence is not None:
            return self.valid & (self.coherence <= _MAX_STATIC_COHERENCE)
        return self.valid if self.motion_prior is None else self.valid & (self.motion_prior <= 0)

    def to_size(self, size: Size) -> NormalizedFrames:
        prior = None if self.motion_prior is None else resize_planes(self.motion_prior, size)
        coherence = None if self.coherence is None else resize_planes(self.coherence, size)
        return NormalizedFrames(resize_planes(self.values, size), resize_valid_mask(self.valid, size), prior, coherence)


@dataclass(frozen=True)
class IntensityScaleParameters:
    """Parameters for estimating the black and white levels."""

    tail_fraction: float = 0.001  # fraction of values ignored at each end, such as dead pixels and specular highlights
    upper_quantile: float = 0.8  # top of the scene's values, excluding captions, lamps and windows
    highlight_ratio: float = 2.0  # white is at most this multiple of that quantile, so that dark scenes keep contrast
    max_contrast_gain: float = 4.0  # white is at least the maximum over this, so that bright objects stay in range
    offset_threshold: float = 0.3  # a minimum above this fraction of the maximum indicates haze or a sensor offset
    offset_slope: float = 3.0  # black rises by this multiple of the minimum's excess over that threshold
    footroom: float = 0.1  # fraction of the range by which black stays below the minimum, for darker objects
    # Limits for 8-bit input, whose quantization steps would be detected as objects at a higher gain.
    min_range: int = 96  # black is raised only while white − black is at least this
    min_white: int = 64


class _ValueRange(NamedTuple):
    """Robust extremes of an image's values, in input units."""

    minimum: float
    maximum: float
    upper_quantile: float


@dataclass(frozen=True)
class IntensityScale:
    """The affine map from input values to normalized intensities: intensity = (value − black_level) · gain."""

    black_level: float
    gain: float
    saturation: float = np.inf  # intensity at which the sensor clips

    @classmethod
    def from_images(
        cls, images: Sequence[Array], parameters: IntensityScaleParameters = IntensityScaleParameters()
    ) -> IntensityScale:
        """Estimate the scale from `images`.

        White is a robust maximum. Black is zero, unless the values are negative or well above zero.
        """
        value_range = _estimate_value_range(images, parameters)
        if value_range is None:
            return cls(0.0, 1.0)
        black = _estimate_black_level(value_range, parameters)
        full_range = value_range.maximum - black
        highlight_range = parameters.highlight_ratio * (value_range.upper_quantile - black)
        white = black + np.clip(highlight_range, full_range / parameters.max_contrast_gain, full_range)

        if images[0].dtype != np.uint8:
            return cls(float(black), float(255 / (white - black) if white > black else 1.0))
        black = float(max(min(black, white - parameters.min_range), 0))
        white = float(max(white, parameters.min_white))
        return cls(black, gain=255 / (white - black), saturation=255 * (255 - black) / (white - black))

    @property
    def clip_range(self) -> tuple[float, float]:
        """The range outside which values are clipped as outliers, in input units."""
        return self.black_level - _MAX_INTENSITY / self.gain, self.black_level + _MAX_INTENSITY / self.gain

    def normalize_frames(self, images: Sequence[Array], ignore_mask: Array | None = None) -> NormalizedFrames:
        """Normalize (height, width, channels) `images`. Pixels that are NaN or in `ignore_mask` become invalid."""
        height, width, channels = images[0].shape
        is_uint8 = all(image.dtype == np.uint8 for image in images)
        planes = np.empty((len(images), channels, height, width), np.uint8 if is_uint8 else np.float32)
        valid = np.ones((len(images), height, width), bool)
        for k, image in enumerate(images):
            if not is_uint8:
                valid[k] = ~np.isnan(image).any(axis=2)
                image = np.nan_to_num(np.clip(image, *self.clip_range), nan=self.black_level).astype(np.float32)
            cv2.split(image, list(planes[k]))
        if ignore_mask is not None:
            valid &= ~ignore_mask

        # OpenCV converts, scales and shifts all the vertically stacked planes in one pass.
        intensities = np.empty(planes.shape, np.float32) if is_uint8 else planes
        stacked = planes.reshape(-1, width)
        offset = -self.black_level * self.gain
        cv2.addWeighted(stacked, self.gain, stacked, 0, offset, intensities.reshape(-1, width), cv2.CV_32F)
        return NormalizedFrames(intensities, valid)

    def normalize_image(self, image: Array) -> Array:
        """Return `image` as float32 intensities of the same shape, preserving NaN."""
        if image.dtype.kind == "f":
            image = np.clip(image, *self.clip_range)
        intensities = np.subtract(image, self.black_level, dtype=np.result_type(image, np.float32))
        intensities *= self.gain
        return intensities.astype(np.float32, copy=False)

    def denormalize_image(self, intensities: Array) -> Array:
        """Convert (channels, height, width) `intensities` to a (height, width, channels) image in input units."""
        interleaved = np.atleast_3d(cv2.merge(list(intensities)))
        interleaved /= np.float32(self.gain)
        interleaved += np.float32(self.black_level)
        return interleaved


def _estimate_value_range(images: Sequence[Array], parameters: IntensityScaleParameters) -> _ValueRange | None:
    """Return the median value range of `images`, which ignores flashes and blank frames, or None if all are NaN."""
    ranges = []
    for image in images:
        step = image.size // 4000 * 3 + 1  # not a multiple of 3, so that every channel is sampled
        values = image.ravel()[::step]
        values = values[np.abs(values) < np.float32(_FILL_VALUE_THRESHOLD)]
        if values.size:
            ranges.append(_compute_value_range(values.astype(float), parameters))
    if not ranges:
        return None

    nonflat_ranges = [candidate for candidate in ranges if candidate.minimum < candidate.maximum]
    value_range = _ValueRange(*np.median(nonflat_ranges or ranges, axis=0))
    if value_range.minimum != value_range.maximum:
        return value_range
    # The images are constant except for rare values, so those values define the range.
    minimum = min(float(np.nanmin(image)) for image in images)
    maximum = max(float(np.nanmax(image)) for image in images)
    return _ValueRange(minimum, maximum, upper_quantile=maximum)


def _compute_value_range(values: Array, parameters: IntensityScaleParameters) -> _ValueRange:
    minimum, maximum = np.quantile(values, [parameters.tail_fraction, 1 - parameters.tail_fraction])
    nonblack_values = values[values > minimum]  # excludes letterbox bars
    upper_quantile = np.quantile(nonblack_values, parameters.upper_quantile) if nonblack_values.size else maximum
    return _ValueRange(minimum, maximum, upper_quantile)


def _estimate_black_level(value_range: _ValueRange, parameters: IntensityScaleParameters) -> float:
    minimum, maximum, _ = value_range
    offset = parameters.offset_slope * (minimum - parameters.offset_threshold * maximum)
    max_black = minimum - parameters.footroom * (maximum - minimum) if minimum > 0 else minimum
    return min(max(offset, 0), max_black)


def compute_weighted_median(values: Array, weights: Array) -> Array:
    """Return the weighted median along the last axis, which is retained with length 1.

    `weights` must broadcast against `values`. Long rows are subsampled.
    """
    step = values.shape[-1] // _MAX_MEDIAN_VALUES * 2 + 1  # odd, so that it seldom divides an image's width
    values = np.ascontiguousarray(values[..., ::step])
    weights = weights[..., ::step] + np.zeros_like(values)

    row_starts = np.arange(0, values.size, values.shape[-1])
    flat_order = values.reshape(len(row_starts), -1).argsort() + row_starts[:, None]
    cumulative = weights.take(flat_order).cumsum(axis=1)
    median_ranks = (cumulative >= cumulative[:, -1:] / 2).argmax(axis=1)
    medians = values.take(flat_order.take(row_starts + median_ranks))
    return medians.reshape(*values.shape[:-1], 1)


def subsample_indices(count: int, max_count: int) -> Array:
    """Return at most `max_count` indices, evenly spaced over `range(count)`."""
    positions = np.linspace(0, count - 1, min(max_count, count))
    return np.unique(positions.round().astype(int))


def compute_max_abs(planes: Array) -> Array:
    """Return the maximum absolute value over the channels of (..., channels, height, width) `planes`."""
    return np.abs(planes).max(axis=-3)


def compute_magnitude(difference: Array) -> Array:
    """Return the 3×3 box blur of the maximum absolute channel of a (channels, height, width) `difference`."""
    return cv2.blur(compute_max_abs(difference), (3, 3))
