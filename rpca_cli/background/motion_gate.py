"""Motion gate: a test that a block of consecutive frames has no detections, without separating each frame.

The detector only examines candidate cells, in which a few pixels have a large residual or the mean has a small one.
`TemporalMinMax` stores the minimum and maximum over the block of each value and of each cell sum. Under a common
illumination, every frame's residual lies between those of the two extremes, so

    |residual| ≤ max(|residual of the minimum|, |residual of the maximum|) + drift

for both pixels and cells, where drift bounds the deviation of a frame's illumination from the common one. Candidates
are monotonic in the residual, so if these bounds produce none, every frame's mask is empty.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import cv2
import numpy as np

from rpca_cli.arrays import Array
from rpca_cli.background.illumination import IlluminationFit, IlluminationFitter
from rpca_cli.background.parameters import MotionGateParameters
from rpca_cli.background.scene_model import SceneModel
from rpca_cli.imaging.resizing import resize_planes
from rpca_cli.jit import jit_kernel
from rpca_cli.segmentation.candidates import (
    CANDIDATE_CELL_SIZE,
    CandidateParameters,
    DetectorInput,
    find_candidate_cells,
)
from rpca_cli.segmentation.detection import BackgroundFit
from rpca_cli.segmentation.network import NetworkDetector


@dataclass(frozen=True)
class TemporalMinMax:
    """Per-pixel and per-cell range of a block of frames, in the input's units.

    It is independent of the model, so it is computed while the frames are decoded.
    """

    minimum: Array  # (height, width, channels), at the working size
    maximum: Array
    # (rows, columns, channels): maximum deviation of a cell sum below and above that of (minimum + maximum) / 2
    max_cell_decrease: Array
    max_cell_increase: Array
    drift: float  # half the largest temporal range of a cell mean on the gain grid

    @classmethod
    def from_images(cls, images: Sequence[Array], parameters: MotionGateParameters) -> TemporalMinMax:
        """Compute the ranges of working-size `images`, which must have no NaN and be constant at ignored pixels."""
        minimum = images[0].copy()
        maximum = images[0].copy()
        sums = []
        for image in images:
            np.minimum(minimum, image, out=minimum)
            np.maximum(maximum, image, out=maximum)
            sums.append(_compute_cell_sums(image))
        midpoint = (_compute_cell_sums(minimum) + _compute_cell_sums(maximum)) / 2
        deltas = np.stack(sums) - midpoint  # (frames, rows, columns, channels)
        max_decrease = np.maximum(-deltas.min(axis=0), 0)
        max_increase = np.maximum(deltas.max(axis=0), 0)

        brightness = resize_planes(np.ascontiguousarray(np.moveaxis(deltas, 3, 1)), parameters.gain_grid_size)
        drift = float(np.ptp(brightness, axis=0).max()) / 2 / CANDIDATE_CELL_SIZE**2
        return cls(minimum, maximum, max_decrease, max_increase, drift)

    def compute_max_range(self) -> float:
        return float((self.maximum - self.minimum).max())


class MotionGate:
    """Test of `TemporalMinMax` blocks against one scene model."""

    def __init__(self, model: SceneModel) -> None:
        self._model = model
        # Local components are omitted, because they are fitted per frame.
        self._background = replace(model.background, local_components=())
        self._fitter = IlluminationFitter(model.background.images, model.background.illumination_config)
        detector = model.parameters.detector
        # The bounds only hold for the network's residual test on frames that are not warped.
        is_supported = not model.camera.warps_frames and model.motion is None
        self._thresholds = detector.candidates if is_supported and isinstance(detector, NetworkDetector) else None

    def is_quiet(self, min_max: TemporalMinMax) -> bool:
        """Return True only if no frame within the ranges of `min_max` has a detection."""
        if self._thresholds is None:
            return False
        min_fit, max_fit = self._fit_min_max(min_max)
        # upper bound on compensated intensity per input unit
        max_gain = self._model.scale.gain / float(min_fit.gain.min())
        drift = max_gain * min_max.drift

        pixel_bound = np.maximum(np.abs(min_fit.residual), np.abs(max_fit.residual))
        if self._has_candidates(pixel_bound + drift, replace(self._thresholds, mean_floor=math.inf)):
            return False

        midpoint = _compute_cell_sums(cv2.merge(list(min_fit.residual + max_fit.residual))) / 2
        min_sums = midpoint - max_gain * min_max.max_cell_decrease
        max_sums = midpoint + max_gain * min_max.max_cell_increase
        cell_bound = _expand_cell_sums(np.maximum(np.abs(min_sums), np.abs(max_sums)), pixel_bound.shape)
        return not self._has_candidates(cell_bound + drift, self._thresholds)

    def _fit_min_max(self, min_max: TemporalMinMax) -> Iterator[BackgroundFit]:
        """Return the fits of the minimum and the maximum, both under the illumination of their mean."""
        frames = self._model.masker.normalize_frames([min_max.minimum, min_max.maximum], self._model.scale)
        midpoint = replace(frames[:1], values=frames.values.mean(axis=0, keepdims=True))
        fit = self._fitter.fit(midpoint)
        indices = [0, 0]
        illumination = IlluminationFit(fit.weights[indices], fit.gain[indices], fit.inliers[indices])
        return self._background.fit_with_illumination(frames, illumination)

    def _has_candidates(self, bound: Array, thresholds: CandidateParameters) -> bool:
        """Return whether the residual `bound`, (channels, height, width) intensities, has any candidate cell.

        A noise factor of 1 is conservative, because a higher one only raises the thresholds.
        """
        model = self._model
        residual = bound * np.float32(model.parameters.motion_gate.safety_factor * model.masker.options.sensitivity)
        inputs = DetectorInput(model.background.plate, residual, model.noise.sigmas, 1.0, flow=None)
        return bool(find_candidate_cells(inputs, thresholds).any())


def _compute_cell_edges(length: int) -> Array:
    """Return the cell boundaries along an axis of `length` pixels. The last cell may be narrower."""
    return np.append(np.arange(0, length, CANDIDATE_CELL_SIZE), length)


def _compute_cell_sums(image: Array) -> Array:
    """Return the cell sums of `image` as float32 (rows, columns, channels)."""
    height, width = image.shape[:2]
    rows = np.ascontiguousarray(image).reshape(height, -1)
    shape = math.ceil(height / CANDIDATE_CELL_SIZE), math.ceil(width / CANDIDATE_CELL_SIZE), rows.shape[1] // width
    sums = np.empty(shape, np.float32)
    _sum_cells(rows, np.zeros(CANDIDATE_CELL_SIZE * shape[1] * shape[2], np.float32), sums)
    return sums


@jit_kernel
def _sum_cells(rows: Array, column_sums: Array, sums: Array) -> None:
    """Write the cell sums of the interleaved `rows` to `sums`. `column_sums` is a zeroed row of whole cells."""
    row_count, column_count, channels = sums.shape
    for row in range(row_count):
        for x in range(rows.shape[1]):
            column_sums[x] = 0
        for y in range(row * CANDIDATE_CELL_SIZE, min((row + 1) * CANDIDATE_CELL_SIZE, len(rows))):
            for x in range(rows.shape[1]):
                column_sums[x] += np.float32(rows[y, x])
        for column in range(column_count):
            for channel in range(channels):
                total = np.float32(0)
                for offset in range(CANDIDATE_CELL_SIZE):
                    total += column_sums[(column * CANDIDATE_CELL_SIZE + offset) * channels + channel]
                sums[row, column, channel] = total


def _expand_cell_sums(sums: Array, shape: tuple[int, ...]) -> Array:
    """Return piecewise constant planes of `shape`, (channels, height, width), with the given cell `sums`."""
    heights = np.diff(_compute_cell_edges(shape[1]))
    widths = np.diff(_compute_cell_edges(shape[2]))
    means = np.moveaxis(sums, 2, 0) / np.outer(heights, widths).astype(np.float32)
    return means.repeat(widths, axis=2).repeat(heights, axis=1)
