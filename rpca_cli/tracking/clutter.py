"""Track confirmation: distinguish objects from clutter, such as insects, moving foliage, snow and rain.

Every track must last `min_duration`. Small objects have two further tests:

- One that stays near its origin may be foliage, unless it moves with a steady area. It must last longer: the smaller,
  the longer, and longer again where false alarms occurred recently (a clutter map, as in radar).
- A fast one may be precipitation, if many fast objects of similar size are being lost. It must then follow a smooth
  path, and differ from nearly all of them in size, velocity or color.
"""

import cmath
import math
from bisect import bisect_right
from collections import Counter, defaultdict, deque
from itertools import chain, islice, product
from operator import attrgetter
from typing import NamedTuple

import numpy as np

from rpca_cli.imaging.resizing import Size
from rpca_cli.tracking.parameters import TrackerParameters
from rpca_cli.tracking.tracklets import RejectionReason, Tracklet, TrackStatistics

_TIME_EPSILON = 1e-9  # seconds


class _Particle(NamedTuple):
    """A fast small object that was lost at `time`."""

    time: float
    stats: TrackStatistics


class ClutterFilter:
    """The confirmation test for tracks in frames of `size`. All delays and `min_duration` are in seconds."""

    def __init__(self, size: Size, min_duration: float, parameters: TrackerParameters) -> None:
        self.rejection_counts = Counter[RejectionReason]()  # of the tested tracks that are unconfirmed
        self._parameters = parameters
        self._frame_area = math.prod(size)
        self._small_object_area = parameters.small_object_fraction * self._frame_area  # pixels
        self._cell_size = math.sqrt(self._small_object_area)
        self._min_duration = min_duration
        self._base_delay = min(min_duration, parameters.max_base_delay)
        # The longest delay outside cluttered cells.
        self.confirmation_delay = max(min_duration, parameters.small_object_delay_factor * self._base_delay)
        max_alarms = parameters.min_false_alarms
        self._alarm_times = defaultdict[tuple[int, int], deque[float]](lambda: deque(maxlen=max_alarms))  # by cell
        self._particles = defaultdict[int, list[_Particle]](list)  # by size class, sorted by time
        self._first_particle_time = math.inf

    def add_lost_track(self, stats: TrackStatistics, time: float) -> None:
        """Update the clutter and precipitation statistics with a tracklet that was lost at `time`."""
        if not self._is_small(stats):
            return
        if self._is_fast(stats):
            self._particles[_get_size_class(stats)].append(_Particle(time, stats))
            self._first_particle_time = min(self._first_particle_time, time)
        if stats.seconds < self._parameters.small_object_delay_factor * self._base_delay and not self._has_moved(stats):
            x, y = stats.origin
            self._alarm_times[int(x // self._cell_size), int(y // self._cell_size)].append(time)

    def discard_particles(self, frame_time: float) -> None:
        """Discard the particles that no frame from `frame_time` on is compared with."""
        for particles in self._particles.values():
            del particles[: _find_particle(particles, frame_time - self._parameters.precipitation_window)]

    def test_tracklet(self, tracklet: Tracklet, frame_time: float, latest_time: float, max_delay: float) -> bool:
        """Return whether `tracklet`, seen at `frame_time`, confirms its track. Otherwise, record the reason.

        `latest_time` is that of the latest frame added. `max_delay` caps the delay of a small object outside cluttered
        cells, for a burst that is too short for it.
        """
        track = tracklet.track
        reason = self._find_rejection_reason(tracklet, frame_time, latest_time, max_delay)
        if track.rejection_reason:
            self.rejection_counts[track.rejection_reason] -= 1
        if reason != "min_duration" or not track.rejection_reason:  # A longer tracklet's reason takes precedence.
            track.rejection_reason = reason
        if track.rejection_reason:
            self.rejection_counts[track.rejection_reason] += 1
        return reason is None

    def is_precipitation(self, stats: TrackStatistics, frame_time: float, latest_time: float) -> bool:
        """Return whether it snows or rains around `frame_time`, and `stats` does not stand out from the particles."""
        if not (self._is_small(stats) and self._is_fast(stats)):
            return False
        parameters = self._parameters
        size_class = _get_size_class(stats)
        particle_lists = [self._particles.get(size_class + offset, []) for offset in (0, -1, 1)]
        end_time = min(frame_time + parameters.precipitation_window, latest_time)
        if all(
            self._compute_loss_rate(particle_lists, time) < parameters.precipitation_rate
            for time in (frame_time, end_time)
        ):
            return False
        is_smooth = stats.step_count >= parameters.min_smooth_steps and stats.roughness <= parameters.max_path_roughness
        if not is_smooth or stats.matched_frame_count == stats.frame_count:
            return True
        particles = list(chain.from_iterable(items[: _find_particle(items, end_time)] for items in particle_lists))
        max_count = int(parameters.max_similar_fraction * len(particles))
        similar = (other for _, other in particles if other is not stats and self._is_similar(stats, other))
        if next(islice(similar, max_count, None), None) is None:
            return False
        stats.matched_frame_count = stats.frame_count
        return True

    def _find_rejection_reason(
        self, tracklet: Tracklet, frame_time: float, latest_time: float, max_delay: float
    ) -> RejectionReason | None:
        stats = tracklet.stats
        seconds = stats.seconds + _TIME_EPSILON
        if tracklet.track.visible_seconds + _TIME_EPSILON < self._min_duration or seconds < self._base_delay:
            return "min_duration"
        if not self._is_small(stats):
            return None
        if self.is_precipitation(stats, frame_time, latest_time):
            return "precipitation"
        if not self._has_moved(stats) and seconds < self._compute_stationary_delay(stats, latest_time, max_delay):
            return "clutter"
        return None

    def _compute_stationary_delay(self, stats: TrackStatistics, time: float, max_delay: float) -> float:
        """Return the confirmation delay of a small object that has stayed near its origin."""
        parameters = self._parameters
        min_displacement = max(
            parameters.min_rigid_displacement * math.sqrt(stats.mean_area), parameters.min_rigid_pixels
        )
        if stats.max_displacement > min_displacement and stats.area_variation < parameters.max_rigid_area_variation:
            return parameters.rigid_delay_factor * self._base_delay
        if (
            stats.max_displacement <= min_displacement
            and stats.mean_area < parameters.glyph_fraction * self._frame_area
        ):
            return max_delay
        area_ratio = parameters.full_delay_fraction * self._frame_area / stats.mean_area
        scaled_delay = self._base_delay * min(max(area_ratio, parameters.min_delay_ratio), 1)
        x, y = (int(coordinate / self._cell_size - 0.5) for coordinate in stats.origin)
        cell_times = (self._alarm_times.get(cell, ()) for cell in product((x, x + 1), (y, y + 1)))
        recent_count = sum(time - alarm < parameters.clutter_window for times in cell_times for alarm in times)
        if recent_count >= parameters.min_false_alarms:
            return parameters.clutter_delay_factor * scaled_delay
        return min(parameters.small_object_delay_factor * scaled_delay, max_delay)

    def _is_small(self, stats: TrackStatistics) -> bool:
        """Return whether the tests for small objects apply. A `min_duration` of 0 disables them."""
        return stats.mean_area < self._small_object_area and self._min_duration > 0

    def _has_moved(self, stats: TrackStatistics) -> bool:
        min_displacement = self._parameters.min_displacement * math.sqrt(stats.mean_area)
        return stats.max_displacement > max(min_displacement, self._cell_size)

    def _is_fast(self, stats: TrackStatistics) -> bool:
        return stats.path_length > self._parameters.precipitation_speed * math.sqrt(stats.mean_area) * stats.seconds

    def _compute_loss_rate(self, particle_lists: list[list[_Particle]], end_time: float) -> float:
        """Return the particles lost per second in the precipitation window that ends at `end_time`."""
        window_seconds = self._parameters.precipitation_window
        start_time = end_time - window_seconds
        count = sum(_find_particle(items, end_time) - _find_particle(items, start_time) for items in particle_lists)
        return count / max(min(end_time - self._first_particle_time, window_seconds), 1)

    def _is_similar(self, stats: TrackStatistics, other: TrackStatistics) -> bool:
        """Return whether two fast objects agree in size, speed, direction and color."""
        parameters = self._parameters
        if abs(math.log(stats.mean_area / other.mean_area) / 2) > math.log(parameters.max_particle_ratio):
            return False
        if not stats.mean_step or not other.mean_step:
            return False
        log_ratio = cmath.log(stats.mean_step / other.mean_step)  # log speed ratio + i angle
        return (
            abs(log_ratio.real) < math.log(parameters.max_particle_ratio)
            and abs(log_ratio.imag) < math.radians(parameters.max_particle_angle)
            and float(np.sqrt(stats.chroma * other.chroma).sum()) > parameters.min_particle_color_similarity
        )


def _find_particle(particles: list[_Particle], time: float) -> int:
    """Return the index of the first of `particles` that was lost after `time`."""
    return bisect_right(particles, time, key=attrgetter("time"))


def _get_size_class(stats: TrackStatistics) -> int:
    """Return the base-2 logarithm of the mean object size, rounded down."""
    return int(math.log(stats.mean_area, 4))
