"""GOP-level access to H.264 and HEVC video: packet groups that decode independently, in any order or process.

Indexing only demuxes. It assumes one frame per packet, presented in pts order, and decoding verifies this. A violation
or any corruption raises `IrregularStreamError`. The caller then falls back to sequential decoding, which handles such
streams and reports their errors.
"""

from collections.abc import Container, Generator, Iterable, Iterator, Sequence
from dataclasses import dataclass
from fractions import Fraction
from itertools import chain, groupby
from typing import Any, NamedTuple, NoReturn, cast

import av
from av.video.frame import PictureType

from rpca_cli.io.frame import Frame
from rpca_cli.io.geometry import Orientation
from rpca_cli.io.pixel_format import ColorSpec
from rpca_cli.io.readers.video.container import DECODER_OPTIONS, select_video_stream
from rpca_cli.io.readers.video.decoding import iter_checked_packets
from rpca_cli.io.readers.video.frame import FrameFormat, YuvFrame, get_color_spec
from rpca_cli.io.readers.video.parameter_sets import ParameterSetTracker
from rpca_cli.io.readers.video.parts import VideoPart

_SUPPORTED_CODECS = ("h264", "hevc")  # Their decoders need only `_DECODER_ATTRIBUTES` from the container.
_DECODER_ATTRIBUTES = ("extradata", "colorspace", "color_range", "color_primaries", "color_trc")
_MIN_GROUP_PACKETS = 48  # Shorter GOPs are merged, to amortize the decoder's startup cost.
_MAX_PARAMETER_SETS = 256  # Distinct in-band ones. It bounds the data that precedes each group.


class IrregularStreamError(Exception):
    """The stream cannot be decoded GOP by GOP from this point on."""


class _RawPacket(NamedTuple):
    """A picklable copy of a video packet."""

    data: bytes
    pts: int
    is_displayed: bool  # False if an edit list discards the frame.
    parameter_sets: bytes  # Of a keyframe: those that earlier packets carried in band.

    def to_av_packet(self) -> av.Packet:
        """Return a packet to decode. A discarded one has no pts, since a displayed frame may have the same value."""
        av_packet = av.Packet(len(self.data))  # Allocates the padding that decoders read past the end.
        av_packet.update(self.data)
        av_packet.pts = self.pts if self.is_displayed else None
        return av_packet


_Gop = list[_RawPacket]  # From one keyframe to the next, in decoding order.


@dataclass(frozen=True)
class _GopDecoder:
    """The picklable settings that decode the packets of one `VideoPart` to frames."""

    codec_name: str
    settings: dict[str, Any]  # The values of `_DECODER_ATTRIBUTES`.
    frame_format: FrameFormat  # Required of every frame, as is `color_spec`.
    color_spec: ColorSpec
    orientation: Orientation
    shape: tuple[int, int, int]  # Of `Frame.get_pixels()`.

    def decode_packets(self, packets: Sequence[_RawPacket], skip_pts: Container[int]) -> Iterator[av.VideoFrame]:
        """Decode `packets` with a new decoder, skipping non-reference frames whose pts is in `skip_pts`."""
        decoder: Any = av.CodecContext.create(self.codec_name, "r")
        for name, value in self.settings.items():
            setattr(decoder, name, value)
        decoder.thread_count = 1  # A single thread also flags every frame with concealed errors.
        decoder.options = dict(DECODER_OPTIONS)
        keyframe = packets[0]._replace(data=packets[0].parameter_sets + packets[0].data)
        has_intra_frame = False
        try:
            for packet in (keyframe, *packets[1:], None):
                decoder.skip_frame = "NONREF" if packet and packet.pts in skip_pts else "DEFAULT"
                for av_frame in decoder.decode(packet and packet.to_av_packet()):
                    has_intra_frame = has_intra_frame or av_frame.pict_type == PictureType.I
                    # With intra refresh, a keyframe is a recovery point, which references earlier frames.
                    if not has_intra_frame and av_frame.pts is not None and av_frame.pts >= keyframe.pts:
                        raise IrregularStreamError
                    yield av_frame
        except av.FFmpegError as error:
            raise IrregularStreamError from error

    def is_valid_frame(self, av_frame: av.VideoFrame) -> bool:
        """Return whether `av_frame` is intact, progressive, and in the expected format and color space."""
        if av_frame.is_corrupt or av_frame.interlaced_frame:
            return False
        return FrameFormat.from_frame(av_frame) == self.frame_format and get_color_spec(av_frame) == self.color_spec

    def make_frame(self, av_frame: av.VideoFrame, encoded_frame: EncodedFrame) -> Frame:
        frame = YuvFrame(av_frame, encoded_frame.time, self.orientation, self.shape)
        frame.pts = encoded_frame.pts
        return frame


@dataclass(frozen=True, eq=False)
class GopPackets:
    """One or more consecutive GOPs that decode independently of the rest of the stream."""

    decoder: _GopDecoder
    packets: list[_RawPacket]  # In decoding order, starting at a keyframe.
    pts_values: list[int]  # Of the frames that it outputs, in presentation order.


class FrameIndexEntry(NamedTuple):
    """A demuxed frame, before it is assigned a time."""

    pts: int
    gop: GopPackets
    duration: int = 0  # For `Timestamped`. Only elementary streams use it, and they are not indexed.


class EncodedFrame(NamedTuple):
    """A selected frame that has not been decoded."""

    time: Fraction
    pts: int
    gop: GopPackets


def decode_frames(frames: Iterable[EncodedFrame]) -> Iterator[Frame]:
    """Decode `frames` to exactly what a sequential pass yields. Each GOP is decoded only as far as needed."""
    for _, gop_frames in groupby(frames, lambda frame: frame.gop):
        yield from cast(Iterator[Frame], decode_gop_frames(list(gop_frames), skip_pts=()))


def decode_gop_frames(frames: Sequence[EncodedFrame], skip_pts: Container[int]) -> Iterator[Frame | EncodedFrame]:
    """Decode `frames`, which belong to one GOP. Yield those whose pts is in `skip_pts` still encoded.

    The caller may remove values from `skip_pts` during iteration, but the decoder may already have skipped the next few
    frames.
    """
    gop, decoder = frames[0].gop, frames[0].gop.decoder
    frame_by_pts = {frame.pts: frame for frame in frames}
    skippable_pts = {pts for pts in gop.pts_values if pts in skip_pts}
    gop_pts = set(gop.pts_values)
    av_frames = (av_frame for av_frame in decoder.decode_packets(gop.packets, skip_pts) if av_frame.pts in gop_pts)
    av_frame = None  # The next decoded frame, not yet matched to a pts.
    for pts in gop.pts_values[: gop.pts_values.index(frames[-1].pts) + 1]:
        av_frame = av_frame or next(av_frames, None)
        decoded_frame = None
        if av_frame and av_frame.pts == pts and decoder.is_valid_frame(av_frame):
            decoded_frame, av_frame = av_frame, None
        elif pts not in skippable_pts:
            raise IrregularStreamError
        if encoded_frame := frame_by_pts.get(pts):
            if decoded_frame is None or pts in skip_pts:
                yield encoded_frame
            else:
                yield decoder.make_frame(decoded_frame, encoded_frame)


def iter_frame_index(part: VideoPart, shape: tuple[int, int, int], max_gop_size: int) -> Generator[FrameIndexEntry]:
    """Yield the frames of `part` in presentation order, without decoding them.

    `shape` is the (H, W, C) of the output frames. A GOP of more than `max_gop_size` packets is irregular.
    """
    lacks_pts = part.timing.is_elementary or part.demuxer == "avi"
    if lacks_pts or not part.frame_format.is_yuv or part.frame_format.has_alpha:
        raise IrregularStreamError
    with part.file.open_container() as container:
        stream = select_video_stream(container, part.label)
        codec_context = stream.codec_context
        if codec_context.name not in _SUPPORTED_CODECS:
            raise IrregularStreamError
        settings = {name: getattr(codec_context, name) for name in _DECODER_ATTRIBUTES}
        decoder = _GopDecoder(codec_context.name, settings, part.frame_format, part.color_spec, part.orientation, shape)
        packets = filter(None, iter_checked_packets(part.file, container, stream, _raise_irregular_stream))
        tracker = ParameterSetTracker(codec_context.name, codec_context.extradata)
        for gop in _merge_gops(_split_gops(packets, max_gop_size, tracker), decoder):
            for pts in gop.pts_values:
                yield FrameIndexEntry(pts, gop)


def _raise_irregular_stream(reason: str) -> NoReturn:
    raise IrregularStreamError(reason)


def _split_gops(packets: Iterable[av.Packet], max_gop_size: int, tracker: ParameterSetTracker) -> Iterator[_Gop]:
    gop: _Gop = []
    for packet in packets:
        if packet.is_keyframe and gop:
            yield gop
            gop = []
        has_keyframe = bool(gop) or packet.is_keyframe
        has_new_extradata = packet.has_sidedata("new_extradata")
        if packet.pts is None or not has_keyframe or has_new_extradata or len(gop) == max_gop_size:
            raise IrregularStreamError
        data = bytes(packet)
        gop.append(_RawPacket(data, packet.pts, not packet.is_discard, b"" if gop else tracker.to_bytes()))
        tracker.scan_packet(data)
        if len(tracker) > _MAX_PARAMETER_SETS:
            raise IrregularStreamError
    yield gop


def _merge_gops(gops: Iterator[_Gop], decoder: _GopDecoder) -> Iterator[GopPackets]:
    """Merge `gops` into groups of at least `_MIN_GROUP_PACKETS` packets where their pts are distinct.

    Timestamps repeat in concatenated transport streams.
    The leading frames of an open GOP reference the previous GOP, so they are assigned to the previous group.
    """
    first_gop = next(gops)
    if _get_displayed_pts(_get_leading_packets(first_gop)):
        raise IrregularStreamError
    packets, pts_values = list(first_gop), _get_displayed_pts(first_gop)
    for gop in chain(gops, [[]]):
        if gop and len(packets) < _MIN_GROUP_PACKETS and set(pts_values).isdisjoint(_get_displayed_pts(gop)):
            packets += gop
            pts_values += _get_displayed_pts(gop)
            continue
        leading_packets = _get_leading_packets(gop)
        if leading_packets:
            packets += gop[: gop.index(leading_packets[-1]) + 1]
            pts_values += _get_displayed_pts(leading_packets)
        if len(set(pts_values)) < len(pts_values):
            raise IrregularStreamError
        yield GopPackets(decoder, packets, pts_values)
        packets = list(gop)
        pts_values = _get_displayed_pts(gop)[len(_get_displayed_pts(leading_packets)) :]


def _get_leading_packets(gop: _Gop) -> list[_RawPacket]:
    """Return the packets of `gop` that are presented before its keyframe."""
    return [packet for packet in gop if packet.pts < gop[0].pts]


def _get_displayed_pts(packets: list[_RawPacket]) -> list[int]:
    return sorted(packet.pts for packet in packets if packet.is_displayed)
