"""Blob extraction: split a mask by watershed, and measure and sample each connected component.

Touching objects form one component with one peak of the distance transform each, and the watershed separates them at
the saddles. Limbs and heads have lower peaks, and stay attached.
"""

import math
from dataclasses import dataclass

import cv2
import numpy as np

from rpca_cli.arrays import Array
from rpca_cli.imaging.masks import LABEL, ROW, START, STOP, ConnectedComponents
from rpca_cli.imaging.resizing import Size
from rpca_cli.jit import jit_kernel
from rpca_cli.tracking.parameters import TrackerParameters
from rpca_cli.tracking.track_state import CHROMA_BINS, GRAY_BINS, STATE_DTYPE, reset_amodal_shape

_UNLABELED = -1
_WATERSHED_LINE = -2
_MASK_THRESHOLD = 127.5  # soft mask value at 50% coverage
_TARGET_POINT_COUNT = 250  # a larger blob is subsampled to between 1 and 2 times this many points
_CHROMA_FRACTION = 0.06  # a channel differs from green beyond this fraction of their sum plus `_CHROMA_NOISE`
_CHROMA_NOISE = 6  # 8-bit values

# A sampled pixel. `area` is the blob area that it represents, and `color_bin` indexes a state's histogram.
_POINT_DTYPE = np.dtype([("x", np.float32), ("y", np.float32), ("area", np.float32), ("color_bin", np.int32)])


@dataclass(frozen=True)
class Blobs:
    """The blobs of one frame."""

    table: Array  # `STATE_DTYPE`
    points: Array  # `_POINT_DTYPE`, grouped by blob
    point_ranges: Array  # (blobs, 2): start and stop index in `points`

    def __len__(self) -> int:
        return len(self.table)

    @property
    def nbytes(self) -> int:
        return self.table.nbytes + self.points.nbytes


EMPTY_BLOBS = Blobs(np.zeros(0, STATE_DTYPE), np.zeros(0, _POINT_DTYPE), np.zeros((0, 2), np.int64))


def extract_blobs(
    soft_mask: Array,
    image: Array,
    size: Size,
    parameters: TrackerParameters = TrackerParameters(),
) -> Blobs:
    """Return the blobs of a frame, in the pixel coordinates of its full `size`.

    `soft_mask` is the uint8 (height, width) foreground coverage from 0 to 255, and `image` is the frame in 8-bit RGB.
    Each may have any resolution.
    """
    if soft_mask.max() < _MASK_THRESHOLD:
        return EMPTY_BLOBS
    mask = (soft_mask > _MASK_THRESHOLD).view(np.uint8)
    _split_by_watershed(mask, parameters)
    components = ConnectedComponents(mask)
    frame_scale = np.divide(size, soft_mask.shape[::-1])
    table = np.zeros(components.count, STATE_DTYPE)
    table["box"][:, 0] = np.inf
    _accumulate_moments(components.runs, np.ascontiguousarray(soft_mask), table)

    mean = table["center"] / table["area"][:, None]
    covariance = table["covariance"] / table["area"][:, None, None] - mean[:, :, None] * mean[:, None]
    table["center"] = mean * frame_scale
    table["covariance"] = covariance * np.outer(frame_scale, frame_scale)
    table["area"] = np.ceil(table["area"] * frame_scale.prod())
    table["box"] = (table["box"] * frame_scale).round()
    table["box"][:, 1] = np.maximum(table["box"][:, 1], table["box"][:, 0] + 1)
    table["blob"] = np.arange(len(table))
    reset_amodal_shape(table)

    strides = (components.areas // _TARGET_POINT_COUNT).clip(1)
    counts = -(-components.areas // strides)
    stops = counts.cumsum()
    points = np.zeros(stops[-1], _POINT_DTYPE)
    points["area"] = np.repeat(table["area"] / counts, counts)
    ranks = (stops - counts) * strides
    image_scale = np.divide(image.shape[1::-1], soft_mask.shape[::-1])
    image = np.ascontiguousarray(image)
    _sample_points(components.runs, image, (image_scale, frame_scale), strides, ranks, table, points)
    table["histogram"] /= table["histogram"].sum(axis=2, keepdims=True).clip(1)
    return Blobs(table, points, np.column_stack([stops - counts, stops]))


def _split_by_watershed(mask: Array, parameters: TrackerParameters) -> None:
    """Clear the watershed lines of the distance transform in the uint8 `mask`, in place."""
    left, top, width, height = cv2.boundingRect(mask)
    roi = mask[top : top + height, left : left + width]
    padded = cv2.copyMakeBorder(roi, 1, 1, 1, 1, cv2.BORDER_CONSTANT, value=0)
    distance = cv2.distanceTransform(padded, cv2.DIST_L2, 3).ravel()
    min_radius = parameters.min_peak_radius
    if distance.max() < min_radius:
        return
    pixels = np.flatnonzero(padded.view(bool))
    pixels = pixels[np.argsort(-distance[pixels], kind="stable")]
    basins = np.full(distance.size, _UNLABELED, np.int32)
    _flood_basins(distance, pixels, width + 2, basins, parameters.saddle_ratio, parameters.peak_ratio, min_radius)
    roi[basins.reshape(padded.shape)[1:-1, 1:-1] == _WATERSHED_LINE] = 0


@jit_kernel
def _flood_basins(
    distance: Array, pixels: Array, width: int, basins: Array, saddle_ratio: float, peak_ratio: float, min_radius: float
) -> None:
    """Label `basins` by union-find, visiting the flat indices `pixels` in order of decreasing `distance`.

    A basin's root is its peak. Two basins that meet are merged, unless both peaks are significant and the saddle
    between them is low. The saddle pixel is then labeled `_WATERSHED_LINE`.
    """
    for index in range(len(pixels)):
        pixel = pixel_root = pixels[index]
        is_boundary = False
        for neighbor in range(9):
            root = np.int64(basins[pixel + (neighbor // 3 - 1) * width + neighbor % 3 - 1])
            if root < 0:
                continue
            while basins[root] != root:
                basins[root] = basins[basins[root]]
                root = np.int64(basins[root])
            if root == pixel_root:
                continue
            high_root = root if distance[root] >= distance[pixel_root] else pixel_root
            low_root = root + pixel_root - high_root
            peak = distance[low_root]
            if distance[pixel] < saddle_ratio * peak and peak >= max(peak_ratio * distance[high_root], min_radius):
                is_boundary = True
            else:
                basins[low_root] = pixel_root = high_root
        basins[pixel] = _WATERSHED_LINE if is_boundary else pixel_root


@jit_kernel
def _accumulate_moments(runs: Array, soft_mask: Array, table: Array) -> None:
    """Accumulate each component's box and raw moments in `table`, with subpixel edges at 50% coverage."""
    height, width = soft_mask.shape
    for k in range(len(runs)):
        y = np.int64(runs[k, ROW])
        start = np.int64(runs[k, START])
        stop = np.int64(runs[k, STOP])
        blob = table[runs[k, LABEL]]
        box = blob["box"]
        left = start + 0.5 - _locate_edge(soft_mask[y, start], soft_mask[y, start - 1]) if start else 0.0
        right = stop - 0.5 + _locate_edge(soft_mask[y, stop - 1], soft_mask[y, stop]) if stop < width else width
        box[0, 0] = min(box[0, 0], left)
        box[1, 0] = max(box[1, 0], right)
        for x in range(start, stop):
            top = y + 0.5 - _locate_edge(soft_mask[y, x], soft_mask[y - 1, x]) if y else 0.0
            bottom = y + 0.5 + _locate_edge(soft_mask[y, x], soft_mask[y + 1, x]) if y + 1 < height else height
            box[0, 1] = min(box[0, 1], top)
            box[1, 1] = max(box[1, 1], bottom)

        length = right - left
        center_x = (left + right) / 2
        center_y = y + 0.5
        blob["area"] += length
        blob["center"][0] += length * center_x
        blob["center"][1] += length * center_y
        second_moments = blob["covariance"]
        second_moments[0, 0] += length * (center_x * center_x + max(length * length, 1.0) / 12)
        second_moments[1, 1] += length * (center_y * center_y + 1 / 12)
        second_moments[0, 1] += length * center_x * center_y
        second_moments[1, 0] = second_moments[0, 1]


@jit_kernel
def _locate_edge(inside: int, outside: int) -> float:
    """Return the distance from the center of the `inside` pixel toward `outside` at which the coverage is 50%."""
    return 0.5 if outside > _MASK_THRESHOLD else (inside - _MASK_THRESHOLD) / (inside - outside)


@jit_kernel
def _sample_points(
    runs: Array, image: Array, scales: tuple[Array, Array], strides: Array, ranks: Array, table: Array, points: Array
) -> None:
    """Store every `strides[label]`-th pixel of each component in `points`, and count its color in `table`.

    `scales` holds the (x, y) factors from mask coordinates to `image` and to full-size coordinates. `ranks` is a pixel
    counter per component, initialized to the index of its first point times its stride.
    """
    image_scale, frame_scale = scales
    for k in range(len(runs)):
        label = runs[k, LABEL]
        stride = strides[label]
        start = np.int64(runs[k, START])
        length = np.int64(runs[k, STOP]) - start
        y = runs[k, ROW] + 0.5
        half_index = 1 if y * frame_scale[1] > table[label]["center"][1] else 0
        for offset in range(-ranks[label] % stride, length, stride):
            x = start + offset + 0.5
            row = int(y * image_scale[1])
            column = int(x * image_scale[0])
            red = float(image[row, column, 0])
            green = float(image[row, column, 1])
            blue = float(image[row, column, 2])
            gray_bin = int(GRAY_BINS * math.sqrt((red + 2 * green + blue) / 1024))
            color_bin = gray_bin * CHROMA_BINS + 3 * _quantize_chroma(red, green) + _quantize_chroma(blue, green)
            point = points[(ranks[label] + offset) // stride]
            point["x"] = x * frame_scale[0]
            point["y"] = y * frame_scale[1]
            point["color_bin"] = color_bin
            table[label]["histogram"][half_index, color_bin] += 1
        ranks[label] += length


@jit_kernel
def _quantize_chroma(channel: float, green: float) -> int:
    """Return 0, 1 or 2 if `channel` is below, near or above `green`."""
    margin = _CHROMA_FRACTION * (channel + green) + _CHROMA_NOISE
    return (channel > green - margin) + (channel > green + margin)
