"""--refine: a pass that tracks the objects, and a pass that runs the pretrained model on each track.

Their masks replace the detections of every engine that the context creates afterwards.
"""

from bisect import bisect_right
from collections.abc import Sequence
from contextlib import closing
from functools import lru_cache
from itertools import groupby, islice

import cv2
import numpy as np

from rpca_cli.arrays import Array
from rpca_cli.errors import UsageError
from rpca_cli.imaging.resizing import Size, reduce_size, resize_planes
from rpca_cli.models import segmenter
from rpca_cli.pipeline.context import PipelineContext
from rpca_cli.pipeline.engines.offline import OfflineEngine
from rpca_cli.pipeline.frame_result import FrameResult
from rpca_cli.pipeline.mask_store import MaskStore
from rpca_cli.pipeline.outputs.request import RenderRequest
from rpca_cli.pipeline.outputs.tracking_pass import TrackingPass
from rpca_cli.pipeline.tracking_stage import render_rgb8
from rpca_cli.segmentation.mask_fusion import ChunkRefiner, FrameFusion, RefinedFrame

_JPEG_SETTINGS = [cv2.IMWRITE_JPEG_QUALITY, 97]
_DECODED_FRAMES = 8  # Enough for the frames between two keyframes.

type _TrackBoxes = dict[int, dict[int, Array]]  # (left, top, right, bottom) at the working size, by frame and track id.


def refine_masks(context: PipelineContext, request: RenderRequest, store: MaskStore) -> None:
    """Fill `store` with every frame's refined mask, and replace the context's engine with one that uses it."""
    source = context.source
    if source.plane_count > 1:
        raise UsageError(f"{source.label}: has {source.plane_count} planes, but --refine needs one; omit --refine")
    tracking = TrackingPass(context, request, classifies=False)
    if not isinstance(tracking.engine, OfflineEngine):
        raise UsageError(f"{source.label}: holds handheld photos, but --refine needs video; omit --refine")
    size, shot_starts = tracking.engine.options.masker.working_size, tracking.engine.shot_starts
    boxes = _track_objects(tracking, store, size, source.plane_size)
    del tracking  # Release the engine's models and its frame cache.
    if boxes:
        _refine_tracks(context, request, boxes, store, size, shot_starts)
    context.refined_masks = store
    context.engine = context.create_engine(request)


def _track_objects(tracking: TrackingPass, store: MaskStore, size: Size, full_size: Size) -> _TrackBoxes:
    """Write each frame's detection to `store`, and return the boxes of the frames that have tracks."""

    def store_detection(result: FrameResult) -> None:
        coverage = resize_planes(result.soft_mask, size)
        store.write_frame(result.index, RefinedFrame(coverage, np.zeros_like(coverage)))

    with closing(tracking.iter_frames(store_detection)) as frames:
        return {
            frame.payload: {item.id: np.ravel(item.box * size / full_size) for item in frame.observations}
            for frame in frames
            if frame.observations
        }


def _refine_tracks(
    context: PipelineContext,
    request: RenderRequest,
    boxes: _TrackBoxes,
    store: MaskStore,
    size: Size,
    shot_starts: Sequence[int],
) -> None:
    source, parameters = context.source, request.parameters.propagation
    model = segmenter.load_segmenter(request.refine_model, request.models.device, parameters.input_size)
    image_size = reduce_size(*source.plane_size, parameters.max_image_pixels)
    jpegs: dict[int, Array] = {}

    @lru_cache(_DECODED_FRAMES)
    def read_image(index: int) -> Array:
        return np.asarray(cv2.imdecode(jpegs[index], cv2.IMREAD_COLOR_RGB))

    def refine_chunk(refiner: ChunkRefiner) -> None:
        fusions = {i: FrameFusion(store.read_frame(i, size).coverage, boxes.get(i, {})) for i in jpegs}
        refiner.refine_chunk(fusions, read_image, advance)
        for index, fusion in fusions.items():
            if fusion.logits is not None:
                store.write_frame(index, fusion.fuse_masks(parameters))

    with (
        closing(source.iter_frames()) as frames,
        context.progress.open_bar("refine", sum(map(len, boxes.values())), "mask") as advance,
    ):
        encoded_frames = enumerate(_encode_image(render_rgb8(frame, source, image_size)) for frame in frames)
        for _, shot in groupby(encoded_frames, key=lambda item: bisect_right(shot_starts, item[0])):
            refiner = ChunkRefiner(model, parameters)  # No mask is propagated into another shot.
            while jpegs := dict(islice(shot, parameters.chunk_frames)):
                refine_chunk(refiner)
                jpegs.clear()


def _encode_image(image: Array) -> Array:
    return cv2.imencode(".jpg", cv2.cvtColor(image, cv2.COLOR_RGB2BGR), _JPEG_SETTINGS)[1]
