"""Online (single-pass) separation, with periodic refitting and concept drift detection.

Each frame is separated on arrival by the current model. A new model is fitted on another thread and swapped in a fixed
number of frames later, so the output does not depend on the speed of the machine. If the frames arrive faster than
that, each waits for a part of the fit. Drift triggers an early refit, and the sample history is reset if frames remain
flagged for `reset_timeout_frames`.
"""

import time
from collections import deque
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor, wait
from typing import NamedTuple

import cv2
import numpy as np

from rpca_cli.arrays import Array
from rpca_cli.background.fitting import SceneOptions, fit_scene_model
from rpca_cli.background.gap_filling import Anchor, fill_gaps
from rpca_cli.background.parameters import SceneParameters
from rpca_cli.background.scene_model import RegisteredDetection, SceneModel, diagnose_frame
from rpca_cli.errors import InputError
from rpca_cli.imaging.constants import MapFunction
from rpca_cli.imaging.normalization import FrameLike, compute_max_abs, normalize_thumbnail
from rpca_cli.imaging.resizing import get_size, resize_planes
from rpca_cli.registration.camera import Camera
from rpca_cli.registration.camera_motion import MotionInterval
from rpca_cli.registration.corner_matching import CornerMatcher, compute_local_contrast
from rpca_cli.registration.segments import FrameReservoir, SampleFrame, Segment
from rpca_cli.registration.shot_boundaries import ShotBoundaryDetector
from rpca_cli.registration.transforms import compute_corner_shifts
from rpca_cli.segmentation.detection import BackgroundFit


class OnlineResult(NamedTuple):
    """Separation result of one frame."""

    model: SceneModel
    registered: RegisteredDetection
    quality_flag: str | None  # reason why the result is unreliable, or None


class PendingFrame(NamedTuple):
    """A submitted frame with the earlier ones that fill its gaps."""

    frame: Anchor
    earlier_anchors: tuple[Anchor, ...]
    quality_flag: str | None = None  # from the last drift check
    result: OnlineResult | None = None  # set if a drift check has already separated the frame

    def separate_frame(self) -> OnlineResult:
        """Return the frame's result. Any thread may call this."""
        if self.result:
            return self.result
        model, registered = self.frame.model, self.frame.get_detection()
        quality_flag = self.quality_flag or diagnose_frame(model, registered)
        return OnlineResult(model, fill_gaps(model, registered, [self.earlier_anchors]), quality_flag)


class _PendingModel(NamedTuple):
    """A model that is being fitted and is not yet active."""

    swap_index: int  # frame index at which the model becomes active
    segment: Segment
    future: Future[SceneModel] | None  # None if the model is fitted on the calling thread, at `swap_index`
    start_time: float  # from `time.perf_counter`
    expected_seconds: float  # upper estimate of the fit's duration

    def wait_for_progress(self, index: int) -> None:
        """Delay frame `index` so that `swap_index` is reached when the fit ends, rather than blocking there at once."""
        if self.future:
            progress = (index + 1 - self.segment.start) / (self.swap_index + 1 - self.segment.start)
            wait([self.future], max(self.start_time + progress * self.expected_seconds - time.perf_counter(), 0))


class OnlineSeparator:
    """Single-pass separator that refits its scene model from a reservoir of past frames."""

    def __init__(
        self,
        options: SceneOptions,
        max_samples: int,
        threaded: bool,
        on_model: Callable[[Segment, SceneModel], None],
        mapper: MapFunction = map,
    ) -> None:
        """`on_model` is called when each model becomes active. `mapper` parallelizes the fitting.

        With `threaded`, models are fitted on a background thread instead of in `submit_frame`.
        """
        self._options = options
        self._parameters = options.parameters.online
        self._max_samples = max_samples
        self._on_model = on_model
        self._mapper = mapper
        self._pool = ThreadPoolExecutor(1) if threaded else None

        self.model: SceneModel | None = None
        self._pending_model: _PendingModel | None = None
        self._seconds_per_sample = 0.0  # of the last fit
        shot_parameters = options.parameters.segments.shot_boundaries
        self._shot_detector = ShotBoundaryDetector(shot_parameters, options.parameters.camera.matching)
        self._drift_detector = DriftDetector(options.parameters)
        self._reservoir = FrameReservoir(max_samples)
        self._anchors: tuple[Anchor, ...] = ()
        self._recent_samples: deque[SampleFrame] = deque(maxlen=self._parameters.recent_sample_count)
        self._refit_tokens = float(self._parameters.max_refit_tokens)  # token bucket for drift-triggered refits

        # Frame indices
        self._next_index = 0
        self._history_start = 0  # first frame since the last history reset
        self._last_refit_index = 0  # start of the last refit
        self._next_refit_index = 0  # next scheduled refit, regardless of drift
        self._last_unflagged_index = 0  # last drift check with no quality flag
        self._last_motion_index: int | None = None  # last drift check that detected camera motion

    def submit_frame(self, frame: FrameLike, thumbnail: Array) -> PendingFrame:
        """Add the next frame, and return it with its model, ready to be separated."""
        index = self._next_index
        self._next_index += 1
        thumbnail = normalize_thumbnail(thumbnail)

        is_new_shot = self._shot_detector.update(index, frame, thumbnail) is not None
        if is_new_shot:
            self._recent_samples.clear()
            self._drift_detector = DriftDetector(self._options.parameters)
            self._reset_history(index)
        self._reservoir.add_frame(index, frame)
        if index % self._parameters.recent_sample_interval == 0:
            self._recent_samples.append(SampleFrame(index, frame))

        self._refit_if_due(index, is_new_shot)
        pending = self._create_pending_frame(Anchor(self._get_active_model(index), frame, index))
        if (index + 1) % self._parameters.drift_check_interval:
            return pending._replace(quality_flag=self._drift_detector.quality_flag)
        return pending._replace(result=self._check_drift(index, pending, thumbnail))

    def _create_pending_frame(self, frame: Anchor) -> PendingFrame:
        """Return `frame` with the recent anchors that have its model, and so its canvas."""
        parameters = frame.model.parameters.gap_filling
        min_index = frame.index - parameters.max_distance
        anchors = tuple(anchor for anchor in self._anchors if anchor.model is frame.model and anchor.index >= min_index)
        self._anchors = anchors if frame.index % parameters.anchor_stride else (*anchors, frame)
        return PendingFrame(frame, anchors)

    def _get_active_model(self, index: int) -> SceneModel:
        """Return the model for frame `index`, swapping in the pending model if it is due."""
        pending_model = self._pending_model
        if pending_model and index < pending_model.swap_index:
            pending_model.wait_for_progress(index)
        elif pending_model:
            self._pending_model = None
            try:
                future = pending_model.future
                self.model = future.result() if future else self._fit_model(pending_model.segment)
            except InputError:  # No sample frame has a valid pixel, so the previous model stays active.
                if self.model is None:
                    raise
            else:
                self._on_model(pending_model.segment, self.model)
        assert self.model, "the first model must be active from the first frame"
        return self.model

    def _fit_model(self, segment: Segment) -> SceneModel:
        start_time = time.perf_counter()
        model = fit_scene_model(segment, self._options, mapper=self._mapper)
        self._seconds_per_sample = (time.perf_counter() - start_time) / len(segment.samples)
        return model

    def _check_drift(self, index: int, pending: PendingFrame, thumbnail: Array) -> OnlineResult:
        """Separate the frame synchronously and check for drift, since the outcome affects the next frame."""
        result = pending.separate_frame()
        self._drift_detector.check_frame(result.registered, result.model.camera, thumbnail)
        quality_flag = self._drift_detector.quality_flag or result.quality_flag
        if quality_flag is None:
            self._last_unflagged_index = index
        if quality_flag == "moved":
            self._last_motion_index = index
        return result._replace(quality_flag=quality_flag)

    def _reset_history(self, start: int) -> None:
        self._pending_model = None
        self._history_start = start
        self._last_refit_index = start
        self._next_refit_index = start
        self._last_unflagged_index = start
        self._last_motion_index = None
        self._reservoir = FrameReservoir(self._max_samples)
        for sample in self._recent_samples:
            self._reservoir.add_frame(sample.frame_index, sample.frame)

    def _refit_if_due(self, index: int, is_new_shot: bool) -> None:
        parameters = self._parameters
        tokens = self._refit_tokens + 1 / parameters.frames_per_refit_token
        self._refit_tokens = min(tokens, parameters.max_refit_tokens)
        if self._pending_model:
            return
        if index - self._last_unflagged_index > parameters.reset_timeout_frames:
            self._reset_history(self._recent_samples[0].frame_index)

        can_refit_early = index - self._last_refit_index >= parameters.min_refit_interval and self._refit_tokens >= 1
        has_drifted = can_refit_early and self._drift_detector.needs_refit
        if has_drifted or index >= self._next_refit_index:
            self._start_refit(index, has_drifted, is_new_shot)

    def _start_refit(self, index: int, has_drifted: bool, is_new_shot: bool) -> None:
        parameters = self._parameters
        frame_count = index + 1 - self._history_start
        swap_delay = min(int(frame_count * parameters.swap_delay_fraction), parameters.max_swap_delay)
        self._reservoir.discard_before(index - self._options.parameters.segments.length, reset_stride=False)
        samples = self._reservoir.samples
        if has_drifted:
            samples = dict(sorted((samples | dict(self._recent_samples)).items()))
            self._refit_tokens -= 1
            swap_delay = min(swap_delay, parameters.drift_swap_delay)
        if self._drift_detector.quality_flag:  # The current masks are unreliable, so waiting longer per frame pays.
            swap_delay = min(swap_delay, parameters.urgent_swap_delay)

        motion_ranges = []
        if self._last_motion_index is not None:  # Samples in this range are used to select the camera model.
            motion_start = self._last_motion_index - parameters.drift_check_interval
            motion_ranges.append(MotionInterval("shaking", motion_start, index + 1))
        segment = Segment(index, index + 1, samples, "cut" if is_new_shot else "time", motion_ranges)
        expected_seconds = parameters.fit_time_margin * self._seconds_per_sample * len(samples)
        future = self._pool.submit(self._fit_model, segment) if self._pool else None
        self._pending_model = _PendingModel(index + swap_delay, segment, future, time.perf_counter(), expected_seconds)
        self._last_refit_index = index
        self._next_refit_index = index + min(frame_count, parameters.max_refit_interval)
        self._drift_detector.record_refit()


class DriftDetector:
    """Concept drift detector. A residual that is static between two periodic checks indicates a scene change."""

    def __init__(self, parameters: SceneParameters) -> None:
        self._parameters = parameters.drift
        self._matching_parameters = parameters.camera.matching
        self._last_thumbnail: Array | None = None
        self._static_residual = np.zeros((1, 1), bool)  # at thumbnail size, as of the last check
        self._residual_at_refit = self._static_residual  # `_static_residual` when the last refit started
        self.quality_flag: str | None = None  # as of the last check: "moved" (camera) or "changed" (scene)

    @property
    def needs_refit(self) -> bool:
        """Whether a refit could help. A residual that persists after a refit is a stationary object."""
        new_residual = self._static_residual & ~self._residual_at_refit
        return self.quality_flag == "moved" or bool(new_residual.mean() > self._parameters.min_area_fraction)

    def check_frame(self, registered: RegisteredDetection, camera: Camera, thumbnail: Array) -> None:
        """Update `quality_flag` and `needs_refit` from one separated frame and its normalized `thumbnail`."""
        parameters = self._parameters
        detection = registered.detection
        # The detector ignores illumination changes and camera shifts, so large residuals are included.
        is_changed = compute_max_abs(detection.fit.residual) > parameters.residual_threshold
        canvas_mask = (detection.occlusion_mask | detection.ghosts | is_changed) * np.uint8(255)
        frame_mask = camera.warp_plane_to_frame(canvas_mask, registered.transform)
        residual_mask = resize_planes(frame_mask, get_size(thumbnail)) > 127
        if self._last_thumbnail is None:
            self._static_residual = np.zeros_like(residual_mask)
        else:
            is_static = np.abs(thumbnail - self._last_thumbnail) < parameters.static_tolerance
            self._static_residual = residual_mask & is_static
        self._last_thumbnail = thumbnail

        is_scene_change = self._static_residual.mean() > parameters.scene_change_fraction
        if residual_mask.mean() > parameters.min_area_fraction and self._has_camera_moved(detection.fit):
            self.quality_flag = "moved"
        elif is_scene_change or np.median(detection.fit.gain) > parameters.max_gain:
            self.quality_flag = "changed"
        else:
            self.quality_flag = None

    def record_refit(self) -> None:
        """Record that a refit has started, so that the current static residual does not trigger another."""
        self._residual_at_refit = self._static_residual

    def _has_camera_moved(self, fit: BackgroundFit) -> bool:
        """Return whether the whole frame is displaced from its background, after any stabilization."""
        background = fit.low_rank.mean(axis=0)
        residual = fit.residual.mean(axis=0)
        if not self._has_residual_on_edges(background, residual):
            return False
        frame = background + residual
        matcher = CornerMatcher(compute_local_contrast(background), self._matching_parameters)
        match = matcher.estimate_transform(compute_local_contrast(frame))
        if match is None or match.inlier_ratio < self._parameters.min_inlier_fraction:
            return False
        dx, dy = compute_corner_shifts(match.matrix, get_size(background)).T
        return bool(np.median(np.hypot(dx, dy)) > self._parameters.min_displacement)

    def _has_residual_on_edges(self, background: Array, residual: Array) -> bool:
        """Return whether the strongest edges could be displaced. This test is much cheaper than matching corners.

        To first order, a displacement d causes the residual d · gradient.
        """
        parameters = self._parameters
        gradient = cv2.magnitude(*(cv2.Sobel(background, -1, dx, 1 - dx, scale=1 / 8) for dx in (1, 0)))[::3, ::3]
        is_edge = gradient >= np.quantile(gradient, 1 - parameters.edge_fraction)
        is_displaced = np.abs(residual[::3, ::3]) >= parameters.min_displacement / 2 * gradient
        return bool(is_displaced[is_edge].mean() > parameters.min_displaced_fraction)
