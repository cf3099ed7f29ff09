"""Multi-object tracking over a sliding window: from each frame's blobs to objects with persistent ids.

1. An object's state is an ellipse with a color histogram and a velocity (`track_state.py`).
2. States are matched to blobs from frame to frame (`association.py`). A shared blob is divided by EM
   (`occlusion.py`), and a size prior estimates how many objects it holds (`counting.py`).
3. Consecutive frames in which a state is visible form a tracklet. Tracklets are linked across gaps (`linking.py`),
   with the same cost as from frame to frame (`assignment.py`).
4. A tracklet without a predecessor is tracked backward through the window (`track_refinement.py`).
5. A track gets an id once one of its tracklets passes the clutter filter (`clutter.py`).
"""

import math
from collections import deque
from dataclasses import dataclass
from fractions import Fraction
from typing import NamedTuple, get_args

import numpy as np

from rpca_cli.arrays import Array
from rpca_cli.imaging.resizing import Size
from rpca_cli.tracking.association import FrameAssociator
from rpca_cli.tracking.blobs import Blobs
from rpca_cli.tracking.clutter import ClutterFilter
from rpca_cli.tracking.counting import exceeds_count
from rpca_cli.tracking.linking import TrackletLinker
from rpca_cli.tracking.parameters import TrackerParameters
from rpca_cli.tracking.track_refinement import interpolate_gap, track_backward
from rpca_cli.tracking.tracklets import RejectionReason, Track, Tracklet, WindowFrame


class ClassLabel(NamedTuple):
    """The class of a track, from `classification.py`."""

    name: str
    score: float | None  # from 0 to 1; None if the class is unknown
    is_selected: bool  # whether --classes keeps the track


@dataclass(frozen=True)
class Observation:
    """One object in one frame."""

    id: int
    box: Array  # [[left, top], [right, bottom]] in pixel-corner coordinates
    area: float
    center: Array
    occluded: bool  # whether the object shares a blob or is not visible, so that box, area and center are estimates
    stationary_seconds: float
    label: ClassLabel | None = None  # set only with --classes

    @property
    def class_name(self) -> str | None:
        return self.label.name if self.label else None


class _FinalizedFrame(NamedTuple):
    """A frame that has left the window. Its states are final, but their tracks may still be unconfirmed."""

    time: float
    states: dict[Track, Array]


class Tracker[Payload]:
    """A streaming tracker that returns each frame's payload with its observations, in order, after a bounded delay."""

    def __init__(
        self,
        size: Size,
        frame_interval: float,
        min_duration: float,
        *,
        object_count: int | None = None,
        live: bool = False,
        max_buffered_frames: float = math.inf,
        parameters: TrackerParameters = TrackerParameters(),
    ) -> None:
        """Create a tracker for frames of `size` that are typically `frame_interval` seconds apart.

        Tracks shorter than `min_duration` seconds get no id. With `object_count`, every frame has that many objects.
        A frame that has left the window is buffered while it has unconfirmed tracks. Beyond `max_buffered_frames`, it
        is returned without them, which changes no id.
        """
        self.confirmed_count = 0
        self._parameters = parameters
        self.min_duration = min_duration
        self._size = size
        self._object_count = object_count
        self._max_buffered_frames = max_buffered_frames
        self._window_frames = (parameters.live_window if live else parameters.window).to_frames(frame_interval)
        self._link_delay = min(parameters.link_delay.to_frames(frame_interval), self._window_frames)
        self._occlusion_frames = parameters.occlusion_timeout.to_frames(frame_interval)
        self._associator = FrameAssociator(size, frame_interval, object_count, parameters)
        self._linker = TrackletLinker(size, frame_interval, object_count, parameters)
        self._clutter_filter = ClutterFilter(size, min_duration, parameters)
        self._window: deque[WindowFrame] = deque()
        self._window_bytes = 0
        self._finalized: deque[_FinalizedFrame] = deque()
        self._payloads: deque[Payload] = deque()  # of `_finalized`, then of `_window`
        self._latest_states: dict[Track, Array] = {}  # used only with `object_count`
        self._frame_count = self._excess_frames = 0
        self._time = 0.0
        self._recorded_seconds = 0.0  # since the start or the latest `flush`

    @property
    def rejected_count(self) -> int:
        """The number of tracks without an id."""
        return self._linker.track_count - self.confirmed_count

    @property
    def rejection_counts(self) -> dict[RejectionReason, int]:
        """The number of tracks without an id for each reason. After `flush`, they sum to `rejected_count`."""
        return {reason: self._clutter_filter.rejection_counts[reason] for reason in get_args(RejectionReason)}

    @property
    def excess_frame_fraction(self) -> float:
        """The fraction of frames that show more than `object_count` objects."""
        return self._excess_frames / max(self._frame_count, 1)

    def update(
        self, blobs: Blobs, time: Fraction, end_time: Fraction, payload: Payload
    ) -> list[tuple[Payload, list[Observation]]]:
        """Add the frame that lasts from `time` to `end_time` seconds, and return the frames that are now final."""
        frame = WindowFrame(self._frame_count, float(time), float(end_time) - float(time), blobs)
        self._frame_count += 1
        if self._object_count:
            self._excess_frames += exceeds_count(blobs.table, self._object_count, self._parameters)
        self._time = frame.time
        self._recorded_seconds += frame.duration
        self._window.append(frame)
        self._window_bytes += blobs.nbytes
        self._payloads.append(payload)
        for tracklet in self._associator.associate_frame(frame):
            self._clutter_filter.add_lost_track(tracklet.stats, frame.time)
        self._linker.add_frame(frame)
        if self._linker.has_unlinked(frame.index - self._link_delay):
            self._link_tracklets(last_start=frame.index - self._link_delay * 3 // 4)  # batches several frames
        while self._is_window_full():
            self._finalize_oldest_frame()
        return self._pop_ready_frames(wait_for_ids=True)

    def flush(self, is_burst: bool = False) -> list[tuple[Payload, list[Observation]]]:
        """Return all remaining frames at the end of the input, or before a gap in the recording.

        No track continues across the gap, unless `object_count` is set. `is_burst` marks the frames since the previous
        gap as one trigger of a camera, which may be too short for a small object's usual confirmation delay.
        """
        if self._linker.has_unlinked(self._frame_count):
            self._link_tracklets(last_start=self._frame_count)
        max_delay = self._parameters.max_burst_delay_ratio * self._recorded_seconds if is_burst else math.inf
        while self._window:
            self._finalize_oldest_frame(max_delay)
        self._recorded_seconds = 0.0
        if not self._object_count:
            self._associator.clear_states()
            self._linker.clear_predecessors()
        return self._pop_ready_frames(wait_for_ids=False)

    def _link_tracklets(self, last_start: int) -> None:
        window = list(self._window)
        predecessors = self._linker.link_tracklets(
            last_start,
            self._frame_count - 1,
            is_particle=lambda tracklet: self._clutter_filter.is_precipitation(tracklet.stats, self._time, self._time),
        )
        for tracklet, predecessor in predecessors.items():
            if predecessor:
                predecessor.is_lost = predecessor is not tracklet.parent
                if predecessor.is_lost and tracklet.start - predecessor.stop <= self._occlusion_frames:
                    interpolate_gap(predecessor, tracklet, window)
            elif self._object_count:
                track_backward(tracklet, window, self._parameters)
                self._latest_states[tracklet.track] = tracklet.first_state
                self._confirm_track(tracklet.track)
            elif not tracklet.parent and self._is_reliable(tracklet):
                track_backward(tracklet, window, self._parameters)
            if tracklet.parent and tracklet.parent is not predecessor:
                tracklet.parent.is_lost = True
            tracklet.parent = None  # prevents an unbounded chain of references

    def _is_reliable(self, tracklet: Tracklet) -> bool:
        """Return whether `tracklet` is confident and long enough to be tracked backward into other objects' blobs."""
        return float(tracklet.early_state["confidence"]) >= 1 and tracklet.stats.frame_count > self._link_delay // 2

    def _is_window_full(self) -> bool:
        exceeds_memory = self._window_bytes > self._parameters.max_window_bytes
        return len(self._window) > (self._link_delay if exceeds_memory else self._window_frames)

    def _finalize_oldest_frame(self, max_delay: float = math.inf) -> None:
        """Move the oldest frame out of the window, and confirm its tracks that pass the clutter filter."""
        frame = self._window.popleft()
        self._window_bytes -= frame.blobs.nbytes
        self._clutter_filter.discard_particles(frame.time)
        states = {tracklet.track: state for tracklet, state in frame.occluded_states.items() if not tracklet.is_lost}
        for tracklet, state in frame.states.items():
            states[tracklet.track] = state
            if tracklet.track.id is None and self._clutter_filter.test_tracklet(
                tracklet, frame.time, self._time, max_delay
            ):
                self._confirm_track(tracklet.track)
        for track, state in self._latest_states.items():
            if track not in states:
                states[track] = state.copy()
                states[track]["merged"] = True
            self._latest_states[track] = states[track]
        self._finalized.append(_FinalizedFrame(frame.time, states))

    def _confirm_track(self, track: Track) -> None:
        self.confirmed_count += 1
        track.id = self.confirmed_count

    def _pop_ready_frames(self, wait_for_ids: bool) -> list[tuple[Payload, list[Observation]]]:
        ready_frames = []
        while self._finalized and not (wait_for_ids and self._has_tentative_tracks(self._finalized[0])):
            ready_frames.append((self._payloads.popleft(), self._build_observations(self._finalized.popleft())))
        return ready_frames

    def _has_tentative_tracks(self, frame: _FinalizedFrame) -> bool:
        """Return whether `frame` must stay buffered for an unconfirmed track that is still active."""
        is_expired = self._time - frame.time > self._clutter_filter.confirmation_delay
        if is_expired or len(self._payloads) > self._max_buffered_frames:
            return False
        return any(track.id is None and track in self._finalized[-1].states for track in frame.states)

    def _build_observations(self, frame: _FinalizedFrame) -> list[Observation]:
        observations = [self._observe_track(track, frame) for track in frame.states if track.id]
        # With `object_count`, objects that have not appeared yet get a placeholder at the frame center.
        for track_id in range(len(observations) + 1, (self._object_count or 0) + 1):
            center = np.divide(self._size, 2)
            observations.append(Observation(track_id, np.array([center, center]), 0.0, center, True, math.inf))
        return sorted(observations, key=lambda observation: observation.id)

    def _observe_track(self, track: Track, frame: _FinalizedFrame) -> Observation:
        """Return the observation of `track`, and update its last motion time. Frames must be passed in order."""
        assert track.id
        state = frame.states[track]
        area, center = float(state["area"]), state["center"].tolist()
        tolerance = max(self._parameters.stationary_fraction * math.sqrt(area), self._parameters.stationary_pixels)
        if track.rest_position is None or math.dist(center, track.rest_position) > tolerance:
            track.rest_position, track.last_motion_time = center, frame.time
        rest_seconds = frame.time - track.last_motion_time
        return Observation(track.id, state["box"].copy(), area, np.array(center), bool(state["merged"]), rest_seconds)
