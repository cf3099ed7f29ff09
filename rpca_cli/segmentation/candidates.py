"""Region proposals for the segmentation network, and construction of its input tensors.

Most of a frame matches the background, so the network only runs on boxes around cells with a significant residual.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import cv2
import numpy as np

from rpca_cli.arrays import Array
from rpca_cli.imaging.resizing import Size, Window, get_size, resize_planes
from rpca_cli.jit import jit_kernel
from rpca_cli.segmentation.noise import BRIGHTNESS, COARSE_BRIGHTNESS, COARSE_COLOR, COLOR, PEAK

NETWORK_STRIDE = 16  # The network downsamples by 2 four times, so box sides are multiples of this.
CANDIDATE_CELL_SIZE = 8  # side of a cell, in pixels
SOLID_CELL = 2  # value of a candidate cell whose mean exceeds its threshold. Other candidates are 1.


@dataclass(frozen=True)
class DetectorInput:
    """Per-frame input of the detector. Arrays are float32, in normalized intensity unless noted."""

    background: Array  # (channels, height, width)
    residual: Array  # (channels, height, width): frame − background
    noise: Array  # (5, height, width): `NoiseModel.sigmas`
    noise_factor: float  # multiplies `noise` for this frame
    flow: Array | None  # (height, width), from −1 to 1: independent motion. Only a moving camera provides it.
    coherence: Array | None = None  # (height, width), from 0 to 1: the motion cue of a camera that stays in place


@dataclass(frozen=True)
class CropBox:
    """A network input box, in pixels. Its sides are even, and it may extend past the bottom and right of the frame."""

    top: int
    left: int
    height: int
    width: int


@dataclass(frozen=True)
class CandidateParameters:
    """Thresholds of candidate cells, which have a large residual at a few pixels or a small one on average."""

    # The per-pixel residual threshold is √(pixel_floor² + (pixel_sigmas · noise)²), in intensity.
    pixel_floor: float = 12.0
    pixel_sigmas: float = 6.0
    # Threshold on a cell's sum of max((residual / threshold)² − 1, 0). A pixel at twice the threshold adds 3.
    min_pixels: float = 4.0
    # The corresponding threshold on the cell mean, which uses the coarse noise planes.
    mean_floor: float = 9.0
    mean_sigmas: float = 4.5
    # Upper limit of the mean threshold, in intensity, since a permanent crowd can inflate the noise estimate.
    max_mean_threshold: float = 45.0
    # Multiple of the frame-wide heavy tail of the noise, such as codec blotches in dark video, that is added to
    # `mean_floor`. The increase is at most `pixel_floor`, and twice that increase is added to `pixel_floor`.
    tail_sigmas: float = 5.0
    # Pixels around candidate cells that are also classified. It must be even.
    margin: int = 2
    # A region whose peak residual is below this intensity plus `pixel_sigmas` · noise has low contrast, as in haze or
    # on water. Its margin is a whole cell, since the network needs more context.
    low_contrast_threshold: float = 45.0
    # Minimum side of a box, in pixels. A smaller box gives the network too little context.
    min_box_size: int = 32
    # Overhead of one network call, in pixels. Two boxes are merged if that reduces the total cost.
    call_cost: int = 1500
    # Mean `DetectorInput.coherence` above which a cell is a candidate, since a slow object may be in the background.
    min_coherence: float = 0.35
    # With more connected regions, all use one box, in which the network can distinguish snow from small objects.
    max_regions: int = 14


class CandidateRegion(NamedTuple):
    """A region to classify, and the box on which the network runs for it."""

    window: Window  # pixels to classify. Like `box`, it starts on an even row and column.
    box: CropBox  # network input, which contains `window`


class _Extent(NamedTuple):
    """A rectangle in pixels, which may extend past the frame."""

    left: int
    top: int
    right: int
    bottom: int

    def compute_union(self, other: _Extent) -> _Extent:
        left = min(self.left, other.left)
        top = min(self.top, other.top)
        return _Extent(left, top, max(self.right, other.right), max(self.bottom, other.bottom))

    def estimate_cost(self, parameters: CandidateParameters) -> int:
        """Return the cost of a network call on this extent, in pixels."""
        width = max(self.right - self.left, parameters.min_box_size)
        height = max(self.bottom - self.top, parameters.min_box_size)
        return width * height + parameters.call_cost


def find_candidate_cells(inputs: DetectorInput, parameters: CandidateParameters) -> Array:
    """Return uint8 (rows, columns): nonzero for each cell whose residual or coherence exceeds its threshold."""
    width, height = get_size(inputs.residual)
    cells = np.zeros((math.ceil(height / CANDIDATE_CELL_SIZE), math.ceil(width / CANDIDATE_CELL_SIZE)), np.uint8)
    floor_offset = min(parameters.tail_sigmas * _estimate_noise_tail(inputs.noise), parameters.pixel_floor)
    _threshold_cells(
        inputs.residual, inputs.noise,
        parameters.pixel_floor + 2 * floor_offset, parameters.pixel_sigmas * inputs.noise_factor, parameters.min_pixels,
        parameters.mean_floor + floor_offset, parameters.mean_sigmas * inputs.noise_factor,
        parameters.max_mean_threshold * inputs.noise_factor, np.empty((4, width), np.float32), cells,
    )  # fmt: skip
    if inputs.coherence is not None:
        cells |= resize_planes(inputs.coherence, get_size(cells)) > parameters.min_coherence
    return cells


def compute_cell_fractions(mask: Array) -> Array:
    """Return the fraction of each cell that the uint8 `mask` of 0 and 1 covers, as float32 (rows, columns)."""
    height, width = mask.shape
    padded = cv2.copyMakeBorder(mask, 0, -height % CANDIDATE_CELL_SIZE, 0, -width % CANDIDATE_CELL_SIZE, 0)
    sums = cv2.integral(padded)[::CANDIDATE_CELL_SIZE, ::CANDIDATE_CELL_SIZE]
    return np.diff(np.diff(sums, axis=0), axis=1).astype(np.float32) / CANDIDATE_CELL_SIZE**2


def _estimate_noise_tail(noise: Array) -> float:
    """Return the spatial median of the noise that winsorizing removed, as a standard deviation in intensity."""
    stride = slice(NETWORK_STRIDE, None, 2 * NETWORK_STRIDE)
    variances = np.square(noise[:, stride, stride]).reshape(len(noise), -1)
    tails = np.sort(variances[PEAK] - variances[BRIGHTNESS] - variances[COLOR])
    return math.sqrt(max(tails[len(tails) // 2], 0)) if len(tails) else 0.0


@jit_kernel
def _threshold_cells(
    residual: Array, noise: Array, floor: float, sigmas: float, min_pixels: float,
    mean_floor: float, mean_sigmas: float, max_mean_threshold: float, sums: Array, cells: Array,
) -> None:  # fmt: skip
    """Write the candidate flags to `cells`. `sums` is a (4, width) scratch buffer for the column sums of a cell row."""
    f32 = np.float32
    channels, height, width = residual.shape
    excess = sums[0]
    channel_sums = sums[1:]
    for row in range(len(cells)):
        top = row * CANDIDATE_CELL_SIZE
        bottom = min(top + CANDIDATE_CELL_SIZE, height)
        for x in range(width):
            excess[x] = 0
            channel_sums[0, x] = channel_sums[1, x] = channel_sums[2, x] = 0
        for y in range(top, bottom):
            red, green, blue = residual[0, y], residual[channels // 2, y], residual[channels - 1, y]
            peak = noise[PEAK, y]
            for x in range(width):
                square = max(red[x] * red[x], max(green[x] * green[x], blue[x] * blue[x]))
                threshold = f32(floor * floor) + f32(sigmas * sigmas) * peak[x] * peak[x]
                excess[x] += max(square / threshold - f32(1), f32(0))
            for x in range(width):
                channel_sums[0, x] += red[x]
                channel_sums[1, x] += green[x]
                channel_sums[2, x] += blue[x]
        for column in range(cells.shape[1]):
            left = column * CANDIDATE_CELL_SIZE
            right = min(left + CANDIDATE_CELL_SIZE, width)
            count = 0.0
            for x in range(left, right):
                count += excess[x]
            mean = 0.0
            for channel in range(3):
                total = 0.0
                for x in range(left, right):
                    total += channel_sums[channel, x]
                mean = max(mean, abs(total) / (CANDIDATE_CELL_SIZE * CANDIDATE_CELL_SIZE))
            y = (top + bottom) // 2
            x = (left + right) // 2
            coarse_noise = mean_sigmas * (noise[COARSE_BRIGHTNESS, y, x] + noise[COARSE_COLOR, y, x])
            threshold = mean_floor * mean_floor + coarse_noise * coarse_noise
            is_solid = mean * mean > threshold or mean > max_mean_threshold
            cells[row, column] = SOLID_CELL if is_solid else int(count > min_pixels)


def find_candidates(cells: Array, inputs: DetectorInput, parameters: CandidateParameters) -> list[CandidateRegion]:
    """Group the candidate `cells` into regions that cover all possible objects, shadows and ghosts, smallest first."""
    if not cells.any():
        return []
    _, _, stats, _ = cv2.connectedComponentsWithStats(cells)
    rectangles = stats[1:, :4].tolist()
    if len(rectangles) > parameters.max_regions:
        rectangles = [cv2.boundingRect(cells)]
    extents = [_add_margin(rectangle, inputs, parameters) for rectangle in rectangles]
    size = get_size(inputs.residual)
    return [_build_candidate(extent, size, parameters) for extent in _merge_extents(extents, parameters)]


def _add_margin(rectangle: Sequence[int], inputs: DetectorInput, parameters: CandidateParameters) -> _Extent:
    """Return the pixel extent of `rectangle`, (left, top, columns, rows) in cells, with a contrast-dependent margin."""
    left, top, width, height = (CANDIDATE_CELL_SIZE * value for value in rectangle)
    bottom, right = top + height, left + width
    peak = np.abs(inputs.residual[:, top:bottom:2, left:right:2]).max()
    noise = inputs.noise[BRIGHTNESS, top:bottom:CANDIDATE_CELL_SIZE, left:right:CANDIDATE_CELL_SIZE]
    is_low_contrast = peak < parameters.low_contrast_threshold + parameters.pixel_sigmas * noise.sum() / noise.size
    margin = CANDIDATE_CELL_SIZE if is_low_contrast else parameters.margin
    return _Extent(left - margin, top - margin, right + margin, bottom + margin)


def _merge_extents(extents: list[_Extent], parameters: CandidateParameters) -> list[_Extent]:
    """Merge pairs of `extents` while one network call costs no more than two, and return them sorted by cost."""
    costs: dict[_Extent, int] = {}
    while extents:
        extent = extents.pop()
        cost = extent.estimate_cost(parameters)
        for other, other_cost in costs.items():
            union = extent.compute_union(other)
            if union.estimate_cost(parameters) <= cost + other_cost:
                del costs[other]
                extents.append(union)
                break
        else:
            costs[extent] = cost
    return sorted(costs, key=costs.__getitem__)


def _build_candidate(extent: _Extent, size: Size, parameters: CandidateParameters) -> CandidateRegion:
    width, height = size
    top, box_height, rows = _compute_axis_span(extent.top, extent.bottom, height, parameters)
    left, box_width, columns = _compute_axis_span(extent.left, extent.right, width, parameters)
    return CandidateRegion((rows, columns), CropBox(top, left, box_height, box_width))


def _compute_axis_span(start: int, stop: int, limit: int, parameters: CandidateParameters) -> tuple[int, int, slice]:
    """Return the start and length of a box along one axis, and the slice `start:stop` clipped to the frame.

    The box is centered on that slice, and shifted to end within the frame length `limit` if possible.
    """
    start = max(start, 0)
    stop = min(stop, limit)
    min_length = min(max(stop - start, parameters.min_box_size), limit)
    length = NETWORK_STRIDE * math.ceil(min_length / NETWORK_STRIDE)
    centered_start = (start + stop - length) // 2
    box_start = max(min(centered_start, limit - length), 0)
    return box_start + box_start % 2, length, slice(start, stop)


def build_network_inputs(inputs: DetectorInput, box: CropBox) -> dict[str, Array]:
    """Return the two float32 input tensors for `box`, zero-padded outside the frame. The keys are ONNX input names.

    "pictures" is (1, 6, height, width): the background and the residual, with gray replicated to three channels.
    "blocks" is (1, 7, height / 2, width / 2): the five noise planes, the flow or the coherence, and 1 if it is flow.
    `training/features.py` derives the network's features from them.
    """
    bottom = box.top + box.height
    right = box.left + box.width
    residual = inputs.residual[:, box.top : bottom, box.left : right]
    images = np.zeros((1, 6, box.height, box.width), np.float32)
    target = images[0, :, : residual.shape[1], : residual.shape[2]]
    target[:3] = inputs.background[:, box.top : bottom, box.left : right]
    target[3:] = residual

    block_slices = slice(box.top, bottom, 2), slice(box.left, right, 2)
    noise = inputs.noise[:, *block_slices]
    blocks = np.zeros((1, 7, box.height // 2, box.width // 2), np.float32)
    target = blocks[0, :, : noise.shape[1], : noise.shape[2]]
    np.multiply(noise, np.float32(inputs.noise_factor), out=target[:5])
    if inputs.flow is not None:
        target[5] = inputs.flow[block_slices]
        target[6] = 1
    elif inputs.coherence is not None:
        target[5] = inputs.coherence[block_slices]
    return {"pictures": images, "blocks": blocks}
