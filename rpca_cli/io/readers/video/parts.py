"""The parts of a multi-file recording: probing each one, and mapping a frame to its file and capture time."""

import sys
from bisect import bisect_right
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from fractions import Fraction
from functools import cached_property
from itertools import islice
from pathlib import Path

import av
from av.container import InputContainer

from rpca_cli.errors import InputError
from rpca_cli.io.metadata import FrameOrigin, add_seconds, infer_video_start_datetime
from rpca_cli.io.readers.video.concatenated_streams import split_concatenated_streams
from rpca_cli.io.readers.video.container import VideoFile, get_demuxer_name, select_video_stream, to_fraction
from rpca_cli.io.readers.video.decoding import count_indexed_packets, decode_stream, iter_video_packets
from rpca_cli.io.readers.video.frame import FrameFormat, get_color_spec, get_orientation
from rpca_cli.io.readers.video.integrity import find_corruption
from rpca_cli.io.readers.video.pipe import VideoPipe
from rpca_cli.io.readers.video.timestamps import StreamTiming
from rpca_cli.io.selection import parse_frame_rate
from rpca_cli.io.validation import MAX_FRAMES, MAX_PIXELS, CorruptDataError, check_size, wrap_parse_errors

_SPLITTABLE_DEMUXERS = ("mpegts", "mpeg")  # Camcorders and DVDs split these into files at any packet.
_ELEMENTARY_DEMUXERS = ("h264", "hevc", "mpegvideo")
_MAX_SPLIT_GAP_SECONDS = 1  # Between the timestamps on either side of such a split.
_MIN_SPEED_RATIO = 1.5  # Capture and playback rates that differ less are a variable frame rate.
_MIN_SLOW_MOTION_RATE = 100  # Frames per second. In low light, a camera records well below a lower nominal rate.


class VideoPart:
    """An independently decodable video, with the properties of its header and first frame.

    `max_frames` limits packet counting, and `paths` are the files that contain the video. The name of the first gives
    the capture time, unless the video `starts_mid_file`.
    """

    # The position in the recording, set by the first pass that reaches this part.
    first_frame_number = sys.maxsize
    first_frame_time = Fraction(0)
    discontinuity_time: Fraction | None = None  # From this time on, the capture time is unknown.

    def __init__(
        self,
        file: VideoFile | VideoPipe,
        max_frames: int | None,
        paths: Sequence[Path] = (),
        starts_mid_file: bool = False,
    ) -> None:
        self.file, self.label, self.paths = file, file.label, paths
        with file.open_container() as container, wrap_parse_errors(self.label, "a video"):
            stream = select_video_stream(container, self.label)
            self.demuxer, self.timing = get_demuxer_name(container), StreamTiming.from_stream(container, stream)
            self.estimated_frame_count = _estimate_frame_count(container, stream, self.timing.frame_rate)
            first_frame = next(decode_stream(file, container, 1), None)
            if first_frame is None and isinstance(file, VideoPipe):
                raise file.make_input_error()
            if first_frame is None:
                raise InputError(
                    f"{self.label}: no frame can be decoded: the video is empty, truncated, damaged or over the"
                    f" limit of {MAX_PIXELS:,} pixels per frame; export it again"
                )
            check_size(self.label, first_frame.width, first_frame.height)
            self.frame_format, self.orientation = FrameFormat.from_frame(first_frame), get_orientation(first_frame)
            self.color_spec, self.start_time = get_color_spec(first_frame), self.timing.get_start_time(first_frame)
            self.first_timestamp = self.timing.get_timestamp(first_frame)
            self.has_audio = bool(container.streams.audio)
            self.has_unsupported_audio = any(track.codec_context is None for track in container.streams.audio)
            self.pixel_aspect = to_fraction(stream.sample_aspect_ratio) or Fraction(1)
            dated_path = paths[0] if paths and not starts_mid_file else None
            # FFmpeg joins the values of a repeated tag with semicolons.
            tags = {key: value.partition(";")[0] for key, value in (stream.metadata | container.metadata).items()}
            self.playback_speed = _compute_playback_speed(tags, self.timing.frame_rate)
            duration = Fraction(container.duration or 0, av.time_base) * self.playback_speed
            self.capture_time = infer_video_start_datetime(dated_path, tags, duration)
        if isinstance(file, VideoPipe):
            self.estimated_frame_count = 0
        elif self.timing.is_streaming or self.first_timestamp != self.start_time:  # The duration is unreliable.
            with file.open_container() as container:
                self.estimated_frame_count = sum(
                    1 for _ in islice(iter_video_packets(container, self.label), max_frames)
                )

    @cached_property
    def corruption_error(self) -> CorruptDataError | None:
        """The error for a truncated or corrupt container structure, or None. A pipe is not checked."""
        problem = None if isinstance(self.file, VideoPipe) else find_corruption(self.file, self.demuxer)
        return CorruptDataError(f"{self.label}: {problem}") if problem else None


def _compute_playback_speed(tags: Mapping[str, str], frame_rate: Fraction) -> Fraction:
    """Return the wall-clock seconds per second of video, which is 1 except for Android's time-lapse and slow motion."""
    capture_rate = parse_frame_rate(tags.get("com.android.capture.fps"))
    if capture_rate is None:
        return Fraction(1)
    is_slow_motion = capture_rate >= max(_MIN_SLOW_MOTION_RATE, _MIN_SPEED_RATIO * frame_rate)
    is_timelapse = frame_rate >= _MIN_SPEED_RATIO * capture_rate
    return frame_rate / capture_rate if is_slow_motion or is_timelapse else Fraction(1)


def open_parts(paths: Sequence[Path], label: str, max_frames: int | None) -> list[VideoPart]:
    """Open the videos in `paths`, or on standard input if `paths` is empty. The caller closes each part's `file`."""
    path_groups: list[list[Path]] = [list(paths[:1])]
    for path in paths[1:]:
        if _is_continuation(path_groups[-1][-1], path):
            path_groups[-1].append(path)
        else:
            path_groups.append([path])
    parts = []
    with ExitStack() as cleanup:
        for path_group in path_groups:
            if len(path_groups) > 1:
                label = f"{path_group[0]}{' and the files after it' if path_group[1:] else ''}"
            file = cleanup.enter_context(VideoFile(path_group, label, is_multi_part=len(path_groups) > 1))
            with file.open_container() as container:
                videos = split_concatenated_streams(file, get_demuxer_name(container))
            for video in videos:
                video_paths = path_group[video.get_file_index(0) : video.get_file_index(video.size - 1) + 1]
                parts.append(VideoPart(video, max_frames, video_paths, starts_mid_file=video is not videos[0]))
            file.release_handle()
        cleanup.pop_all()
    return parts


def _is_continuation(previous_path: Path, next_path: Path) -> bool:
    """Return whether `next_path` continues the stream of `previous_path`, so that it may not decode on its own."""
    with VideoFile([next_path], str(next_path)) as file, file.open_container() as container:
        if (demuxer := get_demuxer_name(container)) not in (*_SPLITTABLE_DEMUXERS, *_ELEMENTARY_DEMUXERS):
            return False
        first_packet = next(iter_video_packets(container, file.label), None)
        if first_packet is None or demuxer in _ELEMENTARY_DEMUXERS:
            return first_packet is not None and not first_packet.is_keyframe
        start_time, is_keyframe = _get_packet_time(first_packet), first_packet.is_keyframe
    with VideoFile([previous_path], str(previous_path)) as file, file.open_container() as container:
        end_time = max(map(_get_packet_time, iter_video_packets(container, file.label)), default=0)
        is_adjacent = 0 < start_time - end_time <= _MAX_SPLIT_GAP_SECONDS
        return is_adjacent and not (is_keyframe and find_corruption(file, demuxer))


def _get_packet_time(packet: av.Packet) -> Fraction:
    return (packet.dts or packet.pts or 0) * (to_fraction(packet.time_base) or Fraction(0))


def _estimate_frame_count(container: InputContainer, stream: av.VideoStream, frame_rate: Fraction) -> int:
    """Estimate the frame count from the index, the header or the duration. Return 0 if it is unknown or implausible."""
    duration_estimate = round((container.duration or 0) * frame_rate / av.time_base)
    estimate = count_indexed_packets(container, stream) or stream.frames or duration_estimate
    return estimate if 0 < estimate <= MAX_FRAMES else 0


class OriginResolver:
    """The mapping from a frame to its part, file and capture time.

    It is valid only for frames that a pass has reached, since decoding determines where each part starts.
    """

    def __init__(self, parts: Sequence[VideoPart], rate_override: Fraction | None) -> None:
        """`rate_override` is the value of --fps, which replaces the video's timestamps."""
        self._parts, self._rate_override = parts, rate_override
        self._file_boundaries: dict[VideoPart, list[Fraction]] = {}
        # The chapters of one recording may all have the capture time of the first, which is then their reference.
        self._reference_parts: dict[VideoPart, VideoPart] = {}
        reference_part = parts[0]
        for part in parts:
            if part.capture_time != reference_part.capture_time:
                reference_part = part
            self._reference_parts[part] = reference_part

    def find_part(self, frame_number: int) -> VideoPart:
        return self._parts[bisect_right(self._parts, frame_number, key=lambda part: part.first_frame_number) - 1]

    def get_origin(self, frame_number: int, time: Fraction) -> FrameOrigin:
        """Return the origin of the frame with this `frame_number` and `Frame.time`."""
        part = self.find_part(frame_number)
        reference_part = self._reference_parts[part]
        if self._rate_override:
            elapsed = time - reference_part.first_frame_number / self._rate_override
            part_offset = (frame_number - part.first_frame_number) / part.timing.frame_rate
        else:
            elapsed = (time - reference_part.first_frame_time) * part.playback_speed
            part_offset = time - part.first_frame_time
        has_jumped = not self._rate_override and part.discontinuity_time is not None and time >= part.discontinuity_time
        capture_time = None if has_jumped else add_seconds(reference_part.capture_time, elapsed)

        if len(part.paths) < 2:
            return FrameOrigin(part.paths[0] if part.paths else None, capture_time)
        if part not in self._file_boundaries:
            self._file_boundaries[part] = _find_file_boundaries(part)
        return FrameOrigin(part.paths[bisect_right(self._file_boundaries[part], part_offset)], capture_time)


def _find_file_boundaries(part: VideoPart) -> list[Fraction]:
    """Return the offset in seconds into `part` at which each of its files after the first starts."""
    file = part.file
    assert isinstance(file, VideoFile)
    boundaries: list[Fraction] = []
    with file.open_container() as container:
        for packet_index, packet in enumerate(iter_video_packets(container, part.label)):
            file_index = file.get_file_index(packet.pos or 0) - file.get_file_index(0)
            if packet.pts is None or part.first_timestamp is None:
                seconds = packet_index / part.timing.frame_rate
            else:
                seconds = packet.pts * part.timing.time_base - part.first_timestamp
            boundaries += [seconds] * (file_index - len(boundaries))
    file.release_handle()
    return boundaries
