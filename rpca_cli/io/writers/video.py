"""Video sinks based on PyAV: FFV1 in Matroska, H.264 in MP4, ProRes in QuickTime and VP9 in WebM.

`VideoSink` handles the container, timestamps, audio and standard output. Each subclass configures one encoder.
"""

import errno
import sys
import threading
from abc import abstractmethod
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import replace
from fractions import Fraction
from pathlib import Path
from typing import Any, ClassVar

import av
import cv2
import numpy as np
from av.filter import Graph
from av.video.reformatter import ColorRange

from rpca_cli.io.frame import Frame
from rpca_cli.io.geometry import iter_nonzero_windows, resize_area
from rpca_cli.io.pixel_format import BT601, BT709, BT2020, ColorSpec, get_rgb_to_yuv_matrix
from rpca_cli.io.readers.video.frame import get_plane_view
from rpca_cli.io.readers.video.packets import AudioDemuxer
from rpca_cli.io.source import Source
from rpca_cli.io.writers import ffv1
from rpca_cli.io.writers.audio import AudioMuxer
from rpca_cli.io.writers.content_type import ContentType
from rpca_cli.io.writers.sink import Sink

_MAX_TIMESCALE = 10**6  # Ticks per second: microsecond precision, well within a container's 32-bit field.
_MAX_FRAME_TICKS = 2**24  # Limit of the nominal frame duration, which MP4 stores in 31 bits.
_TIMELAPSE_FPS = Fraction(1, 10)  # A lower frame rate indicates a time-lapse with its real frame interval.
_MAX_INTERLEAVE_DELTA = 1_000_000  # Microseconds of video that the muxer may buffer while it waits for audio.

_FFV1_MIN_SLICED_SIDE = 16  # Smaller frames cannot be divided into the slices of FFV1 version 3.

_PRORES_QP = 4  # A constant quantizer skips rate control, which dominates the encoding time.
_QP_TO_LAMBDA = 118  # FFmpeg's FF_QP2LAMBDA.
_PRORES_MATRICES = {BT709: BT709, 5: BT601, BT601: BT601, BT2020: BT2020}  # ProRes headers support no others.

# x264 quantizers. A constant one needs no lookahead and gives all frames the same quality.
_H264_QP = 16
_H264_HDR_QP = 22  # At 10 bits the scale is offset by 12, so this halves the quantization step of `_H264_QP`.
_H264_MASK_QP = 10  # A quantization step of 2, whose errors stay well within the 16 levels of footroom.
_H264_LOSSLESS_QP = 0

_VP9_OPTIONS = {
    "deadline": "realtime",
    "cpu-used": "7",
    "row-mt": "1",
    "lag-in-frames": "0",  # Each frame produces its packet immediately.
    "g": "120",
    # A constant quantizer gives all frames the same quality.
    "crf": "8",
    "qmin": "8",
    "qmax": "8",
}
_VP9_LOSSLESS_OPTIONS = _VP9_OPTIONS | {"lossless": "1", "crf": "0", "qmin": "0", "qmax": "0"}


class VideoSink(Sink):
    """A video in a file or on standard output, with the input's frame times, pixel aspect ratio and color tags."""

    _muxer: ClassVar[str]
    _codec: ClassVar[str]
    # Muxer options for a file and for a pipe, and overrides that make a live pipe emit each frame immediately.
    _file_options: ClassVar[dict[str, str]] = {}
    _pipe_options: ClassVar[dict[str, str]] = {}
    _live_options: ClassVar[dict[str, str]]

    def __init__(
        self, path: Path | None, content: ContentType, source: Source, threads: int, audio: AudioDemuxer | None = None
    ) -> None:
        super().__init__(path, content, source)
        self._threads = threads
        # The matrix and range that convert images to YUV. A mask's values become the luma unchanged.
        self._color_spec = replace(source.color_spec, full_range=True) if content.is_mask else source.color_spec
        self._is_deep_hdr = content.has_color and source.color_spec.is_hdr and source.dtype != np.uint8
        self._frame_rate = source.frame_rate or 1 / (source.time_base * source.selection.every)
        max_timescale = min(_MAX_TIMESCALE, max(1, int(_MAX_FRAME_TICKS * self._frame_rate)))
        self._time_base = Fraction(1, min(source.time_base.denominator, max_timescale))
        self._frame_duration = max(1, round(1 / (self._frame_rate * self._time_base)))
        self._pts = -1
        if source.kind != "video" and not source.selection.frame_rate and self._frame_rate < _TIMELAPSE_FPS:
            source.add_warning(
                f"{source.label}: the video keeps the input's frame interval of {float(1 / self._frame_rate):g} s;"
                " use --fps 25 for normal playback speed"
            )
        self._pipe = _StdoutBuffer()
        target: Any = self._pipe if path is None else f"file:{path.absolute()}"
        options = dict(self._pipe_options if path is None else self._file_options)
        if path is None and source.is_live:
            options |= {**self._live_options, "flush_packets": "1"}
        if self._muxer in ("mp4", "mov") and self._frame_rate < _TIMELAPSE_FPS:
            # The muxer's default timescale is at least 10,000 ticks per second.
            options["video_track_timescale"] = str(self._time_base.denominator)
        options["max_interleave_delta"] = str(_MAX_INTERLEAVE_DELTA)
        self._container = av.open(target, "w", self._muxer, container_options=options)
        self._stream: Any = None
        self._stream_lock = threading.Lock()  # The first frame to be prepared adds the stream.
        self._is_stream_copy = False
        self._audio_muxer = AudioMuxer(audio, source, self._container, is_pipe=path is None) if audio else None

    @abstractmethod
    def _configure_encoder(self, encoder: av.VideoCodecContext, image: np.ndarray) -> None:
        """Set the pixel format and options of `encoder`, given the first `image`."""

    def _keeps_16bit(self) -> bool:
        """Return whether the encoder is given uint16 images if the source has more than 8 bits."""
        return True

    def _prepare_image(self, image: np.ndarray) -> av.VideoFrame | av.Packet:
        """Encode the (H, W, C) `image`, or convert it to the encoder's pixel format, which is planar YUV by default."""
        return _to_yuv_frame(image, self._stream.codec_context.pix_fmt, self._color_spec)

    def _encode_frame(self, av_frame: av.VideoFrame) -> list[av.Packet]:
        av_frame.pts, av_frame.time_base = self._pts, self._time_base
        return self._stream.encode(av_frame)

    def _set_color_spec(self, encoder: av.VideoCodecContext, color_spec: ColorSpec) -> None:
        """Convert images with the matrix and range of `color_spec`, and tag `encoder` with them."""
        self._color_spec = color_spec
        encoder.colorspace = color_spec.matrix
        encoder.color_range = ColorRange.JPEG if color_spec.full_range else ColorRange.MPEG

    def _copy_stream_tags(self, stream: Any, template: Any) -> None:
        """Set the tags that PyAV omits from `stream`, a stream copy of `template`."""

    def prepare_pixels(self, pixels: np.ndarray, frame: Frame) -> av.VideoFrame | av.Packet:
        image = np.ascontiguousarray(self._convert_pixels(pixels, self._keeps_16bit()))
        with self._stream_lock:
            if self._stream is None:
                self._add_encoder_stream(image)
        return self._prepare_image(image)

    def write_prepared(self, prepared: av.VideoFrame | av.Packet, frame: Frame) -> None:
        self._advance_pts(frame.time)
        if isinstance(prepared, av.Packet):
            self._mux_encoded_frame(prepared)
        else:
            self._mux_packets(self._encode_frame(prepared))

    def append_part(self, part_path: Path, times: Sequence[Fraction]) -> None:
        """Stream-copy the video `part_path`. No encoder here reorders frames, so packets follow `times`."""
        with av.open(f"file:{part_path.absolute()}", "r", self._muxer) as container:
            if self._stream is None:
                self._stream = self._container.add_stream_from_template(container.streams[0], opaque=True)
                self._stream.time_base = self._time_base
                self._stream.codec_context.sample_aspect_ratio = self._source.pixel_aspect
                self._copy_stream_tags(self._stream, container.streams[0])
                self._is_stream_copy = True
            for packet, time in zip((demuxed for demuxed in container.demux() if demuxed.size), times, strict=True):
                self._advance_pts(time)
                self._mux_encoded_frame(packet)

    def _advance_pts(self, time: Fraction) -> None:
        """Set the PTS for the frame at `time`, keeping it strictly increasing. The first call adds audio streams."""
        if self._audio_muxer and self._pts < 0:
            self._audio_muxer.add_streams(time)
        self._pts = max(self._pts + 1, round(time / self._time_base))

    def _mux_encoded_frame(self, packet: av.Packet) -> None:
        packet.stream, packet.time_base = self._stream, self._time_base
        packet.pts = packet.dts = self._pts
        self._mux_packets([packet])

    def _add_encoder_stream(self, image: np.ndarray) -> None:
        source = self._source
        self._stream = self._container.add_stream(self._codec, _limit_rational(self._frame_rate))
        self._stream.time_base = self._time_base
        encoder = self._stream.codec_context
        encoder.height, encoder.width = image.shape[:2]
        encoder.time_base, encoder.thread_count = self._time_base, self._threads
        encoder.sample_aspect_ratio = source.pixel_aspect
        if self._content.has_color:
            encoder.color_primaries, encoder.color_trc = source.color_spec.primaries, source.color_spec.transfer
        self._configure_encoder(encoder, image)

    def _mux_packets(self, packets: Iterable[av.Packet]) -> None:
        for packet in packets:
            packet.duration = self._frame_duration  # Otherwise an MP4 file ends before its last frame.
            if self._audio_muxer:
                self._audio_muxer.write_until(((packet.pts or 0) + self._frame_duration) * self._time_base)
            self._container.mux(packet)
            self._pipe.flush_chunks()

    def _finalize(self) -> None:
        if self._stream is not None and not self._is_stream_copy:
            self._mux_packets(self._stream.encode(None))
        if self._stream is not None and self._audio_muxer:
            self._audio_muxer.flush_tracks((self._pts + self._frame_duration) * self._time_base)
        self._container.close()
        self._pipe.flush_chunks()

    def _release_resources(self) -> None:
        # The pipe is not flushed, so a failed stream gets no trailer that would make it appear complete.
        with suppress(av.FFmpegError):
            self._container.close()


class MkvSink(VideoSink):
    """Lossless intra-only FFV1 in Matroska: gray, RGB or RGBA, at 8 or 16 bits."""

    _muxer, _codec = "matroska", "ffv1"
    _live_options: ClassVar = {"cluster_size_limit": "0", "live": "1"}

    def _configure_encoder(self, encoder: av.VideoCodecContext, image: np.ndarray) -> None:
        encoder.pix_fmt = ffv1.get_pixel_format(image)
        encoder.color_range = ColorRange.JPEG
        encoder.options = {"level": "3" if min(image.shape[:2]) >= _FFV1_MIN_SLICED_SIDE else "1", "g": "1"}
        self._frame_header = self._sar_filter = None
        if (aspect := self._source.pixel_aspect) != 1:
            # PyAV cannot set the sample aspect ratio of a Matroska track, but FFV1 version 3 stores it per frame.
            self._sar_filter = graph = Graph()
            graph.link_nodes(
                graph.add_buffer(None, encoder.width, encoder.height, encoder.format, time_base=self._time_base),
                graph.add("setsar", f"{aspect}:max=65535"),
                graph.add("buffersink"),
            ).configure()
        elif self._content.is_mostly_zero and image.dtype == np.uint8:
            self._frame_header, encoder.options = ffv1.get_frame_header(image.shape[2]), dict(ffv1.ENCODER_OPTIONS)

    def _prepare_image(self, image: np.ndarray) -> av.VideoFrame | av.Packet:
        if self._frame_header is not None:
            packet = av.Packet(self._frame_header + ffv1.encode_frame(image))
            packet.is_keyframe = True
            return packet
        return ffv1.to_av_frame(image)

    def _encode_frame(self, av_frame: av.VideoFrame) -> list[av.Packet]:
        if self._sar_filter is not None:
            self._sar_filter.vpush(av_frame)
            av_frame = self._sar_filter.vpull()
        return super()._encode_frame(av_frame)


class Mp4Sink(VideoSink):
    """H.264 in MP4, with the input's color matrix and range so that players render both identically.

    It has 8 bits, or 10 for HDR. Masks decode exactly. Lossless H.264 is the High 4:4:4 Predictive profile, which
    hardware decoders lack, so only a matte uses it. A binary mask is lossy, with luma 0 and 255 in a limited-range
    stream: converting that to gray or RGB clips at 16 and 235, which removes the coding errors.
    """

    _muxer, _codec = "mp4", "libx264"
    _file_options: ClassVar = {"movflags": "faststart"}
    _pipe_options: ClassVar = {"movflags": "delay_moov+default_base_moof", "frag_duration": "1000000"}
    # One fragment per frame. With audio, `frag_every_frame` would add one frame of latency.
    _live_options: ClassVar = {"movflags": "delay_moov+default_base_moof+skip_trailer", "frag_duration": "1"}

    def _keeps_16bit(self) -> bool:
        return self._is_deep_hdr

    def _configure_encoder(self, encoder: av.VideoCodecContext, image: np.ndarray) -> None:
        source = self._source
        pixel_format = "yuv420p"
        if encoder.width % 2 or encoder.height % 2:
            pixel_format = "yuv444p"
            source.add_warning(
                f"{source.label}: the odd frame size {source.width}x{source.height} requires 4:4:4 H.264,"
                " which some browsers cannot play"
            )
        encoder.pix_fmt, qp = (f"{pixel_format}10le", _H264_HDR_QP) if image.itemsize > 1 else (pixel_format, _H264_QP)
        self._set_color_spec(encoder, self._color_spec)
        if self._content is ContentType.MASK:
            encoder.color_range, qp = ColorRange.MPEG, _H264_MASK_QP
        elif self._content is ContentType.MATTE:
            qp = _H264_LOSSLESS_QP
        encoder.thread_type = "SLICE" if source.is_live else "FRAME"
        encoder.options = {"preset": "ultrafast", "qp": str(qp)}


class MovSink(VideoSink):
    """10-bit ProRes in QuickTime, for video editors: 422 HQ, or 4444 with straight alpha."""

    _muxer, _codec = "mov", "prores_ks"
    _pipe_options: ClassVar = Mp4Sink._pipe_options
    _live_options: ClassVar = Mp4Sink._live_options

    def _configure_encoder(self, encoder: av.VideoCodecContext, image: np.ndarray) -> None:
        if image.shape[2] == 4:
            encoder.pix_fmt = "yuva444p10le"
        elif encoder.width % 2:  # With 4:2:2 subsampling, the last column would lose its chroma.
            encoder.pix_fmt = "yuv444p10le"
        else:
            encoder.pix_fmt = "yuv422p10le"
        # ProRes always uses the limited range.
        self._set_color_spec(encoder, ColorSpec(_PRORES_MATRICES.get(self._color_spec.matrix, BT709)))
        encoder.thread_type = "SLICE" if self._source.is_live else "FRAME"  # Slice threads only run rate control.
        encoder.options = {
            "profile": "hq" if encoder.pix_fmt == "yuv422p10le" else "4444",
            "global_quality": str(_PRORES_QP * _QP_TO_LAMBDA),
        }

    def _copy_stream_tags(self, stream: Any, template: Any) -> None:
        stream.codec_context.codec_tag = template.codec_context.codec_tag  # The FourCC identifies the ProRes profile.

    def _prepare_image(self, image: np.ndarray) -> av.VideoFrame:
        encoder = self._stream.codec_context
        av_frame = _to_yuv_frame(image, encoder.pix_fmt, self._color_spec)
        # Each ProRes frame header stores its own color tags.
        av_frame.colorspace = encoder.colorspace
        av_frame.color_primaries = encoder.color_primaries
        av_frame.color_trc = encoder.color_trc
        return av_frame


class WebmSink(VideoSink):
    """8-bit 4:2:0 VP9 in WebM, for browsers. Straight alpha is stored as a second VP9 bitstream. Masks are lossless."""

    _muxer, _codec = "webm", "libvpx-vp9"
    _live_options: ClassVar = MkvSink._live_options

    def _keeps_16bit(self) -> bool:
        return False

    def _configure_encoder(self, encoder: av.VideoCodecContext, image: np.ndarray) -> None:
        source = self._source
        encoder.pix_fmt = "yuva420p" if image.shape[2] == 4 else "yuv420p"
        self._set_color_spec(encoder, self._color_spec)
        encoder.bit_rate = 0
        encoder.options = dict(_VP9_LOSSLESS_OPTIONS if self._content.is_mask else _VP9_OPTIONS)
        if self._is_deep_hdr:  # PyAV's libvpx is built without high bit depth.
            source.add_warning(f"{source.label}: the webm output reduces HDR to 8 bits; use --format mp4 to keep 10")
        if source.pixel_aspect != 1:
            source.add_warning(
                f"{source.label}: the webm output does not store the pixel aspect ratio {source.pixel_aspect} and will"
                " appear distorted; use --format mp4 or --format mov"
            )

    def _copy_stream_tags(self, stream: Any, template: Any) -> None:
        if self._content is ContentType.WITH_ALPHA:
            stream.metadata["alpha_mode"] = "1"


VIDEO_SINKS: dict[str, type[VideoSink]] = {"mp4": Mp4Sink, "mkv": MkvSink, "mov": MovSink, "webm": WebmSink}


class _StdoutBuffer:
    """A file object for FFmpeg that defers writes to standard output, since its callbacks cannot raise exceptions."""

    def __init__(self) -> None:
        self._chunks: list[bytes] = []

    def write(self, data: bytes) -> None:
        self._chunks.append(bytes(data))

    def flush_chunks(self) -> None:
        """Write the buffered bytes to standard output, blocking while the pipe is full."""
        if not self._chunks:
            return
        data = b"".join(self._chunks)
        self._chunks.clear()
        try:
            sys.stdout.buffer.write(data)
            sys.stdout.buffer.flush()
        except OSError as error:
            if sys.platform == "win32" and error.errno == errno.EINVAL:
                raise BrokenPipeError(errno.EPIPE, "Broken pipe") from error
            raise


def _limit_rational(rate: Fraction) -> Fraction:
    """Approximate `rate` by a nonzero fraction that fits FFmpeg's 32-bit AVRational."""
    if rate < 1:
        return 1 / _limit_rational(1 / rate)
    return rate.limit_denominator(max(1, _MAX_FRAME_TICKS // int(rate)))


def _to_yuv_frame(image: np.ndarray, pixel_format: str, color_spec: ColorSpec) -> av.VideoFrame:
    """Convert a gray, RGB or straight RGBA `image` to planar YUV. It may be uint16 if the format has more than 8 bits.

    Only the windows that contain nonzero pixels are converted. They are also small enough for the CPU cache.
    """
    height, width, channels = image.shape
    av_frame = av.VideoFrame(width, height, pixel_format)
    bit_depth = av_frame.format.components[0].bits
    dtype = np.uint16 if bit_depth > 8 else np.uint8
    planes = [get_plane_view(plane, dtype) for plane in av_frame.planes]
    matrix = get_rgb_to_yuv_matrix(color_spec, bit_depth)
    for plane, black in zip(planes, [*matrix[:, 3], 0], strict=False):
        plane.fill(black)
    x_shift, y_shift = planes[1].shape[1] < width, planes[1].shape[0] < height  # log2 of the chroma subsampling
    alpha_gain = (2**bit_depth - 1) / np.iinfo(dtype).max
    for rows, columns in iter_nonzero_windows(image):
        pixels = image[rows, columns] if image.dtype == dtype else image[rows, columns] * np.uint16(257)
        if channels == 1:
            cv2.addWeighted(pixels, matrix[0, :3].sum(), pixels, 0, matrix[0, 3], planes[0][rows, columns])
            continue
        if channels == 4:
            alpha = cv2.extractChannel(pixels, 3)
            cv2.addWeighted(alpha, alpha_gain, alpha, 0, 0, planes[3][rows, columns])
            pixels = cv2.cvtColor(pixels, cv2.COLOR_RGBA2RGB)
        luma, *chroma = cv2.split(cv2.transform(pixels, matrix))
        planes[0][rows, columns, 0] = luma
        for plane, samples in zip(planes[1:3], chroma, strict=True):
            target = plane[rows.start >> y_shift : -(-rows.stop >> y_shift)]
            target = target[:, columns.start >> x_shift : -(-columns.stop >> x_shift)]
            target[:] = resize_area(samples[..., None], target.shape[1], len(target))
    return av_frame
