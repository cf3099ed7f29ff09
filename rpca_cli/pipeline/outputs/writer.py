"""Render each frame's outputs on a thread pool, and write them to their sinks in order."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import ExitStack, closing
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import cv2

from rpca_cli.io.frame import Frame
from rpca_cli.io.source import Source
from rpca_cli.io.writers.factory import open_audio, open_sink
from rpca_cli.io.writers.sink import Sink
from rpca_cli.options import EventOptions
from rpca_cli.pipeline.engines.base import BatchTask, FlagRecorder, map_frames
from rpca_cli.pipeline.frame_result import FrameResult
from rpca_cli.pipeline.outputs.preview import PreviewRow, is_preview_frame, render_preview_row
from rpca_cli.pipeline.outputs.renderers import get_renderer
from rpca_cli.pipeline.outputs.request import RenderRequest
from rpca_cli.pipeline.outputs.specs import OutputKind, OutputSpec, Requirement
from rpca_cli.pipeline.tracking_stage import FrameBlobs, TrackedFrame, TrackingStage, extract_frame_blobs
from rpca_cli.tracking.tracker import Observation

_MAX_BUFFERED_FRAMES = 32  # Full-size frames that may wait for their track ids in a live run.


@dataclass
class WriteSummary:
    """The outcome of `write_frames`."""

    files: dict[str, str]  # Path within the output directory, or "-" for standard output, by output name.
    preview_rows: list[PreviewRow] = field(default_factory=list)
    has_objects: bool = False  # Whether any mask is non-empty. It stays False if no output needs masks.

    @classmethod
    def from_sinks(cls, sinks: dict[OutputSpec, Sink]) -> WriteSummary:
        """Return the summary before any frame is written."""
        return cls({output.name: sink.path.name if sink.path else "-" for output, sink in sinks.items()})


@dataclass(frozen=True)
class _RenderedFrame:
    """One frame's outputs, as a worker thread rendered them."""

    frame: Frame
    prepared: dict[OutputSpec, Any]  # From `Sink.prepare_pixels`, for the outputs that need no track ids.
    blobs: FrameBlobs | None  # Set if an output needs track ids.
    preview_row: PreviewRow | None
    has_objects: bool


def open_sinks(
    stack: ExitStack, request: RenderRequest, source: Source, directory: Path | None, threads: int
) -> dict[OutputSpec, Sink]:
    """Open a sink for each per-frame output. Closing `stack` finalizes them."""
    audio_outputs = [output for output in request.frame_outputs if request.has_audio(output, source)]
    audio = open_audio(source) if audio_outputs else None
    if audio:
        stack.callback(audio.close)
    sinks = {}
    for output in request.frame_outputs:
        format = request.resolve_format(output, source)
        output_audio = audio if output in audio_outputs else None
        content = request.resolve_content(output)
        sink = open_sink(directory, output.name, content, format, source, threads=threads, audio=output_audio)
        sinks[output] = stack.enter_context(sink)
    return sinks


def write_frames(
    tasks: Iterable[BatchTask],
    source: Source,
    request: RenderRequest,
    directory: Path | None,
    threads: int,
    record_flags: FlagRecorder,
    advance: Callable[[], None] = lambda: None,
    observations: Mapping[int, Sequence[Observation]] | None = None,
) -> WriteSummary:
    """Write all per-frame outputs to `directory`, or to standard output if it is None. Call `advance` per frame.

    `observations` has the tracked objects by frame index, if an earlier pass has found them.
    """
    untracked_outputs = [output for output in request.frame_outputs if output.kind is OutputKind.PER_FRAME]
    tracked_outputs = [output for output in request.frame_outputs if output.kind is OutputKind.TRACKED]
    needs_tracking = bool(tracked_outputs) and observations is None
    needs_masks = Requirement.MASK in request.requirements

    def render_frame(result: FrameResult) -> _RenderedFrame:
        in_preview = directory is not None and is_preview_frame(result.index, source)
        check_mask = needs_masks and not summary.has_objects
        return _RenderedFrame(
            frame=result.frame,
            prepared={
                output: sinks[output].prepare_pixels(get_renderer(output)(result), result.frame)
                for output in untracked_outputs
            },
            blobs=extract_frame_blobs(result, source, tracking.image_stride) if needs_tracking else None,
            preview_row=render_preview_row(result, request.outputs, source) if in_preview else None,
            has_objects=check_mask and cv2.hasNonZero(result.mask),
        )

    def write_observations(frame: Frame, frame_observations: Sequence[Observation]) -> None:
        for output in tracked_outputs:
            sinks[output].write(get_renderer(output)(frame, frame_observations, source), frame)

    def write_tracked(frames: list[TrackedFrame[Frame | None]]) -> None:
        for tracked_frame in frames:
            write_observations(tracked_frame.payload or next(reread_frames), tracked_frame.observations)

    with ExitStack() as stack:
        sinks = open_sinks(stack, request, source, directory, threads)
        summary = WriteSummary.from_sinks(sinks)
        # Track ids are final hundreds of frames later, so the frames are read again. A live run buffers them.
        reread_frames = source.iter_frames()
        max_buffered_frames = _MAX_BUFFERED_FRAMES if request.live else math.inf
        tracking = TrackingStage[Frame | None](source, request, EventOptions.min_duration, max_buffered_frames)
        stack.enter_context(closing(reread_frames))
        rendered_frames = stack.enter_context(closing(map_frames(render_frame, tasks, threads, record_flags)))
        for index, rendered in enumerate(rendered_frames):
            for output, prepared in rendered.prepared.items():
                sinks[output].write_prepared(prepared, rendered.frame)
            if observations is not None:
                write_observations(rendered.frame, observations.get(index, ()))
            elif rendered.blobs:
                write_tracked(tracking.add_frame(rendered.blobs, payload=rendered.frame if request.live else None))
            if rendered.preview_row:
                summary.preview_rows.append(rendered.preview_row)
            summary.has_objects |= rendered.has_objects
            advance()
        if needs_tracking:
            write_tracked(tracking.flush_frames())
            tracking.warn_about_short_tracks()
    return summary
