"""Temporal gap filling: restore an object, or a part of one, that the network misses for a few frames.

Every few frames is an anchor. Where a frame has a change that the network left unexplained, and anchors on both sides
have much more object area nearby, their objects are located in the frame by template matching. Changed pixels that they
cover become objects. Online, there is only the earlier side.

Anchors hold the detector's own masks, so errors do not accumulate and no result depends on the order of processing. The
templates are residual magnitudes, which show moving silhouettes without the background's texture.
"""

import threading
from collections.abc import Sequence
from dataclasses import dataclass, replace

import cv2
import numpy as np

from rpca_cli.arrays import Array
from rpca_cli.background.parameters import GapFillingParameters
from rpca_cli.background.scene_model import RegisteredDetection, SceneModel
from rpca_cli.imaging.constants import NOISE_FLOOR, NOISE_SIGMAS
from rpca_cli.imaging.masks import KERNEL_3X3, dilate_mask
from rpca_cli.imaging.normalization import FrameLike, compute_magnitude
from rpca_cli.imaging.resizing import Window, get_size, halve_size, resize_planes
from rpca_cli.segmentation.candidates import CANDIDATE_CELL_SIZE, compute_cell_fractions
from rpca_cli.segmentation.detection import Detection
from rpca_cli.segmentation.noise import PEAK


class Anchor:
    """A frame whose detection is evidence for its neighbors. It is computed once, by the first thread that needs it."""

    def __init__(self, model: SceneModel, frame: FrameLike, index: int) -> None:
        self.model = model
        self.index = index
        self._frame = frame
        self._registered: RegisteredDetection | None = None
        self._lock = threading.Lock()

    def get_detection(self) -> RegisteredDetection:
        with self._lock:
            if self._registered is None:
                (self._registered,) = self.model.separate_frames([self._frame], self.index)
            return self._registered

    def offer_detection(self, registered: RegisteredDetection) -> None:
        """Store the result of a batch, unless it may differ from the frame's own because its canvas window does."""
        if not self.model.camera.warps_frames:
            self._registered = registered


def fill_gaps(
    model: SceneModel, registered: RegisteredDetection, sides: Sequence[Sequence[Anchor]]
) -> RegisteredDetection:
    """Return `registered` with the missed objects that the anchors of `sides` show."""
    parameters = model.parameters.gap_filling
    detection = registered.detection
    if model.refined_masks or not all(sides) or np.count_nonzero(detection.unexplained_cells) < parameters.min_cells:
        return registered
    gap_cells = _find_gap_cells(registered, sides, parameters)
    if not gap_cells.any():
        return registered

    restored_mask = np.zeros_like(detection.objects)
    sigmas = model.noise.sigmas[PEAK, *registered.window]
    contours, _ = cv2.findContours(
        dilate_mask(gap_cells, parameters.search_radius), cv2.RETR_EXTERNAL, cv2.CHAIN_APPROX_SIMPLE
    )
    for left, top, width, height in CANDIDATE_CELL_SIZE * np.array([cv2.boundingRect(contour) for contour in contours]):
        window = slice(top, top + height), slice(left, left + width)
        tolerance = (
            NOISE_FLOOR / model.masker.options.sensitivity + NOISE_SIGMAS * detection.noise_factor * sigmas[window]
        )
        restored_mask[window] |= _restore_objects(registered, window, tolerance, sides, parameters)
    restored_mask &= _upscale_cells(dilate_mask(gap_cells, parameters.fill_radius), restored_mask.shape)
    return replace(registered, detection=_add_objects(detection, restored_mask))


def _find_gap_cells(
    registered: RegisteredDetection, sides: Sequence[Sequence[Anchor]], parameters: GapFillingParameters
) -> Array:
    """Return the uint8 mask of unexplained cells near which every side has much more object area than the frame."""

    def sum_locally(cells: Array) -> Array:
        return cv2.boxFilter(cells, cv2.CV_32F, (2 * parameters.area_radius + 1,) * 2, normalize=False, borderType=0)

    detection = registered.detection
    gap_cells = detection.unexplained_cells & (sum_locally(detection.unexplained_cells) >= parameters.min_cells)
    min_area = parameters.min_area_ratio * sum_locally(compute_cell_fractions(detection.objects)) + parameters.min_cells
    for anchors in sides:
        if gap_cells.any():  # Otherwise the anchors need not be computed.
            masks = [_read_anchor(anchor.get_detection(), registered.window).objects for anchor in anchors]
            gap_cells &= np.max([sum_locally(compute_cell_fractions(mask)) for mask in masks], axis=0) >= min_area
    return gap_cells


def _restore_objects(
    registered: RegisteredDetection,
    window: Window,
    tolerance: Array,
    sides: Sequence[Sequence[Anchor]],
    parameters: GapFillingParameters,
) -> Array:
    """Return the uint8 mask of pixels in `window` whose residual exceeds `tolerance`, and that some anchor covers.

    Pixels that the network took for a shadow or a ghost are omitted.
    """
    detection = registered.detection
    magnitude = compute_magnitude(detection.fit.residual[:, *window])
    size = get_size(magnitude)

    def render_silhouette(values: Array) -> Array:
        return resize_planes(cv2.convertScaleAbs(values / (values + tolerance), alpha=255), halve_size(size))

    def locate_objects(anchor: Anchor) -> Array:
        view = _read_anchor(anchor.get_detection(), registered.window)
        source = render_silhouette(compute_magnitude(view.residual[:, *window]))
        objects = (resize_planes(view.coverage[window], halve_size(size)) >= parameters.min_coverage).view(np.uint8)
        return resize_planes(_match_objects(objects, source, silhouette, detected, parameters), size)

    silhouette = render_silhouette(magnitude)
    detected = resize_planes(detection.objects[window], halve_size(size))
    mask = magnitude > parameters.tolerance_factor * tolerance
    mask &= (detection.occlusion_mask[window] | detection.ghosts[window]) <= detection.objects[window]
    mask &= np.logical_or.reduce([locate_objects(anchor) for anchors in sides for anchor in anchors])
    closed_mask = cv2.morphologyEx(mask.view(np.uint8), cv2.MORPH_CLOSE, KERNEL_3X3)
    # The opening removes thin rims around the objects that were detected.
    return (
        dilate_mask(cv2.morphologyEx(closed_mask & ~detection.objects[window], cv2.MORPH_OPEN, KERNEL_3X3), 1)
        & closed_mask
    )


def _match_objects(
    objects: Array, source: Array, target: Array, detected: Array, parameters: GapFillingParameters
) -> Array:
    """Return the mask `objects` of the image `source`, with each component dilated and moved to its match in `target`.

    All are uint8 at half size. A component is omitted if its best match is poor, is part of a larger change, or
    is mostly `detected` already.
    """
    radius = parameters.search_radius * CANDIDATE_CELL_SIZE // 2
    margin = parameters.deformation_radius // 2 + 1  # A template includes all that it can restore.
    objects, source, target, detected = (np.pad(image, radius) for image in (objects, source, target, detected))
    result = np.zeros_like(objects)
    _, labels, stats, _ = cv2.connectedComponentsWithStats(objects)
    for label, (left, top, width, height, area) in enumerate(stats.tolist()[1:], 1):
        if 4 * area < CANDIDATE_CELL_SIZE**2:
            continue
        box = slice(top - margin, top + height + margin), slice(left - margin, left + width + margin)
        search_box = slice(top - radius, top + height + radius), slice(left - radius, left + width + radius)
        score, (x, y) = cv2.minMaxLoc(cv2.matchTemplate(target[search_box], source[box], cv2.TM_CCOEFF_NORMED))[1::2]
        match = slice(y, y + height + 2 * margin), slice(x, x + width + 2 * margin)
        shape = labels[box] == label
        mask = dilate_mask(shape.view(np.uint8), margin - 1)
        is_changed = target[search_box][match] > 127
        if (
            score >= parameters.min_correlation
            and is_changed[shape].mean() >= parameters.min_changed_fraction
            and is_changed[mask == 0].mean() <= parameters.max_surrounding_change
            and detected[search_box][match][shape].mean() <= parameters.max_detected_fraction
        ):
            result[search_box][match] |= mask
    return result[radius:-radius, radius:-radius]


@dataclass(frozen=True)
class _AnchorView:
    """An anchor's detection in the canvas window of another frame. It is zero outside the anchor's own window."""

    detection: Detection
    source: Window
    target: Window

    @property
    def objects(self) -> Array:
        return self._move_plane(self.detection.objects)

    @property
    def coverage(self) -> Array:
        return self._move_plane(self.detection.coverage)

    @property
    def residual(self) -> Array:
        residual = self.detection.fit.residual
        return residual if self.source == self.target else np.stack([self._move_plane(plane) for plane in residual])

    def _move_plane(self, plane: Array) -> Array:
        if self.source == self.target:
            return plane
        rows, columns = self.target
        offsets = self.source[1].start - columns.start, self.source[0].start - rows.start
        size = columns.stop - columns.start, rows.stop - rows.start
        return cv2.warpAffine(plane, np.c_[np.eye(2), offsets], size, flags=cv2.INTER_NEAREST)


def _read_anchor(registered: RegisteredDetection, window: Window) -> _AnchorView:
    return _AnchorView(registered.detection, registered.window, window)


def _upscale_cells(cells: Array, shape: tuple[int, ...]) -> Array:
    return cells.repeat(CANDIDATE_CELL_SIZE, axis=0).repeat(CANDIDATE_CELL_SIZE, axis=1)[: shape[0], : shape[1]]


def _add_objects(detection: Detection, mask: Array) -> Detection:
    """Return `detection` with the pixels of the uint8 `mask` as objects."""
    coverage = np.maximum(detection.coverage, cv2.GaussianBlur(mask * np.uint8(255), (3, 3), 0))
    objects = (coverage > 127).view(np.uint8)
    occlusion_mask, ghosts = detection.occlusion_mask | objects, detection.ghosts & ~objects
    return replace(detection, objects=objects, coverage=coverage, occlusion_mask=occlusion_mask, ghosts=ghosts)
