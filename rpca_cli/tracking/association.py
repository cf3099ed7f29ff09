"""Frame-to-frame data association: match track states to blobs and their fragments, and build tracklets."""

import math
from collections import defaultdict
from itertools import zip_longest

import numpy as np

from rpca_cli.arrays import Array
from rpca_cli.imaging.resizing import Size
from rpca_cli.tracking import track_state
from rpca_cli.tracking.assignment import compute_association_costs, solve_assignment
from rpca_cli.tracking.counting import SizePrior, is_single_object, split_by_size, split_to_count, update_confidence
from rpca_cli.tracking.occlusion import compute_overlaps, fit_occlusion_mixture
from rpca_cli.tracking.parameters import TrackerParameters
from rpca_cli.tracking.track_state import NO_BLOB, STATE_DTYPE, compute_box_gaps, get_box_sizes, stack_states
from rpca_cli.tracking.tracklets import Tracklet, WindowFrame

_PRIOR_UPDATE_STRIDE = 3  # frames; consecutive frames give redundant samples


def match_blobs(
    states: Array, blobs: Array, overlaps: Array, miss_costs: Array, is_confirmed: Array, parameters: TrackerParameters
) -> Array:
    """Return the index of the blob in the next frame that each of `states` is matched to, or `NO_BLOB`.

    States and blobs are first paired one to one at minimum total cost. An unmatched state then takes a fragment inside
    its ellipse, or shares the blob that it overlaps most. Only a state with `is_confirmed` set takes a fragment, since
    the fragment behind an object that leaves the frame is its shadow.

    `overlaps` is the result of `compute_overlaps` for the predicted states, and `miss_costs` holds each state's cost
    of matching no blob.
    """
    matches = np.full(len(states), NO_BLOB)
    if not overlaps.size:
        return matches
    amodal_areas = states["amodal_area"]
    best_blobs = overlaps.argmax(axis=1)
    can_merge = (overlaps.sum(axis=1) > parameters.min_overlap * amodal_areas) & (states["confidence"] >= 1)
    has_capacity = parameters.partial_fraction * blobs["area"][best_blobs] > amodal_areas
    unmatched_costs = np.where(can_merge & has_capacity & ~states["occluded"], parameters.merge_cost, miss_costs)
    costs = compute_association_costs(states, blobs, np.ones(overlaps.shape), miss_costs.max(), parameters)
    for row, column in solve_assignment(costs - unmatched_costs[:, None], 0.0):
        matches[row] = column

    # A partly occluded object takes the largest unmatched blob that lies mostly inside its ellipse.
    for row in np.flatnonzero((matches == NO_BLOB) & is_confirmed).tolist():
        fragment_areas = overlaps[row] * (overlaps[row] > blobs["area"] / 2)
        fragment_areas[matches[matches != NO_BLOB]] = 0
        if fragment_areas.sum() > parameters.min_area_ratio * amodal_areas[row]:
            matches[row] = fragment_areas.argmax()
    is_merged = can_merge & (matches == NO_BLOB)
    matches[is_merged] = best_blobs[is_merged]
    is_matched = matches != NO_BLOB
    max_areas = np.zeros(len(blobs))
    np.maximum.at(max_areas, matches[is_matched], amodal_areas[is_matched])
    assigned_areas = np.bincount(matches[is_matched], amodal_areas[is_matched], len(blobs))
    is_small = amodal_areas < parameters.min_area_ratio * max_areas[matches]
    is_blob_unexplained = assigned_areas[matches] < parameters.min_area_ratio * blobs["area"][matches]
    matches[is_small | is_blob_unexplained] = NO_BLOB
    return matches


def _match_nearest_blobs(predicted: Array, blobs: Array, parameters: TrackerParameters) -> None:
    """Match each unmatched state to the nearest large enough blob within one size, for a fixed object count."""
    unmatched_rows = np.flatnonzero(predicted["blob"] == NO_BLOB)
    if not len(unmatched_rows) or not len(blobs):
        return
    amodal_areas = predicted["amodal_area"][unmatched_rows]
    distances = compute_box_gaps(predicted["box"][unmatched_rows, None], blobs["box"])
    distances[blobs["area"] < parameters.partial_fraction * amodal_areas[:, None]] = np.inf
    is_near = distances.min(axis=1) < np.sqrt(amodal_areas)
    predicted["blob"][unmatched_rows[is_near]] = distances.argmin(axis=1)[is_near]


def _assign_fragments(
    predicted: Array, frame: WindowFrame, size_prior: SizePrior, parameters: TrackerParameters
) -> Array:
    """Record in `frame.fragments` each unmatched blob that fits in the box of a nearby state.

    Returns the indices of the remaining unmatched blobs, by decreasing area.
    """
    blobs = frame.blobs.table
    matches = predicted["blob"]
    match_counts = np.bincount(matches, minlength=len(blobs))
    unmatched = np.flatnonzero(match_counts == 0)
    unmatched = unmatched[np.argsort(-blobs["area"][unmatched], kind="stable")]
    if not len(unmatched) or not len(predicted):
        return unmatched

    is_alone = match_counts[matches] == 1
    visible_boxes = np.where(is_alone[:, None, None], blobs["box"][matches], predicted["box"])
    max_sizes = parameters.max_box_growth * np.maximum(get_box_sizes(predicted["box"]), get_box_sizes(visible_boxes))
    max_gaps = parameters.max_fragment_gap * np.sqrt(predicted["amodal_area"])
    gaps = compute_box_gaps(predicted["box"][:, None], blobs["box"][unmatched])
    rows, columns = np.nonzero(gaps <= max_gaps[:, None])
    candidates = unmatched[columns]
    min_corners = np.minimum(visible_boxes[rows, 0], blobs["box"][candidates, 0])
    max_corners = np.maximum(visible_boxes[rows, 1], blobs["box"][candidates, 1])
    size_ratios = ((max_corners - min_corners) / max_sizes[rows]).max(axis=1)

    # An object emerges from an occlusion gradually. A large blob that appears at once has instead split off, if it is
    # beside the object or if both have the typical size.
    widths = get_box_sizes(visible_boxes[rows])[:, 0] + get_box_sizes(blobs["box"][candidates])[:, 0]
    is_side_by_side = max_corners[:, 0] - min_corners[:, 0] > parameters.side_by_side_ratio * widths
    is_large = blobs["area"][candidates] > parameters.min_visible_fraction * predicted["amodal_area"][rows]
    has_split = is_side_by_side & is_large
    if size_prior.is_fitted:
        min_areas = np.minimum(blobs["area"][candidates], blobs["area"][matches[rows]])
        has_split |= is_large & (min_areas > parameters.partial_fraction * size_prior.predict_area(predicted)[rows])
    size_ratios[has_split & ~predicted["fragmented"][rows]] = np.inf

    is_assigned = np.zeros(len(blobs), bool)
    for pair in np.argsort(size_ratios, kind="stable")[: np.count_nonzero(size_ratios <= 1)].tolist():
        blob, row = int(candidates[pair]), rows[pair]
        min_area = parameters.min_fragment_fraction * predicted["amodal_area"][row]
        if not is_assigned[blob] and blobs["area"][blob] > min_area:
            frame.fragments.setdefault(int(matches[row]), []).append(blob)
        is_assigned[blob] = True
    return unmatched[~is_assigned[unmatched]]


class FrameAssociator:
    """The active track states, with running estimates of the objects' size, step length and birth rate."""

    def __init__(
        self, size: Size, frame_interval: float, object_count: int | None, parameters: TrackerParameters
    ) -> None:
        self._parameters = parameters
        self._size_prior = SizePrior(size[1])
        self._size = np.array(size)
        self._object_count = object_count
        self._velocity_window = parameters.velocity_window.to_frames(frame_interval)
        self._shape_window = parameters.shape_window.to_frames(frame_interval)
        self._coasting_frames = parameters.coasting_timeout.to_frames(frame_interval)
        self._confirmation_frames = parameters.confirmation_window.to_frames(frame_interval)
        self._link_delay = parameters.link_delay.to_frames(frame_interval)
        self._states = np.zeros(0, STATE_DTYPE)
        self._tracklets: list[Tracklet] = []  # the latest tracklet of each state
        self._mean_step = parameters.initial_step  # sizes per frame
        self._step_count = 1  # samples in `_mean_step`
        self._birth_rate = 0.0  # new blobs per frame

    def associate_frame(self, frame: WindowFrame) -> list[Tracklet]:
        """Fill in the states of `frame`, and return the tracklets that matched no blob."""
        if not self._tracklets and not len(frame.blobs):
            return []
        parameters, blobs = self._parameters, frame.blobs.table
        predicted = track_state.predict_states(self._states)
        overlaps = compute_overlaps(predicted, frame.blobs)
        is_confirmed = (self._states["confidence"] >= 1) & self._is_inside_frame(self._states)
        is_missing = overlaps.sum(axis=1) < parameters.min_overlap * predicted["amodal_area"]
        # At a low birth rate, a new blob is more likely a missing object that jumped, so a miss costs more.
        penalty = min(max(math.log(parameters.birth_rate / (self._birth_rate + 1e-9)), 0), parameters.max_miss_penalty)
        miss_costs = parameters.miss_cost + (is_confirmed & is_missing) * penalty
        predicted["blob"] = match_blobs(self._states, blobs, overlaps, miss_costs, is_confirmed, parameters)
        if self._object_count:
            _match_nearest_blobs(predicted, blobs, parameters)
        is_matched = predicted["blob"] != NO_BLOB
        tracklets = [self._tracklets[row] for row in np.flatnonzero(is_matched)]
        lost_tracklets = [self._tracklets[row] for row in np.flatnonzero(~is_matched)]
        for tracklet in lost_tracklets:
            tracklet.is_lost = True
        predicted = predicted[is_matched]

        new_blobs = _assign_fragments(predicted, frame, self._size_prior, parameters)
        split_areas = overlaps[is_matched][:, new_blobs].sum(axis=1)
        has_split = split_areas > parameters.split_fraction * predicted["amodal_area"]
        states = self._update_states(predicted, has_split, frame)
        if len(self._states):
            birth_count = np.count_nonzero(blobs["area"][new_blobs] > self._states["amodal_area"].min() / 2)
            self._birth_rate += (birth_count - self._birth_rate) / parameters.birth_window
        if len(new_blobs):
            new_states = blobs[new_blobs]
            new_states["jitter"] = self._mean_step * np.sqrt(new_states["amodal_area"])
            states = stack_states([states, new_states])

        if self._object_count:
            states = split_to_count(states, frame, self._size_prior, self._object_count, parameters)
        else:
            update_confidence(states, self._confirmation_frames, parameters)
            states = split_by_size(states, frame, self._size_prior, self._confirmation_frames, parameters)
        self._extend_tracklets(states, tracklets, frame)
        return lost_tracklets

    def clear_states(self) -> None:
        """Drop the active states, and keep the running estimates."""
        self._states = self._states[:0]
        self._tracklets = []

    def _is_inside_frame(self, states: Array) -> Array:
        """Return whether each state's box is clear of the frame border."""
        return ((states["box"][:, 0] > 0) & (states["box"][:, 1] < self._size)).all(axis=1)

    def _update_states(self, predicted: Array, has_split: Array, frame: WindowFrame) -> Array:
        """Return `predicted` corrected by the matched blobs. A state with `has_split` set takes its blob's shape."""
        parameters = self._parameters
        measured = frame.blobs.table[predicted["blob"]]
        is_fragmented = np.zeros(len(measured), bool)
        rows_by_blob = defaultdict(list)
        for row, blob in enumerate(predicted["blob"].tolist()):
            rows_by_blob[blob].append(row)
            if blob in frame.fragments:
                union = track_state.merge_fragments(frame.blobs.table[frame.get_blob_group(blob)])[0]
                max_size = parameters.max_box_growth * get_box_sizes(measured["box"][row])
                is_fragmented[row] = (get_box_sizes(union["box"]) > max_size).any()
                measured[row] = union
        needs_reset = has_split | (predicted["age"] < 2)
        is_partial = is_fragmented | (measured["area"] < parameters.unoccluded_fraction * predicted["amodal_area"])
        states = track_state.correct_states(
            predicted, measured, is_partial & ~needs_reset, self._shape_window, parameters
        )
        states["amodal_area"][needs_reset] = measured["area"][needs_reset]
        for rows in rows_by_blob.values():
            if len(rows) > 1:
                states[rows] = self._resolve_occlusion(predicted[rows], measured[rows[:1]], frame)

        innovation = states["position"] - predicted["position"]
        innovation[has_split] = 0
        track_state.update_motion(states, innovation, self._velocity_window, parameters)
        if not self._size_prior.is_fitted or frame.index % _PRIOR_UPDATE_STRIDE == 0:
            self._update_priors(states, ~is_fragmented & ~states["merged"])
        return states

    def _resolve_occlusion(self, group: Array, blob: Array, frame: WindowFrame) -> Array:
        """Fit the states `group` to their shared `blob`, and drop the least visible one whose coasting has expired."""
        points = frame.get_points(group["blob"][0])
        visible_areas = fit_occlusion_mixture(group, points, blob["box"][0], self._parameters)
        if not self._object_count and is_single_object(blob, points, self._size_prior, self._parameters):
            group["occluded"] |= np.arange(len(group)) != visible_areas.argmax()
        group["occluded_frames"] = np.where(group["occluded"], group["occluded_frames"] + 1, 0)
        is_expired = group["occluded_frames"] > self._coasting_frames
        if is_expired.any() and not self._object_count:
            group["blob"][np.where(is_expired, visible_areas, np.inf).argmin()] = NO_BLOB
            group["occluded_frames"] //= 2
        return group

    def _update_priors(self, states: Array, is_unoccluded: Array) -> None:
        """Update the mean step and the size prior from confirmed, unoccluded states that are clear of the border."""
        is_large = states["amodal_area"] > self._parameters.min_area_ratio * states["amodal_area"].max(initial=0)
        samples = states[is_unoccluded & self._is_inside_frame(states) & is_large & (states["confidence"] >= 1)]
        if not len(samples):
            return
        steps = np.maximum(np.hypot(*samples["velocity"].T), samples["jitter"]) / np.sqrt(samples["amodal_area"])
        self._step_count = min(self._step_count, self._parameters.step_window) + len(samples)
        self._mean_step += len(samples) / self._step_count * (steps.mean() - self._mean_step)
        self._size_prior.add_samples(samples)

    def _extend_tracklets(self, states: Array, tracklets: list[Tracklet], frame: WindowFrame) -> None:
        """Append each visible state to its tracklet, or start one. States beyond the length of `tracklets` are new."""
        active_mask = states["blob"] != NO_BLOB
        self._states = states[active_mask]
        self._tracklets = []
        for state, is_active, tracklet in zip_longest(states, active_mask.tolist(), tracklets):
            if not is_active:
                if tracklet:
                    tracklet.is_lost = True
                continue
            if tracklet and state["occluded"]:
                frame.occluded_states[tracklet] = state
            else:
                if tracklet is None or tracklet.stop < frame.index:
                    tracklet = Tracklet(frame.index, state, parent=tracklet)
                tracklet.append_state(state, frame.duration, self._link_delay)
                frame.states[tracklet] = state
            self._tracklets.append(tracklet)
