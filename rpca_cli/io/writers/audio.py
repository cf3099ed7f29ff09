"""Audio tracks for output videos: stream copy where the container supports the codec, and transcoding otherwise.

Source time is in seconds from the first frame of the source. Output time is source time plus `time_offset`.
"""

import io
from collections import deque
from fractions import Fraction
from typing import Any, NamedTuple

import av
import numpy as np

from rpca_cli.io.readers.video.container import to_fraction
from rpca_cli.io.readers.video.packets import AudioDemuxer, AudioTrack, StreamSet, TimedPacket
from rpca_cli.io.source import Source

MP4_CODECS = {"h264", "hevc", "av1", "mpeg4", "aac", "mp3", "ac3", "eac3"}  # Codecs that players support in mp4.
EDIT_LIST_MUXERS = ("mp4", "mov")  # An edit list hides packets with negative timestamps.
_AUDIO_ENCODERS = {"avi": "pcm_s16le", "webm": "libopus"}  # By muxer name; the default is AAC.
_CHANNEL_BIT_RATE = 96_000  # Bits per second per channel.
_FALLBACK_SAMPLE_RATE = 48_000  # Hz, if the input's sample rate varies or the encoder does not support it.
_MAX_JITTER_SECONDS = Fraction(1, 50)  # A shorter gap or overlap is treated as timestamp rounding.
_PRIMING_SECONDS = Fraction(1)  # Maximum lead of a codec's priming packets before output time 0.
_SILENCE_TIMEOUT_SECONDS = 2  # Exceeds any packet duration, so a track with no packet for this long has a gap.
# The (left, right) gains of a stereo downmix, by FFmpeg channel name. Surround and center are at -3 dB (ITU-R BS.775).
_FRONT_GAINS = {"FL": (1, 0), "FR": (0, 1)}
_SURROUND_GAIN = 0.5**0.5


def can_copy_audio(muxer: str, template: Any) -> bool:
    """Return whether the FFmpeg muxer `muxer` accepts a stream copy of the input stream `template`."""
    if muxer == "mp4" and template.codec_context.codec.canonical_name not in MP4_CODECS:
        return False
    try:
        with av.open(io.BytesIO(), "w", muxer) as container:
            add_copy_stream(container, template)
            container.start_encoding()
    except av.FFmpegError, ValueError:
        return False
    return True


def add_copy_stream(container: Any, template: Any) -> Any:
    """Add and return an output stream for a stream copy of the input stream `template`."""
    stream = container.add_stream_from_template(template, opaque=True)
    stream.time_base = template.time_base
    _copy_track_tags(stream, template)
    return stream


def add_audio_encoder(container: Any, template: Any, is_uniform: bool = True) -> Any:
    """Add and return a mono or stereo output stream for transcoding the input stream `template`.

    Unless the track `is_uniform`, `template` may have fewer channels or a lower sample rate than later packets.
    """
    codec = _AUDIO_ENCODERS.get(container.format.name, "aac")
    sample_rate = template.codec_context.sample_rate
    if not is_uniform or sample_rate not in (av.Codec(codec, "w").audio_rates or [sample_rate]):
        sample_rate = _FALLBACK_SAMPLE_RATE
    layout = "mono" if is_uniform and template.codec_context.channels == 1 else "stereo"
    stream = container.add_stream(codec, sample_rate, layout=layout)
    stream.codec_context.bit_rate = _CHANNEL_BIT_RATE * stream.codec_context.channels
    _copy_track_tags(stream, template)
    return stream


def _copy_track_tags(stream: Any, template: Any) -> None:
    """Copy the language and title of `template`. Other tags may identify a location or a device."""
    tags = {key.lower(): value for key, value in template.metadata.items()}
    tags.setdefault("title", tags.get("name"))  # The MP4 demuxer reports a title as "name".
    stream.metadata.update({key: tags[key] for key in ("language", "title") if tags.get(key)})


def _build_downmix_matrix(layout: av.AudioLayout, channel_count: int) -> np.ndarray:
    """Return the float32 (`channel_count`, input channels) gains that mix `layout` to mono or stereo.

    Every channel contributes, even LFE, since recorders label discrete microphones as 5.1. Channels without a position
    alternate between left and right. Each row sums to 1, so the mix cannot clip.
    """
    gains = np.ones((2, layout.nb_channels))
    for index, channel in enumerate(layout.channels if layout.nb_channels > 1 else ()):
        name = channel.name
        if name in _FRONT_GAINS:
            gains[:, index] = _FRONT_GAINS[name]
        elif name == "NONE":
            gains[1 - index % 2, index] = 0
        else:
            side = name.removesuffix("C")[-1:]  # As in BL, TFR and FLC.
            gains[:, index] = _SURROUND_GAIN * (side != "R"), _SURROUND_GAIN * (side != "L")
    if channel_count == 1:
        gains = gains.sum(axis=0, keepdims=True)
    return (gains / np.maximum(gains.sum(axis=1, keepdims=True), _SURROUND_GAIN)).astype(np.float32)


class AudioCopier:
    """Writer that copies audio packets into a stream created by `add_copy_stream`."""

    def __init__(self, container: Any, stream: Any, time_offset: Fraction) -> None:
        self._container = container
        self._stream = stream
        self._time_offset = time_offset
        self._last_pts: int | None = None
        self._end_time: Fraction | None = None  # Source time at which the last written packet ends.

    def write(self, packet: TimedPacket) -> None:
        """Mux `packet` with a strictly increasing PTS, unless over half of it overlaps the previous packet."""
        if self._end_time is not None and packet.pts_time + packet.duration / 2 < self._end_time:
            return  # Packets can overlap at the boundary between joined parts.
        self._end_time = packet.pts_time + packet.duration
        pts = round((packet.pts_time + self._time_offset) / (to_fraction(self._stream.time_base) or 1))
        if self._last_pts is not None:
            pts = max(pts, self._last_pts + 1)
        self._last_pts = pts
        packet.mux(self._container, self._stream, pts=pts, dts=pts)

    def flush(self) -> None:
        """Do nothing, since a stream copy buffers no packets."""


class AudioEncoder:
    """Writer that transcodes audio packets into a stream created by `add_audio_encoder`.

    The track begins at source time `start`. Gaps are filled with silence and overlaps are trimmed, because many players
    count samples and ignore timestamps.
    """

    def __init__(self, container: Any, stream: Any, time_offset: Fraction, start: Fraction) -> None:
        self._container = container
        self._stream = stream
        self._time_offset = time_offset
        self._sample_rate: int = stream.codec_context.sample_rate
        self._layout = stream.codec_context.layout
        self._next_pts = self._time_to_pts(start)  # In samples.
        self._input_streams: StreamSet | None = None  # Streams of the part that the last packet came from.
        # Sample format, channel layout and rate that the resampler expects.
        self._input_format: tuple[object, ...] = ()
        self._resampler = av.AudioResampler()
        self._downmix_matrix = np.empty((0, 0), np.float32)

    def write(self, packet: TimedPacket, end: Fraction | None = None) -> None:
        """Decode, resample and encode `packet`, dropping the samples from source time `end` on."""
        chunks = [chunk for frame in packet.audio_frames or () for chunk in self._resample_frame(frame)]
        if not chunks:
            return
        samples = np.hstack(chunks)
        overlap = self._next_pts - self._time_to_pts(packet.pts_time)
        if packet.streams is not self._input_streams or abs(overlap) > _MAX_JITTER_SECONDS * self._sample_rate:
            self.pad_silence(packet.pts_time)
            samples = samples[:, max(overlap, 0) :]
        if end is not None:
            samples = samples[:, : max(self._time_to_pts(end) - self._next_pts, 0)]
        if samples.size:
            self._input_streams = packet.streams
            self._encode_samples(samples)

    def pad_silence(self, time: Fraction) -> None:
        """Encode silence from the current end of the track until source time `time`."""
        while (gap_samples := self._time_to_pts(time) - self._next_pts) > 0:
            self._encode_samples(np.zeros((self._layout.nb_channels, min(gap_samples, self._sample_rate)), np.float32))

    def flush(self) -> None:
        self._container.mux(self._stream.encode(None))

    def _time_to_pts(self, time: Fraction) -> int:
        return round((time + self._time_offset) * self._sample_rate)

    def _resample_frame(self, frame: av.AudioFrame) -> list[np.ndarray]:
        """Return float32 (channels, samples) chunks at the encoder's rate. The input format may change at any frame."""
        input_format = frame.format.name, frame.layout.name, frame.sample_rate
        if input_format != self._input_format:
            self._input_format = input_format
            self._resampler = av.AudioResampler("flt", frame.layout, self._sample_rate)
            self._downmix_matrix = _build_downmix_matrix(frame.layout, self._layout.nb_channels)
        frame.pts = None
        chunks = self._resampler.resample(frame)
        return [self._downmix_matrix @ chunk.to_ndarray().reshape(chunk.samples, -1).T for chunk in chunks]

    def _encode_samples(self, samples: np.ndarray) -> None:
        frame = av.AudioFrame.from_ndarray(np.ascontiguousarray(samples), "fltp", self._layout.name)
        frame.sample_rate = self._sample_rate
        frame.time_base = Fraction(1, self._sample_rate)
        frame.pts = self._next_pts
        self._next_pts += frame.samples
        self._container.mux(self._stream.encode(frame))


class AudioClip(NamedTuple):
    """The audio of an output that covers the source times from `start` to `end`."""

    start: Fraction
    end: Fraction
    queue: deque[TimedPacket]  # Shared by consecutive clips, since the demuxer reads ahead.


class AudioMuxer:
    """Writer that interleaves all audio tracks of a source with the frames of one output video.

    The `time` parameter of each method is an output time in seconds.
    """

    def __init__(
        self, audio: AudioDemuxer, source: Source, container: Any, is_pipe: bool, clip: AudioClip | None = None
    ) -> None:
        self._audio = audio
        self._source = source
        self._container = container
        self._is_pipe = is_pipe
        self._clip = clip
        self._queue = clip.queue if clip else audio.create_queue()
        self._time_offset = -clip.start if clip else source.start_time
        self._tracks: list[AudioCopier | AudioEncoder] = []
        self._start_time = Fraction(0)  # Source time of the first packet to read.

    def add_streams(self, time: Fraction) -> None:
        """Add an output stream for each track and write the container header. `time` is that of the first frame."""
        time_offset = self._time_offset
        is_untrimmed = self._source.selection.start == 0 and not self._clip
        start = -time_offset if is_untrimmed else time - time_offset
        self._start_time = start - _PRIMING_SECONDS if is_untrimmed else start
        for track in self._audio.tracks:
            if self._can_copy(track):
                stream = add_copy_stream(self._container, track.template)
                self._tracks.append(AudioCopier(self._container, stream, time_offset))
            else:
                stream = add_audio_encoder(self._container, track.template, track.is_uniform)
                self._tracks.append(AudioEncoder(self._container, stream, time_offset, start))
        self._container.start_encoding()

    def write_until(self, time: Fraction) -> None:
        """Write the packets that end by `time`."""
        end_time = time - self._time_offset
        if self._clip:  # At a variable frame rate, `time` may be long after the clip's last frame.
            end_time = min(end_time, self._clip.end)
        self._audio.fill_queues(self._start_time, end_time)
        ready_packets: list[TimedPacket] = []
        deferred_packets: list[TimedPacket] = []
        # A file may store one track ahead of another, so the queue is only approximately sorted by PTS.
        while self._queue and self._queue[0].pts_time < end_time:
            packet = self._queue.popleft()
            (ready_packets if packet.pts_time + packet.duration <= end_time else deferred_packets).append(packet)
        self._queue.extendleft(reversed(deferred_packets))
        for packet in ready_packets:
            self._write_packet(packet, end=None)
        for track in self._tracks:
            if isinstance(track, AudioEncoder):
                track.pad_silence(end_time - _SILENCE_TIMEOUT_SECONDS)

    def flush_tracks(self, time: Fraction) -> None:
        """Write the remaining packets and flush the encoders.

        `time` is the end of the last frame. Audio after it is kept only if the source was read to its end.
        """
        source = self._source
        end: Fraction | None = None
        if not self._clip and source.selection.end is None and not source.stop_event.is_set():
            while self._audio.fill_queues(self._start_time, time - self._time_offset):
                self.write_until(time)
                time += 1
        else:
            end = self._clip.end if self._clip else time - self._time_offset
            self._audio.fill_queues(self._start_time, end)
        for packet in self._queue:
            if end is None or packet.pts_time < end:
                self._write_packet(packet, end)
        for track in self._tracks:
            track.flush()

    def _can_copy(self, track: AudioTrack) -> bool:
        codec = track.template.codec_context
        # AAC from MPEG-TS has its configuration only in the packets, and a pipe's header cannot be rewritten later.
        lacks_extradata = self._is_pipe and codec.name == "aac" and not codec.extradata
        is_copyable = track.is_uniform and track.is_gapless and not lacks_extradata
        return is_copyable and can_copy_audio(self._container.format.name, track.template)

    def _write_packet(self, packet: TimedPacket, end: Fraction | None) -> None:
        if packet.pts_time + packet.duration <= self._start_time:
            return  # It was queued for the previous clip.
        track = self._tracks[packet.track_index - 1]
        if isinstance(track, AudioEncoder):
            track.write(packet, end)
            if packet.audio_frames is None:
                self._warn_corrupt_packet()
            return
        if packet.pts_time + self._time_offset < 0 and self._container.format.name not in EDIT_LIST_MUXERS:
            return  # Without an edit list, the muxer would delay the video to avoid the negative PTS.
        try:
            track.write(packet)
        except av.InvalidDataError:
            self._warn_corrupt_packet()

    def _warn_corrupt_packet(self) -> None:
        self._source.add_warning(f"{self._source.label}: corrupt audio packets were dropped from the output")
