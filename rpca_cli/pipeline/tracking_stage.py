"""The tracking stage: extract each frame's blobs on any thread, and feed them to the tracker in order."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import partial

from rpca_cli.arrays import Array
from rpca_cli.imaging.resizing import Size, reduce_size
from rpca_cli.io.frame import Frame, FrameMetadata
from rpca_cli.io.source import DEFAULT_FRAME_RATE, Source
from rpca_cli.io.writers.images import encode_jpeg, to_rgb8
from rpca_cli.models.detector import load_detector
from rpca_cli.pipeline.frame_result import FrameResult
from rpca_cli.pipeline.request import PipelineRequest
from rpca_cli.tracking.blobs import EMPTY_BLOBS, Blobs, extract_blobs
from rpca_cli.tracking.classification import TrackClassifier
from rpca_cli.tracking.events import FrameTime
from rpca_cli.tracking.parameters import ClassifierParameters
from rpca_cli.tracking.tracker import Observation, Tracker

_MAX_EXCESS_FRACTION = 1 / 3  # Fraction of frames with more blobs than --objects that fragmentation can explain.


@dataclass(frozen=True)
class FrameBlobs:
    """The blobs of one frame, without its pixels."""

    index: int  # Position among the selected frames.
    frame: FrameMetadata
    blobs: Blobs  # In the coordinates of one plane.
    jpeg: bytes | None = None  # With --classes, the image of every few frames that have blobs.


@dataclass(frozen=True)
class QuietRange:
    """Consecutive frames in which the motion gate has ruled out any object."""

    start: int  # Index of the first frame.
    frames: list[FrameMetadata]

    def iter_frame_blobs(self) -> Iterator[FrameBlobs]:
        return (FrameBlobs(index, frame, EMPTY_BLOBS) for index, frame in enumerate(self.frames, self.start))


def render_rgb8(frame: Frame, source: Source, size: Size | None = None) -> Array:
    """Return `frame` as 8-bit RGB of `size`, by default a thumbnail. Several planes are merged by their maximum."""
    width, height = size or reduce_size(*source.plane_size)
    image = to_rgb8(frame.get_downscaled(width, height * source.plane_count), *source.display_range)
    return image if source.plane_count == 1 else image.reshape(source.plane_count, height, width, 3).max(axis=0)


def extract_frame_blobs(
    result: FrameResult, source: Source, image_stride: int | None, thumbnail: Array | None = None
) -> FrameBlobs:
    """Return the frame's blobs, with color histograms from `thumbnail`, which defaults to `render_rgb8`'s.

    `image_stride` is that of the `TrackingStage`.
    """
    if thumbnail is None:
        thumbnail = render_rgb8(result.frame, source)
    blobs = extract_blobs(project_soft_mask(result, source), thumbnail, source.plane_size)
    jpeg = None
    if image_stride and len(blobs) and result.index % image_stride == 0:
        size = reduce_size(*source.plane_size, ClassifierParameters.max_image_pixels)
        jpeg = encode_jpeg(render_rgb8(result.frame, source, size))
    return FrameBlobs(result.index, result.frame.copy_metadata(), blobs, jpeg)


def project_soft_mask(result: FrameResult, source: Source) -> Array:
    """Return the uint8 mask that is tracked. It covers one plane, possibly at the working size."""
    return result.soft_mask if source.plane_count == 1 else project_mask(result, source)


def project_mask(result: FrameResult, source: Source) -> Array:
    """Return the maximum of the frame's mask over its planes, as uint8 (height, width)."""
    return result.mask.reshape(source.plane_count, -1, source.width).max(axis=0)


def get_frame_interval(source: Source) -> Fraction:
    """Return the nominal seconds between two selected frames."""
    if source.capture_timeline:
        return source.capture_timeline.interval * source.selection.every
    return 1 / source.frame_rate if source.frame_rate else source.selection.every / DEFAULT_FRAME_RATE


@dataclass(frozen=True)
class TrackedFrame[Payload]:
    """A frame whose observations are final. Times and frame numbers count from the input's first frame."""

    start: FrameTime
    end: FrameTime
    payload: Payload  # As passed to `TrackingStage.add_frame`.
    observations: list[Observation]
    excluded_observations: Sequence[Observation] = ()  # Of the classes that --classes does not select.


@dataclass(frozen=True)
class _PendingFrame[Payload]:
    start: FrameTime
    frame_blobs: FrameBlobs
    payload: Payload


class TrackingStage[Payload]:
    """Takes each frame's blobs in order, and returns the frames once their track ids are final.

    A frame ends where the next starts, unless a gap between two bursts of stills follows it, so it is delayed by one
    frame. `Tracker` then buffers it for up to several hundred frames, or a few with --live, so its payload should be
    small.
    """

    def __init__(
        self, source: Source, request: PipelineRequest, min_duration: float, max_buffered_frames: float = math.inf
    ) -> None:
        self._expected_count = request.setup.objects
        frame_interval = float(get_frame_interval(source))
        self.tracker: Tracker[tuple[TrackedFrame[Payload], bytes | None]] = Tracker(
            source.plane_size,
            frame_interval,
            min_duration,
            object_count=self._expected_count,
            live=request.live,
            max_buffered_frames=max_buffered_frames,
        )
        self.classifier: TrackClassifier[TrackedFrame[Payload]] | None = None
        self.image_stride: int | None = None  # The classifier needs the image of every Nth frame.
        if request.models.classes:
            parameters = ClassifierParameters()
            delay_frames = (parameters.live_delay if request.live else parameters.delay).to_frames(frame_interval)
            detector_loader = partial(load_detector, request.models)
            self.classifier = TrackClassifier(
                detector_loader, request.models.selected_classes, source.plane_size, delay_frames, parameters
            )
            self.image_stride = parameters.sample_interval.to_frames(frame_interval)
        self._source = source
        self._pending: _PendingFrame[Payload] | None = None
        self._interval_seconds = get_frame_interval(source)  # Between the last two frames.

    def add_frame(self, frame_blobs: FrameBlobs, payload: Payload) -> list[TrackedFrame[Payload]]:
        """Add the next frame, and return those that have become final, each with its `payload`."""
        start = self._get_start_time(frame_blobs)
        finalized_frames = []
        if self._pending:
            seconds = start.time - self._pending.start.time
            timeline = self._source.capture_timeline
            if timeline and timeline.is_gap(seconds, start.frame_index - self._pending.start.frame_index):
                finalized_frames = self._end_recording(self._pending)
            else:
                self._interval_seconds = seconds
                finalized_frames = self._update_tracker(self._pending, end=start)
        self._pending = _PendingFrame(start, frame_blobs, payload)
        return finalized_frames

    def flush_frames(self) -> list[TrackedFrame[Payload]]:
        """Return the remaining frames at the end of the input."""
        finalized_frames = self._end_recording(self._pending) if self._pending else []
        if self.classifier:
            finalized_frames += _attach_observations(self.classifier.flush())
        if self._expected_count:
            self._check_object_count(self._expected_count)
        return finalized_frames

    def warn_about_short_tracks(self) -> None:
        """Warn if most tracks were too short at an assumed frame rate. Call this after `flush_frames`."""
        source = self._source
        if not source.has_frame_times and self.tracker.rejected_count > self.tracker.confirmed_count:
            source.add_warning(
                f"{source.label}: most objects are too brief to get an id at the {DEFAULT_FRAME_RATE} frames a"
                " second that are assumed; for photos or a timelapse, add --fps 1"
            )

    def _check_object_count(self, expected_count: int) -> None:
        source = self._source
        if self.tracker.confirmed_count < expected_count:
            source.add_warning(
                f"{source.label}: --objects is {expected_count}, but {self.tracker.confirmed_count} were found."
                " The others are reported at the frame's center with area 0; --background finds stationary objects"
            )
        if self.tracker.excess_frame_fraction > _MAX_EXCESS_FRACTION:
            source.add_warning(
                f"{source.label}: --objects is {expected_count}, but {self.tracker.excess_frame_fraction:.0%} of the"
                " frames show more, so ids may switch; raise it, or omit it if objects enter and leave"
            )

    def _end_recording(self, last_frame: _PendingFrame[Payload]) -> list[TrackedFrame[Payload]]:
        """Add `last_frame`, which lasts for one frame of the input regardless of --every, and flush the tracker."""
        duration = self._interval_seconds / self._source.selection.every
        end = FrameTime(last_frame.start.time + duration, last_frame.start.frame_index + 1)
        self._interval_seconds = get_frame_interval(self._source)
        is_burst = self._source.capture_timeline is not None
        return self._update_tracker(last_frame, end) + self._classify_frames(self.tracker.flush(is_burst))

    def _get_start_time(self, frame_blobs: FrameBlobs) -> FrameTime:
        source = self._source
        frame_number = source.get_frame_number(frame_blobs.index, frame_blobs.frame)
        return FrameTime(source.get_elapsed_time(frame_blobs.frame), frame_number)

    def _update_tracker(self, pending: _PendingFrame[Payload], end: FrameTime) -> list[TrackedFrame[Payload]]:
        frame = TrackedFrame(pending.start, end, pending.payload, observations=[])
        blobs, jpeg = pending.frame_blobs.blobs, pending.frame_blobs.jpeg
        return self._classify_frames(self.tracker.update(blobs, pending.start.time, end.time, (frame, jpeg)))

    def _classify_frames(
        self, tracker_output: list[tuple[tuple[TrackedFrame[Payload], bytes | None], list[Observation]]]
    ) -> list[TrackedFrame[Payload]]:
        frames = []
        for (frame, jpeg), observations in tracker_output:
            frames += self.classifier.update(frame, observations, jpeg) if self.classifier else [(frame, observations)]
        return _attach_observations(frames)


def _attach_observations[Payload](
    frames: list[tuple[TrackedFrame[Payload], list[Observation]]],
) -> list[TrackedFrame[Payload]]:
    return [
        replace(
            frame,
            observations=[item for item in observations if not item.label or item.label.is_selected],
            excluded_observations=[item for item in observations if item.label and not item.label.is_selected],
        )
        for frame, observations in frames
    ]
