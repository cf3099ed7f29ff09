"""A pass that only tracks, for the options that need final track ids before any image is rendered."""

from collections.abc import Callable, Generator
from contextlib import closing
from dataclasses import replace

from rpca_cli.options import EventOptions, ModelOptions
from rpca_cli.pipeline.context import PipelineContext
from rpca_cli.pipeline.engines.base import SelectionTask, map_frames
from rpca_cli.pipeline.frame_result import FrameResult
from rpca_cli.pipeline.outputs.request import RenderRequest
from rpca_cli.pipeline.tracking_stage import FrameBlobs, TrackedFrame, TrackingStage, extract_frame_blobs


class TrackingPass:
    """Tracks the objects as the output `boxes` does. It classifies them only if `classifies` is set."""

    def __init__(self, context: PipelineContext, request: RenderRequest, classifies: bool) -> None:
        request = replace(request, write=("boxes",), keep=(), remove=(), soft=False, scheduler=None)
        self.engine = context.engine if request.exact else context.create_engine(request)  # One solve serves both.
        if not classifies:
            request = replace(request, models=ModelOptions())
        self.stage: TrackingStage[int] = TrackingStage(context.source, request, EventOptions.min_duration)
        self._context = context

    def iter_frames(self, visit: Callable[[FrameResult], None] = lambda _: None) -> Generator[TrackedFrame[int]]:
        """Yield every frame, with its index as the payload. `visit` gets each result earlier, on any thread."""
        context, engine, stage = self._context, self.engine, self.stage

        def extract_blobs(result: FrameResult) -> FrameBlobs:
            visit(result)
            return extract_frame_blobs(result, context.source, stage.image_stride)

        tasks = (SelectionTask(task, context.region_mask) for task in engine.iter_tasks())
        with closing(map_frames(extract_blobs, tasks, context.budget.thread_count, engine.record_flags)) as frames:
            for frame_blobs in context.progress.track_frames(frames, "track", context.source.frame_count):
                yield from stage.add_frame(frame_blobs, payload=frame_blobs.index)
        yield from stage.flush_frames()
        stage.warn_about_short_tracks()
