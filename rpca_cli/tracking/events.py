"""Motion event detection: group the frames in which tracked objects move into time intervals."""

import math
from bisect import bisect_left
from collections import deque
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from typing import NamedTuple

from rpca_cli.arrays import Array
from rpca_cli.imaging.resizing import Size
from rpca_cli.tracking.parameters import TrackerParameters
from rpca_cli.tracking.tracker import Observation

_MIN_ABSORPTION_SECONDS = 10.0  # the background absorbs no object that stops for less
_EDGE_MARGIN = 0.01  # fraction of the frame's side; an object this close to the border may have left
_REAPPEARANCE_RADIUS = 1.5  # maximum distance from disappearance to reappearance, in units of the longest box side


class FrameTime(NamedTuple):
    """The time in seconds and the index of a frame's start, or of the last frame's end."""

    time: Fraction
    frame_index: int


@dataclass
class MotionEvent:
    """An interval with motion. While it is in progress, `end` is None and the statistics are partial."""

    number: int
    start: FrameTime
    end: FrameTime | None = None
    object_count: int = 0
    peak_area: float = 0.0
    class_names: frozenset[str] = frozenset()


class _LastObservation(NamedTuple):
    time: float
    center: Array
    max_side: float  # longest box side so far
    is_at_edge: bool


class _StoppedObjectMonitor:
    """The objects that disappeared away from the frame border within the last `linger` seconds.

    An object that is stationary for most of a segment is absorbed into the background. It then disappears from the
    mask, and reappears at the same position when it moves again.
    """

    def __init__(self, frame_size: Size, linger: float) -> None:
        self._frame_size = frame_size
        self._linger = linger
        self.records: dict[int, _LastObservation] = {}  # by track id

    def update(self, time: float, observations: Sequence[Observation]) -> None:
        """Record one frame's `observations`, which must exclude objects that are stationary for `linger` seconds."""
        if self._linger <= _MIN_ABSORPTION_SECONDS:
            return
        self.records = {key: record for key, record in self.records.items() if time - record.time < self._linger}
        width, height = self._frame_size
        for observation in observations:
            (left, top), (right, bottom) = observation.box
            is_at_edge = min(left / width, top / height, 1 - right / width, 1 - bottom / height) < _EDGE_MARGIN
            previous = self.records.get(observation.id)
            max_side = max(right - left, bottom - top, previous.max_side if previous else 0)
            self.records[observation.id] = _LastObservation(time, observation.center, max_side, is_at_edge)

    def has_candidates(self) -> bool:
        return any(not record.is_at_edge for record in self.records.values())

    def is_near_candidate(self, observation: Observation) -> bool:
        """Return whether `observation` may be a stopped object that moves again."""
        return any(
            math.dist(record.center, observation.center) < _REAPPEARANCE_RADIUS * record.max_side
            for record in self.records.values()
            if not record.is_at_edge
        )


class EventDetector:
    """A streaming detector that merges motion across gaps under `merge` seconds, and pads it by `pad` seconds.

    Events whose padding would overlap are also merged. A stop of less than `linger` seconds is part of the event, and
    a longer one ends the event at the time when the object stopped.
    """

    def __init__(
        self,
        merge: float,
        pad: float,
        linger: float,
        size: Size,
        parameters: TrackerParameters = TrackerParameters(),
    ) -> None:
        self._stopped_objects = _StoppedObjectMonitor(size, linger)
        self._is_end_deferred = False  # whether the event is open only because a stopped object may move again
        self._expiry_seconds = parameters.track_expiry_seconds
        self._linger = Fraction(str(linger))
        self._pad = Fraction(str(pad))
        self._max_gap = max(Fraction(str(merge)), 2 * self._pad)
        self._frame_times: deque[FrameTime] = deque()  # the history in which an event boundary can still be placed
        self._last_active_times: dict[int, Fraction] = {}  # by track id, for the current event
        self._first_frame_end = FrameTime(Fraction(0), 0)  # end of the current event's first frame with motion
        self.current_event: MotionEvent | None = None
        self.event_count = 0

    def update(self, start: FrameTime, end: FrameTime, observations: Sequence[Observation]) -> Iterator[MotionEvent]:
        """Process the frame from `start` to `end`. Yield each event twice: when it starts, and when it has ended."""
        self._frame_times.extend([end] if self._frame_times and self._frame_times[-1] == start else [start, end])
        while self._frame_times[1].time < start.time - self._max_gap - self._linger - self._pad:
            self._frame_times.popleft()
        moving_objects = [observation for observation in observations if not self._is_stationary(observation)]
        for observation in observations:
            if observation.id in self._last_active_times and self._is_stationary(observation):
                stop_time = start.time - Fraction(observation.stationary_seconds).limit_denominator(10**6)
                stop_time = self._find_frame_time(stop_time).time
                self._last_active_times[observation.id] = min(self._last_active_times[observation.id], stop_time)
                self._stopped_objects.records.pop(observation.id, None)

        is_deferred_motion = moving_objects and self._is_end_deferred
        if is_deferred_motion and not any(map(self._stopped_objects.is_near_candidate, moving_objects)):
            yield from self.end_event()
        self._stopped_objects.update(float(start.time), moving_objects)
        self._is_end_deferred = False
        if moving_objects:
            yield from self._extend_event(start, end, moving_objects)
        elif self.current_event and end.time - self._get_last_motion_time() >= self._max_gap:
            self._is_end_deferred = self._stopped_objects.has_candidates()
            if not self._is_end_deferred:
                yield from self.end_event()

    def end_event(self) -> Iterator[MotionEvent]:
        """End and yield the current event, if there is one."""
        if event := self.current_event:
            event.end = max(self._find_frame_time(self._get_last_motion_time() + self._pad), self._first_frame_end)
            self.current_event = None
            self._last_active_times.clear()
            self._stopped_objects.records.clear()
            yield event

    def handle_discontinuity(self) -> Iterator[MotionEvent]:
        """End the current event before a gap in the recording, so that no event or padding spans the gap."""
        yield from self.end_event()
        self._frame_times.clear()

    def _extend_event(self, start: FrameTime, end: FrameTime, objects: Sequence[Observation]) -> Iterator[MotionEvent]:
        is_new = self.current_event is None
        if self.current_event is None:
            self.event_count += 1
            self.current_event = MotionEvent(self.event_count, self._find_frame_time(start.time - self._pad))
            self._first_frame_end = end
        event = self.current_event
        new_object_count = sum(observation.id not in self._last_active_times for observation in objects)
        event.object_count += new_object_count
        event.peak_area = max(event.peak_area, sum(observation.area for observation in objects))
        event.class_names |= {observation.label.name for observation in objects if observation.label}
        self._last_active_times |= dict.fromkeys((observation.id for observation in objects), end.time)
        if new_object_count:
            cutoff_time = start.time - self._expiry_seconds
            self._last_active_times = {key: time for key, time in self._last_active_times.items() if time > cutoff_time}
        if is_new:
            yield replace(event)

    def _is_stationary(self, observation: Observation) -> bool:
        return observation.stationary_seconds > 0 and observation.stationary_seconds >= float(self._linger)

    def _get_last_motion_time(self) -> Fraction:
        return max(self._last_active_times.values())

    def _find_frame_time(self, time: Fraction) -> FrameTime:
        """Return the first frame boundary at or after `time`, or the latest one if there is none."""
        return self._frame_times[min(bisect_left(self._frame_times, (time,)), len(self._frame_times) - 1)]
