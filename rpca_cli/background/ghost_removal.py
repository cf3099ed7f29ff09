"""Removal of ghosts from a segment's plate, using the plates of neighboring segments.

An object that is stationary for a whole segment becomes part of its plate. When the plate of a neighbor that observed
the background there is separated as a frame, the detector reports a ghost, and that region is replaced.
"""

from collections import deque
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import NamedTuple

import cv2
import numpy as np

from rpca_cli.background.detail import DetailLayer
from rpca_cli.background.illumination import IlluminationConfig
from rpca_cli.background.model import BackgroundModel
from rpca_cli.background.occlusion import label_regions
from rpca_cli.background.scene_model import SceneModel
from rpca_cli.imaging.masks import dilate_mask
from rpca_cli.imaging.normalization import NormalizedFrames
from rpca_cli.registration.segments import Segment


class FittedSegment(NamedTuple):
    """A segment and its scene model."""

    segment: Segment
    model: SceneModel


def remove_plate_ghosts(fitted_segments: Iterable[tuple[Segment, SceneModel]]) -> Iterator[FittedSegment]:
    """Yield each segment with its plate patched from up to `neighbor_count` segments of the same view on each side.

    The output lags the input by up to `neighbor_count` segments. Neighbors are used unpatched: if patches propagated, a
    parked car would remain in every later mask.
    """
    previous_models: list[SceneModel] = []  # nearest first
    pending_segments: deque[FittedSegment] = deque()
    for newest_segment, newest_model in fitted_segments:
        pending_segments.append(FittedSegment(newest_segment, newest_model))
        neighbor_count = newest_model.parameters.ghost_removal.neighbor_count
        is_view_end = newest_segment.end_reason != "time"
        while len(pending_segments) > (0 if is_view_end else neighbor_count):
            segment, model = pending_segments.popleft()
            next_models = [item.model for item in pending_segments]
            patched_model = model
            for neighbor in previous_models + next_models:
                if model.camera.has_same_canvas(neighbor.camera):
                    patched_model = _patch_from_neighbor(patched_model, neighbor)
            previous_models = [model, *previous_models][:neighbor_count]
            yield FittedSegment(segment, patched_model)
        if is_view_end:
            previous_models = []


def _patch_from_neighbor(model: SceneModel, neighbor: SceneModel) -> SceneModel:
    """Return `model` with its ghosts replaced by the plate and detail of `neighbor`, and its components zero there."""
    plate_model = BackgroundModel.from_plate(model.background.plate, IlluminationConfig(model.parameters.illumination))
    neighbor_frame = NormalizedFrames(neighbor.background.plate[None], neighbor.observed_mask[None])
    (detection,) = model.detect_objects(plate_model.fit(neighbor_frame), model.noise)
    sensitivity = model.masker.options.sensitivity
    labels = label_regions(detection, model.noise, sensitivity, model.parameters.region_labels)
    # A single neighbor gives one vote, so a ghost must also be confirmed by its contour.
    ghosts = labels.confident_ghosts.view(np.uint8)
    if not ghosts.any():
        return model

    patch_mask = dilate_mask(ghosts, model.parameters.ghost_removal.margin)
    images = model.background.images.copy()
    # plate + residual is the neighbor's plate after gain compensation.
    images[0] += detection.fit.residual * patch_mask
    images[1:] *= 1 - patch_mask

    detail = model.detail
    if detail and neighbor.detail:
        full_mask = cv2.resize(patch_mask, detail.size, interpolation=cv2.INTER_NEAREST_EXACT)
        detail = DetailLayer(np.where(full_mask[..., None], neighbor.detail.ratio, detail.ratio))
    background = replace(model.background, images=images)
    return replace(model, background=background, inpainted_mask=model.inpainted_mask & (patch_mask == 0), detail=detail)
