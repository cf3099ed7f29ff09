"""The engine for a few handheld photos, which are registered before the model is fitted.

The photos form one segment. Only downscaled copies are retained, and a photo is read again when its pixels are needed.
"""

import time
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Self

import cv2
import numpy as np

from rpca_cli.arrays import Array
from rpca_cli.background.fitting import fit_scene_model
from rpca_cli.background.photomontage import build_photomontage
from rpca_cli.background.renderer import Renderer
from rpca_cli.imaging.normalization import IntensityScale
from rpca_cli.imaging.resizing import reduce_size
from rpca_cli.io.frame import Frame, ReloadableFrame
from rpca_cli.io.readers.stack import StackSource
from rpca_cli.io.source import Source
from rpca_cli.pipeline.engines.base import BatchTask
from rpca_cli.pipeline.engines.offline import TwoPassEngine
from rpca_cli.pipeline.engines.options import build_options
from rpca_cli.pipeline.engines.second_pass import SecondPass
from rpca_cli.pipeline.memory_planning import estimate_registration_bytes, plan_photos
from rpca_cli.pipeline.outputs.specs import FULL_DETAIL, Requirement
from rpca_cli.pipeline.request import PipelineRequest
from rpca_cli.registration.camera_motion import MotionInterval
from rpca_cli.registration.handheld import HandheldCamera, detect_handheld_camera
from rpca_cli.registration.segments import Segment
from rpca_cli.runtime.progress import Progress
from rpca_cli.runtime.resources import Budget
from rpca_cli.segmentation.masker import Masker


class PhotoEngine(TwoPassEngine):
    """Separates `photos`, given by index, with the homographies of `camera`."""

    def __init__(
        self, source: Source, request: PipelineRequest, budget: Budget, camera: HandheldCamera, photos: dict[int, Frame]
    ) -> None:
        options = replace(build_options(request, source), full_detail=_needs_full_detail(request))
        super().__init__(
            source, options, plan_photos(source, request, budget, camera.canvas_ratio, options.full_detail)
        )
        self._requirements = request.requirements
        self._camera = camera
        self._photo_count = len(photos)
        self._samples = {index: photos[index] for index in camera.homographies}
        self.plate_name = self._samples[camera.reference_index].name

    @classmethod
    def try_create(cls, source: Source, request: PipelineRequest, budget: Budget, progress: Progress) -> Self | None:
        """Return the engine if `source` holds handheld photos, or else None. The test may read every photo."""
        parameters = request.parameters.camera.photos
        if not isinstance(source, StackSource) or source.kind != "stills" or request.setup.stabilize == "off":
            return None
        photo_count = source.frame_count or 0
        has_photo_format = source.plane_count == 1 and source.dtype in (np.uint8, np.uint16)
        if not has_photo_format or photo_count > parameters.max_photos or min(source.plane_size) < parameters.min_side:
            return None
        if estimate_registration_bytes(source) > budget.memory_bytes:  # The offline engine will usually refuse too.
            source.add_warning(f"{source.label}: was not tested for a handheld camera; raise --memory to test it")
            return None

        working_size = Masker((source.width, source.height), request.masks).working_size
        photos: dict[int, Frame] = {}

        def read_gray_images() -> Iterator[Array]:
            for index, frame in enumerate(progress.track_frames(source.iter_frames(), "register", photo_count)):
                reload_frame = partial(source.read_frame, source.get_frame_number(index, frame))
                photos[index] = ReloadableFrame(frame, working_size, reload_frame)
                yield _to_normalized_gray(frame)

        camera = detect_handheld_camera(
            read_gray_images, photo_count, working_size, source.read_metadata().has_camera_make, parameters
        )
        return cls(source, request, budget, camera, photos) if camera else None

    def iter_tasks(self) -> Iterator[BatchTask]:
        source, camera, count = self.source, self._camera, self._photo_count
        segment = Segment(0, count, dict(self._samples), "end", [MotionInterval("shaking", 0, count)], camera=camera)
        start_time = time.perf_counter()
        model = fit_scene_model(segment, self.options, count * source.width * source.height * source.channels)
        self.solve_seconds = time.perf_counter() - start_time
        self._record_segment(segment, model)

        if Requirement.PLATE in self._requirements:
            if self.options.reference_image:  # It may show background that no photo does.
                self._plate = Renderer(model).render_plate(source.dtype)
            else:
                self._plate = build_photomontage(model, camera, self._samples)
        if Requirement.PANORAMA in self._requirements:
            canvas, transform = Renderer(model).render_canvas(source.dtype), camera.get_transform()
            self._panorama.add_segment(canvas, model.observed_mask, transform, transform, count, False)
        second_pass = SecondPass(range(count), model, None, batch_size=1, is_sequence=False)
        yield from second_pass.iter_tasks(source, source.iter_frames())


def _needs_full_detail(request: PipelineRequest) -> bool:
    """Return whether the model's background is rendered at full size. A photomontage does not use it."""
    if request.frame_requirements & FULL_DETAIL or Requirement.PANORAMA in request.requirements:
        return True
    return Requirement.PLATE in request.requirements and request.setup.background is not None


def _to_normalized_gray(frame: Frame) -> Array:
    """Return the photo as float32 (height, width), normalized by its own intensity scale."""
    pixels = frame.get_pixels()
    height, width, channels = pixels.shape
    scale = IntensityScale.from_images([frame.get_downscaled(*reduce_size(width, height))])
    gray = cv2.cvtColor(pixels, cv2.COLOR_RGB2GRAY) if channels == 3 else pixels[..., 0]
    return cv2.addWeighted(gray, scale.gain, gray, 0, -scale.black_level * scale.gain, dtype=cv2.CV_32F)
