"""Trajectories: each object's path, smoothed so that noise does not add to its length.

A running median removes brief jumps of the center. The Douglas-Peucker algorithm then retains only the vertices that
exceed the center's jitter. Unlike a moving average, neither shortens a jump or rounds a corner. Points are complex
numbers x + iy.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from rpca_cli.arrays import Array
from rpca_cli.tracking.events import FrameTime
from rpca_cli.tracking.parameters import TrackerParameters
from rpca_cli.tracking.tracker import ClassLabel, Observation

_MIN_RETENTION_FRAMES = 256  # in a timelapse, the tracker's timeouts are bounded in frames rather than seconds


class TrackRegistry[State]:
    """Per-track states that expire once unobserved for `expiry_seconds`. Call `pop_expired` once per frame."""

    def __init__(self, expiry_seconds: float) -> None:
        self._expiry_seconds = expiry_seconds
        self._states: dict[int, State] = {}
        self._last_updates: dict[int, tuple[int, float]] = {}  # `_frame_count` and time in seconds
        self._frame_count = 0

    def get_state(self, track_id: int) -> State | None:
        return self._states.get(track_id)

    def update_state(self, track_id: int, state: State, frame_time: FrameTime) -> None:
        self._states[track_id] = state
        self._last_updates[track_id] = self._frame_count, float(frame_time.time)

    def pop_expired(self, frame_time: FrameTime) -> list[State]:
        """Advance by one frame, and remove and return the expired states, sorted by track id."""
        self._frame_count += 1
        if self._frame_count % _MIN_RETENTION_FRAMES:
            return []
        return [self._pop_state(key) for key in sorted(self._states) if self._is_expired(key, float(frame_time.time))]

    def pop_all(self) -> list[State]:
        return [self._pop_state(track_id) for track_id in sorted(self._states)]

    def _is_expired(self, track_id: int, time: float) -> bool:
        last_frame, last_time = self._last_updates[track_id]
        return self._frame_count - last_frame > _MIN_RETENTION_FRAMES and time - last_time > self._expiry_seconds

    def _pop_state(self, track_id: int) -> State:
        del self._last_updates[track_id]
        return self._states.pop(track_id)


@dataclass(frozen=True)
class TrajectoryPolyline:
    """A section of one smoothed path, which starts at the last vertex of the previous section."""

    id: int
    vertices: Array  # complex (N,)
    times: Array  # (N,) seconds
    label: ClassLabel | None = None


@dataclass
class Trajectory:
    """The summary of one object's path, from its first frame to its last."""

    id: int
    start: FrameTime
    end: FrameTime
    distance: float = 0.0  # pixels
    frame_count: int = 0  # frames in which the object was observed
    total_area: float = 0.0  # summed over those frames
    label: ClassLabel | None = None


@dataclass
class _TrajectoryBuffer:
    trajectory: Trajectory
    centers: list[complex] = field(default_factory=list)  # starting at the last final vertex
    times: list[float] = field(default_factory=list)


class TrajectoryBuilder:
    """A streaming path smoother, which passes each final section of a path to `on_polyline`."""

    def __init__(
        self,
        frame_interval: float,
        on_polyline: Callable[[TrajectoryPolyline], None],
        parameters: TrackerParameters = TrackerParameters(),
    ) -> None:
        median_radius = int(parameters.median_radius_seconds / frame_interval + 1e-6)
        self._median_radius = min(median_radius, parameters.max_median_radius)
        self._on_polyline = on_polyline
        self._parameters = parameters
        self._buffers: TrackRegistry[_TrajectoryBuffer] = TrackRegistry(parameters.track_expiry_seconds)

    def update(self, start: FrameTime, end: FrameTime, observations: Sequence[Observation]) -> list[Trajectory]:
        """Process the frame from `start` to `end`, and return the trajectories of expired tracks."""
        time = float(start.time)
        for observation in observations:
            track_id = observation.id
            buffer = self._buffers.get_state(track_id) or _TrajectoryBuffer(Trajectory(track_id, start, end))
            self._buffers.update_state(track_id, buffer, start)
            buffer.trajectory.end, buffer.trajectory.label = end, observation.label
            if observation.area <= 0:  # a placeholder for an object that has not appeared yet
                continue
            buffer.trajectory.frame_count += 1
            buffer.trajectory.total_area += observation.area
            buffer.centers.append(complex(*observation.center))
            buffer.times.append(time)
            if len(buffer.centers) >= self._parameters.path_batch_size:
                self._emit_polyline(buffer, is_last=False)
        return [self._finalize_trajectory(buffer) for buffer in self._buffers.pop_expired(start)]

    def flush(self) -> list[Trajectory]:
        """Return all remaining trajectories at the end of the input."""
        return [self._finalize_trajectory(buffer) for buffer in self._buffers.pop_all()]

    def _finalize_trajectory(self, buffer: _TrajectoryBuffer) -> Trajectory:
        if buffer.centers:
            self._emit_polyline(buffer, is_last=True)
        return buffer.trajectory

    def _emit_polyline(self, buffer: _TrajectoryBuffer, is_last: bool) -> None:
        """Smooth the buffered centers, add their path length to the trajectory, and emit them as a polyline."""
        trajectory = buffer.trajectory
        size = math.sqrt(trajectory.total_area / trajectory.frame_count)
        tolerance = max(self._parameters.path_tolerance * size, self._parameters.min_path_tolerance)
        points = _apply_median_filter(np.array(buffer.centers), self._median_radius)
        vertex_indices = _simplify_douglas_peucker(points, tolerance)
        vertices, times = points[vertex_indices], np.array(buffer.times)[vertex_indices]
        if not is_last:
            # The latest center stays buffered. As a vertex, it would add noise to a stationary object's distance.
            buffer.centers, buffer.times = vertices[-2:].tolist(), times[-2:].tolist()
            vertices, times = vertices[:-1], times[:-1]
        trajectory.distance += float(np.abs(np.diff(vertices)).sum())
        if is_last or len(vertices) > 1:
            self._on_polyline(TrajectoryPolyline(trajectory.id, vertices, times, trajectory.label))


def _apply_median_filter(points: Array, radius: int) -> Array:
    """Return the running median of x and y over `radius` points on each side. The endpoints are unchanged."""
    windows = sliding_window_view(np.pad(points, radius, "edge"), 2 * radius + 1)
    return np.median(windows.real, axis=1) + 1j * np.median(windows.imag, axis=1)


def _simplify_douglas_peucker(points: Array, tolerance: float) -> Array:
    """Return the vertex indices of a polyline that is within `tolerance` of all `points`."""
    last = len(points) - 1
    vertex_indices = {0, last}
    ranges = [(0, last)]
    while ranges:
        first, last = ranges.pop()
        if last - first < 2:
            continue
        distances = _compute_segment_distances(points[first + 1 : last], points[first], points[last])
        if distances.max() > tolerance:
            vertex = first + 1 + int(distances.argmax())
            vertex_indices.add(vertex)
            ranges += [(first, vertex), (vertex, last)]
    return np.array(sorted(vertex_indices))


def _compute_segment_distances(points: Array, start: complex, end: complex) -> Array:
    """Return each point's distance to the furthest projection on the segment so far, so that reversals are vertices."""
    step = end - start
    if step == 0:
        return np.abs(points - start)
    fractions = np.clip(((points - start) / step).real, 0, 1)
    projections = start + np.maximum.accumulate(fractions) * step
    return np.abs(points - projections)
