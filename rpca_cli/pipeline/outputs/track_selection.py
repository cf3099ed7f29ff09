"""--keep, --remove and --classes: the boxes of the selected objects, and of the others in their frames.

Track ids are final hundreds of frames late, so a separate pass tracks the objects before any image is rendered.
"""

import math
from contextlib import closing
from itertools import product

import numpy as np

from rpca_cli.errors import InputError
from rpca_cli.io.source import Source
from rpca_cli.pipeline.context import PipelineContext
from rpca_cli.pipeline.engines.base import TrackSelection
from rpca_cli.pipeline.outputs.request import RenderRequest
from rpca_cli.pipeline.outputs.specs import Requirement
from rpca_cli.pipeline.outputs.tracking_pass import TrackingPass
from rpca_cli.pipeline.tracking_stage import TrackedFrame
from rpca_cli.segmentation.instances import TrackedBox
from rpca_cli.tracking.parameters import TrackerParameters
from rpca_cli.tracking.track_state import compute_box_gaps
from rpca_cli.tracking.tracker import Observation


def select_tracks(context: PipelineContext, request: RenderRequest) -> TrackSelection | None:
    """Track the objects as the output `boxes` does, and raise `InputError` for a named id that none gets."""
    named_ids = request.keep or request.remove
    if not (named_ids or request.selects_classes):
        return None
    source = context.source
    tracking = TrackingPass(context, request, classifies=True)
    boxes: dict[int, list[TrackedBox]] = {}
    observations: dict[int, list[Observation]] | None = {} if Requirement.TRACKS in request.requirements else None
    seen_ids: set[int] = set()
    with closing(tracking.iter_frames()) as frames:
        for frame in frames:
            if any(request.selects_classes or observation.id in named_ids for observation in frame.observations):
                boxes[frame.payload] = _build_tracked_boxes(frame, request, source)
                _warn_about_fragments(frame, request.keep, seen_ids, source)
            if observations is not None and frame.observations:
                observations[frame.payload] = frame.observations
            seen_ids.update(observation.id for observation in frame.observations)
    _check_ids("--keep" if request.keep else "--remove", named_ids, tracking.stage.tracker.confirmed_count, source)
    return TrackSelection(boxes, bool(request.remove), request.selects_classes, observations)


def _build_tracked_boxes(frame: TrackedFrame[int], request: RenderRequest, source: Source) -> list[TrackedBox]:
    """Return each object's box on every plane. The planes are stacked vertically."""
    _, plane_height = source.plane_size
    items = [
        (item, item.id in request.keep if request.keep else item.id not in request.remove)
        for item in frame.observations
    ]
    items += [(item, False) for item in frame.excluded_observations]
    return [
        TrackedBox(np.add(item.box, (0, plane * plane_height)), is_kept)
        for plane in range(source.plane_count)
        for item, is_kept in items
    ]


def _warn_about_fragments(
    frame: TrackedFrame[int], kept_ids: tuple[int, ...], seen_ids: set[int], source: Source
) -> None:
    """Warn of each new track that touches a kept one, since it may be a fragment of it, such as its legs."""
    kept_objects = [item for item in frame.observations if item.id in kept_ids and item.id in seen_ids]
    new_objects = [item for item in frame.observations if item.id not in kept_ids and item.id not in seen_ids]
    for fragment, parent in product(new_objects, kept_objects):
        if compute_box_gaps(fragment.box, parent.box) < TrackerParameters().max_fragment_gap * math.sqrt(parent.area):
            source.add_warning(
                f"{source.label}: object {fragment.id} first appears adjacent to kept object {parent.id}, in"
                f" frame {frame.start.frame_index}, and is not kept; if it is a fragment, add it to --keep"
            )


def _check_ids(flag: str, named_ids: tuple[int, ...], object_count: int, source: Source) -> None:
    unknown_ids = ", ".join(str(id) for id in named_ids if id > object_count)
    if unknown_ids:
        reason = f"the last id is {object_count}" if object_count else "no object was found"
        fps_hint = "" if source.has_frame_times else ", and add --fps 1 for photos"
        raise InputError(
            f"{source.label}: has no object {unknown_ids} for {flag}, since {reason};"
            f" take the ids from --write boxes with the same options{fps_hint}"
        )
