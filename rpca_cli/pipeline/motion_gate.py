"""The motion gate stage, which skips the second pass for quiet frames when a command needs only objects.

A `GopScanner` decodes each frame once for the offline engine's first pass, and keeps each block's temporal minimum and
maximum. These are tested against the segment's model. Only blocks that may contain an object are separated. All other
frames would have empty masks, so the results equal those of separating every frame.
"""

from collections import deque
from collections.abc import Generator, Iterable, Iterator
from contextlib import closing
from dataclasses import dataclass, replace
from functools import partial
from itertools import islice
from typing import NamedTuple, Self, cast

import numpy as np

from rpca_cli.arrays import Array
from rpca_cli.background.ghost_removal import FittedSegment
from rpca_cli.background.motion_gate import MotionGate, TemporalMinMax
from rpca_cli.background.scene_model import SceneModel
from rpca_cli.core.linalg.threads import limit_blas_threads
from rpca_cli.io.frame import Frame
from rpca_cli.io.readers.video.gop import EncodedFrame, IrregularStreamError
from rpca_cli.io.readers.video.source import VideoSource
from rpca_cli.io.source import Source, SourceDescriptor
from rpca_cli.pipeline.engines.base import BatchFunction, BatchTask, QualityFlags, SelectionTask, run_batch
from rpca_cli.pipeline.engines.frame_cache import create_changed_error
from rpca_cli.pipeline.engines.offline import OfflineEngine
from rpca_cli.pipeline.engines.second_pass import SecondPass
from rpca_cli.pipeline.frame_result import FrameResult
from rpca_cli.pipeline.gop_scanner import BlockBuilder, GopScanner, map_on_workers
from rpca_cli.pipeline.memory_planning import GopScanPlan, plan_gop_scan
from rpca_cli.pipeline.request import PipelineRequest
from rpca_cli.pipeline.tracking_stage import QuietRange
from rpca_cli.registration.segments import Segment
from rpca_cli.runtime.parallel import connect_cluster, map_on_threads
from rpca_cli.runtime.resources import Budget

_MIN_TASK_FRAMES = 96  # Frames that justify starting a decoder, or sending a model to a worker.
_MIN_DECODED_TASK_FRAMES = 24  # Frames that justify computing the anchors at both ends again.


class _GatedRange(NamedTuple):
    indices: range
    is_quiet: bool


class _GateResult(NamedTuple):
    """The gate's decisions for one segment."""

    model: SceneModel  # The model that the blocks were tested against.
    ranges: list[_GatedRange]
    quiet_sample: _QuietSample | None


class _QuietSample(FrameResult):
    """A quiet frame that keeps its pixels, as a candidate image of the empty scene. It is its own `BatchTask`."""

    def iter_results(self) -> Iterator[FrameResult]:
        yield self

    def _render_background(self) -> Array:
        return self.pixels

    def _render_mask(self) -> Array:
        return np.zeros(self.pixels.shape[:2], np.uint8)


@dataclass(frozen=True)
class _ActiveTask:
    """The `BatchTask` for frames that may contain objects. It decodes those that were not cached."""

    second_pass: SecondPass
    context: range  # The indices of `frames`, which extend beyond those of `second_pass`.
    frames: list[Frame | EncodedFrame]
    source: Source
    block_builder: BlockBuilder

    def iter_results(self) -> Iterator[FrameResult]:
        try:
            frames = self.block_builder.iter_decoded(self.frames)
            for task in self.second_pass.iter_tasks(self.source, frames, self.context):
                yield from task.iter_results()
        except IrregularStreamError as error:  # The first pass decoded the same packets.
            raise create_changed_error(self.source) from error


class MotionGateStage:
    """Drives an `OfflineEngine` over a video, with the gate between its two passes."""

    def __init__(self, engine: OfflineEngine, request: PipelineRequest, budget: Budget, plan: GopScanPlan) -> None:
        source, masker = engine.source, engine.options.masker
        parameters = engine.options.parameters.motion_gate
        # A short clip's sample frames are so dense that skipped frames would be among them.
        is_short = 2 * (source.frame_count or 0) <= engine.plan.max_samples * parameters.sample_stride
        max_skip_seconds = 0.0 if is_short else request.min_object_seconds
        self._block_builder = BlockBuilder(masker, source.dtype, parameters, max_skip_seconds)
        self._engine = engine
        self._scheduler = request.scheduler
        self._budget = budget
        self._plan = plan
        self._source_descriptor = SourceDescriptor(source)
        self._gate_results: deque[_GateResult] = deque()  # For the segments that await their second pass.

    @classmethod
    def try_create(cls, engine: OfflineEngine, request: PipelineRequest, budget: Budget) -> Self | None:
        """Return the stage, or None if its buffers do not fit in memory. On a cluster, the workers hold them."""
        plan = plan_gop_scan(engine.source, request, engine.plan)
        return cls(engine, request, budget, plan) if plan.fits_in_memory or request.scheduler else None

    def map_batches[Value](
        self, function: BatchFunction[Value], region_mask: Array | None
    ) -> Generator[Value | QuietRange]:
        """Yield `function` of each active batch's results, and each quiet range as it is, in frame order.

        With a scheduler, `function` and its values must be picklable.
        """
        source, threads = self._engine.source, self._budget.thread_count
        assert isinstance(source, VideoSource)
        with limit_blas_threads(), connect_cluster(self._scheduler, self._budget) as client:
            scanner = GopScanner(source, self._block_builder, self._plan, threads, client)
            run_task = partial(_run_gated_task, function, region_mask)
            with closing(map_on_workers(run_task, self._iter_tasks(scanner), client, threads)) as outputs:
                for _, (value, flags) in outputs:
                    self._engine.record_flags(flags)
                    yield value

    def _iter_tasks(self, scanner: GopScanner) -> Iterator[BatchTask | QuietRange]:
        gated_segments = self._gate_segments(scanner, self._engine.fit_segments(scanner, scans_ahead=True))
        for second_pass in self._engine.iter_second_passes(gated_segments):
            model, ranges, sample = self._gate_results.popleft()
            if second_pass.model is not model:  # A ghost was removed from the plate, so an object is stationary here.
                ranges = [_GatedRange(second_pass.indices, is_quiet=False)]
            for indices, is_quiet in ranges:
                if not is_quiet:
                    yield from self._iter_active_tasks(scanner, indices, second_pass)
                elif sample and sample.index in indices:
                    yield scanner.get_quiet_range(range(indices.start, sample.index))
                    yield sample
                    yield scanner.get_quiet_range(range(sample.index + 1, indices.stop))
                else:
                    yield scanner.get_quiet_range(indices)
            scanner.discard_records(second_pass.indices.stop)

    def _gate_segments(self, scanner: GopScanner, segments: Iterable[FittedSegment]) -> Iterator[FittedSegment]:
        """Gate each segment as soon as it is fitted, so that its block statistics and quiet frames can be freed."""
        for fitted in segments:
            segment, model = fitted
            gate = MotionGate(model)
            indices = range(segment.start, segment.stop)
            blocks = []
            records = scanner.find_records(indices)
            min_maxes = (cast(TemporalMinMax, record.min_max) for record in records)
            quiet_flags = map_on_threads(gate.is_quiet, min_maxes, self._budget.thread_count)
            for record, is_quiet in zip(records, quiet_flags, strict=True):
                block = _GatedRange(record.intersect_range(indices), is_quiet)
                blocks.append(block)
                if record.indices.stop <= segment.stop:
                    record.min_max = None
                if block.is_quiet and block.indices == record.indices:
                    record.cached_frames = None
            ranges = _merge_ranges(blocks, model.parameters.gap_filling.max_distance)
            self._gate_results.append(_GateResult(model, ranges, self._select_quiet_sample(segment, ranges)))
            yield fitted

    def _select_quiet_sample(self, segment: Segment, ranges: list[_GatedRange]) -> _QuietSample | None:
        """Return the middle one of the segment's quiet sample frames, if there is any."""
        quiet_ranges = [item.indices for item in ranges if item.is_quiet]
        candidates = [index for index in segment.samples if any(index in indices for indices in quiet_ranges)]
        if not candidates:
            return None
        index = candidates[len(candidates) // 2]
        frame = segment.samples[index]
        assert isinstance(frame, Frame)
        # The copy forces a deferred frame to decode, since that could not be sent to a worker.
        return _QuietSample(index, self._block_builder.downscale_frame(frame), self._block_builder.dtype)

    def _iter_active_tasks(self, scanner: GopScanner, indices: range, second_pass: SecondPass) -> Iterator[_ActiveTask]:
        """Yield tasks of whole batches, since the frames of a shaking camera's batch share a canvas window."""
        frames = scanner.read_for_separation(indices)
        margin = second_pass.context_length
        start = context_start = indices.start
        task_frames: list[Frame | EncodedFrame] = []
        for batch_start in indices[:: second_pass.batch_size]:
            stop = min(batch_start + second_pass.batch_size, indices.stop)
            context = range(context_start, min(stop + margin, indices.stop))
            task_frames += islice(frames, len(context) - len(task_frames))
            context_start = max(stop - margin, context.start)
            finished_frames = task_frames[: context_start - context.start + 1]
            if stop == indices.stop or self._is_task_boundary(finished_frames, second_pass.batch_size):
                task_pass = replace(second_pass, indices=range(start, stop), next_model=None)
                yield _ActiveTask(task_pass, context, task_frames, self._source_descriptor, self._block_builder)
                start, task_frames = stop, task_frames[context_start - context.start :]
            else:
                context_start = context.start

    def _is_task_boundary(self, task_frames: list[Frame | EncodedFrame], batch_size: int) -> bool:
        """Return whether the next task may start at the last of `task_frames`: just after a keyframe, if encoded."""
        last_frame = task_frames[-1]
        if not isinstance(last_frame, EncodedFrame):
            return len(task_frames) >= (_MIN_TASK_FRAMES if self._scheduler else _MIN_DECODED_TASK_FRAMES)
        if len(task_frames) < _MIN_TASK_FRAMES:
            return False
        preceding_frame = task_frames[-batch_size - 1]
        return not isinstance(preceding_frame, EncodedFrame) or preceding_frame.gop is not last_frame.gop


def _run_gated_task[Value](
    function: BatchFunction[Value], region_mask: Array | None, task: BatchTask | QuietRange
) -> tuple[Value | QuietRange, QualityFlags]:
    return (task, {}) if isinstance(task, QuietRange) else run_batch(function, SelectionTask(task, region_mask))


def _merge_ranges(blocks: list[_GatedRange], min_quiet_length: int) -> list[_GatedRange]:
    """Merge consecutive blocks of equal `is_quiet`. Gap filling looks across a short quiet range, so that is active."""
    ranges: list[_GatedRange] = []
    for indices, is_quiet in blocks:
        if not is_quiet and len(ranges) > 1 and ranges[-1].is_quiet and len(ranges[-1].indices) < min_quiet_length:
            ranges.pop()
        start = ranges.pop().indices.start if ranges and ranges[-1].is_quiet == is_quiet else indices.start
        ranges.append(_GatedRange(range(start, indices.stop), is_quiet))
    return ranges
