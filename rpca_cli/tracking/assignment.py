"""Association costs between track states, and the linear assignment (Hungarian method) that minimizes them.

A cost is the negative log likelihood of the displacement, the change in area and the change in color histogram. The
first two follow Student's t distribution, whose heavy tails allow for sudden jumps and partial occlusion.
"""

import math

import numpy as np

from rpca_cli.arrays import Array
from rpca_cli.jit import jit_kernel_with_gil
from rpca_cli.tracking.parameters import TrackerParameters

_STOP_COST = 1.5  # cost of stopping instead of keeping the velocity
_MERGED_GATE = 30.0  # maximum likelihood ratio against the displacement of a merged object, which may not jump
_VELOCITY_WARMUP_STEPS = 5  # age at which a velocity estimate has full weight
_HALF_WEIGHT_AREA = 50.0  # area in pixels at which the histogram term has half its weight


def solve_assignment(costs: Array, miss_cost: float) -> list[tuple[int, int]]:
    """Return the (row, column) pairs of minimum total cost, where each unmatched row costs `miss_cost`."""
    from scipy.optimize import linear_sum_assignment  # Takes 0.35 s, which a run without tracks is spared.

    rows, columns = linear_sum_assignment(np.fmin(costs, miss_cost))
    return [pair for pair in zip(rows.tolist(), columns.tolist(), strict=True) if costs.item(pair) < miss_cost]


def compute_association_costs(
    sources: Array, targets: Array, frame_gaps: Array, max_cost: float, parameters: TrackerParameters
) -> Array:
    """Return the (sources, targets) costs of continuing each earlier state by each later one.

    `frame_gaps` has the same shape, and holds the number of frames from source to target, or 0 for a forbidden pair.
    Costs above `max_cost` may be returned as infinity.
    """
    costs = np.full((len(sources), len(targets)), np.inf)
    model = parameters.position_noise, parameters.velocity_noise, parameters.area_noise, parameters.appearance_weight
    _fill_costs(sources, targets, frame_gaps.astype(float), float(max_cost), model, costs)
    return costs


@jit_kernel_with_gil
def _fill_costs(
    sources: Array, targets: Array, frame_gaps: Array, max_cost: float, model: tuple[float, ...], costs: Array
) -> None:
    position_noise, velocity_noise, area_noise, appearance_weight = model
    gate = math.exp(max_cost / 2)
    for row in range(len(sources)):
        source = sources[row]
        for column in range(len(targets)):
            target = targets[column]
            gap = frame_gaps[row, column]
            if gap <= 0:
                continue
            step_x = target["position"][0] - source["position"][0]
            step_y = target["position"][1] - source["position"][1]
            # The displacement is compared with both velocities, each weighted by the age of its estimate.
            target_age = min(target["age"], _VELOCITY_WARMUP_STEPS)
            weight = target_age / max(target_age + min(source["age"], _VELOCITY_WARMUP_STEPS), 1)
            squared_error = squared_motion = 0.0
            for state, state_weight in ((source, 1 - weight), (target, weight)):
                motion_x = gap * state["velocity"][0]
                motion_y = gap * state["velocity"][1]
                squared_error += state_weight * ((step_x - motion_x) ** 2 + (step_y - motion_y) ** 2)
                squared_motion += state_weight * (motion_x**2 + motion_y**2)

            min_variance = position_noise**2 * source["amodal_area"]
            variance = min_variance + gap * source["jitter"] ** 2 + velocity_noise**2 * squared_motion
            moving_ratio = 1 + squared_error / (2 * variance)
            stopped_ratio = (1 + (step_x**2 + step_y**2) / (2 * variance)) * math.exp(_STOP_COST / 2)
            ratio = min(moving_ratio, stopped_ratio)
            if ratio > gate or (source["merged"] and ratio > _MERGED_GATE):
                continue
            cost = 2 * math.log(ratio) + math.log(gap * variance / min_variance) / 2
            area_error = math.log(target["amodal_area"] / source["amodal_area"]) / area_noise
            cost += 2 * math.log(1 + area_error**2 / 2)

            similarity = 0.0  # Bhattacharyya coefficient
            source_histogram, target_histogram = source["histogram"], target["histogram"]
            for half in range(2):
                for color_bin in range(source_histogram.shape[1]):
                    similarity += math.sqrt(source_histogram[half, color_bin] * target_histogram[half, color_bin]) / 2
            area = min(source["amodal_area"], target["amodal_area"])
            costs[row, column] = cost + appearance_weight * (1 - similarity) * area / (area + _HALF_WEIGHT_AREA)
