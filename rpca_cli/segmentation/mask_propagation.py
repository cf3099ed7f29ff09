"""Propagation of one object's mask through time with a promptable video segmentation model (Ravi et al., 2024).

A track's detections prompt the model in a few frames. The best result is the seed, from which the model propagates in
both directions, on a crop around the object. The model follows an object better than the tracker does, so propagation
is not limited to the track: it continues while any detection supports the mask, and across gaps in that support.

The model runs on keyframes only, and optical flow interpolates between them. Their stride adapts to the flow's error,
like the step of an ODE solver.

Masks and logits are (height, width) at the working size. A box is [[left, top], [right, bottom]] in its pixels.
"""

from collections.abc import Callable, Generator, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Protocol

import cv2
import numpy as np

from rpca_cli.arrays import Array
from rpca_cli.imaging.resizing import Size, get_size
from rpca_cli.segmentation.parameters import PropagationParameters


class Prediction(NamedTuple):
    """A model's result for one image."""

    logits: Array  # float32 (rows, columns) of any resolution, positive on the object
    memory: Any  # the model's encoding of the image and its mask


class VideoSegmenter(Protocol):
    """A model that segments one object in uint8 RGB images, (input_size, input_size, 3)."""

    def segment_prompt(self, image: Array, box: Array | None, points: Array) -> Prediction:
        """Segment the object that contains `points`, (count, 2) as x and y, and fills `box` if that is given."""

    def propagate_mask(self, image: Array, memories: Sequence[Any]) -> Prediction:
        """Segment the object of `memories`. The first is from `segment_prompt`, and the last is the nearest in time."""


@dataclass(frozen=True)
class Keyframe:
    """The model's result for one frame, in frame coordinates."""

    index: int
    logits: Array
    memories: tuple[Any, ...]  # of its seed, and then of the latest keyframes up to itself
    support_index: int  # the last keyframe, in the order of propagation, whose mask a detection supports

    @property
    def mask(self) -> Array:
        return self.logits > 0

    @property
    def stability(self) -> float:
        """The IoU of the masks at logit thresholds of -1 and 1, which is low if the model sees no distinct object."""
        return compute_iou(self.logits > -1, self.logits > 1)


@dataclass
class ObjectPropagator:
    """Propagator of one object within consecutive frames. The mappings hold bool masks by frame index."""

    segmenter: VideoSegmenter
    read_image: Callable[[int], Array]  # returns a frame as uint8 RGB of any size
    foregrounds: Mapping[int, Array]  # all detections, in every frame
    refined_masks: Mapping[int, Array]  # the objects that were propagated earlier, in every frame
    detections: Mapping[int, Array]  # of the object's track, less `refined_masks`, in the frames where much remains
    parameters: PropagationParameters
    last_keyframe: Keyframe | None = None  # set if the object reaches the last frame
    _support_count: int = 1  # keyframes that a detection supports, including the seed
    _max_supported_area: int = 0  # the first keyframe's area, or the most detected pixels in a later one's mask

    @property
    def size(self) -> Size:
        return get_size(next(iter(self.foregrounds.values())))

    def select_seed(self) -> Keyframe | None:
        """Prompt the model in a few frames, and return the best result if it is good enough."""
        parameters = self.parameters
        candidates = [index for index, mask in self.detections.items() if mask.sum() >= parameters.min_seed_area]
        if len(candidates) < parameters.min_support_count:
            return None
        count = min(parameters.seed_candidates, len(candidates))
        positions = [(2 * part + 1) * len(candidates) // (2 * count) for part in range(count)]
        seeds = []
        for position in sorted(positions, key=lambda position: abs(2 * position - len(candidates))):
            seeds.append(self._prompt_model(candidates[position]))
            if self._score_seed(seeds[-1]) >= parameters.good_seed_score:
                break
        seed = self._expand_seed(max(seeds, key=self._score_seed))
        return seed if self._score_seed(seed) >= parameters.min_seed_score else None

    def _score_seed(self, seed: Keyframe) -> float:
        iou = compute_iou(seed.mask, self.detections[seed.index])
        return iou * seed.stability if iou >= self.parameters.min_seed_iou else 0

    def _expand_seed(self, seed: Keyframe) -> Keyframe:
        """Return the result of a prompt without a box if it is better, since the box of a fragment cuts its object."""
        other, detection = self._prompt_model(seed.index, has_box=False), self.detections[seed.index]
        is_valid = self._score_seed(other) >= self.parameters.min_seed_score
        is_superset = compute_recall(other.mask, seed.mask & detection) >= self.parameters.min_expansion_recall
        is_better = is_superset and other.stability > seed.stability
        return other if is_valid and (is_better or self._score_seed(other) > self._score_seed(seed)) else seed

    def iter_logits(self, start: Keyframe) -> Iterator[tuple[int, Array]]:
        """Yield frame indices with their logits, from a seed or from the previous chunk's `last_keyframe`."""
        first_index, last_index = min(self.foregrounds), max(self.foregrounds)
        self._max_supported_area = int(start.mask.sum())
        if start.index < first_index:
            self._support_count = self.parameters.min_support_count
            yield from self._propagate_to(start, last_index)
            return
        yield self._record_keyframe(start)
        paused = yield from self._propagate_to(start, first_index)
        yield from self._propagate_to(start, last_index)
        if paused and self._is_confirmed:
            yield from self._propagate_to(paused, first_index)

    @property
    def _is_confirmed(self) -> bool:
        return self._support_count >= self.parameters.min_support_count

    def _propagate_to(self, previous: Keyframe, end_index: int) -> Generator[tuple[int, Array], None, Keyframe | None]:
        """Yield the frames after `previous` towards `end_index`, until the object is lost or was refined earlier.

        If support ends before the object is confirmed, return the last keyframe, from which to resume.

        A step that fails, or that optical flow cannot interpolate, is retried at a stride of 1. If that fails too, up
        to `max_stride` - 1 frames are skipped, and interpolated unless the detector has the object.
        """
        parameters = self.parameters
        direction = 1 if end_index > previous.index else -1
        stride, is_lost = 1, False
        while stride <= min(parameters.max_stride, abs(end_index - previous.index)):
            keyframe = self._predict_keyframe(previous.index + direction * stride, previous)
            flow_error = self._compute_flow_error(previous, keyframe) if keyframe else 1
            if stride > 1 and not is_lost and flow_error > parameters.max_flow_error:
                stride = 1
                continue
            if not keyframe:
                stride, is_lost = stride + 1, True
                continue
            self._support_count += keyframe.support_index == keyframe.index
            if abs(keyframe.index - keyframe.support_index) > parameters.max_gap * self._is_confirmed:
                return None if self._is_confirmed else previous
            if previous.index in self.foregrounds:  # The previous chunk's images cannot be read.
                frames = self._interpolate_logits(previous, keyframe)
                yield from (frame for frame in frames if not (is_lost and self._is_detected(*frame)))
            if compute_recall(self.refined_masks[keyframe.index], keyframe.mask) >= parameters.duplicate_recall:
                break
            yield self._record_keyframe(keyframe)
            stride = int(stride * parameters.target_flow_error / max(flow_error, 1e-3)) if self._is_confirmed else 1
            stride = max(min(stride, parameters.max_stride, abs(end_index - keyframe.index)), 1)
            previous, is_lost = keyframe, False
        return None

    def _is_detected(self, index: int, logits: Array) -> bool:
        return compute_recall(self.foregrounds[index], logits > 0) >= self.parameters.min_recall

    def _record_keyframe(self, keyframe: Keyframe) -> tuple[int, Array]:
        if keyframe.index == max(self.foregrounds):
            self.last_keyframe = keyframe
        return keyframe.index, keyframe.logits

    def _predict_keyframe(self, index: int, previous: Keyframe) -> Keyframe | None:
        """Propagate to frame `index`. Return None if the model has lost the object or switched to the background."""
        parameters = self.parameters
        follows_track = np.any(previous.mask & self.detections.get(previous.index, False))
        detection = self.detections.get(index) if follows_track else None
        keyframe = self._propagate_model(index, previous, detection)
        mask, max_ratio = keyframe.mask, parameters.max_area_ratio
        has_similar_area = 1 / max_ratio <= mask.sum() / previous.mask.sum() <= max_ratio
        if not (
            has_similar_area or (detection is not None and compute_iou(mask, detection) >= parameters.min_seed_iou)
        ):
            return None
        if compute_recall(self.foregrounds[index], mask) >= parameters.min_support:
            self._max_supported_area = max(self._max_supported_area, int((self.foregrounds[index] & mask).sum()))
            return replace(keyframe, support_index=index)
        if mask.sum() > parameters.max_unsupported_growth * self._max_supported_area:
            return None
        is_within_track = min(self.detections, default=index + 1) <= index <= max(self.detections, default=index)
        if not is_within_track and keyframe.stability < parameters.min_stability:
            return None
        return keyframe if detection is None or compute_recall(mask, detection) >= parameters.min_recall else None

    def _compute_flow_error(self, previous: Keyframe, keyframe: Keyframe) -> float:
        """Return 1 - IoU of the mask of `keyframe` and the warped one of `previous`."""
        if previous.index not in self.foregrounds:
            return 1
        crop_box = self._compute_crop_box(previous.mask | keyframe.mask)
        return 1 - compute_iou(self._warp_logits(previous, keyframe.index, crop_box) > 0, keyframe.mask)

    def _interpolate_logits(self, first: Keyframe, second: Keyframe) -> Iterator[tuple[int, Array]]:
        """Yield the frames between two keyframes."""
        crop_box = self._compute_crop_box(first.mask | second.mask)
        for index in range(min(first.index, second.index) + 1, max(first.index, second.index)):
            weight = (index - first.index) / (second.index - first.index)
            first_logits, second_logits = (self._warp_logits(keyframe, index, crop_box) for keyframe in (first, second))
            yield index, (1 - weight) * first_logits + weight * second_logits

    def _warp_logits(self, keyframe: Keyframe, index: int, crop_box: Array) -> Array:
        """Return the logits of `keyframe`, warped to frame `index` by the optical flow in `crop_box`."""
        target, source = (
            cv2.cvtColor(self._crop_image(other, crop_box, self.parameters.flow_size), cv2.COLOR_RGB2GRAY)
            for other in (index, keyframe.index)
        )
        flow = cv2.DISOpticalFlow.create(cv2.DISOPTICAL_FLOW_PRESET_MEDIUM).calc(target, source, None)  # type: ignore[call-overload]
        (left, top), (right, bottom) = crop_box.tolist()
        crop_size = right - left, bottom - top
        flow = cv2.resize(flow, crop_size) * np.divide(crop_size, self.parameters.flow_size)
        positions = flow + np.dstack(np.meshgrid(np.arange(left, right), np.arange(top, bottom)))
        map_x, map_y = cv2.split(positions.astype(np.float32))
        logits = cv2.remap(keyframe.logits, map_x, map_y, cv2.INTER_LINEAR, borderMode=cv2.BORDER_REPLICATE)
        return self._paste_logits(logits, crop_box)

    def _prompt_model(self, index: int, has_box: bool = True) -> Keyframe:
        detection = self.detections[index]
        crop_box = self._compute_crop_box(detection)
        scale = self.parameters.input_size / (crop_box[1] - crop_box[0])
        box = (_compute_box(detection) - crop_box[0]) * scale if has_box else None
        points = (_select_points(detection, self.parameters.prompt_points) - crop_box[0]) * scale
        image = self._crop_image(index, crop_box, self.parameters.input_size)
        prediction = self.segmenter.segment_prompt(image, box, points)
        return Keyframe(index, self._paste_logits(prediction.logits, crop_box), (prediction.memory,), index)

    def _propagate_model(self, index: int, previous: Keyframe, detection: Array | None) -> Keyframe:
        crop_box = self._compute_crop_box(previous.mask if detection is None else previous.mask | detection)
        image = self._crop_image(index, crop_box, self.parameters.input_size)
        prediction = self.segmenter.propagate_mask(image, previous.memories)
        seed_memory, *recent_memories = *previous.memories, prediction.memory
        memories = seed_memory, *recent_memories[-self.parameters.recent_memories :]
        return Keyframe(index, self._paste_logits(prediction.logits, crop_box), memories, previous.support_index)

    def _compute_crop_box(self, mask: Array) -> Array:
        box = _compute_box(mask)
        margin = np.ceil(self.parameters.crop_margin * (box[1] - box[0]).max())
        return np.clip(box + margin * np.array([[-1], [1]]), 0, self.size).astype(int)

    def _crop_image(self, index: int, crop_box: Array, side: int) -> Array:
        image = self.read_image(index)
        image_box = crop_box * np.divide(get_size(image[..., 0]), self.size)
        (left, top), (right, bottom) = image_box.round().astype(int)
        crop = image[top:bottom, left:right]
        is_reduced = min(crop.shape[:2]) > side
        return cv2.resize(crop, (side, side), interpolation=cv2.INTER_AREA if is_reduced else cv2.INTER_CUBIC)

    def _paste_logits(self, logits: Array, crop_box: Array) -> Array:
        (left, top), (right, bottom) = crop_box.tolist()
        max_logit = self.parameters.max_logit
        plane = np.full(self.size[::-1], -max_logit, np.float32)
        plane[top:bottom, left:right] = cv2.resize(logits, (right - left, bottom - top)).clip(-max_logit, max_logit)
        return plane


def compute_iou(first: Array, second: Array) -> float:
    return np.count_nonzero(first & second) / max(int(np.count_nonzero(first | second)), 1)


def compute_recall(mask: Array, target: Array) -> float:
    """Return the fraction of the bool mask `target` that `mask` covers."""
    return np.count_nonzero(mask & target) / max(int(np.count_nonzero(target)), 1)


def _compute_box(mask: Array) -> Array:
    left, top, width, height = cv2.boundingRect(mask.view(np.uint8))
    return np.array([[left, top], [left + width, top + height]])


def _select_points(mask: Array, count: int) -> Array:
    """Return `count` points as (count, 2), each as deep inside `mask` and as far from the earlier ones as possible."""
    depths = cv2.distanceTransform(np.pad(mask, 1).view(np.uint8), cv2.DIST_L2, cv2.DIST_MASK_3)[1:-1, 1:-1][mask]
    pixels = np.argwhere(mask)[:, ::-1]
    points = [pixels[depths.argmax()]]
    while len(points) < count:
        distances = np.linalg.norm(pixels[:, None] - np.array(points), axis=2).min(axis=1)
        points.append(pixels[(depths * distances).argmax()])
    return np.array(points) + 0.5
