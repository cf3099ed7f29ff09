"""Object counting: split blobs by a prior on the object size, or to reach a known number of objects.

On a ground plane, an object's size in the image is linear in its row. In a top-down view it is constant.
"""

import math
from collections import deque

import cv2
import numpy as np

from rpca_cli.arrays import Array
from rpca_cli.tracking.parameters import TrackerParameters
from rpca_cli.tracking.track_state import NO_BLOB, compute_box_gaps, reset_amodal_shape, stack_states
from rpca_cli.tracking.tracklets import WindowFrame

_MAX_SAMPLES = 2000  # the most recent are retained
_MIN_SAMPLES = 20  # new samples required for a fit
_CANDIDATE_SLOPES = np.array([0, 0.5, 1, 1.5, 2, 2.5, 3, 4, 5, 6])  # relative size change over the frame's height
_INLIER_BAND = 0.25  # width of the inlier band, in log size
_MIN_INLIER_GAIN = 1.02  # factor by which a steeper slope must increase the inlier count
_MIN_RELATIVE_SIZE = 0.1  # relative to the size at the median row
_MAX_SLICES = 4
_SPLIT_TEST_COUNT = 2  # partitions tried per confirmation window, since partitioning is slow


class SizePrior:
    """A robust linear model of object size against image row, with the typical ellipse axes."""

    def __init__(self, height: int) -> None:
        self._height = height
        self._samples: deque[list[float]] = deque(maxlen=_MAX_SAMPLES)  # row, size, and both axes divided by the size
        self._new_sample_count = 0  # since the last fit
        self._median_row = 0.0
        self._reference_size = 0.0  # at `_median_row`
        self._slope = 0.0  # size change per row, relative to `_reference_size`
        self._axis_ratios = np.ones(2)

    @property
    def is_fitted(self) -> bool:
        return self._reference_size > 0

    def add_samples(self, states: Array) -> None:
        """Add `states` of unoccluded, unmerged objects, and refit the model once enough samples are new."""
        sizes = np.sqrt(states["area"])
        axis_ratios = _compute_ellipse_axes(states["covariance"]) / sizes[:, None]
        self._samples.extend(np.column_stack([states["center"][:, 1], sizes, axis_ratios]).tolist())
        self._new_sample_count += len(states)
        if self._new_sample_count >= max(_MIN_SAMPLES, len(self._samples) // 8):
            self._fit_perspective()

    def predict_area(self, states: Array) -> Array:
        """Return the typical object area at the position of each state."""
        return (self._reference_size * self._compute_relative_sizes(states["position"][..., 1], self._slope)) ** 2

    def compute_shape_error(self, states: Array) -> Array:
        """Return, for each state, the summed absolute log ratios of its two ellipse axes to the typical ones."""
        expected_axes = np.sqrt(self.predict_area(states))[:, None] * self._axis_ratios
        return np.abs(np.log(_compute_ellipse_axes(states["covariance"]) / expected_axes)).sum(axis=1)

    def _compute_relative_sizes(self, rows: Array, slope: float) -> Array:
        return (1 + slope * (rows - self._median_row)).clip(_MIN_RELATIVE_SIZE)

    def _fit_perspective(self) -> None:
        """Fit the line with the most inliers, which ignores merged pairs and fragments, unlike least squares."""
        samples = np.array(self._samples)
        self._median_row = np.median(samples[:, 0])
        best_count = 0
        for slope in _CANDIDATE_SLOPES / self._height:
            log_sizes = np.log(samples[:, 1] / self._compute_relative_sizes(samples[:, 0], slope))
            order = log_sizes.argsort()
            stops = np.searchsorted(log_sizes[order], log_sizes[order] + _INLIER_BAND)
            counts = stops - np.arange(len(stops))
            start = counts.argmax()
            if counts[start] > _MIN_INLIER_GAIN * best_count:
                best_count = counts[start]
                inliers = order[start : stops[start]]
                self._slope = slope
                self._reference_size = np.exp(np.median(log_sizes[inliers]))
                self._axis_ratios = np.median(samples[inliers, 2:], axis=0)
        self._new_sample_count = 0


def update_confidence(states: Array, confirmation_frames: int, parameters: TrackerParameters) -> None:
    """Raise the confidence of states that are far from all larger ones, to 1 after `confirmation_frames` frames."""
    rows = np.flatnonzero(states["confidence"] < 1)
    if not len(rows):
        return
    is_larger = parameters.max_fragment_fraction * states["amodal_area"] > states["amodal_area"][rows, None]
    gaps = compute_box_gaps(states["box"][rows, None], states["box"])
    is_near = gaps < parameters.isolation_distance * np.sqrt(states["amodal_area"])
    states["confidence"][rows] += ~(is_near & is_larger).any(axis=1) / (confirmation_frames - 0.5)


def is_single_object(blob: Array, points: Array, size_prior: SizePrior, parameters: TrackerParameters) -> bool:
    """Return whether `blob`, an array of length 1, is too small or too convex to hold several objects."""
    if size_prior.is_fitted and blob["area"][0] < parameters.oversize_ratio * size_prior.predict_area(blob)[0]:
        return True
    return _is_convex(points, parameters.min_solidity)


def split_by_size(
    states: Array, frame: WindowFrame, size_prior: SizePrior, confirmation_frames: int, parameters: TrackerParameters
) -> Array:
    """Split each state that has resembled several objects for `confirmation_frames`, and append the new states."""
    stride = max(confirmation_frames // _SPLIT_TEST_COUNT, 1)
    if not size_prior.is_fitted or frame.index % stride:
        return states
    ratios = states["area"] / size_prior.predict_area(states)
    is_oversize = (ratios > parameters.oversize_ratio) & ~states["merged"]
    states["oversize_frames"][~is_oversize] = 0
    new_states = []
    for row in np.flatnonzero(is_oversize):
        state = states[row : row + 1]
        slice_count = min(max(2, int(ratios[row] + 0.7)), _MAX_SLICES)
        slices = _find_best_partition(state, slice_count, frame.get_points(state["blob"][0]), size_prior, parameters)
        if slices is None:
            state["oversize_frames"] = max(state["oversize_frames"][0] - stride, 0)
        elif state["oversize_frames"][0] + stride < confirmation_frames:
            state["oversize_frames"] += stride
        else:
            states[row] = slices[0]
            new_states.append(slices[1:])
    return stack_states([states, *new_states]) if new_states else states


def split_to_count(
    states: Array, frame: WindowFrame, size_prior: SizePrior, object_count: int, parameters: TrackerParameters
) -> Array:
    """Deactivate the smallest states and halve the largest, leaving at most `object_count` of similar size."""
    states["confidence"] = 1
    while len(states):
        is_active = states["blob"] != NO_BLOB
        typical_area = np.sort(states["area"][is_active])[-object_count:].sum() / object_count
        is_active &= states["amodal_area"] >= parameters.min_visible_fraction * typical_area
        priorities = is_active * states["area"] / (1 + states["occluded_frames"])
        order = np.lexsort((-priorities, ~is_active))
        is_active[order[object_count:]] = False
        states["blob"][~is_active] = NO_BLOB
        top_row = order[0]
        if size_prior.is_fitted:  # An object that is missing from the mask must not reduce the typical area.
            typical_area = max(typical_area, size_prior.predict_area(states[top_row]))
        if is_active.sum() == object_count or priorities[top_row] <= parameters.oversize_ratio * typical_area:
            break
        partitions = _partition_state(states[top_row : top_row + 1], _get_nearest_points(states, top_row, frame), 2)
        if not partitions:
            break
        states[top_row] = partitions[0][0]
        states = stack_states([states, partitions[0][1:]])
    return states


def exceeds_count(blobs: Array, count: int, parameters: TrackerParameters) -> bool:
    """Return whether a blob after the `count` largest is too large to be a fragment of one of them."""
    areas = np.sort(blobs["area"])[::-1]
    return len(areas) > count and bool(areas[count] > parameters.max_fragment_fraction * areas[count - 1])


def _compute_ellipse_axes(covariance: Array) -> Array:
    """Return the (..., 2) standard deviations along the major and minor axes."""
    mean = (covariance[..., 0, 0] + covariance[..., 1, 1]) / 2
    deviation = np.hypot(covariance[..., 0, 0] - mean, covariance[..., 0, 1])
    return np.sqrt(np.stack([mean + deviation, mean - deviation], axis=-1).clip(1e-6))


def _is_convex(points: Array, min_solidity: float) -> bool:
    hull = cv2.convexHull(_get_positions(points).astype(np.float32))
    return bool(points["area"].sum() > min_solidity * cv2.contourArea(hull))


def _find_best_partition(
    state: Array, slice_count: int, points: Array, size_prior: SizePrior, parameters: TrackerParameters
) -> Array | None:
    """Return `state` split into `slice_count` states of typical shape, or None if it resembles a single object."""
    is_typical = size_prior.compute_shape_error(state)[0] < parameters.max_shape_error
    if is_typical or _is_convex(points, parameters.min_solidity):
        return None
    partitions = _partition_state(state, points, slice_count)
    shape_errors = [size_prior.compute_shape_error(slices).mean() for slices in partitions]
    if min(shape_errors, default=math.inf) > parameters.max_shape_error:
        return None
    return partitions[np.argmin(shape_errors)]


def _get_nearest_points(states: Array, row: int, frame: WindowFrame) -> Array:
    """Return the points of the blob of `states[row]` that are nearer to it than to the other states in that blob."""
    blob = states["blob"][row]
    points = frame.get_points(blob)
    merged_rows = np.flatnonzero(states["blob"] == blob)
    distances = np.linalg.norm(_get_positions(points)[:, None] - states["position"][merged_rows], axis=2)
    return points[merged_rows[distances.argmin(axis=1)] == row]


def _partition_state(state: Array, points: Array, slice_count: int) -> list[Array]:
    """Return two partitions of `state` into equal slices: along its major axis, and along its minor axis."""
    if len(points) < slice_count:
        return []
    positions = _get_positions(points)
    offsets = positions - positions.mean(axis=0)
    _, eigenvectors = np.linalg.eigh(offsets.T @ offsets)
    return [
        stack_states([_build_state(state, points[rows]) for rows in np.array_split(order, slice_count)])
        for order in np.argsort(offsets @ eigenvectors[:, ::-1], axis=0, kind="stable").T
    ]


def _build_state(state: Array, points: Array) -> Array:
    """Return a state with the motion of `state`, and the shape and histogram of `points`."""
    positions = _get_positions(points)
    center = positions.mean(axis=0)
    offsets = positions - center
    histogram = np.zeros_like(state["histogram"][0])
    np.add.at(histogram, ((offsets[:, 1] > 0).astype(int), points["color_bin"]), 1)

    new_state = state.copy()
    new_state["area"] = points["area"].sum()
    new_state["center"] = center
    new_state["covariance"] = offsets.T @ offsets / len(positions) + np.eye(2) / 12
    new_state["box"] = [positions.min(axis=0) - 0.5, positions.max(axis=0) + 0.5]
    new_state["histogram"] = histogram / histogram.sum(axis=1, keepdims=True).clip(1)
    new_state["merged"] = True
    new_state["confidence"] = 1
    new_state["oversize_frames"] = 0
    reset_amodal_shape(new_state)
    return new_state


def _get_positions(points: Array) -> Array:
    return np.column_stack([points["x"], points["y"]]).astype(float)
