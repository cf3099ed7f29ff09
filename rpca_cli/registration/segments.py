"""Temporal segmentation: divide a clip of unknown length into segments, each with sample frames for one model.

`iter_segments` reads the clip once, and ends segments at shot boundaries and by length. If the camera moves within a
segment, `split_by_motion` reads its frames again to estimate the camera path, and ends a segment wherever the canvas
would become too large.
"""

import zlib
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from rpca_cli.arrays import Array
from rpca_cli.imaging.constants import MapFunction
from rpca_cli.imaging.normalization import FrameLike, normalize_thumbnail, subsample_indices
from rpca_cli.imaging.resizing import Size
from rpca_cli.registration.camera import Camera
from rpca_cli.registration.camera_motion import CameraMotionClassifier, MotionInterval
from rpca_cli.registration.moving_camera import CameraPath, CameraPathStep, PathFrame, estimate_camera_path
from rpca_cli.registration.parameters import CameraParameters, SegmentParameters
from rpca_cli.registration.shot_boundaries import ShotBoundaryDetector

FrameRangeReader = Callable[[int, int], Iterator[FrameLike]]  # yields the frames from a start to a stop index, in order

_CANVAS_ESTIMATE_STEPS = 16  # path steps sufficient to estimate the canvas size


@dataclass(frozen=True)
class Segment:
    """A range of consecutive frames with one background model."""

    start: int
    stop: int
    samples: dict[int, FrameLike]  # by frame index; with a moving camera, some are outside the segment
    end_reason: str  # "time" if the same view continues; otherwise "cut", "camera" or "end"
    motion_intervals: list[MotionInterval]
    camera_path: CameraPath | None = None  # set for a moving camera
    camera: Camera | None = None  # set if the camera is known in advance, instead of selected from `samples`

    @property
    def has_camera_motion(self) -> bool:
        """Whether the camera pans, zooms or translates anywhere in the segment."""
        return any(interval.motion_type == "moving" for interval in self.motion_intervals)

    def find_shaking_samples(self) -> Array:
        """Return the positions in `samples` of the frames at which thumbnails showed shake."""
        shakes = [interval for interval in self.motion_intervals if interval.motion_type == "shaking"]
        return np.flatnonzero([any(shake.start <= index < shake.stop for shake in shakes) for index in self.samples])


class SampleFrame(NamedTuple):
    """A sample frame with its index in the clip."""

    frame_index: int
    frame: FrameLike


class FrameReservoir:
    """A uniform sample of at most `capacity` frames of a stream: one per block, whose length doubles as needed.

    Each block retains the frame whose index has the lowest hash. A fixed phase could alias with flicker.
    """

    def __init__(self, capacity: int) -> None:
        self._capacity = capacity
        self._stride = 1
        self._by_block: dict[int, SampleFrame] = {}

    @property
    def samples(self) -> dict[int, FrameLike]:
        """The retained frames, by frame index."""
        return dict(self._by_block.values())

    def add_frame(self, index: int, frame: FrameLike) -> None:
        self._insert_sample(SampleFrame(index, frame))
        while len(self._by_block) > self._capacity:
            self._rebuild_blocks(list(self._by_block.values()), 2 * self._stride)

    def discard_before(self, stop: int, reset_stride: bool) -> None:
        """Discard the frames before index `stop`. With `reset_stride`, the block length returns to 1."""
        retained_samples = [sample for sample in self._by_block.values() if sample.frame_index >= stop]
        self._rebuild_blocks(retained_samples, 1 if reset_stride else self._stride)

    def _insert_sample(self, sample: SampleFrame) -> None:
        block = sample.frame_index // self._stride
        existing_sample = self._by_block.get(block)
        if existing_sample is None or _hash_index(sample.frame_index) < _hash_index(existing_sample.frame_index):
            self._by_block[block] = sample

    def _rebuild_blocks(self, samples: list[SampleFrame], stride: int) -> None:
        self._by_block = {}
        self._stride = stride
        for sample in samples:
            self._insert_sample(sample)


def is_sampled_index(index: int, stride: int) -> bool:
    """Return whether a reservoir with block length `stride` retains frame `index`. Doubling retains a subset."""
    start = index - index % stride
    return index == min(range(start, start + stride), key=_hash_index)


def _hash_index(index: int) -> int:
    """Return a hash of `index` that is the same in every process and on every machine."""
    return zlib.crc32(str(index * index).encode())


@dataclass(frozen=True)
class TemporalSegmenter:
    """The division of a clip into segments."""

    size: Size  # the working size
    max_samples: int  # per segment
    parameters: SegmentParameters
    camera_parameters: CameraParameters

    def iter_segments(self, frames: Iterable[tuple[FrameLike, Array]], detect_motion: bool) -> Iterator[Segment]:
        """Yield the segments of a stream of (frame, gray thumbnail) pairs."""
        length = self.parameters.length
        reservoir = FrameReservoir(self.max_samples)
        shot_detector = ShotBoundaryDetector(self.parameters.shot_boundaries, self.camera_parameters.matching)
        motion_classifier = CameraMotionClassifier(self.size, self.camera_parameters)
        start = 0

        def end_segment(stop: int, end_reason: str, latest_frame: FrameLike) -> Segment:
            samples = {index: sample for index, sample in reservoir.samples.items() if index < stop}
            reservoir.discard_before(stop, reset_stride=end_reason != "time")
            intervals = motion_classifier.pop_intervals(start, stop)
            # The only block of a very short shot may have retained a frame of the next shot.
            return Segment(start, stop, samples or {start: latest_frame}, end_reason, intervals)

        for index, (frame, thumbnail) in enumerate(frames):
            thumbnail = normalize_thumbnail(thumbnail)
            boundary = shot_detector.update(index, frame, thumbnail)
            if boundary is not None and boundary > start:
                yield end_segment(boundary, "cut", frame)
                start = boundary
                motion_classifier = CameraMotionClassifier(self.size, self.camera_parameters)
            elif index - start >= length * 3 // 2:  # The remainder has at least half the segment length.
                yield end_segment(start + length, "time", frame)
                start += length
            if detect_motion:
                motion_classifier.update(index, frame, thumbnail)
            reservoir.add_frame(index, frame)
        yield end_segment(index + 1, "end", frame)

    def split_by_motion(
        self, segment: Segment, read_frames: FrameRangeReader, map_function: MapFunction
    ) -> Iterator[Segment]:
        """Yield `segment` itself, or its subsegments if the camera moves in it."""
        if not segment.has_camera_motion:
            yield segment
            return
        segment.samples.clear()  # Each subsegment selects its own samples.
        for subsegment in self._iter_subsegments(segment, read_frames, map_function):
            end_reason = segment.end_reason if subsegment.stop == segment.stop else "camera"
            if end_reason == "time" and subsegment.camera_path:  # The next segment will have its own canvas.
                end_reason = "camera"
            intervals = _clip_intervals(segment.motion_intervals, subsegment)
            yield replace(subsegment, motion_intervals=intervals, end_reason=end_reason)

    def _iter_subsegments(
        self, segment: Segment, read_frames: FrameRangeReader, map_function: MapFunction
    ) -> Iterator[Segment]:
        """Yield one segment for each long static range, and segments along the camera path between those ranges."""
        static_ranges = self._find_static_ranges(segment)
        boundaries = {segment.start, segment.stop}
        for static_range in static_ranges:
            boundaries |= {static_range.start, static_range.stop}
        for start, stop in pairwise(sorted(boundaries)):
            frames = zip(range(start, stop), read_frames(start, stop), strict=False)
            if range(start, stop) in static_ranges:
                reservoir = FrameReservoir(self.max_samples)
                for index, frame in frames:
                    reservoir.add_frame(index, frame)
                yield Segment(start, stop, reservoir.samples, "camera", [])
            else:
                path_frames = estimate_camera_path(frames, self.size, map_function, self.camera_parameters)
                yield from self._split_camera_path(path_frames, start)

    def _find_static_ranges(self, segment: Segment) -> list[range]:
        moving_intervals = [interval for interval in segment.motion_intervals if interval.motion_type == "moving"]
        starts = [segment.start, *(interval.stop for interval in moving_intervals)]
        stops = [*(interval.start for interval in moving_intervals), segment.stop]
        ranges = map(range, starts, stops, strict=True)
        return [indices for indices in ranges if len(indices) >= self.parameters.min_static_frames]

    def _split_camera_path(self, path_frames: Iterable[PathFrame], start: int) -> Iterator[Segment]:
        """Yield segments with bounded canvases. Consecutive paths overlap by half, with the boundary in mid-overlap.

        Each segment therefore has samples from before and after it, which show the background behind its objects.
        """
        parameters = self.parameters
        reservoir = FrameReservoir(int(self.max_samples * parameters.moving_sample_fraction))
        steps: list[CameraPathStep] = []

        def end_segment(stop: int) -> Segment:
            path = CameraPath.from_steps(steps, self.size, frame_range=range(start, stop))
            samples = list(reservoir.samples.items())
            max_count = max(int(parameters.moving_samples_per_frame * (stop - start)), parameters.min_moving_samples)
            selected = dict(samples[k] for k in subsample_indices(len(samples), max_count))
            return Segment(start, stop, selected, "camera", [], path)

        for step, frame in path_frames:
            if self._is_path_full(steps, step):
                stop = max(steps[3 * len(steps) // 4].index, start + 1)
                if stop <= steps[-1].index:
                    yield end_segment(stop)
                    start = stop
                    steps = steps[len(steps) // 2 :]
                    reservoir.discard_before(steps[0].index, reset_stride=True)
            steps.append(step)
            reservoir.add_frame(step.index, frame)
        yield end_segment(steps[-1].index + 1)

    def _is_path_full(self, steps: list[CameraPathStep], next_step: CameraPathStep) -> bool:
        """Return whether appending `next_step` would exceed the path's frame limit or canvas limit."""
        if len(steps) <= 2:
            return False
        if len(steps) >= self.parameters.max_path_frames:
            return True
        sampled_steps = [*steps[:: len(steps) // _CANVAS_ESTIMATE_STEPS + 1], next_step]
        canvas_width, canvas_height = CameraPath.from_steps(sampled_steps, self.size).canvas_size
        width, height = self.size
        return canvas_width * canvas_height > self.parameters.max_canvas_ratio * width * height


def _clip_intervals(intervals: list[MotionInterval], subsegment: Segment) -> list[MotionInterval]:
    return [
        MotionInterval(interval.motion_type, max(interval.start, subsegment.start), min(interval.stop, subsegment.stop))
        for interval in intervals
        if interval.start < subsegment.stop and interval.stop > subsegment.start
    ]
