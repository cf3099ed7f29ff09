"""Extraction of time ranges of a source as clips, with their audio.

A clip is stream-copied if the copy stores little outside its range and decodes to the input's frames. Otherwise it is
encoded as H.264.

A failed clip produces a warning and never an error, because the tables of a live run cannot be recomputed.
"""

import hashlib
import math
from bisect import bisect_right
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager, suppress
from dataclasses import dataclass, field
from fractions import Fraction
from itertools import groupby
from pathlib import Path

import av
import numpy as np

from rpca_cli.io.frame import ArrayFrame, Frame
from rpca_cli.io.readers.video.container import VideoFile
from rpca_cli.io.readers.video.decoding import decode_stream
from rpca_cli.io.readers.video.frame import get_orientation
from rpca_cli.io.readers.video.packets import MAX_AUDIO_LAG_SECONDS, AudioDemuxer, TimedPacket, iter_timed_packets
from rpca_cli.io.readers.video.source import VideoSource
from rpca_cli.io.readers.video.time_ranges import OriginalVideo, TimeRange, filter_frames
from rpca_cli.io.source import Source
from rpca_cli.io.validation import format_error
from rpca_cli.io.writers.audio import AudioClip, AudioMuxer
from rpca_cli.io.writers.content_type import ContentType
from rpca_cli.io.writers.remux import Remuxer, choose_muxer_config
from rpca_cli.io.writers.video import Mp4Sink

_TOLERANCE_SECONDS = Fraction(1, 2000)  # Timestamp rounding allowed at the start of a clip.
_CLIP_ERRORS = (av.FFmpegError, OSError, ValueError)  # Codec, file system and input errors.
_MAX_LISTED_CLIPS = 5  # Number of failed clips that the warning names.
_DIGEST_DOWNSCALE = 4  # A frame's digest covers the means of blocks of this side, which saves a full RGB conversion.
# Smaller files than those of `Mp4Sink`, since clips are kept and shared. Without B-frames, PTS equals DTS.
_X264_OPTIONS = {"preset": "veryfast", "crf": "16", "bf": "0"}


@dataclass
class _Clip:
    """A requested time range, in seconds from the first frame, and the files written for it."""

    name: str
    start: Fraction
    end: Fraction
    files: list[Path] = field(default_factory=list)
    remuxer: Remuxer | None = None
    is_complete: bool = False
    failure_reason: str = "it starts after the end of the input"

    def add_file(self, directory: Path, extension: str) -> Path:
        """Register and return the next path: 001.<extension>, then 001-2.<extension> and so on."""
        suffix = f"-{len(self.files) + 1}" if self.files else ""
        self.files.append(directory / f"{self.name}{suffix}.{extension}")
        return self.files[-1]

    def close_file(self) -> None:
        remuxer, self.remuxer = self.remuxer, None
        if remuxer:
            remuxer.close()

    def delete_files(self) -> None:
        with suppress(*_CLIP_ERRORS):
            self.close_file()
        while self.files:
            self.files.pop().unlink(missing_ok=True)

    @contextmanager
    def catch_errors(self) -> Iterator[None]:
        """Suppress a clip error in the block, record its reason and delete this clip's files."""
        try:
            yield
        except _CLIP_ERRORS as error:
            self.failure_reason = format_error(error)
            self.delete_files()


def write_clips(
    source: Source,
    time_ranges: Sequence[TimeRange],
    directory: Path,
    threads: int,
    on_progress: Callable[[], None],
) -> None:
    """Create `directory` and write one clip per time range, numbered from 001.

    `time_ranges` holds sorted (start, end) pairs in seconds from the first frame. `on_progress` is called after each
    clip.
    """
    directory.mkdir()
    clips = [_Clip(f"{number:03d}", start, end) for number, (start, end) in enumerate(time_ranges, 1)]
    try:
        if clips and isinstance(source, VideoSource) and _allows_stream_copy(source):
            with _discard_incomplete(clips):
                _ClipCopier(source, clips, directory).copy_packets()
                _verify_copies(source, [clip for clip in clips if clip.files], threads, on_progress)
        if uncopied_clips := _filter_incomplete(clips):
            with _discard_incomplete(uncopied_clips):
                _encode_clips(source, uncopied_clips, directory, threads, on_progress)
    except KeyboardInterrupt:
        if not source.is_live:  # A signal is the normal end of a live run, which keeps its complete clips.
            raise
        source.stop_event.set()
        for clip in _filter_incomplete(clips):
            clip.failure_reason = "interrupted"
    _warn_failed_clips(source, _filter_incomplete(clips))


def _allows_stream_copy(source: VideoSource) -> bool:
    """Return whether the frame times are the container's, and no alpha can hide colors that a copy would keep."""
    is_unsuitable = any(part.timing.is_elementary or part.frame_format.has_alpha for part in source.parts)
    return not (source.selection.frame_rate or is_unsuitable)


def _filter_incomplete(clips: list[_Clip]) -> list[_Clip]:
    return [clip for clip in clips if not clip.is_complete]


@contextmanager
def _discard_incomplete(clips: list[_Clip]) -> Iterator[None]:
    """Suppress a clip error in the block, and delete the files of incomplete `clips` on any exit."""
    try:
        yield
    except _CLIP_ERRORS as error:
        for clip in _filter_incomplete(clips):
            clip.failure_reason = format_error(error)
    finally:
        for clip in _filter_incomplete(clips):
            clip.delete_files()


def _warn_unsupported_audio(source: VideoSource) -> None:
    if any(part.has_unsupported_audio for part in source.parts):
        source.add_warning(f"{source.label}: the clips omit an audio track with an unknown codec")


def _warn_failed_clips(source: Source, clips: list[_Clip]) -> None:
    if clips:
        names = ", ".join(clip.name for clip in clips[:_MAX_LISTED_CLIPS])
        names += f" and {len(clips) - _MAX_LISTED_CLIPS} more" if len(clips) > _MAX_LISTED_CLIPS else ""
        reason = clips[0].failure_reason
        source.add_warning(f"{source.label}: could not write clip {names} ({reason}); events.csv lists the times")


class _ClipCopier:
    """A single demuxing pass over a video that dispatches each packet to the remuxers of the active clips."""

    def __init__(self, source: VideoSource, clips: list[_Clip], directory: Path) -> None:
        self._source = source
        self._directory = directory
        self._pending_clips = deque(clips)
        self._active_clips: deque[_Clip] = deque()
        self._keyframe: TimedPacket | None = None  # The I-frame at which the next clip starts decoding.
        self._gop_packets: list[TimedPacket] = []  # Packets since `_keyframe`, and earlier audio that overlaps it.

    def copy_packets(self) -> None:
        """Write the clips, and stop demuxing after the last one."""
        with closing(iter_timed_packets(self._source.parts)) as packets:
            for packet in packets:
                if packet.track_index == 0:
                    if not packet.packet.is_discard:  # A discarded packet's time is outside its edit.
                        self._close_files(packet.dts_time - MAX_AUDIO_LAG_SECONDS)
                    if not (self._pending_clips or self._active_clips):
                        break
                    self._open_files(packet, self._update_keyframe(packet))
                self._dispatch_packet(packet)
        self._close_files(math.inf)

    def _update_keyframe(self, video_packet: TimedPacket) -> TimedPacket:
        """Return the last I-frame before the next clip's start, or else the first of the part of `video_packet`."""
        time = video_packet.pts_time
        is_before_start = not self._pending_clips or time <= self._pending_clips[0].start
        is_same_part = self._keyframe is not None and self._keyframe.streams is video_packet.streams
        if self._keyframe is None or not is_same_part or (video_packet.packet.is_keyframe and is_before_start):
            self._keyframe = video_packet
            audio_packets = (packet for packet in self._gop_packets if packet.track_index)
            self._gop_packets = [packet for packet in audio_packets if packet.pts_time + packet.duration > time]
        return self._keyframe

    def _open_files(self, video_packet: TimedPacket, keyframe: TimedPacket) -> None:
        """Open the clips that start at `video_packet`, and a new file for active clips if codec parameters changed."""
        for clip in self._active_clips:
            if clip.remuxer and clip.remuxer.codec_parameters != keyframe.streams.codec_params:
                with clip.catch_errors():
                    clip.close_file()
                    if video_packet.pts_time < clip.end:
                        self._open_file(clip, keyframe)
        while self._pending_clips and video_packet.pts_time >= self._pending_clips[0].start - _TOLERANCE_SECONDS:
            clip = self._pending_clips.popleft()
            self._active_clips.append(clip)
            with clip.catch_errors():
                self._open_file(clip, keyframe)

    def _open_file(self, clip: _Clip, keyframe: TimedPacket) -> None:
        muxer_config = choose_muxer_config(keyframe)
        _warn_unsupported_audio(self._source)
        path = clip.add_file(self._directory, muxer_config.extension)
        clip.remuxer = Remuxer(path, muxer_config, keyframe, clip.start, clip.end)
        for packet in self._gop_packets:
            if packet.streams.codec_params == keyframe.streams.codec_params:
                clip.remuxer.add_packet(packet)

    def _dispatch_packet(self, packet: TimedPacket) -> None:
        self._gop_packets.append(packet)
        for clip in self._active_clips:
            if clip.remuxer and clip.remuxer.codec_parameters == packet.streams.codec_params:
                with clip.catch_errors():
                    clip.remuxer.add_packet(packet)

    def _close_files(self, time: Fraction | float) -> None:
        """Close the active clips that end by `time`."""
        while self._active_clips and self._active_clips[0].end <= time:
            clip = self._active_clips.popleft()
            with clip.catch_errors():
                clip.close_file()


def _group_frames(source: Source, clips: list[_Clip]) -> Iterator[tuple[_Clip, Iterator[Frame]]]:
    """Decode `source` again, and yield each of `clips` that has frames, with an iterator over them."""
    time_ranges = [(clip.start, clip.end) for clip in clips]
    if isinstance(source, OriginalVideo):
        frames: Iterable[Frame] = source.iter_range_frames(time_ranges)
    else:
        frames = filter_frames(source.replay_frames(), time_ranges, source.get_elapsed_time)
    end_times = [clip.end for clip in clips]
    for index, clip_frames in groupby(frames, lambda frame: bisect_right(end_times, source.get_elapsed_time(frame))):
        yield clips[index], clip_frames


def _verify_copies(source: VideoSource, clips: list[_Clip], threads: int, on_progress: Callable[[], None]) -> None:
    """Mark each of `clips` as complete if its files decode to all the input's frames in its range, consecutively."""
    if not clips:
        return
    video = OriginalVideo(source, threads, deinterlace=False)  # Deinterlacing would depend on frames outside the clip.
    size = math.ceil(video.width / _DIGEST_DOWNSCALE), math.ceil(video.height / _DIGEST_DOWNSCALE)

    def compute_digests(frames: Iterable[Frame]) -> bytes:
        images = (frame.get_downscaled(*size).tobytes() for frame in frames)
        return b"".join(hashlib.blake2b(image, digest_size=8).digest() for image in images)

    for clip, frames in _group_frames(video, clips):
        expected = compute_digests(frames)
        with clip.catch_errors():
            clip.is_complete = expected in compute_digests(_decode_files(clip.files, video, threads))
        if clip.is_complete:
            on_progress()


def _decode_files(paths: Sequence[Path], video: VideoSource, threads: int) -> Iterator[Frame]:
    """Yield the frames that the files `paths` display, in the shape and dtype of `video`."""
    for path in paths:
        with VideoFile([path], path.name) as file, file.open_container() as container:
            for av_frame in decode_stream(file, container, 1 if video.selection.allow_damaged else threads):
                yield video.make_frame(av_frame, Fraction(0), get_orientation(av_frame))


class _ClipSink(Mp4Sink):
    """An encoded clip."""

    def attach_audio(self, audio: AudioDemuxer, clip: AudioClip) -> None:
        """Add the audio tracks of `clip`. Call it before `write`."""
        self._audio_muxer = AudioMuxer(audio, self._source, self._container, is_pipe=False, clip=clip)

    def _keeps_16bit(self) -> bool:
        """Return True for a video, unless it holds sensor counts, which would be black without rescaling."""
        return self._source.kind == "video" and self._source.display_range == (0, np.iinfo(np.uint16).max)

    def _configure_encoder(self, encoder: av.VideoCodecContext, image: np.ndarray) -> None:
        super()._configure_encoder(encoder, image)
        encoder.options = dict(_X264_OPTIONS)


def _open_audio(source: Source, exit_stack: ExitStack) -> AudioDemuxer | None:
    """Return the audio of `source`. Return None if it has none, or, with a warning, if --fps retimes the video."""
    if not isinstance(source, VideoSource) or not any(part.has_audio for part in source.parts):
        return None
    if source.selection.frame_rate:
        source.add_warning(f"{source.label}: --fps changes the timestamps, so clips are re-encoded without audio")
        return None
    _warn_unsupported_audio(source)
    return exit_stack.enter_context(closing(AudioDemuxer(source)))


def _encode_clips(
    source: Source, clips: list[_Clip], directory: Path, threads: int, on_progress: Callable[[], None]
) -> None:
    """Encode each of `clips` as H.264, with the audio of `source`."""
    if isinstance(source, VideoSource):
        source = OriginalVideo(source, threads, deinterlace=True)
    with ExitStack() as exit_stack:
        audio = _open_audio(source, exit_stack)
        queue = audio.create_queue() if audio else deque()
        for clip, frames in _group_frames(source, clips):
            with clip.catch_errors():
                with _ClipSink(clip.add_file(directory, "mp4"), ContentType.IMAGE, source, threads) as sink:
                    if audio:
                        sink.attach_audio(audio, AudioClip(clip.start, clip.end, queue))
                    for frame in frames:
                        clip_frame = ArrayFrame(frame.get_pixels(), source.get_elapsed_time(frame) - clip.start)
                        sink.write(clip_frame.get_pixels(), clip_frame)
                clip.is_complete = True
            on_progress()
