"""The engine of --live: one pass, which separates each frame as soon as it has been read."""

import time
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from rpca_cli.arrays import Array
from rpca_cli.background.online import OnlineSeparator, PendingFrame
from rpca_cli.background.renderer import Renderer
from rpca_cli.background.scene_model import SceneModel
from rpca_cli.imaging.normalization import get_thumbnail_size
from rpca_cli.io.frame import Frame
from rpca_cli.io.source import Source
from rpca_cli.pipeline.engines.base import BatchTask, Engine, QualityFlags
from rpca_cli.pipeline.engines.diagnostics import (
    OnlineQualityLog,
    describe_solve,
    format_view_mismatch,
    summarize_solves,
)
from rpca_cli.pipeline.engines.options import build_options
from rpca_cli.pipeline.frame_result import FrameResult, ModelFrameResult
from rpca_cli.pipeline.memory_planning import plan_sample_count
from rpca_cli.pipeline.request import PipelineRequest
from rpca_cli.registration.segments import Segment
from rpca_cli.runtime.parallel import map_on_threads
from rpca_cli.runtime.report import Report
from rpca_cli.runtime.resources import Budget


@dataclass(frozen=True)
class _OnlineTask:
    """A batch of one frame, so that it waits for no other."""

    index: int
    frame: Frame
    dtype: np.dtype
    pending: PendingFrame

    def iter_results(self) -> Iterator[FrameResult]:
        model, detection, quality_flag = self.pending.separate_frame()
        result = ModelFrameResult(self.index, self.frame, self.dtype, Renderer(model), detection)
        result.quality_flag = quality_flag
        yield result


class OnlineEngine(Engine):
    """Separates each frame with a model fitted to earlier frames, and refits it periodically."""

    def __init__(self, source: Source, request: PipelineRequest, budget: Budget) -> None:
        self._source = source
        options = build_options(request, source)
        self._options = options
        max_samples = min(options.parameters.online.max_samples, plan_sample_count(source, request, budget))
        mapper = partial(map_on_threads, thread_count=budget.thread_count)
        self._separator = OnlineSeparator(options, max_samples, budget.thread_count > 1, self._record_model, mapper)
        self._quality_log = OnlineQualityLog(source)
        self._solve_summary: Report = {}  # All solves so far, merged.
        self._had_view_mismatch = False  # Whether the last model rejected --background.

    def iter_tasks(self) -> Iterator[BatchTask]:
        size = get_thumbnail_size(self._source.width, self._source.height)
        for index, frame in enumerate(self._source.iter_frames()):
            thumbnail = frame.get_thumbnail(*size)
            start_time = time.perf_counter()
            pending = self._separator.submit_frame(frame, thumbnail)
            self.solve_seconds += time.perf_counter() - start_time
            yield _OnlineTask(index, frame, self._source.dtype, pending)

    def record_flags(self, flags: QualityFlags) -> None:
        for index, flag in flags.items():
            self._quality_log.record_flag(index, flag)

    def build_report(self) -> Report:
        return {
            **self._solve_summary,
            "certifies": "the sample of recent frames that was solved at each update",
            "unreliable": self._quality_log.build_report(),
        }

    def get_plate(self) -> Array:
        """Return the last model's plate."""
        assert self._separator.model
        return Renderer(self._separator.model).render_plate(self._source.dtype)

    def _record_model(self, segment: Segment, model: SceneModel) -> None:
        latest_solve = describe_solve(model)
        self._solve_summary = (
            summarize_solves([self._solve_summary, latest_solve], representative=latest_solve)
            if self._solve_summary
            else latest_solve
        )
        frame_number = self._source.selection.get_indices()[segment.start]
        if segment.end_reason == "cut":
            self._quality_log.emit_warning(
                f"scene cut shortly before frame {frame_number}; a new background starts there"
            )
        if model.is_reference_rejected and not self._had_view_mismatch:
            self._quality_log.emit_warning(format_view_mismatch(self._options, f"the frames from about {frame_number}"))
        self._had_view_mismatch = model.is_reference_rejected
