"""Occlusion handling: divide one blob among several objects by expectation-maximization (EM).

The likelihood is a Gaussian mixture over position, multiplied by each object's color histogram. A mask does not show
occluded pixels, so an object that is assigned less than its amodal area is assumed to have the remainder behind the
other objects, inside its ellipse. Crossing objects therefore do not repel each other, and a fully occluded object keeps
its velocity.
"""

import math

import numpy as np

from rpca_cli.arrays import Array
from rpca_cli.jit import jit_kernel_with_gil
from rpca_cli.tracking.blobs import Blobs
from rpca_cli.tracking.parameters import TrackerParameters
from rpca_cli.tracking.track_state import compute_amodal_boxes

_EM_ITERATIONS = 5
_BOUNDARY_DISTANCE = 4.0  # squared Mahalanobis distance of a filled ellipse's boundary
_LOG_DENSITY_FALLOFF = 3.0  # decrease of the log density from the center to the boundary
_TAIL_WEIGHT = 1e-3  # weight of a heavy tail that assigns outlying points to the nearest object
_AREA_DECAY_RATE = 0.02  # per-frame decay of the amodal area toward the visible area
_MOMENT_COUNT = 6
_TOTAL, _X, _Y, _XX, _XY, _YY = range(_MOMENT_COUNT)
_VISIBLE, _OCCLUDED = range(2)  # layers of the moments: an object's visible points, and points that may occlude it


def compute_overlaps(states: Array, blobs: Blobs) -> Array:
    """Return the (states, blobs) area of each blob inside each state's ellipse."""
    areas = np.zeros((len(states), len(blobs)))
    _accumulate_overlaps(states, blobs.table, blobs.points, blobs.point_ranges, areas)
    return areas


def fit_occlusion_mixture(states: Array, points: Array, box: Array, parameters: TrackerParameters) -> Array:
    """Fit the predicted `states`, in place, to the `points` of a blob with bounding box `box`.

    Returns the area that is unambiguously assigned to each state.
    """
    predicted = states.copy()
    terms = np.empty((len(states), 2))
    for _ in range(_EM_ITERATIONS):
        moments = np.zeros((len(states), 2, _MOMENT_COUNT))
        visible_areas = np.zeros(len(states))
        _run_e_step(states, points, parameters.histogram_smoothing, terms, moments, visible_areas)
        _run_m_step(states, predicted, moments, parameters.shape_update_rate, parameters.area_update_rate)
    states["center"] = states["position"]
    states["area"] = moments[:, _VISIBLE, _TOTAL]
    states["box"] = compute_amodal_boxes(states).clip(*box)
    states["merged"] = True
    states["unmerged_frames"] = 0
    states["occluded"] = visible_areas < parameters.min_visible_fraction * states["amodal_area"]
    return visible_areas


@jit_kernel_with_gil
def _compute_mahalanobis(state: Array, x: float, y: float) -> float:
    """Return the squared Mahalanobis distance of (x, y), scaled to 1 on the boundary of the state's ellipse."""
    covariance = state["covariance"]
    dx = x - state["position"][0]
    dy = y - state["position"][1]
    quadratic_form = covariance[1, 1] * dx**2 - 2 * covariance[0, 1] * dx * dy + covariance[0, 0] * dy**2
    return quadratic_form / (_BOUNDARY_DISTANCE * (covariance[0, 0] * covariance[1, 1] - covariance[0, 1] ** 2))


@jit_kernel_with_gil
def _accumulate_overlaps(states: Array, blobs: Array, points: Array, point_ranges: Array, areas: Array) -> None:
    for row in range(len(states)):
        box = states[row]["box"]
        for column in range(len(blobs)):
            blob_box = blobs[column]["box"]
            if box[0, 0] > blob_box[1, 0] or blob_box[0, 0] > box[1, 0]:
                continue
            if box[0, 1] > blob_box[1, 1] or blob_box[0, 1] > box[1, 1]:
                continue
            for index in range(point_ranges[column, 0], point_ranges[column, 1]):
                point = points[index]
                if _compute_mahalanobis(states[row], point["x"], point["y"]) < 1:
                    areas[row, column] += point["area"]


@jit_kernel_with_gil
def _run_e_step(
    states: Array, points: Array, smoothing: float, terms: Array, moments: Array, visible_areas: Array
) -> None:
    """Accumulate each state's `moments` about its position, and its `visible_areas`.

    `terms` is a (states, 2) scratch buffer for the coverage and likelihood at one point.
    """
    for index in range(len(points)):
        point = points[index]
        total = 0.0
        for k in range(len(states)):
            state = states[k]
            distance = _compute_mahalanobis(state, point["x"], point["y"])
            coverage = 1 / (1 + distance**4)
            density = math.exp(-_LOG_DENSITY_FALLOFF * distance) + _TAIL_WEIGHT * coverage
            half_index = 1 if point["y"] > state["position"][1] else 0
            terms[k, 0] = coverage
            terms[k, 1] = density * (state["histogram"][half_index, point["color_bin"]] + smoothing)
            total += terms[k, 1]
        for k in range(len(states)):
            responsibility = terms[k, 1] / total
            dx = point["x"] - states[k]["position"][0]
            dy = point["y"] - states[k]["position"][1]
            visible_areas[k] += point["area"] * max(2 * responsibility - 1, 0.0)
            for layer in range(2):
                weight = responsibility if layer == _VISIBLE else (1 - responsibility) * terms[k, 0]
                weight *= point["area"]
                moments[k, layer, _TOTAL] += weight
                moments[k, layer, _X] += weight * dx
                moments[k, layer, _Y] += weight * dy
                moments[k, layer, _XX] += weight * dx * dx
                moments[k, layer, _XY] += weight * dx * dy
                moments[k, layer, _YY] += weight * dy * dy


@jit_kernel_with_gil
def _run_m_step(states: Array, predicted: Array, moments: Array, shape_rate: float, area_rate: float) -> None:
    """Move each state to the mean of its points, and blend its covariance and area with those of `predicted`."""
    for k in range(len(states)):
        state = states[k]
        amodal_area = predicted[k]["amodal_area"]
        visible_area = moments[k, _VISIBLE, _TOTAL]
        occluded_weight = min(max(amodal_area - visible_area, 0.0) / (moments[k, _OCCLUDED, _TOTAL] + 1e-9), 1.0)
        total = visible_area + occluded_weight * moments[k, _OCCLUDED, _TOTAL] + 1e-9
        means = moments[k, _OCCLUDED]
        for moment in range(_MOMENT_COUNT):
            means[moment] = (moments[k, _VISIBLE, moment] + occluded_weight * means[moment]) / total
        state["position"][0] += means[_X]
        state["position"][1] += means[_Y]

        visibility = min(visible_area / amodal_area, 1.0)
        growth = 1 + area_rate * (min(total / amodal_area, 2.0) - 1) + _AREA_DECAY_RATE * (visibility - 1)
        state["amodal_area"] = growth * amodal_area

        prior = predicted[k]["covariance"]
        rate = shape_rate * visibility**2
        xx = prior[0, 0] + rate * (means[_XX] - means[_X] * means[_X] - prior[0, 0])
        xy = prior[0, 1] + rate * (means[_XY] - means[_X] * means[_Y] - prior[0, 1])
        yy = prior[1, 1] + rate * (means[_YY] - means[_Y] * means[_Y] - prior[1, 1])
        scale = growth * math.sqrt((prior[0, 0] * prior[1, 1] - prior[0, 1] ** 2) / (xx * yy - xy**2))
        state["covariance"][0, 0] = scale * xx
        state["covariance"][0, 1] = state["covariance"][1, 0] = scale * xy
        state["covariance"][1, 1] = scale * yy
