"""Video sources: one file, a multi-file recording, standard input, or a live pipe that is read once."""

import math
import threading
import time
from collections import deque
from collections.abc import Callable, Generator, Iterator
from contextlib import closing
from dataclasses import replace
from datetime import datetime, timedelta
from fractions import Fraction
from functools import cached_property
from itertools import chain, islice
from typing import NamedTuple

import av
import numpy as np

from rpca_cli.io.frame import Frame
from rpca_cli.io.geometry import Orientation
from rpca_cli.io.metadata import FrameOrigin, add_seconds
from rpca_cli.io.missing_pixels import TRANSPARENCY_WARNING, mask_transparent_pixels
from rpca_cli.io.pixel_format import ColorSpec, compute_display_range, rescale_intensity
from rpca_cli.io.readers.video.decoding import CorruptionHandler, decode_with_fallback, deinterlace_frames
from rpca_cli.io.readers.video.frame import FrameFormat, YuvFrame, read_alpha, to_array
from rpca_cli.io.readers.video.gop import EncodedFrame, FrameIndexEntry, IrregularStreamError, iter_frame_index
from rpca_cli.io.readers.video.parts import OriginResolver, VideoPart, open_parts
from rpca_cli.io.readers.video.pipe import VideoPipe
from rpca_cli.io.readers.video.timestamps import Timestamped, TimestampNormalizer
from rpca_cli.io.selection import FrameSelection, compute_time_threshold
from rpca_cli.io.source import DEFAULT_FRAME_RATE, InputSpec, Source
from rpca_cli.io.validation import CorruptDataError, wrap_parse_errors

_MAX_CLOCK_ERROR_SECONDS = 2  # A frame that arrives later than this marks a stall, such as a reconnection.
_MAX_BACKLOG_SECONDS = 10  # A live backlog above this is more than a slow start, and causes a warning.
_MAX_WARNINGS = 100  # Retained by a live source, which may run indefinitely.

# Yields (time, frame) for the decoded or indexed frames of one part.
type _PartReader[T] = Callable[[VideoPart, TimestampNormalizer, CorruptionHandler], Generator[tuple[Fraction, T]]]


class _SelectedFrame[T](NamedTuple):
    """A decoded or indexed frame that is in the selection."""

    frame_number: int  # In the whole input.
    time: Fraction
    frame: T
    part: VideoPart


class VideoSource(Source):
    """A video that yields each decoded frame once, at its own timestamp. The frame count comes from decoding."""

    kind, default_format = "video", "mp4"

    def __init__(self, input_spec: InputSpec, selection: FrameSelection, threads: int) -> None:
        super().__init__(input_spec, input_spec.paths, selection)
        # Multi-threaded error concealment is not deterministic.
        self._threads = 1 if selection.allow_damaged else threads
        self.parts = self._open_parts()
        self._pending_frames: Iterator[Frame] | None = None  # The pass that `_resolve_start` began.
        with self._close_on_error():
            self._init_properties(self.parts[0])
            self._prepare_first_pass()
            self._resolve_start()

    def close(self) -> None:
        for part in self.parts:
            part.file.close()

    @property
    def _nominal_interval(self) -> Fraction:
        """The input's frame interval in seconds, with --fps applied but not --every."""
        return 1 / (self.selection.frame_rate or self.parts[0].timing.frame_rate)

    @cached_property
    def origin_resolver(self) -> OriginResolver:
        return OriginResolver(self.parts, self.selection.frame_rate)

    def get_origin(self, frame_number: int, seconds: Fraction) -> FrameOrigin:
        return self.origin_resolver.get_origin(frame_number, self.start_time + seconds)

    def iter_encoded_frames(self, max_gop_size: int) -> Generator[EncodedFrame]:
        """Yield the selected frames without decoding them. `max_gop_size` is in packets.

        Raise IrregularStreamError, possibly after some frames, if the stream cannot be decoded GOP by GOP.
        """
        selection = self.selection
        if selection.allow_damaged and (selection.start or selection.every > 1):
            raise IrregularStreamError  # Frame numbers depend on which frames are lost, which needs decoding.

        def iter_part_index(
            part: VideoPart, normalizer: TimestampNormalizer, _: object
        ) -> Generator[tuple[Fraction, FrameIndexEntry]]:
            size = part.orientation.transform_size(part.frame_format.width, part.frame_format.height)
            if part.corruption_error or part.frame_format != self._frame_format or size != self._upright_size:
                raise IrregularStreamError
            with closing(iter_frame_index(part, (self.height, self.width, self.channels), max_gop_size)) as entries:
                for entry in entries:
                    yield _assign_frame_time(part, normalizer, entry), entry

        with closing(self._select_frames(iter_part_index)) as selected_frames:
            for item in selected_frames:
                yield EncodedFrame(item.time, item.frame.pts, item.frame.gop)

    def _open_parts(self) -> list[VideoPart]:
        return open_parts(self.files, self.label, self.selection.end_frame)

    def _init_properties(self, first_part: VideoPart) -> None:
        """Set the timing, shape and color from `first_part`, and check the containers unless --end is set."""
        timescale = math.lcm(*(part.timing.time_base.denominator for part in self.parts))
        self._set_timing(first_part.timing.frame_rate, Fraction(1, timescale))
        if not self.selection.frame_rate:
            self.start_time = first_part.start_time
            if first_part.timing.is_elementary and not first_part.timing.declared_rate:
                self.add_warning(f"{self.label}: has no frame rate, so {DEFAULT_FRAME_RATE} is assumed; set --fps")

        self._frame_format = frame_format = first_part.frame_format
        self._upright_size = first_part.orientation.transform_size(frame_format.width, frame_format.height)
        self._set_shape(*self._upright_size, frame_format.channels, frame_format.dtype)
        self.pixel_aspect = 1 / first_part.pixel_aspect if first_part.orientation.transpose else first_part.pixel_aspect
        color_spec = first_part.color_spec
        if not frame_format.is_yuv:
            color_spec = ColorSpec(primaries=color_spec.primaries, transfer=color_spec.transfer)
        self._set_color_spec(color_spec)
        for part in self.parts if self.selection.end is None else ():
            if part.corruption_error:
                self._handle_corruption(part.corruption_error)
            part.file.release_handle()

    def _prepare_first_pass(self) -> None:
        """Do any subclass setup that must precede the first pass."""

    def _resolve_start(self) -> None:
        """Estimate `frame_count`, and resolve a timecode `start` to a frame number by decoding up to it."""
        estimated_selection = self.selection.resolve_timecodes(self._nominal_interval)
        frame_counts = [part.estimated_frame_count for part in self.parts]
        self.frame_count = len(estimated_selection.get_indices(sum(frame_counts))) if all(frame_counts) else None
        if isinstance(self.selection.start, str):
            frames = self._decode_frames()
            self._pending_frames = chain(list(islice(frames, 1)), frames)

    def _compute_display_range(self) -> tuple[float, float]:
        if self.color_spec.is_hdr:
            return super()._compute_display_range()
        # With --gray, color video must not be treated as sensor counts.
        shape = (self.height, self.width, self._frame_format.channels)
        images = (np.broadcast_to(frame.get_pixels(), shape) for frame in self._iter_range_samples())
        return compute_display_range(images, white_point=super()._compute_display_range()[1])

    def _iter_range_samples(self) -> Iterator[Frame]:
        return self._read_frames()

    def _read_frames(self) -> Iterator[Frame]:
        frames = self._pending_frames or self._decode_frames()
        self._pending_frames = None
        return frames

    def _decode_frames(self) -> Iterator[Frame]:
        has_format_changed = False
        with closing(self._select_frames(self._decode_part)) as selected_frames:
            for item in selected_frames:
                has_format_changed = has_format_changed or self._warn_format_change(item)
                yield self.make_frame(item.frame, item.time, item.part.orientation)

    def _select_frames[T](self, read_part: _PartReader[T]) -> Generator[_SelectedFrame[T]]:
        """Run one pass over the parts with `read_part`, numbering the frames and yielding the selected ones."""
        rate_override = self.selection.frame_rate
        start_time = self._resolve_timecode(self.selection.start)
        end_time = self._resolve_timecode(self.selection.end)
        selected_indices = self.selection.get_indices() if start_time is None else None
        errors: list[CorruptDataError] = []  # Only the first and the latest.
        container_errors: list[CorruptDataError] = []
        index = -1
        lost_count = error_count = 0

        def on_corruption(reason: str) -> None:
            nonlocal error_count
            error_count += 1
            errors[1:] = [CorruptDataError(f"{part.label}: damaged near frame {index + 1 - part_start} ({reason})")]
            self._handle_corruption(errors[-1])

        def on_gap(seconds: Fraction) -> None:
            if not rate_override:
                self.add_warning(f"{part.label}: its timestamps jump by {float(seconds):,.0f} s; the gap is removed")

        normalizer = TimestampNormalizer(self.start_time, on_gap)
        for part in self.parts:
            part.first_frame_number = part_start = index + 1
            normalizer.begin_part()
            part.first_frame_time = normalizer.part_start_time
            with closing(read_part(part, normalizer, on_corruption)) as timed_frames:
                for index, (frame_time, frame) in enumerate(timed_frames, part_start):
                    if rate_override:
                        frame_time = index / rate_override
                    if selected_indices is None and start_time is not None and frame_time >= start_time:
                        selected_indices = self._set_start_frame(index)
                    if end_time is not None and frame_time >= end_time:
                        break
                    if selected_indices and index in selected_indices:
                        yield _SelectedFrame(index, frame_time, frame, part)
                    if selected_indices and index == selected_indices[-1]:
                        break
                else:
                    if part.corruption_error:
                        self._handle_corruption(part.corruption_error)
                        container_errors.append(part.corruption_error)
                        lost_count += max(1, part.estimated_frame_count - (index + 1 - part_start))
                    part.file.release_handle()
                    continue
            break
        else:
            self._input_frame_count = index + 1
        if selected_indices is None:
            self._set_start_frame(index + 1)
        if container_errors or errors:
            self._report_lost_frames(max(lost_count, error_count), (container_errors or errors)[0])

    def _resolve_timecode(self, position: int | str | None) -> Fraction | None:
        """Return the frame time threshold for the timecode `position`, or None if it is not a timecode."""
        if not isinstance(position, str):
            return None
        return self.start_time + compute_time_threshold(position, self._nominal_interval)

    def _set_start_frame(self, frame_number: int) -> range:
        """Set the selection's `start` to `frame_number`, and return the selected frame numbers."""
        self.selection = self.selection.with_range(frame_number, self.selection.end)
        return self.selection.get_indices()

    def _decode_part(
        self, part: VideoPart, normalizer: TimestampNormalizer, on_corruption: CorruptionHandler
    ) -> Generator[tuple[Fraction, av.VideoFrame]]:
        """Yield (time, frame) for the deinterlaced frames of `part`."""
        times: deque[Fraction] = deque()

        def record_time(av_frame: av.VideoFrame) -> av.VideoFrame:
            times.append(_assign_frame_time(part, normalizer, av_frame))
            if av_frame.interlaced_frame:
                self.add_warning(f"{self.label}: is interlaced, and was deinterlaced using each frame's first field")
            return av_frame

        av_frames = decode_with_fallback(part.file, self._threads, on_corruption)
        with closing(av_frames), wrap_parse_errors(part.label, "a video"):
            for av_frame in deinterlace_frames(map(record_time, av_frames), part.timing.time_base):
                yield times.popleft(), av_frame

    def _warn_format_change(self, item: _SelectedFrame[av.VideoFrame]) -> bool:
        """Warn and return True if the size or pixel type of `item` differs from that of the first frame."""
        part, index, frame_format = item.part, item.frame_number, FrameFormat.from_frame(item.frame)
        size = part.orientation.transform_size(frame_format.width, frame_format.height)
        if size != self._upright_size:
            change = "size changes from {}x{} to {}x{}".format(*self._upright_size, *size)
        elif (frame_format.channels, frame_format.dtype) != (self._frame_format.channels, self._frame_format.dtype):
            change = f"type changes from {self._frame_format} to {frame_format}"
        else:
            return False
        self.add_warning(f"{part.label}: the frame {change} at frame {index}; all are scaled to match the first")
        return True

    def make_frame(self, av_frame: av.VideoFrame, frame_time: Fraction, orientation: Orientation) -> Frame:
        """Convert `av_frame` to a `Frame` with the source's size, channel count and dtype."""
        frame = self._convert_frame(av_frame, frame_time, orientation)
        frame.pts = av_frame.pts
        return frame

    def _convert_frame(self, av_frame: av.VideoFrame, frame_time: Fraction, orientation: Orientation) -> Frame:
        frame_format, shape = FrameFormat.from_frame(av_frame), (self.height, self.width, self.channels)
        if frame_format.has_alpha:
            alpha, max_alpha = read_alpha(av_frame, frame_format), np.iinfo(frame_format.dtype).max
            pixels = orientation.apply(mask_transparent_pixels(to_array(av_frame, frame_format), alpha, max_alpha))
            if np.ma.isMaskedArray(pixels):
                self.add_warning(f"{self.label}: {TRANSPARENCY_WARNING}")
        elif frame_format.is_yuv:
            frame = YuvFrame(av_frame, frame_time, orientation, shape)
            if frame_format.dtype == self.dtype:
                return frame
            pixels = frame.get_pixels()
        else:
            pixels = orientation.apply(to_array(av_frame, frame_format))
        pixels = rescale_intensity(pixels, 0, np.iinfo(frame_format.dtype).max, self.dtype)
        return self._make_array_frame(pixels.repeat(3, 2) if pixels.shape[2] < self.channels else pixels, frame_time)


def _assign_frame_time(part: VideoPart, normalizer: TimestampNormalizer, frame: Timestamped) -> Fraction:
    """Return the time of `frame`, the next in `part`, and record any timestamp discontinuity on `part`."""
    frame_time = normalizer.assign_time(frame, part.timing)
    if normalizer.discontinuity_time is not None:
        part.discontinuity_time = normalizer.discontinuity_time
    return frame_time


class LiveVideoSource(VideoSource):
    """A pipe that is read once and may never end.

    It continues after corruption, since a camera cannot resend lost data. It never drops frames to catch up.
    """

    def __init__(self, input_spec: InputSpec, selection: FrameSelection, stop_event: threading.Event) -> None:
        self._pipe = VideoPipe(input_spec.paths[0] if input_spec.paths else None, input_spec.label, stop_event)
        # (frame time, wall-clock time of its arrival), for the first frame and the first after each stall.
        self._clock_anchors: list[tuple[Fraction, datetime]] = []
        super().__init__(input_spec, replace(selection, allow_damaged=True), threads=1)
        self.stop_event = stop_event

    def get_origin(self, frame_number: int, seconds: Fraction) -> FrameOrigin:
        """Return the origin. If the stream states no capture time, it is the time at which the frame arrived."""
        origin = super().get_origin(frame_number, seconds)
        return replace(origin, capture_time=origin.capture_time or self._get_arrival_time(self.start_time + seconds))

    def _get_arrival_time(self, frame_time: Fraction) -> datetime | None:
        anchor = next((item for item in reversed(self._clock_anchors) if item[0] <= frame_time), None)
        return anchor and add_seconds(anchor[1], frame_time - anchor[0])

    def _prepare_first_pass(self) -> None:
        _ = self.display_range  # Compute it from the first frame while the pipe can still be replayed.
        self._pipe.stop_buffering()

    def add_warning(self, message: str) -> None:
        del self.warnings[_MAX_WARNINGS:]
        super().add_warning(message)

    def _open_parts(self) -> list[VideoPart]:
        try:
            return [VideoPart(self._pipe, None)]
        except BaseException:
            self._pipe.close()
            raise

    def _iter_range_samples(self) -> Iterator[Frame]:
        return islice(super()._read_frames(), 1)

    def _read_frames(self) -> Iterator[Frame]:
        """Yield the frames, and warn if the backlog (processing time minus stream time) exceeds the limit."""
        self.damaged_frame_count, backlog, previous_lag = 0, 0.0, None
        for frame in super()._read_frames():
            lag = time.monotonic() - self._pipe.idle_seconds - float(frame.time)
            backlog, previous_lag = max(0.0, backlog + lag - (lag if previous_lag is None else previous_lag)), lag
            if backlog > _MAX_BACKLOG_SECONDS:
                problem = f"over {_MAX_BACKLOG_SECONDS} s behind the stream; no frame is dropped, so the delay grows"
                self.add_warning(f"{self.label}: {problem}; use --every 2, or a lower resolution")
            arrival_time = datetime.now().astimezone() - timedelta(seconds=backlog)
            expected_time = self._get_arrival_time(frame.time)
            if expected_time is None or (arrival_time - expected_time).total_seconds() > _MAX_CLOCK_ERROR_SECONDS:
                self._clock_anchors.append((frame.time, arrival_time))
            yield frame

    def _handle_corruption(self, error: CorruptDataError) -> None:
        if not self.stop_event.is_set():  # Stopping truncates the last packet.
            if not self.damaged_frame_count:
                self.add_warning(f"{error}; continuing, and the report counts damaged frames")
            self.damaged_frame_count += 1

    def _report_lost_frames(self, lost_count: int, first_error: CorruptDataError) -> None:
        """Do nothing, since `_handle_corruption` has already counted and reported them."""
