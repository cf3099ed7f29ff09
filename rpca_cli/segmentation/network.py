"""Object and shadow detection with a small U-Net, which ONNX Runtime runs on the candidate regions of each frame.

The network outputs per-pixel logits of three classes: object, shadow and ghost. `training/` produces its weights.
"""

import math
import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from importlib.resources import files
from typing import Any, Protocol

import cv2
import numpy as np

from rpca_cli.arrays import Array
from rpca_cli.imaging.constants import EDGE_WIDTH, NOISE_FLOOR, NOISE_SIGMAS
from rpca_cli.imaging.resizing import get_size, resize_planes
from rpca_cli.segmentation.candidates import (
    SOLID_CELL,
    CandidateParameters,
    DetectorInput,
    build_network_inputs,
    compute_cell_fractions,
    find_candidate_cells,
    find_candidates,
)
from rpca_cli.segmentation.detection import BackgroundFit, Detection
from rpca_cli.segmentation.noise import NoiseModel
from rpca_cli.segmentation.scores import (
    OBJECT,
    SHADOW,
    HysteresisParameters,
    logit_to_score,
    refine_uncertain_scores,
    store_scores,
    threshold_scores,
)
from rpca_cli.segmentation.shadows import UmbraParameters, relabel_shadows

_IDLE_SESSIONS: list[Any] = []


class ObjectDetector(Protocol):
    """Interface of `SceneParameters.detector`. Implementations must be thread-safe, and picklable for Dask workers."""

    def detect(
        self, fits: Iterable[BackgroundFit], noise: NoiseModel, sensitivity: float, keep_shadows: bool
    ) -> Iterator[Detection]:
        """Yield one detection for each of `fits`, in order. The fits have the size of `noise`.

        The frames need not be consecutive, and each detection depends only on its own fit. A `sensitivity` above 1
        detects objects of lower contrast. With `keep_shadows`, `objects` equals `occlusion_mask`.
        """
        ...


@dataclass(frozen=True)
class DropoutParameters:
    """Parameters of `_count_dropout_rows`."""

    # Fraction of the bottom row of cells that must be candidates for a frame to be tested.
    min_changed_fraction: float = 0.35
    # Number of columns to which the frame is averaged, which removes most of the noise.
    column_count: int = 32
    # Intensity by which a repeated row may differ, in addition to the noise.
    tolerance: float = 4.0
    # Fraction of the columns in which a repeated row may differ by more, as where the background is clipped.
    max_outlier_fraction: float = 0.12
    # Minimum number of repeated rows.
    min_rows: int = 8
    # Fraction of the columns in which the rows must be closer to each other than to the background.
    min_width_fraction: float = 0.75


@dataclass(frozen=True)
class NetworkDetector:
    """The default `ObjectDetector`: candidate regions, the network, and thresholding with hysteresis."""

    # Logit from which a pixel belongs to a class. The F-measure peaks slightly below 0.
    logit_threshold: float = -0.75
    # All logit thresholds decrease by this value times ln(sensitivity).
    logit_per_sensitivity: float = 2.0
    candidates: CandidateParameters = CandidateParameters()
    hysteresis: HysteresisParameters = HysteresisParameters()
    dropout: DropoutParameters = DropoutParameters()
    umbra: UmbraParameters = UmbraParameters()

    def detect(
        self, fits: Iterable[BackgroundFit], noise: NoiseModel, sensitivity: float, keep_shadows: bool
    ) -> Iterator[Detection]:
        logit_offset = self.logit_per_sensitivity * math.log(sensitivity)
        threshold = logit_to_score(self.logit_threshold - logit_offset)
        for fit in fits:
            residual = fit.residual if sensitivity == 1 else np.float32(sensitivity) * fit.residual
            noise_factor = noise.estimate_frame_factor(fit)
            inputs = DetectorInput(fit.low_rank, residual, noise.sigmas, noise_factor, fit.prior, fit.coherence)
            cells = find_candidate_cells(inputs, self.candidates)
            scores = self._compute_scores(inputs, cells)
            dropout_rows = 0
            if np.count_nonzero(cells[-1]) / cells.shape[1] > self.dropout.min_changed_fraction:
                dropout_rows = _count_dropout_rows(fit, inputs.noise_factor * noise.median_coarse_sigma, self.dropout)
            if dropout_rows:
                scores[:, -(dropout_rows + EDGE_WIDTH) :] = 0

            if noise.umbra_factor and not keep_shadows:
                relabel_shadows(scores, fit, noise.umbra_factor, self.umbra)
            if keep_shadows:
                mask_scores = np.maximum(scores[OBJECT], scores[SHADOW])
            else:
                mask_scores = refine_uncertain_scores(scores[OBJECT], threshold, logit_offset, self.hysteresis)
            masks = threshold_scores(scores, mask_scores, threshold)
            unexplained_cells = (cells >= SOLID_CELL).view(np.uint8)
            if cv2.hasNonZero(unexplained_cells):
                certain_shadows = masks.occlusion_mask > masks.coverage
                unexplained_cells &= compute_cell_fractions(masks.objects | masks.ghosts | certain_shadows) == 0
            yield Detection(fit, *masks, unexplained_cells, dropout_rows, noise_factor)

    def _compute_scores(self, inputs: DetectorInput, cells: Array) -> Array:
        """Return the class scores, uint8 (3, height, width). Where regions overlap, the larger one takes precedence."""
        scores = np.zeros((3, *inputs.residual.shape[1:]), np.uint8)
        for candidate in find_candidates(cells, inputs, self.candidates):
            with _acquire_session() as network:
                (logits,) = network.run(None, build_network_inputs(inputs, candidate.box))
            store_scores(logits[0], candidate, scores)
        return scores


def _count_dropout_rows(fit: BackgroundFit, noise: float, parameters: DropoutParameters) -> int:
    """Return the number of bottom rows that a recorder lost and filled with gray or with its last intact row.

    Within one box, such rows resemble the side of a boat or a bus, but they span the full width of the frame. `noise`
    is the frame's typical coarse noise, in intensity.
    """
    width, height = get_size(fit.residual)
    size = min(parameters.column_count, width), height
    gain = resize_planes(fit.gain.mean(axis=0), size)
    background = gain * (resize_planes(fit.low_rank.mean(axis=0), size) + NOISE_FLOOR)
    residual = gain * resize_planes(fit.residual.mean(axis=0), size)
    frame = background + residual

    differences = np.abs(frame - frame[-2:].mean(axis=0))
    is_different = differences > parameters.tolerance + NOISE_SIGMAS * noise
    (intact_rows,) = np.nonzero(is_different.mean(axis=1) > parameters.max_outlier_fraction)
    if not len(intact_rows):
        return 0
    first_row = int(intact_rows[-1]) + 1
    if height - first_row < parameters.min_rows:
        return 0
    is_dropout = np.abs(residual[first_row:]).mean(axis=0) > 2 * differences[first_row:].mean(axis=0) + 1
    return height - first_row if is_dropout.mean() >= parameters.min_width_fraction else 0


@contextmanager
def _acquire_session() -> Iterator[Any]:
    """Borrow an idle ONNX Runtime session. The pool is LIFO, so its buffers are usually in this thread's CPU cache."""
    try:
        session = _IDLE_SESSIONS.pop()
    except IndexError:
        session = _create_session()
    yield session
    _IDLE_SESSIONS.append(session)


def _create_session() -> Any:
    """Create a session that runs on the calling thread, with the GIL released."""
    # ONNX Runtime would otherwise store a machine ID and send telemetry.
    os.environ.setdefault("ORT_DISABLE_TELEMETRY", "1")
    import onnxruntime

    onnxruntime.disable_telemetry_events()
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = 1
    options.enable_mem_pattern = False  # A memory pattern would be cached for every box size.
    options.log_severity_level = 3  # errors only
    weights = files(__package__).joinpath("network.onnx").read_bytes()
    return onnxruntime.InferenceSession(weights, options, providers=["CPUExecutionProvider"])
