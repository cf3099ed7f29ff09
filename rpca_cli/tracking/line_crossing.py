"""Line-crossing counts with hysteresis.

An object crosses when its center passes between the line's endpoints. The crossing is counted once the center is beyond
a margin, so an object that oscillates on the line counts once. Points are complex numbers x + iy, with y pointing down.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from rpca_cli.tracking.events import FrameTime
from rpca_cli.tracking.parameters import TrackerParameters
from rpca_cli.tracking.tracker import Observation
from rpca_cli.tracking.trajectories import TrackRegistry

DIRECTIONS = ("left", "right")


@dataclass(frozen=True)
class CountingLine:
    """A directed line segment, in full-size pixels."""

    start: complex
    end: complex

    def to_line_coordinates(self, point: complex) -> complex:
        """Return `point` as (distance along the line from `start`) + i (distance to its right), in pixels."""
        return (point - self.start) * self.length / (self.end - self.start)

    @property
    def length(self) -> float:
        return abs(self.end - self.start)


@dataclass(frozen=True)
class LineCrossing:
    """One crossing of a counting line by the track `id`."""

    line_number: int  # 1-based
    id: int
    frame_time: FrameTime  # of the first frame on the new side
    direction: str  # the side entered, looking from the line's start to its end
    class_name: str | None = None


@dataclass
class _CrossingState:
    """The state of one object relative to one line."""

    position: complex  # latest position off the line, in line coordinates
    is_right: bool  # the committed side
    has_left_margin: bool = False  # whether the object has ever been outside the margin
    pending_crossing: LineCrossing | None = None  # set while the object is across the line, but inside the margin


class LineCounter:
    """A streaming counter of the crossings of `line`, by direction."""

    def __init__(
        self,
        line_number: int,
        line: CountingLine,
        parameters: TrackerParameters = TrackerParameters(),
    ) -> None:
        self.counts = dict.fromkeys(DIRECTIONS, 0)
        self._line_number = line_number
        self._line = line
        self._parameters = parameters
        self._states: TrackRegistry[_CrossingState] = TrackRegistry(parameters.track_expiry_seconds)
        self._pending: dict[int, tuple[_CrossingState, FrameTime]] = {}  # by track id, with the last observed frame

    def update(self, frame_time: FrameTime, observations: Sequence[Observation]) -> list[LineCrossing]:
        """Process one frame, and return the crossings that are now confirmed."""
        crossings = []
        for observation in observations:
            if observation.area > 0:  # An area of 0 marks a placeholder for an object that has not appeared yet.
                crossings += self._update_track(observation, frame_time)
        for track_id, (state, last_observed) in list(self._pending.items()):
            if frame_time.time - last_observed.time > self._parameters.crossing_timeout:
                crossings += self._commit_crossing(track_id, state)
        self._states.pop_expired(frame_time)
        return crossings

    def flush(self) -> list[LineCrossing]:
        """Confirm and return the crossings that are pending at the end of the input."""
        pending = list(self._pending.items())
        return [crossing for track_id, (state, _) in pending for crossing in self._commit_crossing(track_id, state)]

    def _update_track(self, observation: Observation, frame_time: FrameTime) -> list[LineCrossing]:
        position = self._line.to_line_coordinates(complex(*observation.center))
        if position.imag == 0:
            return []
        is_right = position.imag > 0
        state = self._states.get_state(observation.id) or _CrossingState(position, is_right=is_right)
        self._states.update_state(observation.id, state, frame_time)

        if is_right != (state.position.imag > 0):
            state.pending_crossing = None
            if is_right != state.is_right and self._intersects_line(state.position, position):
                direction = DIRECTIONS[is_right]
                state.pending_crossing = LineCrossing(
                    self._line_number, observation.id, frame_time, direction, observation.class_name
                )
        state.position = position

        parameters = self._parameters
        margin = max(parameters.crossing_margin * math.sqrt(observation.area), parameters.min_crossing_margin)
        if abs(position.imag) > margin:
            state.has_left_margin = True
            return self._commit_crossing(observation.id, state)
        if state.pending_crossing and state.has_left_margin:  # An object that never left the margin may be foliage.
            self._pending[observation.id] = state, frame_time
        else:
            self._pending.pop(observation.id, None)
        return []

    def _intersects_line(self, start: complex, end: complex) -> bool:
        """Return whether the step from `start` to `end`, on opposite sides, passes between the line's endpoints."""
        fraction = start.imag / (start.imag - end.imag)
        offset = start.real + fraction * (end.real - start.real)
        return 0 <= offset <= self._line.length

    def _commit_crossing(self, track_id: int, state: _CrossingState) -> list[LineCrossing]:
        """Commit the object to its last observed side, and count and return its pending crossing, if any."""
        crossing, state.pending_crossing = state.pending_crossing, None
        state.is_right = state.position.imag > 0
        self._pending.pop(track_id, None)
        if crossing is None:
            return []
        self.counts[crossing.direction] += 1
        return [crossing]
