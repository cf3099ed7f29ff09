"""Classification of camera motion as fixed, shaking or moving, from positions estimated on thumbnails.

A position is a (4, 2) array: the displacement of each frame corner, as a fraction of the longer side. The running
median of the positions is the intended camera path, and the residual is shake.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import cv2
import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from rpca_cli.arrays import Array
from rpca_cli.imaging.normalization import FrameLike, IntensityScale, normalize_thumbnail
from rpca_cli.imaging.resizing import Size, get_size
from rpca_cli.registration.corner_matching import CornerMatcher, compute_local_contrast
from rpca_cli.registration.letterbox import find_content_window
from rpca_cli.registration.parameters import CameraMotionParameters, CameraParameters
from rpca_cli.registration.transforms import IDENTITY, compute_corner_shifts, transform_corners


@dataclass(frozen=True)
class MotionInterval:
    """A frame range with one type of camera motion."""

    motion_type: str  # "fixed", "shaking" or "moving"
    start: int
    stop: int


class _MotionSample(NamedTuple):
    frame_index: int
    frame: FrameLike
    image: Array  # the thumbnail's local contrast


class _ReferenceView:
    """A local-contrast image at a known camera position."""

    def __init__(self, image: Array, position: Array, parameters: CameraParameters) -> None:
        self._matcher = CornerMatcher(image, parameters.matching, parameters.motion.corners_per_cell)
        self._position = position
        self._parameters = parameters.motion

    def estimate_position(self, image: Array, predicted: Array) -> Array | None:
        """Return the position of `image`, starting from the position `predicted`, or None if it does not match."""
        size = get_size(image)
        offset = predicted - self._position
        initial_matrix = IDENTITY
        if np.abs(offset).max() > self._parameters.motion_threshold / 2:
            corners = transform_corners(IDENTITY, size)
            shifted_corners = corners + max(size) * offset
            initial_matrix = cv2.getPerspectiveTransform(corners.astype(np.float32), shifted_corners.astype(np.float32))
        match = self._matcher.estimate_transform(image, initial_matrix)
        if match is None or match.inlier_ratio < self._parameters.min_inlier_ratio:
            return None
        return self._position + compute_corner_shifts(match.matrix, size) / max(size)


class CameraMotionClassifier:
    """A streaming classifier that registers thumbnails to the origin view, a recent view or the previous sample."""

    def __init__(self, size: Size, parameters: CameraParameters) -> None:
        """Create a classifier for frames with the working size `size`."""
        self._size = size
        self._parameters = parameters
        self._scale_factor = 1  # size of the matched images relative to a thumbnail
        self._origin_view: _ReferenceView | None = None
        self._recent_view: _ReferenceView | None = None
        self._last_sample: _MotionSample | None = None
        self._position = np.zeros((4, 2))
        self._velocity = np.zeros((4, 2))  # per sample
        self._next_sample_index = 0  # frame index
        self._miss_count = 0  # consecutive samples that matched no reference view
        self._origin_miss_count = 0  # consecutive samples that did not match the origin view
        self._positions: dict[int, Array] = {}  # by frame index
        self._verifications: dict[int, bool] = {}  # by frame index: whether apparent motion was confirmed

    def update(self, index: int, frame: FrameLike, thumbnail: Array) -> None:
        """Process frame `index`, if it is due to be sampled. `thumbnail` must be normalized."""
        if index < self._next_sample_index:
            return
        motion = self._parameters.motion
        sample = _MotionSample(index, frame, compute_local_contrast(self._ensure_min_size(frame, thumbnail)))
        position = self._estimate_position(sample)
        self._velocity = position - self._position
        self._position = position
        self._positions[index] = position
        self._verify_motion(sample)
        self._last_sample = sample

        # While tracking is lost, every second sample uses the short interval, so that the previous one can be a
        # reference.
        is_lost = self._miss_count % 2 == 1 or self._miss_count == 2
        is_warmup = len(self._positions) < motion.warmup_samples
        is_moving = np.abs(self._velocity).max() > motion.static_threshold / 2
        interval = motion.moving_interval if is_lost or is_warmup or is_moving else motion.static_interval
        self._next_sample_index = index + interval

    def pop_intervals(self, start: int, stop: int) -> list[MotionInterval]:
        """Classify the frames from `start` to `stop`, and discard their samples."""
        indices = [index for index in self._positions if index < stop]
        if not indices:
            return [MotionInterval("fixed", start, stop)]
        verifications = {key - start: self._verifications.pop(key) for key in indices if key in self._verifications}
        coordinates = np.array([self._positions.pop(index).ravel() for index in indices]).T
        interpolated = [np.interp(np.arange(start, stop), indices, values) for values in coordinates]
        positions = np.stack(interpolated, axis=1).reshape(-1, 4, 2)

        labels = _classify_motion(positions, verifications, self._parameters.motion)
        changes = np.flatnonzero(labels[1:] != labels[:-1]) + 1
        boundaries = [0, *changes.tolist(), len(labels)]
        return [MotionInterval(str(labels[first]), start + first, start + last) for first, last in pairwise(boundaries)]

    def _estimate_position(self, sample: _MotionSample) -> Array:
        """Return the camera position at `sample`, or the previous position if no reference view matches."""
        if self._origin_view is None:
            self._origin_view = _ReferenceView(sample.image, self._position, self._parameters)
        position = self._position
        self._miss_count += 1
        self._origin_miss_count += 1
        for reference in self._iter_references(sample):
            estimate = reference.estimate_position(sample.image, predicted=self._position + self._velocity)
            if estimate is not None:
                position = estimate
                self._miss_count = 0
                if reference is self._origin_view:
                    self._origin_miss_count = 0
                break

        if self._origin_miss_count > self._parameters.motion.max_origin_misses:
            self._origin_view = _ReferenceView(sample.image, position, self._parameters)
            self._recent_view = None
            self._origin_miss_count = 0
        return position

    def _iter_references(self, sample: _MotionSample) -> Iterator[_ReferenceView]:
        """Yield the reference views, oldest first, since errors accumulate. The previous sample is added on demand."""
        yield from filter(None, (self._origin_view, self._recent_view))
        previous = self._last_sample
        if previous and sample.frame_index - previous.frame_index <= self._parameters.motion.moving_interval:
            self._recent_view = _ReferenceView(previous.image, self._position, self._parameters)
            yield self._recent_view

    def _ensure_min_size(self, frame: FrameLike, thumbnail: Array) -> Array:
        """Return `thumbnail`, or a larger normalized image if its content inside the letterbox is too small."""
        width, height = get_size(thumbnail)
        content_side = min(thumbnail[find_content_window(thumbnail)].shape)
        while content_side * self._scale_factor < self._parameters.motion.min_image_side:
            if 2 * self._scale_factor * width > self._size[0] + 1:
                break
            self._scale_factor *= 2
            self._origin_view = self._recent_view = self._last_sample = None  # They have the previous size.
        if self._scale_factor == 1:
            return thumbnail
        width = min(self._scale_factor * width, self._size[0])
        height = min(self._scale_factor * height, self._size[1])
        gray = frame.get_downscaled(width, height).mean(axis=2, dtype=np.float32)
        return normalize_thumbnail(np.nan_to_num(gray))

    def _verify_motion(self, sample: _MotionSample) -> None:
        """Verify apparent motion at the working size. On thumbnails, water or a passing truck can resemble a pan."""
        motion = self._parameters.motion
        speed = float(_compute_median_shift(self._velocity))
        if speed <= motion.static_threshold / 2 or self._last_sample is None:
            return
        if self._verifications and sample.frame_index < max(self._verifications) + motion.check_interval:
            return
        images = [entry.frame.get_downscaled(*self._size) for entry in (self._last_sample, sample)]
        frames = IntensityScale.from_images(images).normalize_frames(images)
        previous, current = (compute_local_contrast(planes.mean(axis=0)) for planes in frames.values)
        matcher = CornerMatcher(previous, self._parameters.matching, motion.check_corners_per_cell, projective=True)
        match = matcher.estimate_transform(current)
        self._verifications[sample.frame_index] = bool(
            match is not None
            and match.static_cells < motion.min_static_cells
            and _compute_median_shift(compute_corner_shifts(match.matrix, self._size)) > speed / 2 * max(self._size)
        )


def _classify_motion(positions: Array, verifications: dict[int, bool], parameters: CameraMotionParameters) -> Array:
    """Label each frame "fixed", "shaking" or "moving", from (frames, 4, 2) `positions` and `verifications` by frame."""
    radius = parameters.median_radius
    smoothed_path = np.median(sliding_window_view(_pad_positions(positions, radius), 2 * radius + 1, axis=0), axis=-1)
    shake = _compute_median_shift(positions - smoothed_path)
    padded_path = _pad_positions(smoothed_path, radius // 2)
    speed = _compute_median_shift(padded_path[radius:] - padded_path[:-radius])  # displacement over `radius` frames

    def compute_travel(run: slice) -> float:
        """Return the range of the smoothed path beyond shake, or 0 if half or more of the verifications failed."""
        votes = [is_moving for index, is_moving in verifications.items() if run.start <= index < run.stop]
        if votes and 2 * sum(votes) <= len(votes):
            return 0.0
        path_range = _compute_median_shift(np.ptp(smoothed_path[run], axis=0))
        return path_range - parameters.shake_factor * np.quantile(shake[run], 0.9)

    labels = np.where(_debounce_flags(shake > parameters.static_threshold, radius), "shaking", "fixed")
    for run in _find_true_runs(_debounce_flags(speed > parameters.static_threshold, radius)):
        if compute_travel(run) > parameters.motion_threshold:
            labels[run] = "moving"
    for run in _find_true_runs(labels != "moving"):  # Drift below the speed threshold still accumulates.
        if compute_travel(run) > 2 * parameters.motion_threshold:
            labels[run] = "moving"
    return labels


def _pad_positions(positions: Array, pad_width: int) -> Array:
    return np.pad(positions, ((pad_width, pad_width), (0, 0), (0, 0)), "edge")


def _compute_median_shift(offsets: Array) -> Array:
    """Return the median corner distance of (..., 4, 2) `offsets`, which ignores one badly extrapolated corner."""
    return np.median(np.hypot(offsets[..., 0], offsets[..., 1]), axis=-1)


def _find_true_runs(flags: Array) -> list[slice]:
    """Return the slices of consecutive true values in `flags`."""
    edges = np.flatnonzero(np.diff(flags, prepend=False, append=False))
    return [slice(start, stop) for start, stop in edges.reshape(-1, 2)]


def _debounce_flags(flags: Array, radius: int) -> Array:
    """Fill the gaps in `flags` shorter than 2 · `radius`, then clear the runs shorter than `radius` / 2."""
    flags = flags.copy()
    for gap in _find_true_runs(~flags):
        if gap.stop - gap.start < min(2 * radius, len(flags)):
            flags[gap] = True
    for run in _find_true_runs(flags):
        if run.stop - run.start < min(radius // 2, len(flags) - 1):
            flags[run] = False
    return flags
