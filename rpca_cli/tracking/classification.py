"""Track classification: an object detector is run on a few crops of each track, instead of on every frame.

A class's score for a crop is that of its best detection that overlaps the track's box. Its score for the track is the
mean over the crops.
"""

import math
from collections import Counter, deque
from collections.abc import Callable, Collection, Sequence
from dataclasses import replace
from typing import NamedTuple, Protocol

import cv2
import numpy as np

from rpca_cli.arrays import Array
from rpca_cli.imaging.resizing import Size, get_size
from rpca_cli.tracking.parameters import ClassifierParameters
from rpca_cli.tracking.tracker import ClassLabel, Observation

UNKNOWN_CLASS = "unknown"


class Detections(NamedTuple):
    """The objects that a detector finds in one image."""

    class_names: Sequence[str]
    scores: Array  # (N,), from 0 to 1
    boxes: Array  # (N, 4): left, top, right and bottom in pixels


class CropDetector(Protocol):
    def detect_objects(self, crops: Sequence[Array]) -> list[Detections]:
        """Return the detections in each of `crops`, which are uint8 RGB images of one size."""


class _BufferedFrame[Payload](NamedTuple):
    payload: Payload
    observations: dict[int, Observation]  # by track id
    jpeg: bytes | None


class TrackClassifier[Payload]:
    """A streaming stage that delays each track's first frame until enough later ones are there to classify it."""

    def __init__(
        self,
        load_detector: Callable[[], CropDetector],
        selected_classes: Collection[str],
        size: Size,
        delay_frames: int,
        parameters: ClassifierParameters = ClassifierParameters(),
    ) -> None:
        """Create a classifier for frames of `size`. If `selected_classes` is empty, every track is selected."""
        self.labels: dict[int, ClassLabel] = {}  # by track id
        self._load_detector = load_detector
        self._selected_classes = selected_classes
        self._size = size
        self._delay_frames = delay_frames
        self._parameters = parameters
        self._frames: deque[_BufferedFrame[Payload]] = deque()

    def update(
        self, payload: Payload, observations: Sequence[Observation], jpeg: bytes | None
    ) -> list[tuple[Payload, list[Observation]]]:
        """Add a frame, with its image if it was sampled, and return the frames whose observations now have labels."""
        self._frames.append(_BufferedFrame(payload, {item.id: item for item in observations}, jpeg))
        return self._pop_frames(self._delay_frames)

    def flush(self) -> list[tuple[Payload, list[Observation]]]:
        return self._pop_frames(max_buffered_frames=0)

    def _pop_frames(self, max_buffered_frames: int) -> list[tuple[Payload, list[Observation]]]:
        ready_frames = []
        while self._frames:
            payload, observations, _ = self._frames[0]
            new_ids = [id for id in observations if id not in self.labels]
            if new_ids and len(self._frames) <= max_buffered_frames:
                break
            for id in new_ids:
                self.labels[id] = self._classify_track(id)
            self._frames.popleft()
            ready_frames.append((payload, [replace(item, label=self.labels[id]) for id, item in observations.items()]))
        return ready_frames

    def _classify_track(self, track_id: int) -> ClassLabel:
        parameters = self._parameters
        crops = [self._extract_crop(jpeg, item.box) for item, jpeg in self._select_views(track_id)]
        scores: Counter[str] = Counter()
        matches: Counter[str] = Counter()  # Scores weighted by overlap, so that a parked car behind a person loses.
        detections = self._load_detector().detect_objects([image for image, _ in crops]) if crops else []
        for (_, box), (names, crop_scores, boxes) in zip(crops, detections, strict=True):
            overlaps = _compute_ious(box, boxes)
            for name in set(names):
                is_candidate = (np.array(names) == name) & (overlaps >= parameters.min_overlap)
                scores[name] += crop_scores.max(where=is_candidate, initial=0) / len(crops)
                matches[name] += (crop_scores * overlaps).max(where=is_candidate, initial=0)

        ranking = [name for name, _ in matches.most_common()]
        for name in ranking:
            is_requested = name in self._selected_classes or not self._selected_classes
            if is_requested and scores[name] >= parameters.min_selected_score:
                return ClassLabel(name, round(float(scores[name]), 3), is_selected=True)
        for name in ranking:
            if scores[name] >= parameters.min_rejected_score:
                return ClassLabel(name, round(float(scores[name]), 3), is_selected=False)
        return ClassLabel(UNKNOWN_CLASS, None, is_selected=True)

    def _select_views(self, track_id: int) -> list[tuple[Observation, bytes]]:
        """Return the best view of the track in each of a few consecutive parts of its clear views."""
        views = [
            (item, frame.jpeg)
            for frame in self._frames
            if frame.jpeg and (item := frame.observations.get(track_id)) and item.area
        ]
        if not views:
            return []
        qualities = np.array([self._compute_view_quality(item) for item, _ in views])
        clear_indices = np.flatnonzero(qualities >= self._parameters.min_view_quality * qualities.max())
        parts = np.array_split(clear_indices, min(self._parameters.crop_count, len(clear_indices)))
        return [views[part[qualities[part].argmax()]] for part in parts]

    def _compute_view_quality(self, observation: Observation) -> float:
        """Return the object's size in pixels, reduced if it is occluded or cut by the frame's border."""
        parameters = self._parameters
        is_at_border = observation.box[0].min() < 1 or (self._size - observation.box[1]).min() < 1
        size = min(math.sqrt(observation.area), parameters.sufficient_size)
        return size * parameters.occlusion_factor**observation.occluded * parameters.border_factor**is_at_border

    def _extract_crop(self, jpeg: bytes, box: Array) -> tuple[Array, Array]:
        """Return a square RGB crop around `box`, and the box in the crop's pixels as left, top, right and bottom."""
        image = cv2.imdecode(np.frombuffer(jpeg, np.uint8), cv2.IMREAD_COLOR_RGB)
        assert image is not None
        image_size = np.array(get_size(image[..., 0]))
        box = box * image_size / self._size
        side = max(self._parameters.crop_context * np.ptp(box, axis=0).max(), self._parameters.min_crop_side)
        side = round(min(side, image_size.max()))
        left, top = (box.mean(axis=0) - side / 2).clip(0, (image_size - side).clip(0)).astype(int)
        window = image[top : top + side, left : left + side]
        square = np.pad(window, ((0, side - window.shape[0]), (0, side - window.shape[1]), (0, 0)))
        crop_size = self._parameters.crop_size
        interpolation = cv2.INTER_AREA if side > crop_size else cv2.INTER_CUBIC
        crop = cv2.resize(square, (crop_size, crop_size), interpolation=interpolation)
        return crop, ((box - (left, top)) * crop_size / side).ravel()


def _compute_ious(box: Array, boxes: Array) -> Array:
    """Return the intersection over union of `box` with each row of `boxes`."""
    intersections = (np.minimum(box[2:], boxes[:, 2:]) - np.maximum(box[:2], boxes[:, :2])).clip(0).prod(axis=1)
    areas = (boxes[:, 2:] - boxes[:, :2]).prod(axis=1) + (box[2:] - box[:2]).prod()
    return intersections / np.maximum(areas - intersections, 1)
