"""Registration of a moving camera along a path of homographies, and its motion prior from dense optical flow.

Each frame is registered to the previous one. If an older anchor frame overlaps it and one homography fits, the frame is
also registered to the anchor. That removes drift, and closes the loop when the camera returns.

The flow is DIS (Kroeger, Timofte, Dai and Van Gool, 2016), computed between frames aligned by a homography.
"""

import math
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import cv2
import numpy as np

from rpca_cli.arrays import Array
from rpca_cli.imaging.constants import MapFunction
from rpca_cli.imaging.normalization import FrameLike, IntensityScale, NormalizedFrames
from rpca_cli.imaging.resizing import Size, get_size, halve_size, resize_planes
from rpca_cli.jit import jit_kernel
from rpca_cli.registration.camera import Camera, RegisteredFrames, WarpingCamera
from rpca_cli.registration.corner_matching import CornerMatcher, compute_local_contrast
from rpca_cli.registration.letterbox import Letterbox
from rpca_cli.registration.parameters import CameraParameters, CameraPathParameters, OpticalFlowParameters
from rpca_cli.registration.transforms import (
    IDENTITY,
    FrameTransform,
    compute_corner_shifts,
    make_scaling,
    make_translation,
    transform_corners,
    warp_inverse,
)

_PRIOR_SCALE = 127  # A path stores a motion prior for every frame, so the priors are quantized to int8.
_MAX_CANVAS_SIDE = 1e6  # pixels; the canvas of a view that reaches the horizon would be unbounded
# Its variance of −1/6 cancels the mean blur of linear interpolation (quasi-interpolation; Blu and Unser, 1999).
_LINEAR_PREFILTER = np.array([-1, 14, -1], np.float32) / 12


@dataclass(frozen=True)
class CameraPathStep:
    """One frame of a camera path."""

    index: int  # in the clip
    matrix: Array  # from the path's first frame to this one
    is_registered: bool  # whether `matrix` was measured, instead of extrapolated from the last velocity
    motion_prior: Array  # int8: the prior of `estimate_independent_motion`, times `_PRIOR_SCALE`
    residual_flow: float  # pixels; see `estimate_independent_motion`


@dataclass(frozen=True)
class CameraPath:
    """A section of a camera path, with a canvas in the plane of its middle frame."""

    steps: dict[int, CameraPathStep]  # by frame index
    frame_size: Size
    canvas_size: Size
    canvas_to_first: Array  # from the canvas to the path's first frame

    @classmethod
    def from_steps(cls, steps: Sequence[CameraPathStep], size: Size, frame_range: range | None = None) -> CameraPath:
        """Build a path whose canvas covers `frame_range`, or all `steps`. Its sides are even, for fast downscaling."""
        matrices = [step.matrix for step in steps if frame_range is None or step.index in frame_range]
        to_middle = matrices[len(matrices) // 2]
        corners = np.vstack([transform_corners(to_middle @ np.linalg.inv(matrix), size) for matrix in matrices])
        top_left = np.floor(corners.min(axis=0))
        extent = np.minimum(corners.max(axis=0) - top_left, _MAX_CANVAS_SIDE)
        width, height = (2 * int(half_side) for half_side in np.ceil(extent / 2))
        origin = np.linalg.inv(to_middle) @ make_translation(*top_left)
        return cls({step.index: step for step in steps}, size, (width, height), origin)

    def estimate_parallax(self, parameters: CameraPathParameters) -> float:
        """Return the parallax, from 0 for pure rotation and zoom to 1 for a view that no homography explains."""
        median_flow = np.median([step.residual_flow for step in self.steps.values()])
        return float(np.interp(median_flow, (parameters.parallax_low, parameters.parallax_high), (0, 1)))

    def get_transform(self, index: int) -> FrameTransform:
        matrix = self.steps[index].matrix @ self.canvas_to_first
        return FrameTransform(matrix / abs(matrix[2, 2]), self.frame_size, self.canvas_size)


class PathFrame(NamedTuple):
    """A frame with its step on the camera path."""

    step: CameraPathStep
    frame: FrameLike


def estimate_camera_path(
    frames: Iterable[tuple[int, FrameLike]], size: Size, map_function: MapFunction, parameters: CameraParameters
) -> Iterator[PathFrame]:
    """Yield a step for each (index, frame) pair, lagging the input by a few frames. `size` is the working size."""
    chained_frames = _chain_homographies(frames, size, parameters)
    windows = _iter_frame_windows(chained_frames, radius=parameters.flow.frame_gaps[-1])
    return map_function(partial(_compute_path_frame, size=size, parameters=parameters.flow), windows)


class _ChainedFrame(NamedTuple):
    """A frame with its homography, before optical flow is computed."""

    frame_index: int
    matrix: Array
    is_registered: bool
    frame: FrameLike
    gray: Array  # uint8 (height, width), normalized, at half the working size


class _Anchor(NamedTuple):
    matcher: CornerMatcher
    matrix: Array  # from the path's first frame to the anchor


def _chain_homographies(
    frames: Iterable[tuple[int, FrameLike]], size: Size, parameters: CameraParameters
) -> Iterator[_ChainedFrame]:
    anchors: deque[_Anchor] = deque(maxlen=parameters.path.max_anchors)
    previous_matcher: CornerMatcher | None = None
    scale: IntensityScale | None = None
    matrix = IDENTITY
    velocity = IDENTITY  # from one frame to the next
    for index, frame in frames:
        small_image = frame.get_downscaled(*size)
        scale = scale or IntensityScale.from_images([small_image])
        gray = scale.normalize_frames([small_image]).values[0].mean(axis=0)
        image = compute_local_contrast(gray)

        match = previous_matcher.estimate_transform(image, velocity) if previous_matcher else None
        # Without a match, the velocity is assumed to decay.
        velocity = match.matrix if match else (velocity + IDENTITY) / 2
        matrix = velocity @ matrix
        inlier_ratio = match.inlier_ratio if match else 0.5
        anchored_matrix = _refine_with_anchors(image, matrix, anchors, inlier_ratio, parameters.path)
        if anchored_matrix is not None:
            matrix = anchored_matrix
        matrix = matrix / np.cbrt(np.linalg.det(matrix))

        is_registered = previous_matcher is None or match is not None or anchored_matrix is not None
        small_gray = resize_planes(gray, halve_size(size))
        yield _ChainedFrame(index, matrix, is_registered, frame, cv2.convertScaleAbs(small_gray))
        previous_matcher = CornerMatcher(image, parameters.matching, parameters.path.corners_per_cell, projective=True)
        if anchored_matrix is None:
            anchors.append(_Anchor(previous_matcher, matrix))


def _refine_with_anchors(
    image: Array, predicted: Array, anchors: Iterable[_Anchor], inlier_ratio: float, parameters: CameraPathParameters
) -> Array | None:
    """Return the matrix `predicted` refined against the oldest nearby anchor, or else the newest, or None.

    `inlier_ratio` is that of the match to the previous frame.
    """
    size = get_size(image)
    candidates = []
    for anchor in anchors:
        from_anchor = predicted @ np.linalg.inv(anchor.matrix)
        if np.abs(compute_corner_shifts(from_anchor, size)).max() < parameters.max_anchor_distance * max(size):
            candidates.append((anchor, from_anchor))
    del candidates[1:-1]
    for anchor, from_anchor in candidates:
        match = anchor.matcher.refine_transform(image, from_anchor, parameters.anchor_pyramid_levels)
        if match and match.inlier_ratio > parameters.anchor_inlier_factor * inlier_ratio:
            return match.matrix @ anchor.matrix
    return None


class _FrameWindow(NamedTuple):
    frames: list[_ChainedFrame]  # consecutive
    center: int  # index in `frames` of the frame to process


def _iter_frame_windows(chained_frames: Iterable[_ChainedFrame], radius: int) -> Iterator[_FrameWindow]:
    """Yield each frame with up to `radius` neighbors on each side."""
    buffer: deque[_ChainedFrame] = deque(maxlen=2 * radius + 1)
    for frame in chained_frames:
        buffer.append(frame)
        if len(buffer) > radius:
            yield _FrameWindow(list(buffer), len(buffer) - 1 - radius)
    for center in range(max(len(buffer) - radius, 0), len(buffer)):
        yield _FrameWindow(list(buffer), center)


def _compute_path_frame(window: _FrameWindow, size: Size, parameters: OpticalFlowParameters) -> PathFrame:
    frames, center = window
    frame = frames[center]
    to_half_size = make_scaling(size, get_size(frame.gray))
    to_first = np.linalg.inv(to_half_size @ frame.matrix)
    neighbors_by_gap = []
    for gap in parameters.frame_gaps:
        neighbors = [frames[k] for k in (center - gap, center + gap) if 0 <= k < len(frames)]
        neighbors_by_gap.append(
            [warp_inverse(other.gray, to_half_size @ other.matrix @ to_first, frame.gray) for other in neighbors]
        )
    prior, residual_flow = estimate_independent_motion(frame.gray, neighbors_by_gap, parameters)
    prior = (_PRIOR_SCALE * prior).astype(np.int8)
    step = CameraPathStep(frame.frame_index, frame.matrix, frame.is_registered, prior, residual_flow)
    return PathFrame(step, frame.frame)


class MovingCamera(WarpingCamera):
    """A camera that takes each frame's transform and motion prior from a `CameraPath`."""

    inpaints_background = True
    may_miss_background = True

    def __init__(self, path: CameraPath, letterbox: Letterbox, parameters: CameraParameters) -> None:
        super().__init__(letterbox)
        self.border_width = parameters.path.border
        self.detail_samples = parameters.path.detail_samples
        self._path = path
        self._parameters = parameters
        self._parallax = path.estimate_parallax(parameters.path)

    def register_samples(self, frames: NormalizedFrames, indices: Sequence[int]) -> RegisteredFrames:
        transforms = [self._path.get_transform(index) for index in indices]
        return self._warp_samples(self._attach_motion_prior(frames, indices), transforms)

    def register_batch(self, frames: NormalizedFrames, first_index: int) -> RegisteredFrames:
        indices = range(first_index, first_index + len(frames))
        transforms = [self._path.get_transform(index) for index in indices]
        return self._warp_batch(self._attach_motion_prior(frames, indices), transforms)

    def register_stills(self, frames: NormalizedFrames) -> None:
        """Return None, because only frames of the clip are on the path."""

    def get_transform(self, index: int | None = None) -> FrameTransform:
        indices = sorted(self._path.steps)
        if index is None:
            index = indices[len(indices) // 2]
        return self._path.get_transform(min(index, indices[-1]))

    def has_same_canvas(self, other: Camera) -> bool:
        return other is self

    def can_register(self, index: int) -> bool:
        return index in self._path.steps

    def get_quality_flag(self, index: int) -> str | None:
        step = self._path.steps[index]
        if not step.is_registered:
            return "unregistered"
        if step.residual_flow > self._parameters.path.max_parallax:
            return "parallax"
        return None

    def _resample_image(self, image: Array, warp: Callable[[Array, int], Array]) -> Array:
        """Use prefiltered bilinear interpolation, which takes a quarter of the time of bicubic.

        Its sharpness varies with the subpixel phase, by less than a path's registration error blurs the canvas.
        """
        return warp(cv2.sepFilter2D(image, -1, _LINEAR_PREFILTER, _LINEAR_PREFILTER), cv2.INTER_LINEAR)

    def _attach_motion_prior(self, frames: NormalizedFrames, indices: Sequence[int]) -> NormalizedFrames:
        quantized_prior = np.stack([self._path.steps[index].motion_prior for index in indices])
        prior = resize_planes(quantized_prior / np.float32(_PRIOR_SCALE), frames.size)
        # A negative prior is evidence against an object only in proportion to the parallax. Without parallax, the
        # background model is reliable, so a difference from it is an object even if it is stationary.
        np.maximum(prior, prior * np.float32(self._parallax), out=prior)
        return replace(frames, motion_prior=prior)


_MIN_FLOW_SIDE = 16  # minimum image side for DIS, in pixels
_thread_local = threading.local()  # A DIS instance holds buffers, so each thread has its own.


def estimate_independent_motion(
    gray: Array, neighbors_by_gap: Sequence[Sequence[Array]], parameters: OpticalFlowParameters
) -> tuple[Array, float]:
    """Return the motion prior of `gray`, and the median residual flow at the longest gap, in working-size pixels.

    `gray` is uint8, at half the working size. The flow is computed at half that size again.
    `neighbors_by_gap` holds, for each frame gap, the earlier and later frames that exist, aligned to `gray`. Flow
    counts only if it is present in both directions, because an occlusion produces flow in only one.

    The prior has the size of `gray` and values from −1 to 1, which are positive where a pixel moves independently. It
    equals (t − 1) / (t + 1), where t is the maximum over the gaps of (flow / threshold)².
    """
    flow_size = halve_size(get_size(gray))
    small_image = resize_planes(gray, flow_size)
    scores = np.zeros(gray.shape, np.float32)
    residual_flow = 0.0
    for neighbors in filter(None, neighbors_by_gap):
        small_neighbors = [resize_planes(neighbor, flow_size) for neighbor in neighbors]
        # The factor 4 converts the flow to working-size pixels.
        flows = [4 * _compute_optical_flow(small_image, neighbor, parameters) for neighbor in small_neighbors]
        residual_flow = float(np.mean([np.median(np.hypot(*flow[:, ::2, ::2])) for flow in flows]))

        distance = np.min([_suppress_parallax(flow, parameters.parallax_slope) for flow in flows], axis=0)
        median_flow, peak_flow = np.quantile(distance, [0.5, 0.99])
        noise, leakage = parameters.noise_factor * median_flow, parameters.leakage_fraction * peak_flow
        threshold = np.float32(math.hypot(parameters.min_error, noise, leakage))
        scores = np.maximum(scores, np.square(resize_planes(distance / threshold, get_size(gray))))
    return (scores - 1) / (scores + 1), residual_flow


def _compute_optical_flow(first: Array, second: Array, parameters: OpticalFlowParameters) -> Array:
    """Return the (2, height, width) x and y flow from the uint8 image `first` to `second`."""
    if min(first.shape) < _MIN_FLOW_SIDE:
        return np.zeros((2, *first.shape), np.float32)
    if not hasattr(_thread_local, "dis"):
        _thread_local.dis = cv2.DISOpticalFlow.create(cv2.DISOPTICAL_FLOW_PRESET_FAST)
        _thread_local.dis.setFinestScale(0)
    _thread_local.dis.setVariationalRefinementIterations(parameters.refinement_iterations)
    return np.stack(cv2.split(_thread_local.dis.calc(first, second, None)))


def _suppress_parallax(flow: Array, slope_factor: float) -> Array:
    """Return the magnitude of `flow`, without the part that is reachable from static background by small gradients.

    Parallax grows gradually along a floor or a wall, whereas an object is bounded by a discontinuity. The result is a
    geodesic distance that counts only the gradient above `slope_factor` times its median.
    """
    slope_x = np.hypot(*np.diff(flow, axis=2, append=flow[:, :, -1:]))
    slope_y = np.hypot(*np.diff(flow, axis=1, append=flow[:, -1:]))
    parallax_slope = slope_factor * np.median(slope_x[::2, ::2] + slope_y[::2, ::2])
    cost_x = np.maximum(slope_x - parallax_slope, 0)
    cost_y = np.maximum(slope_y - parallax_slope, 0)
    distance = np.hypot(*flow)
    for _ in range(2):  # The second pass finds paths that turn a corner.
        _run_chamfer_pass(distance, cost_x, cost_y)
    return distance


@jit_kernel
def _run_chamfer_pass(distance: Array, cost_x: Array, cost_y: Array) -> None:
    """Run one forward and one backward raster scan of a chamfer distance transform, in place."""
    height, width = distance.shape
    for y in range(1, height):
        for x in range(1, width):
            from_left = distance[y, x - 1] + cost_x[y, x - 1]
            from_above = distance[y - 1, x] + cost_y[y - 1, x]
            distance[y, x] = min(distance[y, x], min(from_left, from_above))
    for y in range(height - 2, -1, -1):
        for x in range(width - 2, -1, -1):
            from_right = distance[y, x + 1] + cost_x[y, x]
            from_below = distance[y + 1, x] + cost_y[y, x]
            distance[y, x] = min(distance[y, x], min(from_right, from_below))
