"""Lossless stream copy of a time range of a video.

The container is selected by a round-trip test: one I-frame is muxed, demuxed, decoded and compared with the input.
"""

import io
import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from fractions import Fraction
from pathlib import Path
from typing import Any

import av
import numpy as np

from rpca_cli.io.readers.video.container import open_demuxer, to_fraction
from rpca_cli.io.readers.video.packets import REORDER_DELAY_FRAMES, StreamSet, TimedPacket
from rpca_cli.io.writers import audio

_MUXERS = {"mp4": "mp4", "mov": "mov", "mkv": "matroska", "avi": "avi"}  # FFmpeg muxer names by file extension.
_PIXEL_ASPECT_TOLERANCE = 0.01  # Relative, since containers round the sample aspect ratio.
_MAX_EXCESS_SECONDS = 1  # Of video and audio that a file stores outside its time range, before and after in total.


@dataclass(frozen=True)
class MuxerConfig:
    """The container format and stream options for a stream copy of one part."""

    extension: str
    keeps_codec_tag: bool  # Whether to copy the video FourCC, which may be the only record of the pixel format.
    transcoded_tracks: frozenset[int] = frozenset()  # Indices of the audio tracks to transcode.

    def open_container(self, target: Any, options: dict[str, str]) -> Any:
        return av.open(target, "w", _MUXERS[self.extension], container_options=options)

    def add_streams(self, container: Any, streams: StreamSet) -> list[Any]:
        """Add an output stream for each track of `streams`, write the header and return the streams, video first."""
        video_template, *audio_templates = streams.templates
        outputs = [video := audio.add_copy_stream(container, video_template)]
        for track, template in enumerate(audio_templates, 1):
            add_stream = audio.add_audio_encoder if track in self.transcoded_tracks else audio.add_copy_stream
            outputs.append(add_stream(container, template))
        # PyAV copies neither the FourCC nor the sample aspect ratio, which MP4 and MOV store.
        if self.keeps_codec_tag:
            video.codec_context.codec_tag = video_template.codec_context.codec_tag
        if pixel_aspect := to_fraction(video_template.sample_aspect_ratio):
            video.codec_context.sample_aspect_ratio = pixel_aspect
        container.start_encoding()
        return outputs


def choose_muxer_config(keyframe: TimedPacket) -> MuxerConfig:
    """Return the first configuration that passes the round-trip test for `keyframe`, or raise ValueError."""
    decoder = keyframe.streams.decoders[0]
    expected = _decode_packets(decoder, [keyframe.packet])
    if not expected:  # An intra-refresh recovery point, or a frame whose parameter sets are in an earlier packet.
        raise ValueError("cannot stream-copy from a keyframe that does not decode on its own")
    for config in _iter_muxer_configs(keyframe.streams):
        with suppress(av.FFmpegError, ValueError):
            if _verify_round_trip(config, keyframe, expected):
                return config
    raise ValueError(f"cannot stream-copy codec {decoder.name}: no container preserves its frames")


def _iter_muxer_configs(streams: StreamSet) -> Iterator[MuxerConfig]:
    """Yield candidates in order of preference: those that copy all audio tracks, then those that transcode some."""
    fits_mp4 = [decoder.codec.canonical_name in audio.MP4_CODECS for decoder in streams.decoders]
    transcode_extensions = _list_extensions(streams.demuxer, fits_mp4=fits_mp4[0])
    if not streams.templates[0].codec_context.has_b_frames:  # PTS equals DTS, so any container can store the times.
        transcode_extensions += _MUXERS
    choices = [(extension, frozenset[int]()) for extension in _list_extensions(streams.demuxer, all(fits_mp4))]
    for extension in dict.fromkeys(transcode_extensions):
        choices.append((extension, _find_unsupported_audio(_MUXERS[extension], streams)))
    for extension, transcoded_tracks in dict.fromkeys(choices):
        for keeps_codec_tag in (True, False):
            yield MuxerConfig(extension, keeps_codec_tag, transcoded_tracks)


def _list_extensions(demuxer: str, fits_mp4: bool) -> list[str]:
    if demuxer == "avi":  # AVI stores no PTS, which the other containers require.
        return ["avi"]
    fallbacks = ["mov", "mkv"] if demuxer == "mov" else ["mkv", "mov"]
    return ["mp4", *fallbacks] if fits_mp4 else fallbacks


def _find_unsupported_audio(muxer: str, streams: StreamSet) -> frozenset[int]:
    audio_tracks = enumerate(streams.templates[1:], 1)
    return frozenset(track for track, template in audio_tracks if not audio.can_copy_audio(muxer, template))


def _verify_round_trip(config: MuxerConfig, keyframe: TimedPacket, expected: list[np.ndarray]) -> bool:
    """Return whether `keyframe`, muxed with `config`, decodes to `expected` and keeps its pixel aspect ratio."""
    file = io.BytesIO()
    with config.open_container(file, {}) as container:
        stream = config.add_streams(container, keyframe.streams)[0]
        keyframe.mux(container, stream, pts=0, dts=0)
    file.seek(0)
    with open_demuxer(file, {}) as container:
        if not container.streams.video or container.streams.video[0].codec_context is None:
            return False
        stream = container.streams.video[0]
        packets = [packet for packet in container.demux(stream) if packet.size]
        actual = _decode_packets(stream.codec_context, packets)
        distortion = _get_pixel_aspect(stream) / _get_pixel_aspect(keyframe.streams.templates[0])
    is_equal = len(actual) == len(expected) and all(map(np.array_equal, actual, expected, strict=True))
    return is_equal and abs(distortion - 1) < _PIXEL_ASPECT_TOLERANCE


def _get_pixel_aspect(stream: Any) -> float:
    return float(to_fraction(stream.sample_aspect_ratio) or 1)


def _decode_packets(decoder: Any, packets: list[Any]) -> list[np.ndarray]:
    """Decode `packets` to RGB frames, ignoring decoding errors, and reset `decoder`."""
    frames = []
    for packet in (*packets, None):
        with suppress(av.FFmpegError):
            frames += decoder.decode(packet)
    decoder.flush_buffers()
    return [frame.to_ndarray(format="rgb24") for frame in frames]


class Remuxer:
    """One output file that receives the packets from `keyframe` on, and copies those needed from `start` to `end`.

    Times are in seconds from the first frame of the source. `add_packet` raises ValueError if the file would store over
    `_MAX_EXCESS_SECONDS` outside the range, a frame that the input's edit list discards, or a second AAC configuration.
    """

    def __init__(self, path: Path, config: MuxerConfig, keyframe: TimedPacket, start: Fraction, end: Fraction) -> None:
        self.codec_parameters = keyframe.streams.codec_params
        self._keyframe = keyframe
        self._range = start, end
        self._lead_seconds = self._tail_seconds = Fraction(0)  # Stored before `start`, and after `end`.
        self._end = end
        # AVI timestamps are DTS, so the last frames to display may be stored after `end`.
        if config.extension == "avi" and keyframe.streams.decoders[0].has_b_frames:
            self._end += REORDER_DELAY_FRAMES * keyframe.duration
        has_edit_list = config.extension in audio.EDIT_LIST_MUXERS  # It hides the frames from `keyframe` to `start`.
        self._start = max(start, keyframe.pts_time) if has_edit_list else keyframe.pts_time
        options = {"movflags": "faststart"} if has_edit_list else {}
        self._container = config.open_container(f"file:{path.absolute()}", options)
        self._streams = config.add_streams(self._container, keyframe.streams)
        self._audio_writers: list[audio.AudioCopier | audio.AudioEncoder] = []
        for track, stream in enumerate(self._streams[1:], 1):
            if track in config.transcoded_tracks:
                self._audio_writers.append(audio.AudioEncoder(self._container, stream, -self._start, self._start))
            else:
                self._audio_writers.append(audio.AudioCopier(self._container, stream, -self._start))
        self._last_dts = -math.inf  # In the time base of the output video stream.
        self._pending_packets: list[TimedPacket] = []

    def add_packet(self, packet: TimedPacket) -> None:
        """Copy the video or audio `packet` if the time range needs it. Packets must arrive in demuxing order."""
        if packet.track_index == 0:
            self._add_video_packet(packet)
        elif packet.pts_time < self._range[1] and packet.pts_time + packet.duration / 2 >= self._start:
            if packet.is_reconfigured:
                raise ValueError("cannot stream-copy AAC audio whose configuration changes")
            self._check_excess(packet.pts_time, packet.pts_time + packet.duration)
            self._audio_writers[packet.track_index - 1].write(packet)

    def close(self) -> None:
        with self._container:
            for writer in self._audio_writers:
                writer.flush()

    def _add_video_packet(self, packet: TimedPacket) -> None:
        if packet.pts_time < self._keyframe.pts_time or packet.dts_time >= self._end:
            return
        # A packet with a PTS after `end` is written only if a later packet in decoding order has a PTS before `end`.
        self._pending_packets.append(packet)
        while packet.pts_time < self._end and self._pending_packets:
            self._mux_packet(self._pending_packets.pop(0))

    def _check_excess(self, packet_start: Fraction, packet_end: Fraction) -> None:
        """Record that the file stores this time span, and raise ValueError if it exceeds `_MAX_EXCESS_SECONDS`."""
        self._lead_seconds = max(self._lead_seconds, self._range[0] - packet_start)
        self._tail_seconds = max(self._tail_seconds, packet_end - self._range[1])
        if self._lead_seconds + self._tail_seconds > _MAX_EXCESS_SECONDS:
            raise ValueError(f"a stream copy would store over {_MAX_EXCESS_SECONDS} s outside the time range")

    def _mux_packet(self, packet: TimedPacket) -> None:
        if packet.packet.is_discard:
            raise ValueError("a stream copy would store a frame that the input's edit list discards")
        is_after_end = packet.pts_time >= self._range[1]
        self._check_excess(packet.pts_time, packet.pts_time + packet.duration * is_after_end)
        stream = self._streams[0]
        time_base = to_fraction(stream.time_base) or Fraction(1)
        dts = int(max(round((packet.dts_time - self._start) / time_base), self._last_dts + 1))
        pts = max(dts, round((packet.pts_time - self._start) / time_base))
        self._last_dts = dts
        packet.mux(self._container, stream, pts=pts, dts=dts)
