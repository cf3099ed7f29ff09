"""Records that the tracker's stages share: tracklets, tracks and the frames of the sliding window."""

import math
from dataclasses import dataclass, field
from typing import Literal

import numpy as np

from rpca_cli.arrays import Array
from rpca_cli.tracking.blobs import Blobs
from rpca_cli.tracking.track_state import CHROMA_BINS

# Why a track has no id: it is too short, it is small and stays near its origin, or it resembles snow or rain.
RejectionReason = Literal["min_duration", "clutter", "precipitation"]


@dataclass
class TrackStatistics:
    """Totals over the frames in which frame-to-frame association followed one object."""

    origin: list[float]  # first position
    histogram: Array  # the latest running mean of the color histogram
    frame_count: int = 0
    seconds: float = 0.0
    total_area: float = 0.0  # summed over the frames
    path_length: float = 0.0  # pixels
    max_displacement: float = 0.0  # pixels from `origin`
    # Totals over the steps between consecutive frames. A step is a displacement x + iy in pixels.
    step_count: int = 0
    total_step: complex = 0j
    last_step: complex = 0j
    total_acceleration: float = 0.0  # of the magnitudes
    total_area_change: float = 0.0  # of the absolute values
    matched_frame_count: int = 0  # `frame_count` when the object last resembled precipitation; caches that comparison

    @property
    def mean_area(self) -> float:
        return self.total_area / self.frame_count

    @property
    def mean_step(self) -> complex:
        return self.total_step / max(self.step_count, 1)

    @property
    def roughness(self) -> float:
        """The mean change between consecutive steps, relative to the mean step length. It is 0 for uniform motion."""
        return self.total_acceleration / self.path_length

    @property
    def area_variation(self) -> float:
        """The mean change in area per frame, relative to the mean area."""
        return self.total_area_change / max(self.step_count, 1) / self.mean_area

    @property
    def chroma(self) -> Array:
        """The normalized color histogram, summed over the gray levels."""
        return self.histogram.reshape(-1, CHROMA_BINS).sum(axis=0) / len(self.histogram)

    def add_step(self, previous_state: Array, state: Array) -> None:
        """Accumulate the change between the states of two consecutive frames."""
        step = complex(*state["position"].tolist()) - complex(*previous_state["position"].tolist())
        if self.step_count:
            self.total_acceleration += abs(step - self.last_step)
        self.step_count += 1
        self.total_step += step
        self.last_step = step
        self.path_length += abs(step)
        self.total_area_change += abs(float(state["area"]) - float(previous_state["area"]))

    def add_frame(self, state: Array, seconds: float) -> None:
        """Accumulate `state`, observed in a frame that lasts `seconds`."""
        self.histogram = state["histogram"].copy()
        self.frame_count += 1
        self.seconds += seconds
        self.total_area += float(state["area"])
        self.max_displacement = max(self.max_displacement, math.dist(state["position"].tolist(), self.origin))


@dataclass(eq=False)
class Track:
    """One object's identity, shared by a chain of linked tracklets."""

    latest_stats: TrackStatistics  # of the latest tracklet
    previous_frames: int = 0  # visible frames that `latest_stats` does not include
    previous_seconds: float = 0.0
    id: int | None = None  # assigned when the track is confirmed
    rejection_reason: RejectionReason | None = None  # set while the track has failed the clutter filter
    rest_position: list[float] | None = None  # center at `last_motion_time`
    last_motion_time: float = 0.0  # seconds

    @property
    def visible_seconds(self) -> float:
        """The total time for which the object has been observed."""
        return self.previous_seconds + self.latest_stats.seconds


class Tracklet:
    """A range of consecutive frames in which one object is visible."""

    def __init__(self, frame_index: int, state: Array, parent: Tracklet | None) -> None:
        self.parent = parent  # tracklet of the same state before an occlusion; cleared after linking
        self.start = frame_index
        self.stop = frame_index  # exclusive
        self.first_state = state
        self.early_state = state  # the latest state within the warm-up, for its velocity and histogram
        self.last_state = state
        self.stats: TrackStatistics = (
            parent.stats if parent else TrackStatistics(state["position"].tolist(), state["histogram"])
        )
        self.track = Track(self.stats)
        self.is_lost = False  # whether the state was dropped, or continued as another track

    def append_state(self, state: Array, seconds: float, warmup_frames: int) -> None:
        """Append a frame that lasts `seconds`. The first `warmup_frames` frames also update `early_state`."""
        self.stats.add_frame(state, seconds)
        if self.stop > self.start:
            self.stats.add_step(self.last_state, state)
        if self.stop - self.start < warmup_frames:
            self.early_state = state
        self.last_state = state
        self.stop += 1

    def join_track(self, predecessor: Tracklet) -> None:
        """Continue the track of `predecessor`."""
        self.track = predecessor.track
        if predecessor.stats is not self.stats:
            self.track.previous_frames += predecessor.stats.frame_count
            self.track.previous_seconds += predecessor.stats.seconds
        self.track.latest_stats = self.stats


@dataclass
class WindowFrame:
    """A frame in the sliding window, whose states can still be revised."""

    index: int
    time: float  # seconds
    duration: float
    blobs: Blobs
    fragments: dict[int, list[int]] = field(default_factory=dict)  # other blobs of the same object, by main blob
    states: dict[Tracklet, Array] = field(default_factory=dict)
    occluded_states: dict[Tracklet, Array] = field(default_factory=dict)  # by their latest tracklet

    def get_blob_group(self, blob: int) -> list[int]:
        """Return the indices of `blob` and its fragments."""
        return [blob, *self.fragments.get(blob, ())]

    def get_points(self, blob: int) -> Array:
        """Return the sampled points of `blob` and its fragments."""
        point_ranges = self.blobs.point_ranges[self.get_blob_group(blob)].tolist()
        chunks = [self.blobs.points[start:stop] for start, stop in point_ranges]
        return chunks[0] if len(chunks) == 1 else np.concatenate(chunks)
