"""Demuxing of video and audio packets on the normalized frame timeline, for stream copying and audio output."""

import math
from collections import deque
from collections.abc import Generator, Iterator, Sequence
from contextlib import ExitStack, closing, nullcontext, suppress
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property
from typing import Any, Self

import av
from av.container import InputContainer

from rpca_cli.io.readers.video.container import select_video_stream, to_fraction
from rpca_cli.io.readers.video.parts import VideoPart
from rpca_cli.io.readers.video.pipe import VideoPipe
from rpca_cli.io.readers.video.source import VideoSource
from rpca_cli.io.readers.video.timestamps import TimestampNormalizer
from rpca_cli.io.selection import compute_time_threshold

REORDER_DELAY_FRAMES = 4  # Assumed pts - dts, in frames, if the container stores no dts.
MAX_AUDIO_LAG_SECONDS = 3  # How far audio may be interleaved behind its video.
_MAX_AUDIO_LEAD_SECONDS = 15  # In streaming formats, audio further ahead of the video follows a clock jump.
_MAX_AUDIO_GAP_SECONDS = Fraction(1, 500)  # A smaller gap or overlap between parts is timestamp rounding.
_AAC_FRAME_SAMPLES = 1024
# In Hz, by the sampling frequency index of an ADTS header.
_ADTS_SAMPLE_RATES = (96000, 88200, 64000, 48000, 44100, 32000, 24000, 22050, 16000, 12000, 11025, 8000, 7350)


@dataclass(frozen=True)
class StreamSet:
    """The video stream of one part, followed by its audio streams."""

    demuxer: str
    templates: list[Any]  # PyAV streams, valid only while the part's container is open.
    decoders: list[Any]  # One codec context per stream, which outlives the container.
    codec_params: tuple[object, ...]  # Equal for parts whose packets can be concatenated into one stream.


@dataclass(frozen=True)
class TimedPacket:
    """A packet with its times in seconds from the recording's first frame."""

    packet: av.Packet
    streams: StreamSet
    track_index: int  # 0 is the video stream.
    pts_time: Fraction
    dts_time: Fraction
    duration: Fraction
    is_reconfigured: bool  # Whether the AAC configuration has changed since the first packet of the part.

    @cached_property
    def audio_frames(self) -> list[av.AudioFrame] | None:
        """The decoded frames of an audio packet, None if it is corrupt. Decoders are stateful: access in order."""
        try:
            return self.streams.decoders[self.track_index].decode(self.packet)
        except av.FFmpegError:
            return None

    def mux(self, container: Any, stream: Any, *, pts: int, dts: int) -> None:
        """Write the packet to the output `stream`, with `pts` and `dts` in that stream's time base."""
        packet, time_base = self.packet, to_fraction(stream.time_base) or Fraction(1)
        packet.stream, packet.time_base = stream, time_base
        packet.pts, packet.dts, packet.duration = pts, dts, round(self.duration / time_base)
        container.mux(packet)


def iter_timed_packets(
    parts: Sequence[VideoPart], first_container: InputContainer | None = None
) -> Generator[TimedPacket]:
    """Yield the packets of `parts` in file order. Video packets before a part's first keyframe are dropped.

    `first_container` is an open demuxer of the first part, which the caller closes.
    """
    next_time = Fraction(0)
    for part_index, part in enumerate(parts):
        open_container = first_container if part_index == 0 else None
        with nullcontext(open_container) if open_container else part.file.open_container() as container:
            templates: list[Any] = [select_video_stream(container, part.label), *_get_audio_streams(container)]
            # Frames that an edit list discards would be displayed if they were appended to another part.
            has_discards = part.demuxer == "mov" and any(entry.is_discard for entry in templates[0].index_entries[:1])
            codec_params = (*map(_get_codec_params, templates), part.orientation, has_discards and part_index)
            streams = StreamSet(part.demuxer, templates, [stream.codec_context for stream in templates], codec_params)
            for timed_packet in _assign_packet_times(container.demux(templates), streams, part, next_time):
                if timed_packet.track_index == 0 and not timed_packet.packet.is_discard:
                    next_time = max(next_time, timed_packet.pts_time + part.timing.frame_interval)
                yield timed_packet
        part.file.release_handle()


def _get_audio_streams(container: Any) -> list[Any]:
    """Return the audio streams whose codec FFmpeg supports."""
    return [stream for stream in container.streams.audio if stream.codec_context is not None]


def _get_codec_params(stream: Any) -> tuple[object, ...]:
    codec = stream.codec_context
    names = ("width", "height", "pix_fmt") if stream.type == "video" else ("sample_rate", "channels")
    return codec.name, codec.extradata, *(getattr(codec, name) for name in names)


def _assign_packet_times(
    packets: Iterator[Any], streams: StreamSet, part: VideoPart, start_time: Fraction
) -> Iterator[TimedPacket]:
    """Yield the `packets` of `part` with times from `start_time` on, inferring missing timestamps and durations."""
    timing, normalizer = part.timing, TimestampNormalizer(start_time, lambda _: None)
    track_indices = {stream.index: track_index for track_index, stream in enumerate(streams.templates)}
    offset, last_video_dts = start_time - (part.first_timestamp or 0), None
    end_times: dict[int, Fraction] = {}
    has_keyframe = False
    aac_trackers = {
        track_index: _AacConfigTracker(decoder.extradata)
        for track_index, decoder in enumerate(streams.decoders)
        if decoder.name == "aac"
    }
    with suppress(av.FFmpegError):  # The decoding pass has already rejected or allowed any corruption.
        for packet in packets:
            track_index = track_indices[packet.stream.index]
            has_keyframe = has_keyframe or (track_index == 0 and packet.is_keyframe)
            if not packet.size or (track_index == 0 and not has_keyframe):
                continue
            time_base = to_fraction(packet.stream.time_base) or timing.time_base
            duration = (packet.duration or 0) * time_base or (Fraction(0) if track_index else timing.frame_interval)
            pts, dts = (None if ticks is None else ticks * time_base for ticks in (packet.pts, packet.dts))
            aac_tracker = aac_trackers.get(track_index)
            is_reconfigured = aac_tracker is not None and aac_tracker.detect_change(packet)
            if aac_tracker and is_reconfigured and aac_tracker.adts_duration:
                # The demuxer still assumes the first sample rate. A packet without `pos` has an interpolated time.
                duration = aac_tracker.adts_duration
                if packet.pos is None:
                    pts = dts = None
            if dts is None:
                reorder_delay = REORDER_DELAY_FRAMES * timing.frame_interval if track_index == 0 else 0
                dts = end_times.get(track_index, start_time - offset) if pts is None else pts - reorder_delay
                dts = dts if track_index or last_video_dts is None or pts is None else last_video_dts + time_base
            end_times[track_index] = dts + duration
            if track_index:
                if (
                    timing.is_streaming
                    and last_video_dts is not None
                    and dts > last_video_dts + _MAX_AUDIO_LEAD_SECONDS
                ):
                    continue
            elif not packet.is_discard:  # At a cut in an edit list, discarded packets overlap the displayed ones.
                if last_video_dts is not None and normalizer.detect_discontinuity(dts - last_video_dts, timing):
                    offset += last_video_dts + timing.frame_interval - dts
                last_video_dts = dts
            pts_time = dts if pts is None or part.demuxer == "avi" else pts
            yield TimedPacket(packet, streams, track_index, pts_time + offset, dts + offset, duration, is_reconfigured)


class _AacConfigTracker:
    """A detector of mid-stream changes in an AAC track's profile, sample rate or channel layout.

    A stream copy stores one configuration in the container header, so it cannot represent such a change.
    """

    def __init__(self, extradata: bytes | None) -> None:
        self.adts_duration: Fraction | None = None  # In seconds, of the last packet with an ADTS header.
        self._config = extradata
        self._adts_config: int | None = None
        self._has_changed = False

    def detect_change(self, packet: av.Packet) -> bool:
        """Return whether the configuration has changed at or before `packet`, the next of the track."""
        header = bytes(memoryview(packet)[:7])
        if packet.has_sidedata("new_extradata"):
            self._has_changed |= bytes(packet.get_sidedata("new_extradata")) != self._config
        elif len(header) == 7 and int.from_bytes(header[:2]) & 0xFFF6 == 0xFFF0:  # The ADTS sync word and layer.
            config = int.from_bytes(header[2:4]) & 0xFDC0  # The profile, frequency index and channel configuration.
            self._has_changed |= self._adts_config not in (None, config)
            self._adts_config = config
            if (rate_index := config >> 10 & 0xF) < len(_ADTS_SAMPLE_RATES):
                frame_count = (header[6] & 3) + 1
                self.adts_duration = Fraction(frame_count * _AAC_FRAME_SAMPLES, _ADTS_SAMPLE_RATES[rate_index])
        elif self._adts_config is not None:  # Another codec, or corrupt data.
            self._has_changed = True
        return self._has_changed


@dataclass
class AudioTrack:
    """One audio track of a recording. A stream copy requires it to be uniform and gapless."""

    template: Any  # The PyAV stream in the first part that has the track.
    is_uniform: bool = True  # Whether its codec parameters are constant.
    is_gapless: bool = True  # Whether it starts in each part where it ends in the previous part.


class AudioDemuxer:
    """A single pass over a video's audio packets, with one queue per output. Times are from the first frame."""

    def __init__(self, source: VideoSource) -> None:
        parts = source.parts
        self.tracks: list[AudioTrack] = []  # The tracks of joined parts are matched by index.
        with ExitStack() as stack:
            first_container = None
            for part in (part for part in parts if part.has_audio):
                with ExitStack() as part_stack:
                    container = part_stack.enter_context(part.file.open_container())
                    if new_templates := _get_audio_streams(container)[len(self.tracks) :]:
                        self.tracks += map(AudioTrack, new_templates)
                        stack.enter_context(part_stack.pop_all())
                        first_container = container if part is parts[0] else first_container
                part.file.release_handle()
            if parts[1:] or any(track.template.codec_context.name == "aac" for track in self.tracks):
                _scan_tracks(source, self.tracks)
            packets = iter_timed_packets(parts, first_container)  # Reused, because opening one decodes frames.
            self._packets = stack.enter_context(closing(packets))
            self._exit_stack = stack.pop_all()
        self._queues: list[deque[TimedPacket]] = []
        self._last_video_dts = Fraction(0)  # Of the last video packet that was demuxed.

    @classmethod
    def from_source(cls, source: VideoSource) -> Self | None:
        """Open the audio of `source`. Return None if it has none, or, with a warning, if it cannot be copied."""
        if not any(part.has_audio for part in source.parts):
            return None
        if source.selection.frame_rate:
            reason = "--fps changes its times"
        elif isinstance(source.parts[0].file, VideoPipe):
            reason = "--live reads only the video stream of a pipe"
        else:
            if any(part.has_unsupported_audio for part in source.parts):
                source.add_warning(f"{source.label}: an audio track with an unsupported codec is omitted from outputs")
            return cls(source)
        source.add_warning(f"{source.label}: {reason}, so the output videos have no audio; --no-sound silences this")
        return None

    def create_queue(self) -> deque[TimedPacket]:
        """Return a new queue that receives every audio packet demuxed from now on."""
        self._queues.append(deque())
        return self._queues[-1]

    def fill_queues(self, start_time: Fraction, end_time: Fraction) -> bool:
        """Queue at least the audio packets that start before `end_time`, except those that end by `start_time`.

        Return False at the end of the recording.
        """
        while self._last_video_dts < end_time + MAX_AUDIO_LAG_SECONDS:
            packet = next(self._packets, None)
            if packet is None:
                return False
            if packet.track_index == 0:
                if not packet.packet.is_discard:
                    self._last_video_dts = packet.dts_time
            elif packet.track_index <= len(self.tracks) and packet.pts_time + packet.duration > start_time:
                for queue in self._queues:
                    queue.append(packet)
        return True

    def close(self) -> None:
        self._exit_stack.close()


def _scan_tracks(source: VideoSource, tracks: Sequence[AudioTrack]) -> None:
    """Set `is_uniform` and `is_gapless` of `tracks`, by demuxing `source` to the end of its selection."""
    end, interval = source.selection.end, source.parts[0].timing.frame_interval
    end_time = compute_time_threshold(end, interval) if isinstance(end, str) else math.inf
    frame_count = 0
    last_packets: dict[int, TimedPacket] = {}  # By track index.
    with closing(iter_timed_packets(source.parts)) as packets:
        for packet in packets:
            index, previous = packet.track_index, last_packets.get(packet.track_index, packet)
            last_packets[index] = packet
            if index == 0 and not packet.packet.is_discard:
                frame_count += 1
                if frame_count == end:
                    end_time = packet.pts_time
                if packet.dts_time > end_time + MAX_AUDIO_LAG_SECONDS:
                    break
                for track in tracks[len(packet.streams.templates) - 1 :]:  # The part lacks these.
                    track.is_gapless = False
            elif 0 < index <= len(tracks):
                track = tracks[index - 1]
                track.is_uniform &= not packet.is_reconfigured
                if previous.streams is not packet.streams:
                    gap = packet.pts_time - (previous.pts_time + previous.duration)
                    track.is_gapless &= abs(gap) <= _MAX_AUDIO_GAP_SECONDS
                    track.is_uniform &= packet.streams.codec_params[index] == previous.streams.codec_params[index]
