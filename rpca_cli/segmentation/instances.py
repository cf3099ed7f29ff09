"""Instance masks: divide a foreground mask among the bounding boxes of tracked objects, and select some."""

from collections.abc import Sequence
from typing import NamedTuple

import cv2
import numpy as np

from rpca_cli.arrays import Array
from rpca_cli.imaging.resizing import Size, get_size

_MIN_CLAIM_FRACTION = 0.5  # Of a box's foreground for its main component, and of a fragment for it to be in the box.
_MIN_BOX_FILL = 0.05  # A box with less foreground is an estimate for a hidden object, and has no main component.
_BOX_PADDING = 1.5  # Of the square root of the box's area.


class TrackedBox(NamedTuple):
    """The bounding box of a tracked object in one frame."""

    corners: Array  # [[left, top], [right, bottom]] at full size.
    is_kept: bool


class ObjectSelection(NamedTuple):
    """The objects of one frame that --keep, --remove or --classes retains."""

    boxes: Sequence[TrackedBox]
    keeps_untracked: bool  # True for --remove, which leaves everything that it does not name.
    removes_kept: bool = False  # True for --classes, whose objects are the ones that `removed` patches out.

    def to_removal(self) -> ObjectSelection:
        """Return the selection of the objects that stay in `removed`."""
        if not self.removes_kept:
            return self
        return ObjectSelection([TrackedBox(box.corners, not box.is_kept) for box in self.boxes], keeps_untracked=True)

    def scale_boxes(self, size: Size, full_size: Size) -> Array:
        """Return the boxes as (count, 4), in the pixels of an image of `size`."""
        return np.reshape([box.corners for box in self.boxes], (-1, 4)) * np.tile(np.divide(size, full_size), 2)

    def split_objects(self, objects: Array, full_size: Size) -> tuple[Array, Array]:
        """Return uint8 masks of the kept and of the other tracked objects in the uint8 mask `objects`.

        An untracked blob that reaches into a kept object's neighborhood is a fragment of that object.
        """
        labels = label_instances(objects, self.scale_boxes(get_size(objects), full_size))
        is_kept = np.array([False, *(box.is_kept for box in self.boxes)])[labels]
        fragments = select_components(objects & (labels == 0), self.draw_neighborhood(get_size(objects), full_size))
        return is_kept | fragments, ((labels > 0) & ~is_kept).view(np.uint8)

    def draw_neighborhood(self, size: Size, full_size: Size) -> Array:
        """Return a uint8 mask of the kept boxes, padded since the box of a poorly detected object is an estimate."""
        return self.draw_kept_boxes(size, full_size, _BOX_PADDING)

    def draw_kept_boxes(self, size: Size, full_size: Size, padding: float = 0) -> Array:
        """Return a uint8 mask of the kept boxes, padded by one pixel plus `padding` times the root of their area."""
        mask = np.zeros(size[::-1], np.uint8)
        for box, corners in zip(self.boxes, self.scale_boxes(size, full_size), strict=True):
            if box.is_kept:
                margins = padding * np.sqrt(np.prod(corners[2:] - corners[:2])) * np.array([-1, -1, 1, 1])
                left, top, right, bottom = (corners + margins).round().astype(int).tolist()
                cv2.rectangle(mask, (left - 1, top - 1), (right, bottom), 1, cv2.FILLED)
        return mask

    def select_alpha(self, alpha: Array, soft_mask: Array) -> Array:
        """Return the full-size `alpha`, with 0 wherever the nearest object of `soft_mask` is not a kept one."""
        objects = (soft_mask > 127).view(np.uint8)
        kept, _ = self.split_objects(objects, get_size(alpha))
        is_selected = compute_distance_map(kept) < compute_distance_map(objects & ~kept)
        return alpha * cv2.resize(is_selected.view(np.uint8), get_size(alpha))


def compute_distance_map(mask: Array) -> Array:
    """Return each pixel's distance to the nearest 1 of the uint8 `mask`."""
    return cv2.distanceTransform(1 - mask, cv2.DIST_L2, cv2.DIST_MASK_3)


def select_components(mask: Array, seeds: Array) -> Array:
    """Return the connected components of the uint8 `mask` that contain a pixel of `seeds`."""
    _, labels = cv2.connectedComponents(mask)
    return mask & np.isin(labels, labels[seeds > 0])


def label_instances(mask: Array, boxes: Array) -> Array:
    """Return int32 labels of the uint8 `mask`: i + 1 for the object of `boxes[i]`, and 0 for none.

    `boxes` is (count, 4): left, top, right and bottom in the mask's pixels. A connected component belongs to the boxes
    whose main component it is, or else to those that contain it as a fragment. It is assigned whole, so no box cuts
    off its own object. The pixels of a shared component go to the box whose inscribed ellipse is nearest.
    """
    count, components, stats, _ = cv2.connectedComponentsWithStats(mask)
    overlaps = np.zeros((len(boxes), count))
    for index, (left, top, right, bottom) in enumerate(boxes.round().astype(int).clip(0).tolist()):
        box_components: Array = components[top : bottom + 1, left : right + 1].ravel()
        overlaps[index] = np.bincount(box_components, minlength=count)
    overlaps[:, 0] = 0
    centers, sizes = (boxes[:, :2] + boxes[:, 2:]) / 2, np.maximum(boxes[:, 2:] - boxes[:, :2], 1)
    min_overlaps = np.maximum(_MIN_CLAIM_FRACTION * overlaps.sum(axis=1), _MIN_BOX_FILL * sizes.prod(axis=1))
    is_main = overlaps >= min_overlaps[:, None]
    claims = np.where(is_main.any(axis=0), is_main, overlaps >= _MIN_CLAIM_FRACTION * stats[:, cv2.CC_STAT_AREA])

    labels = np.zeros(mask.shape, np.int32)
    for component in np.flatnonzero(claims[:, 1:].any(axis=0)) + 1:
        left, top, width, height, _ = stats[component]
        rows, columns = np.nonzero(components[top : top + height, left : left + width] == component)
        owners = np.flatnonzero(claims[:, component])
        points = np.column_stack([columns + left, rows + top])
        distances = np.square((points[:, None] + 0.5 - centers[owners]) / sizes[owners]).sum(axis=2)
        labels[points[:, 1], points[:, 0]] = owners[distances.argmin(axis=1)] + 1
    return labels
