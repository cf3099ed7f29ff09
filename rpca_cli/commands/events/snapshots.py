"""What `events` retains of each frame result: blobs, snapshots for the review page, and the empty scene.

The empty scene is the frame with the least object coverage, with the background blended over its objects and over every
other difference, since the masks can miss objects. The background alone would be blurred, because `events` fits it only
at the working size.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import cv2
import numpy as np

from rpca_cli.arrays import Array
from rpca_cli.imaging.resizing import Size, reduce_size
from rpca_cli.io.frame import ArrayFrame, Frame, FrameMetadata
from rpca_cli.io.readers.random_access import RandomAccessReader
from rpca_cli.io.source import Source
from rpca_cli.io.writers.images import encode_jpeg
from rpca_cli.pipeline.frame_result import FrameResult
from rpca_cli.pipeline.tracking_stage import (
    FrameBlobs,
    extract_frame_blobs,
    project_mask,
    project_soft_mask,
    render_rgb8,
)

_MAX_STILL_PIXELS = 2_100_000  # 1080p is not downscaled.
_FINGERPRINT_SIZE = (32, 32)  # Small enough for JPEG errors to average out.
_MAX_FINGERPRINT_ERROR = 8  # Gray levels by which two decodings of one frame may differ at that size.
_HALF_SCORE_COVERAGE = 0.02  # Fraction of the frame covered by objects that halves a candidate's score.
_BURN_IN_FRAMES = 256  # Until then, a live model's background contains the objects of the first frame.
_PATCH_MARGIN_FRACTION = 0.008  # Margin of the patches around objects, as a fraction of the image's longer side.
_MAX_BACKGROUND_RESIDUAL = 12  # Gray levels by which the frame may differ from the background and not be patched.


@dataclass(frozen=True)
class FrameSnapshot:
    """What is retained of a frame while the tracker buffers it with hundreds of others."""

    name: str | None  # See `FrameMetadata`, also for `pts`.
    pts: int | None = None
    jpeg: bytes | None = None  # The thumbnail, if the frame may be shown.
    frame: Frame | None = None  # The frame itself, if it may be shown and cannot be read again.
    mask_png: bytes | None = None  # The soft mask, for --export coco.
    full_jpeg: bytes | None = None  # The full-size frame for that export, if it cannot be read again.

    @classmethod
    def from_frame(cls, frame: Frame, thumbnail: Array, source: Source) -> FrameSnapshot:
        return cls(frame.name, frame.pts, encode_jpeg(thumbnail), frame if source.is_live else None)

    def decode_thumbnail(self) -> Array:
        """Return the thumbnail as 8-bit RGB."""
        assert self.jpeg is not None
        decoded = cv2.imdecode(np.frombuffer(self.jpeg, np.uint8), cv2.IMREAD_COLOR)
        assert decoded is not None
        return cv2.cvtColor(decoded, cv2.COLOR_BGR2RGB)


def encode_full_frame(frame: Frame, source: Source) -> bytes:
    return encode_jpeg(render_rgb8(frame, source, source.plane_size))


def compute_still_size(source: Source) -> Size:
    return reduce_size(*source.plane_size, _MAX_STILL_PIXELS)


class StillLoader:
    """Reads the frames that are shown again, which costs less than retaining all candidates."""

    def __init__(self, source: Source, threads: int) -> None:
        self._source = source
        self._size = compute_still_size(source)
        self._reader = RandomAccessReader(source, threads)

    def load_still(self, frame_number: int, snapshot: FrameSnapshot) -> Array:
        """Return the frame as 8-bit RGB at the still size, or its thumbnail if it cannot be read again."""
        thumbnail = snapshot.decode_thumbnail()
        height, width, _ = thumbnail.shape

        def is_same_frame(frame: Frame) -> bool:
            fingerprint = _compute_fingerprint(render_rgb8(frame, self._source, (width, height)))
            return cv2.norm(fingerprint, _compute_fingerprint(thumbnail), cv2.NORM_INF) <= _MAX_FINGERPRINT_ERROR

        frame = snapshot.frame or self._reader.read_frame(frame_number, snapshot.pts, is_same_frame)
        return render_rgb8(frame, self._source, self._size) if frame else thumbnail


def _compute_fingerprint(image: Array) -> Array:
    return cv2.resize(cv2.cvtColor(image, cv2.COLOR_RGB2GRAY), _FINGERPRINT_SIZE, interpolation=cv2.INTER_AREA)


@dataclass(frozen=True)
class _PlateComponents:
    """The inputs of `render_empty_scene`."""

    index: int
    frame: FrameMetadata
    snapshot: FrameSnapshot
    object_mask: Array
    background: Array  # 8-bit RGB at the still size.


class PlateCandidate:
    """A frame scored as an image of the empty scene. Its components are rendered only if it wins or is pickled."""

    def __init__(self, result: FrameResult, thumbnail: Array, source: Source) -> None:
        self._result = result
        self._thumbnail = thumbnail
        self._source = source
        soft_mask = result.soft_mask
        coverage = cv2.countNonZero(soft_mask) / soft_mask.size
        contrast = float(thumbnail[::4, ::4].std())  # Keeps a blank frame from winning.
        self.score = contrast / (1 + coverage / _HALF_SCORE_COVERAGE)
        if source.is_live:
            self.score *= min(result.index / _BURN_IN_FRAMES, 1)

    def __getstate__(self) -> dict[str, object]:
        return {"score": self.score, "components": self.components}

    @cached_property
    def components(self) -> _PlateComponents:
        result = self._result
        source = self._source
        frame = result.frame.copy_metadata()
        snapshot = FrameSnapshot.from_frame(result.frame, self._thumbnail, source)
        background = render_rgb8(ArrayFrame(result.background, frame.time), source, compute_still_size(source))
        return _PlateComponents(result.index, frame, snapshot, project_mask(result, source), background)


def render_empty_scene(candidate: PlateCandidate, source: Source, still_loader: StillLoader) -> Array:
    """Return the empty scene as 8-bit RGB at the still size."""
    components = candidate.components
    image = still_loader.load_still(source.get_frame_number(components.index, components.frame), components.snapshot)
    height, width, _ = image.shape
    background = cv2.resize(components.background, (width, height), interpolation=cv2.INTER_AREA)
    # The background lacks the detail above the working size, so the frame is compared without it.
    working_image = cv2.resize(image, reduce_size(*source.plane_size), interpolation=cv2.INTER_AREA)
    residual = cv2.absdiff(cv2.resize(working_image, (width, height)), background).max(axis=2)
    object_mask = cv2.resize(components.object_mask, (width, height))
    object_mask[residual > _MAX_BACKGROUND_RESIDUAL] = 255
    margin = max(1, round(_PATCH_MARGIN_FRACTION * max(width, height)))
    kernel_size = 2 * margin + 1
    patch_mask = cv2.dilate(object_mask, np.ones((kernel_size, kernel_size), np.uint8), iterations=2)
    alpha = cv2.blur(patch_mask.astype(np.float32) / 255, (kernel_size, kernel_size))
    return cv2.blendLinear(background, image, alpha, 1 - alpha)


@dataclass(frozen=True)
class BatchExtract:
    frames: list[tuple[FrameBlobs, FrameSnapshot]]
    plate_candidate: PlateCandidate | None  # The batch's best image of the empty scene.


@dataclass(frozen=True)
class BlobExtractor:
    """Reduces frame results to blobs and snapshots. It is picklable."""

    source: Source
    keeps_snapshots: bool  # False if there is no review page or preview to show frames on.
    snapshot_stride: int  # Only every Nth frame may be shown.
    keeps_masks: bool
    image_stride: int | None  # That of the `TrackingStage`.

    def extract_batch(self, results: Iterator[FrameResult]) -> BatchExtract:
        frames = []
        best_candidate = None
        for result in results:
            thumbnail = render_rgb8(result.frame, self.source)
            frame_blobs = extract_frame_blobs(result, self.source, self.image_stride, thumbnail)
            snapshot = FrameSnapshot(result.frame.name)
            if self.keeps_snapshots:
                candidate = PlateCandidate(result, thumbnail, self.source)
                if best_candidate is None or candidate.score > best_candidate.score:
                    best_candidate = candidate
                if len(frame_blobs.blobs) and result.index % self.snapshot_stride == 0:
                    snapshot = FrameSnapshot.from_frame(result.frame, thumbnail, self.source)
            if self.keeps_masks and len(frame_blobs.blobs):
                mask_png = cv2.imencode(".png", project_soft_mask(result, self.source))[1].tobytes()
                full_jpeg = encode_full_frame(result.frame, self.source) if self.source.is_live else None
                snapshot = replace(snapshot, mask_png=mask_png, full_jpeg=full_jpeg)
            frames.append((frame_blobs, snapshot))
        return BatchExtract(frames, best_candidate)
