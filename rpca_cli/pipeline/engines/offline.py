"""The default engine: a first pass fits a model to each segment's sample frames, and a second separates every frame.

The first pass runs only a few segments ahead of the second, so memory does not grow with the clip's length.
"""

import time
from collections.abc import Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import replace
from functools import partial
from itertools import chain, pairwise, starmap

import numpy as np

from rpca_cli.arrays import Array
from rpca_cli.background.fitting import SceneOptions, fit_scene_model
from rpca_cli.background.ghost_removal import FittedSegment, remove_plate_ghosts
from rpca_cli.background.renderer import Renderer
from rpca_cli.background.scene_model import SceneModel, find_unobserved_regions
from rpca_cli.imaging.constants import MapFunction
from rpca_cli.io.frame import DownscaledFrame, Frame
from rpca_cli.io.source import Source
from rpca_cli.pipeline.engines.base import BatchTask, Engine, QualityFlags
from rpca_cli.pipeline.engines.diagnostics import OfflineQualityLog, SegmentDiagnostics
from rpca_cli.pipeline.engines.frame_cache import CachingFrameReader, FirstPassReader, create_changed_error
from rpca_cli.pipeline.engines.options import build_options
from rpca_cli.pipeline.engines.second_pass import SecondPass
from rpca_cli.pipeline.memory_planning import plan_offline
from rpca_cli.pipeline.outputs.preview import is_preview_frame
from rpca_cli.pipeline.outputs.specs import Requirement
from rpca_cli.pipeline.request import PipelineRequest
from rpca_cli.registration.panorama import MAX_PANORAMA_PIXELS, PanoramaStitcher
from rpca_cli.registration.segments import Segment, TemporalSegmenter
from rpca_cli.runtime.parallel import map_on_threads, run_tasks
from rpca_cli.runtime.progress import Progress
from rpca_cli.runtime.report import Report
from rpca_cli.runtime.resources import Budget


class TwoPassEngine(Engine):
    """The diagnostics, plate and panorama of an engine that fits each segment before it separates its frames."""

    def __init__(self, source: Source, options: SceneOptions, max_panorama_pixels: int) -> None:
        self.source = source
        self.options = options
        self.shot_starts: list[int] = []  # Index of the frame after each shot boundary so far.
        self._diagnostics = SegmentDiagnostics(source, options)
        self._quality_log = OfflineQualityLog(source)
        self._plate = np.empty(0)
        self._panorama = PanoramaStitcher((source.width, source.height), max_panorama_pixels)

    def record_flags(self, flags: QualityFlags) -> None:
        for index, flag in flags.items():
            self._quality_log.record_flag(index, flag)

    def get_plate(self) -> Array:
        return self._plate

    def get_panorama(self) -> tuple[Array, Array]:
        """Return the empty scene along the camera's path, and the mask of its observed pixels."""
        return self._panorama.stitch_tiles()

    def build_report(self) -> Report:
        return {**self._diagnostics.build_report(), "unreliable": self._quality_log.build_report()}

    def _record_segment(self, segment: Segment, model: SceneModel) -> None:
        """Add a segment to the diagnostics. It must still hold its sample frames."""
        self._diagnostics.add_segment(segment, model)
        if segment.end_reason == "cut":
            self.shot_starts.append(segment.stop)
        for index in range(segment.start, segment.stop):
            self._quality_log.record_flag(index, model.camera.get_quality_flag(index))


class OfflineEngine(TwoPassEngine):
    """Two passes over a video or stack. `reference` replaces the image file of --background.

    `iter_tasks` chains the stages `fit_segments`, `iter_second_passes` and `SecondPass.iter_tasks`. The motion gate
    and the cluster writer chain the same stages with their own.
    """

    def __init__(
        self,
        source: Source,
        request: PipelineRequest,
        budget: Budget,
        progress: Progress,
        reference: Frame | None = None,
    ) -> None:
        self.plan = plan_offline(source, request, budget)
        super().__init__(source, build_options(request, source, reference), self.plan.max_panorama_pixels)
        self._request = request
        self._progress = progress
        self._map_on_threads = partial(map_on_threads, thread_count=self.plan.threads)
        self._previous_model: SceneModel | None = None  # Set while the shot continues.
        self._plate_frame_count = 0  # Length of the segment that the plate comes from, which is the longest so far.

    def iter_tasks(self) -> Iterator[BatchTask]:
        reader = self.create_reader()
        frames = reader.replay_frames()
        for second_pass in self.iter_second_passes(self.fit_segments(reader)):
            yield from second_pass.iter_tasks(self.source, frames)
        if next(frames, None) is not None or self.source.frame_count != second_pass.indices.stop:
            raise create_changed_error(self.source)

    def create_reader(self) -> CachingFrameReader:
        return CachingFrameReader(self.source, self.plan.cache_bytes, self.plan.prefetch_frames, self._reduce_frame)

    def fit_segments(self, reader: FirstPassReader, scans_ahead: bool = False) -> Iterator[FittedSegment]:
        """Run the first pass, and yield each segment with its model as soon as its last frame has been read.

        With `scans_ahead`, and if memory allows, a segment is fitted on a thread while the next one is read.
        """
        options, parameters = self.options, self.options.parameters
        # Corners are tracked over a number of the input's frames, so --every must not lengthen that interval.
        interval = max(parameters.camera.motion.moving_interval // self.source.selection.every, 1)
        camera = replace(parameters.camera, motion=replace(parameters.camera.motion, moving_interval=interval))
        segmenter = TemporalSegmenter(options.masker.working_size, self.plan.max_samples, parameters.segments, camera)
        frames = self._progress.track_frames(reader.scan_frames(), "scan", self.source.frame_count)
        with ThreadPoolExecutor(1) as pool:
            pending_fits: list[Future[FittedSegment]] = []  # At most one.
            for segment in segmenter.iter_segments(frames, detect_motion=options.stabilize != "off"):
                finished = [future.result() for future in pending_fits]
                parts = self._fit_parts(segment, segmenter, reader)
                # A moving camera's parts use `reader`, which is not thread-safe.
                is_deferred = scans_ahead and self.plan.fit_workers > 1 and not segment.has_camera_motion
                pending_fits = [pool.submit(next, parts)] if is_deferred else []
                yield from starmap(self._record_fit, finished if is_deferred else chain(finished, parts))
            yield from (self._record_fit(*future.result()) for future in pending_fits)

    def iter_second_passes(self, fitted_segments: Iterable[FittedSegment]) -> Iterator[SecondPass]:
        """Remove ghosts with the neighboring segments' plates, and yield each segment's second pass."""
        repaired_segments = remove_plate_ghosts(map(_release_samples, fitted_segments))
        for current, successor in pairwise(chain(repaired_segments, [None])):
            assert current is not None
            segment, model = current
            self._quality_log.record_unobserved(segment.start, segment.stop, find_unobserved_regions(model))
            self._update_stills(segment, model)
            next_model = _get_crossfade_model(segment, successor)
            yield SecondPass(
                range(segment.start, segment.stop), model, next_model, self._get_batch_size(segment, model)
            )

    def get_panorama(self) -> tuple[Array, Array]:
        panorama = super().get_panorama()
        if self._panorama.is_downscaled and self.plan.max_panorama_pixels < MAX_PANORAMA_PIXELS:
            self.source.add_warning(
                f"{self.source.label}: the panorama was reduced to {self.plan.max_panorama_pixels:,} pixels to fit in"
                " memory; raise --memory for a larger one"
            )
        return panorama

    def _fit_parts(
        self, segment: Segment, segmenter: TemporalSegmenter, reader: FirstPassReader
    ) -> Iterator[FittedSegment]:
        """Yield the fitted `segment`. If the camera moves, yield its parts, which are fitted in parallel."""
        part_segmenter = self._limit_for_motion(segmenter) if segment.has_camera_motion else segmenter
        parts = part_segmenter.split_by_motion(segment, reader.reread_frames, self._map_on_threads)
        fit_part = partial(self._fit_part, segment, self._previous_model)
        workers = self.plan.fit_workers if segment.has_camera_motion else 1
        for part, (model, seconds) in run_tasks(fit_part, parts, client=None, workers=workers):
            self.solve_seconds += seconds
            self._previous_model = model if part.end_reason == "time" else None
            yield FittedSegment(part, model)

    def _record_fit(self, segment: Segment, model: SceneModel) -> FittedSegment:
        self._record_segment(segment, model)
        return FittedSegment(segment, model)

    def _limit_for_motion(self, segmenter: TemporalSegmenter) -> TemporalSegmenter:
        """Return `segmenter` with the sample count and canvas area that fit in memory for a moving camera."""
        workload = self.plan.get_moving_workload()
        assert workload.canvas_area
        parameters = replace(segmenter.parameters, max_canvas_ratio=workload.canvas_area)
        return replace(segmenter, max_samples=workload.max_samples, parameters=parameters)

    def _fit_part(self, segment: Segment, previous_model: SceneModel | None, part: Segment) -> tuple[SceneModel, float]:
        """Return the model of one `part` of `segment`, and the seconds taken. The first continues `previous_model`."""
        source = self.source
        start_time = time.perf_counter()
        entry_count = (source.frame_count or part.stop) * source.width * source.height * source.channels
        # The parts of a moving camera's segment already occupy a thread each.
        mapper: MapFunction = map if segment.has_camera_motion else self._map_on_threads
        previous_model = previous_model if part.start == segment.start else None
        model = fit_scene_model(part, self.options, entry_count, previous_model, mapper)
        return model, time.perf_counter() - start_time

    def _get_batch_size(self, segment: Segment, model: SceneModel) -> int:
        if segment.camera_path:
            return self.plan.get_moving_workload().batch_size
        return self.plan.shaking_batch_size if model.camera.warps_frames else self.plan.fixed_batch_size

    def _reduce_frame(self, index: int, frame: Frame) -> Frame:
        """Return the frame to cache. If only masks are requested, the working size suffices."""
        masker = self.options.masker
        if (
            not self._request.masks_only
            or masker.working_size == masker.full_size
            or is_preview_frame(index, self.source)
        ):
            return frame
        return DownscaledFrame(frame, masker.working_size, masker.full_size, self.source.dtype)

    def _update_stills(self, segment: Segment, model: SceneModel) -> None:
        """Update the plate and the panorama from `model`, which is not retained."""
        frame_count = segment.stop - segment.start
        if Requirement.PLATE in self._request.requirements and frame_count > self._plate_frame_count:
            self._plate = Renderer(model).render_plate(self.source.dtype)
            self._plate_frame_count = frame_count
        if Requirement.PANORAMA in self._request.requirements:
            canvas = Renderer(model).render_canvas(self.source.dtype)
            first, last = model.camera.get_transform(segment.start), model.camera.get_transform(segment.stop)
            self._panorama.add_segment(
                canvas, model.observed_mask, first, last, frame_count, segment.end_reason == "cut"
            )


def _release_samples(fitted: FittedSegment) -> FittedSegment:
    """Drop the segment's sample frames, which account for most of the memory in use."""
    fitted.segment.samples.clear()
    return fitted


def _get_crossfade_model(segment: Segment, successor: FittedSegment | None) -> SceneModel | None:
    """Return the successor's model, if the shot continues and that model can register the segment's last frames."""
    if successor is None or segment.end_reason != "time":
        return None
    return successor.model if successor.model.camera.can_register(segment.stop - 1) else None
