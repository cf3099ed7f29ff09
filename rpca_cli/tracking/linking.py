"""Gap closing: link tracklets into tracks by solving one assignment problem (Jaqaman et al., 2008)."""

import math
from collections.abc import Callable

import numpy as np

from rpca_cli.arrays import Array
from rpca_cli.imaging.resizing import Size
from rpca_cli.tracking.assignment import compute_association_costs, solve_assignment
from rpca_cli.tracking.parameters import TrackerParameters
from rpca_cli.tracking.track_state import stack_states
from rpca_cli.tracking.tracklets import Tracklet, WindowFrame

_MAX_COST = 1e3  # exceeds the cost of any link


class TrackletLinker:
    """Assignment of new tracklets to existing or new tracks, with at most `object_count` tracks if that is set."""

    def __init__(
        self, size: Size, frame_interval: float, object_count: int | None, parameters: TrackerParameters
    ) -> None:
        self.track_count = 0  # including unconfirmed tracks
        self._size = size
        self._object_count = object_count
        self._parameters = parameters
        self._occlusion_frames = parameters.occlusion_timeout.to_frames(frame_interval)
        self._stationary_frames = max(parameters.stationary_timeout / frame_interval, self._occlusion_frames)
        self._unlinked: list[Tracklet] = []  # sorted by start frame
        self._deadlines: dict[Tracklet, float] = {}  # for tracklets without a successor: its latest start frame

    def add_frame(self, frame: WindowFrame) -> None:
        """Register the tracklets that start in `frame`."""
        for tracklet in frame.states:
            if tracklet.start == frame.index:
                self._unlinked.append(tracklet)
                self._deadlines[tracklet] = math.inf

    def has_unlinked(self, last_start: int) -> bool:
        """Return whether an unlinked tracklet starts at or before frame `last_start`."""
        return bool(self._unlinked) and self._unlinked[0].start <= last_start

    def link_tracklets(
        self, last_start: int, current_frame: int, is_particle: Callable[[Tracklet], bool]
    ) -> dict[Tracklet, Tracklet | None]:
        """Link the tracklets that start at or before frame `last_start`, and return the predecessor of each.

        The predecessor is None for a new track. Later tracklets take part in the assignment, but stay unlinked.
        Without `object_count`, a tracklet for which `is_particle` is true is linked only across an occlusion.
        """
        if not self._object_count:
            self._drop_single_frame_tracklets(current_frame)
        starts = self._unlinked
        if not starts:
            return {}
        ends = self._collect_predecessors(starts[0].start, current_frame)
        max_cost = self._get_new_track_cost()
        costs = self._compute_link_costs(ends, starts, _MAX_COST if self._object_count else max_cost, is_particle)
        matches = {starts[row]: ends[column] for row, column in solve_assignment(costs.T, max_cost)}
        predecessors: dict[Tracklet, Tracklet | None] = {}
        for column, tracklet in enumerate(starts):
            if tracklet.start > last_start:
                break
            predecessor = matches.get(tracklet)
            if predecessor not in self._deadlines and self.track_count == self._object_count:
                rows = [row for row, end in enumerate(ends) if end in self._deadlines and end.stop <= tracklet.start]
                predecessor = ends[rows[costs[rows, column].argmin()]]
            if predecessor and predecessor in self._deadlines:
                del self._deadlines[predecessor]
                tracklet.join_track(predecessor)
                predecessors[tracklet] = predecessor
            else:
                self.track_count += 1
                predecessors[tracklet] = None
        self._unlinked = starts[len(predecessors) :]
        return predecessors

    def clear_predecessors(self) -> None:
        """Prevent the existing tracklets, which must all be linked, from being continued."""
        self._deadlines.clear()

    def _drop_single_frame_tracklets(self, current_frame: int) -> None:
        """Count each finished one-frame tracklet as its own track: it has no velocity, and is usually noise."""
        retained_tracklets = []
        for tracklet in self._unlinked:
            if tracklet.stats.frame_count == 1 and tracklet.stop <= current_frame and not tracklet.parent:
                self._deadlines.pop(tracklet, None)
                self.track_count += 1
            else:
                retained_tracklets.append(tracklet)
        self._unlinked = retained_tracklets

    def _get_new_track_cost(self) -> float:
        if self._object_count is None:
            return self._parameters.new_track_cost
        return 2 * self._parameters.new_track_cost if self.track_count < self._object_count else _MAX_COST

    def _collect_predecessors(self, first_start: int, current_frame: int) -> list[Tracklet]:
        """Return the finished tracklets that can be continued from frame `first_start` on, and drop expired ones."""
        ends = []
        for tracklet in [tracklet for tracklet in self._deadlines if tracklet.stop <= current_frame]:
            self._deadlines[tracklet] = tracklet.stop + self._compute_max_gap_frames(tracklet)
            if self._deadlines[tracklet] >= max(first_start, tracklet.stop):
                ends.append(tracklet)
            else:
                del self._deadlines[tracklet]
        return ends

    def _compute_max_gap_frames(self, tracklet: Tracklet) -> float:
        """Return the maximum gap after `tracklet`, capped by its age, the occlusion timeout and its predicted exit.

        A tracklet that has stopped moving, or that is still followed under occlusion, gets the stationary timeout.
        """
        if self._object_count:
            return math.inf
        state = tracklet.last_state
        velocity = state["velocity"].tolist()
        max_size = tracklet.stats.max_displacement / self._parameters.min_displacement
        has_stopped = math.hypot(*velocity) * self._occlusion_frames < math.sqrt(state["amodal_area"]) < max_size
        if has_stopped or not tracklet.is_lost:
            return self._stationary_frames
        max_gap = min(tracklet.track.previous_frames + tracklet.stats.frame_count, self._occlusion_frames)
        for (low, high), speed, frame_extent in zip(state["box"].T.tolist(), velocity, self._size, strict=True):
            if speed:
                exit_distance = frame_extent - high if speed > 0 else low
                max_gap = min(max_gap, int(exit_distance / abs(speed)) + 2)
        return max_gap

    def _compute_link_costs(
        self, ends: list[Tracklet], starts: list[Tracklet], max_cost: float, is_particle: Callable[[Tracklet], bool]
    ) -> Array:
        """Return the (ends, starts) link costs. The link to a tracklet's parent is always allowed, and wins ties."""
        parameters = self._parameters
        first_frames = np.array([tracklet.start for tracklet in starts])
        frame_gaps = first_frames - np.array([tracklet.stop - 1 for tracklet in ends])[:, None]
        frame_gaps[first_frames > np.array([self._deadlines[tracklet] for tracklet in ends])[:, None]] = 0
        if not self._object_count:
            frame_gaps[list(map(is_particle, ends))] = 0
            frame_gaps[:, list(map(is_particle, starts))] = 0
        end_states = stack_states([tracklet.last_state for tracklet in ends])
        # A start has its first position, and the velocity and histogram estimated over the following frames.
        start_states = stack_states([tracklet.early_state for tracklet in starts])
        start_states["position"] = [tracklet.first_state["position"] for tracklet in starts]
        costs = compute_association_costs(end_states, start_states, frame_gaps, max_cost, parameters)
        row_by_tracklet = {tracklet: row for row, tracklet in enumerate(ends)}
        for column, tracklet in enumerate(starts):
            if tracklet.parent in row_by_tracklet:
                row = row_by_tracklet[tracklet.parent]
                costs[row, column] = min(costs[row, column], parameters.new_track_cost) - parameters.continuity_bonus
        return costs
