"""Track states: the estimate of one object in one frame, stored in structured arrays of `STATE_DTYPE`.

A state is an ellipse with a color histogram, and a constant velocity and scale rate, updated by an alpha-beta filter.
Blobs use the same dtype. Lengths are in full-size pixels, and times in frames.

A box is [[left, top], [right, bottom]] in pixel-corner coordinates: the center of pixel (0, 0) is at (0.5, 0.5).
"""

import numpy as np

from rpca_cli.arrays import Array
from rpca_cli.tracking.parameters import TrackerParameters

GRAY_BINS = 6
CHROMA_BINS = 9  # 3 bins of red relative to green, times 3 of blue
NO_BLOB = -1

STATE_DTYPE = np.dtype(
    [
        # Visible part
        ("box", float, (2, 2)),
        ("area", float),
        ("center", float, 2),
        # Amodal shape, which includes occluded parts
        ("position", float, 2),
        ("amodal_area", float),  # decaying maximum of the area
        ("covariance", float, (2, 2)),  # of the pixel coordinates; the ellipse's boundary is at 2 standard deviations
        ("extent", float, (2, 2)),  # box relative to `position`, in standard deviations along x and y
        ("histogram", np.float32, (2, GRAY_BINS * CHROMA_BINS)),  # of the upper and the lower half
        # Motion
        ("velocity", float, 2),
        ("jitter", float),  # mean distance from the predicted position
        ("growth", float, 2),  # mean change of the log of `visible_sigmas` per frame
        ("visible_sigmas", float, 2),  # standard deviations of the last unshared blob along x and y
        ("age", np.int64),  # number of motion updates
        # Association
        ("blob", np.int64),  # index of the matched blob
        ("merged", bool),  # whether another object is matched to the same blob
        ("fragmented", bool),  # whether the object spans several blobs, or is partly occluded by the scene
        ("confidence", float),  # from 0 to 1: confidence that the object is not a fragment of another
        ("occluded", bool),  # whether little of the blob is assigned to the object, or the blob is a single other one
        ("occluded_frames", np.int64),
        ("unmerged_frames", np.int64),  # frames since `merged` was last set
        ("oversize_frames", np.int64),  # frames for which the blob has resembled several objects
    ],
    align=True,
)


def stack_states(rows: list[Array]) -> Array:
    """Concatenate single states or arrays of states into a new array, much faster than `np.concatenate`."""
    return np.frombuffer(bytearray().join(row.tobytes() for row in rows), STATE_DTYPE)


def compute_amodal_boxes(states: Array) -> Array:
    """Return the bounding boxes of `states`, including occluded parts."""
    return states["position"][..., None, :] + states["extent"] * _compute_sigmas(states)[..., None, :]


def reset_amodal_shape(states: Array) -> None:
    """Set the amodal shape of `states` to the visible shape. `covariance` must be that of the visible part."""
    states["position"] = states["center"]
    states["amodal_area"] = states["area"]
    states["visible_sigmas"] = _compute_sigmas(states)
    states["extent"] = (states["box"] - states["center"][..., None, :]) / _compute_sigmas(states)[..., None, :]


def _compute_sigmas(states: Array) -> Array:
    """Return the (..., 2) standard deviations along x and y."""
    return np.sqrt(states["covariance"].diagonal(axis1=-2, axis2=-1))


def predict_states(states: Array, frame_offset: int = 1) -> Array:
    """Return `states` extrapolated by `frame_offset` frames, which may be negative."""
    predicted = states.copy()
    predicted["position"] += frame_offset * states["velocity"]
    predicted["center"] = predicted["position"]
    # A change of distance scales both axes, whereas an occlusion or a stride changes one.
    scale_rates = np.clip(0, states["growth"].min(axis=1), states["growth"].max(axis=1))
    area_ratios = np.exp(2 * frame_offset * scale_rates)
    predicted["amodal_area"] *= area_ratios
    predicted["covariance"] *= area_ratios[:, None, None]
    predicted["area"] = predicted["amodal_area"]
    predicted["box"] = compute_amodal_boxes(predicted)
    return predicted


def correct_states(
    predicted: Array, measured: Array, is_partial: Array, window_frames: int, parameters: TrackerParameters
) -> Array:
    """Return the `predicted` states updated by their `measured` blobs, assuming that no blob is shared.

    Where `is_partial` is set, the blob is only the visible part of the object. The predicted box is then shifted by
    the minimum distance that makes it cover the blob, so that an object keeps its size and velocity as it moves behind
    an obstacle. Its covariance adapts slowly, as does the amodal area, over `window_frames` frames.
    """
    states = predicted.copy()
    for field in ("box", "area", "center", "position", "covariance", "extent", "visible_sigmas"):
        states[field] = measured[field]
    log_ratios = np.log(measured["visible_sigmas"] / predicted["visible_sigmas"])
    is_isotropic = (np.ptp(log_ratios, axis=1) < parameters.max_growth) & ~predicted["merged"]
    growth = log_ratios.clip(-parameters.max_growth, parameters.max_growth) * is_isotropic[:, None]
    states["growth"] += parameters.growth_update_rate * (growth - predicted["growth"])
    decayed_area = predicted["amodal_area"] + (measured["area"] - predicted["amodal_area"]) / window_frames
    states["amodal_area"] = np.maximum(measured["area"], decayed_area)
    for field in ("merged", "occluded", "occluded_frames"):
        states[field] = 0
    states["fragmented"] = is_partial
    states["unmerged_frames"] += 1
    # A merge may have swapped identities, so the histogram's running mean restarts after it.
    rate = np.maximum(1 / (states["unmerged_frames"] + 1), 1 / window_frames)
    states["histogram"] += rate[:, None, None] * (measured["histogram"] - predicted["histogram"])
    if is_partial.any():
        prior = predicted[is_partial]
        fragment = measured[is_partial]
        box_offsets = fragment["box"] - prior["box"]
        shift = np.clip(0, box_offsets.min(axis=1), box_offsets.max(axis=1))
        shrink_rate = (fragment["area"] < parameters.unoccluded_fraction * prior["amodal_area"]) / (2 * window_frames)
        states["position"][is_partial] = prior["position"] + shift
        states["extent"][is_partial] = prior["extent"]
        covariance_delta = fragment["covariance"] - prior["covariance"]
        states["covariance"][is_partial] = prior["covariance"] + shrink_rate[:, None, None] * covariance_delta
    return states


def update_motion(states: Array, innovation: Array, window_frames: int, parameters: TrackerParameters) -> None:
    """Update age, velocity and jitter in place. `innovation` is the (states, 2) measured minus predicted position."""
    states["age"] += 1
    rate = 1 / np.minimum(states["age"], window_frames)
    states["velocity"] += rate[:, None] * innovation
    rate = 1 / np.minimum(states["age"] + 1, 2 * window_frames)
    states["jitter"] += rate * (np.hypot(*innovation.T) - states["jitter"])
    states["jitter"] = np.minimum(states["jitter"], parameters.max_jitter * np.sqrt(states["amodal_area"]))


def merge_fragments(fragments: Array) -> Array:
    """Return the union of the blobs `fragments` as an array of length 1."""
    union = fragments[:1].copy()
    union["area"] = fragments["area"].sum()
    weights = fragments["area"] / union["area"]
    union["box"] = compute_union_box(fragments["box"])
    union["center"] = weights @ fragments["center"]
    offsets = fragments["center"] - union["center"]
    union["covariance"] = np.einsum("k,kij", weights, fragments["covariance"] + offsets[:, :, None] * offsets[:, None])
    union["histogram"] = np.einsum("k,kij", weights, fragments["histogram"])
    reset_amodal_shape(union)
    return union


def compute_union_box(boxes: Array) -> Array:
    """Return the bounding box of (N, 2, 2) `boxes`."""
    return np.array([boxes[:, 0].min(axis=0), boxes[:, 1].max(axis=0)])


def get_box_sizes(boxes: Array) -> Array:
    """Return the (..., 2) widths and heights of `boxes`."""
    return boxes[..., 1, :] - boxes[..., 0, :]


def compute_box_gaps(boxes: Array, other_boxes: Array) -> Array:
    """Return the larger of the horizontal and vertical gaps between boxes, which is negative if they overlap."""
    min_corners = np.maximum(boxes[..., 0, :], other_boxes[..., 0, :])
    max_corners = np.minimum(boxes[..., 1, :], other_boxes[..., 1, :])
    return (min_corners - max_corners).max(axis=-1)
