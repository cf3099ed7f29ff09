"""Retrospective refinement of the sliding window after linking: gap interpolation and backward tracking."""

from collections.abc import Sequence

from rpca_cli.arrays import Array
from rpca_cli.tracking.occlusion import compute_overlaps, fit_occlusion_mixture
from rpca_cli.tracking.parameters import TrackerParameters
from rpca_cli.tracking.track_state import NO_BLOB, compute_union_box, predict_states, stack_states
from rpca_cli.tracking.tracklets import Tracklet, WindowFrame

_VELOCITY_GAIN = 0.2  # weight of one innovation in the velocity


def interpolate_gap(predecessor: Tracklet, tracklet: Tracklet, window: Sequence[WindowFrame]) -> None:
    """Add linearly interpolated states to the frames of `window` between `predecessor` and `tracklet`."""
    window_start = window[0].index
    last_state, stop = predecessor.last_state, predecessor.stop
    for index in range(max(stop, window_start), tracklet.start):
        weight = (index - stop + 1) / (tracklet.start - stop + 1)
        state = stack_states([last_state])
        for field in ("box", "area", "center", "position"):
            state[field] += weight * (tracklet.first_state[field] - last_state[field])
        state["merged"] = True
        state["blob"] = NO_BLOB
        window[index - window_start].states[tracklet] = state[0]


def track_backward(tracklet: Tracklet, window: Sequence[WindowFrame], parameters: TrackerParameters) -> None:
    """Extend `tracklet` backward through the blobs of other objects, until it is occluded."""
    state = stack_states([tracklet.first_state])
    state["velocity"] = tracklet.early_state["velocity"]
    state["growth"] = tracklet.early_state["growth"]
    for offset in reversed(range(tracklet.start - window[0].index)):
        frame, next_frame = window[offset], window[offset + 1]
        state = predict_states(state, -1)
        overlaps = compute_overlaps(state, frame.blobs)[0]
        if overlaps.sum() < parameters.min_overlap * state["amodal_area"][0]:
            return
        blob = int(overlaps.argmax())
        blob = next((main_blob for main_blob, fragments in frame.fragments.items() if blob in fragments), blob)
        neighbors = [neighbor for neighbor, candidate in frame.states.items() if candidate["blob"] == blob]
        if not neighbors:
            return
        group = stack_states([state, *(_predict_backward(neighbor, frame, next_frame) for neighbor in neighbors)])
        predicted = group["position"].copy()
        box = compute_union_box(frame.blobs.table["box"][frame.get_blob_group(blob)])
        fit_occlusion_mixture(group, frame.get_points(blob), box, parameters)
        if group["occluded"][0]:
            return
        group["velocity"] -= _VELOCITY_GAIN * (group["position"] - predicted)
        group["blob"] = blob
        frame.states.update(zip([tracklet, *neighbors], group, strict=True))
        state = group[:1]
        tracklet.stats.add_frame(state[0], frame.duration)


def _predict_backward(tracklet: Tracklet, frame: WindowFrame, next_frame: WindowFrame) -> Array:
    """Return the state of `tracklet` in `frame`, predicted from `next_frame` if it has a state there."""
    if tracklet in next_frame.states:
        return predict_states(stack_states([next_frame.states[tracklet]]), -1)
    return frame.states[tracklet]
