"""--refine for a chunk of consecutive frames: propagate every track's mask, and fuse the results with the detections.

The fused logit is the sum of the model's and the detector's. The model's has the larger range, so the detector decides
only where the model is uncertain. All planes are (height, width) at the working size.
"""

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import cv2
import numpy as np

from rpca_cli.arrays import Array
from rpca_cli.imaging.masks import dilate_mask, erode_mask
from rpca_cli.imaging.resizing import Size
from rpca_cli.segmentation.instances import label_instances
from rpca_cli.segmentation.mask_propagation import Keyframe, ObjectPropagator, VideoSegmenter, compute_recall
from rpca_cli.segmentation.parameters import PropagationParameters

_MIDPOINT = 127.5  # coverage at a logit of 0


class RefinedFrame(NamedTuple):
    """The result of --refine for one frame: two uint8 planes in frame coordinates."""

    coverage: Array  # replaces `Detection.coverage`
    model_mask: Array  # 255 on the objects that the model confirms


class MaskReader(Protocol):
    """The `RefinedFrame` of every frame in a clip."""

    def read_frame(self, index: int, size: Size) -> RefinedFrame:
        """Return the planes of frame `index`, resized to `size`."""


@dataclass
class FrameFusion:
    """One frame's detection, and the model's results so far."""

    coverage: Array  # see `Detection.coverage`
    boxes: Mapping[int, Array]  # (left, top, right, bottom) by track id
    logits: Array | None = None  # the maximum over the objects

    @property
    def model_mask(self) -> Array:
        return np.zeros(self.coverage.shape, bool) if self.logits is None else self.logits > 0

    def select_tracks(self, track_ids: Sequence[int]) -> Array:
        """Return the bool mask of the detected pixels that belong to `track_ids`."""
        objects = (self.coverage > _MIDPOINT).view(np.uint8)
        labels = label_instances(objects, np.reshape(list(self.boxes.values()), (-1, 4)))
        return np.array([False, *(track_id in track_ids for track_id in self.boxes)])[labels]

    def add_logits(self, logits: Array) -> None:
        self.logits = logits if self.logits is None else np.maximum(self.logits, logits)

    def fuse_masks(self, parameters: PropagationParameters) -> RefinedFrame:
        """Return the fused masks. Detections are unchanged unless the model's mask explains their track."""
        if self.logits is None:
            return RefinedFrame(self.coverage, np.zeros_like(self.coverage))
        logits = self.logits + np.interp(self.coverage, (0, 255), (-parameters.miss_logit, parameters.detection_logit))
        fused = np.rint(_MIDPOINT * (1 + logits / (parameters.max_logit - parameters.detection_logit)).clip(0, 2))
        recalls = {track_id: compute_recall(self.model_mask, self.select_tracks([track_id])) for track_id in self.boxes}
        detection = self.select_tracks([key for key, recall in recalls.items() if recall >= parameters.min_recall])
        confident_mask = detection & (self.coverage >= parameters.confident_coverage)
        retained_mask = _select_retained_parts(detection, confident_mask, logits > 0, parameters)
        other_objects = (self.coverage > _MIDPOINT) & ~detection
        is_unchanged = dilate_mask((retained_mask | other_objects).view(np.uint8), 1) > 0
        coverage = np.maximum(fused.astype(np.uint8), self.coverage * is_unchanged)
        return RefinedFrame(coverage, (logits > 0) * np.uint8(255))


class ChunkRefiner:
    """Refiner of one shot's chunks, in order."""

    def __init__(self, segmenter: VideoSegmenter, parameters: PropagationParameters) -> None:
        self._segmenter = segmenter
        self._parameters = parameters
        self._last_keyframes: list[tuple[int, Keyframe]] = []  # With their track ids, in the last frame so far.

    def refine_chunk(
        self, frames: Mapping[int, FrameFusion], read_image: Callable[[int], Array], advance: Callable[[int], None]
    ) -> None:
        """Add the model's logits to the consecutive `frames`. The calls of `advance` sum to their number of boxes."""
        foregrounds = {index: frame.coverage > _MIDPOINT for index, frame in frames.items()}
        pending_boxes = {(index, track_id) for index, frame in frames.items() for track_id in frame.boxes}

        def propagate_object(track_id: int, start: Keyframe | None = None) -> bool:
            """Propagate from `start`, or else from a new seed in the track. Return False if there is none."""
            refined_masks = {index: frame.model_mask for index, frame in frames.items()}
            detections = self._find_unexplained(track_id, frames)
            propagator = ObjectPropagator(
                self._segmenter, read_image, foregrounds, refined_masks, detections, self._parameters
            )
            start = start or propagator.select_seed()
            for index, logits in propagator.iter_logits(start) if start else ():
                frames[index].add_logits(logits)
                advance(int((index, track_id) in pending_boxes))
                pending_boxes.discard((index, track_id))
            if propagator.last_keyframe:
                self._last_keyframes.append((track_id, propagator.last_keyframe))
            return start is not None

        carried_keyframes, self._last_keyframes = self._last_keyframes, []
        for track_id, keyframe in carried_keyframes:
            propagate_object(track_id, keyframe)
        box_areas: Counter[int] = Counter()
        for frame in frames.values():
            box_areas.update({track_id: np.prod(box[2:] - box[:2]) for track_id, box in frame.boxes.items()})
        # The largest track is first, since its mask may explain smaller ones that are its fragments.
        for track_id, _ in box_areas.most_common():
            for _ in range(self._parameters.max_seeds):
                if not propagate_object(track_id):
                    break
            advance(sum(pending_id == track_id for _, pending_id in pending_boxes))

    def _find_unexplained(self, track_id: int, frames: Mapping[int, FrameFusion]) -> dict[int, Array]:
        """Return the part of the track's detection that the model's masks omit, in the frames where it is large."""
        masks = ((index, frame.select_tracks([track_id])) for index, frame in frames.items() if track_id in frame.boxes)
        return {
            index: mask & ~frames[index].model_mask
            for index, mask in masks
            if mask.any() and compute_recall(frames[index].model_mask, mask) < self._parameters.min_recall
        }


def _select_retained_parts(
    detection: Array, confident_mask: Array, model_mask: Array, parameters: PropagationParameters
) -> Array:
    """Return the confident parts of `detection` that are too thin for the model, or large enough to be an object."""
    radius = parameters.thin_radius
    thick_mask = dilate_mask(erode_mask(detection.view(np.uint8), radius), radius + 1) > 0
    omitted_mask = (confident_mask & ~model_mask).view(np.uint8)
    _, labels, stats, _ = cv2.connectedComponentsWithStats(dilate_mask(erode_mask(omitted_mask, radius), radius))
    is_large = stats[:, cv2.CC_STAT_AREA] >= parameters.large_part_fraction * model_mask.sum()
    is_large[0] = False
    return confident_mask & (~thick_mask | is_large[labels])
