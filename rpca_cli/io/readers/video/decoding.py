"""Sequential demuxing and decoding of a video stream, with corruption reporting and deinterlacing."""

from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator
from contextlib import suppress
from fractions import Fraction
from itertools import groupby, islice

import av
from av.container import InputContainer
from av.filter import Graph

from rpca_cli.io.readers.video.container import DECODER_OPTIONS, VideoFile, get_demuxer_name, select_video_stream
from rpca_cli.io.readers.video.integrity import is_ts_splice
from rpca_cli.io.readers.video.pipe import VideoPipe
from rpca_cli.io.validation import format_error

_ALPHA_DECODERS = {"vp8": "libvpx", "vp9": "libvpx-vp9"}
_MPEG_SEQUENCE_HEADER = b"\0\0\1\xb3"
_SPLICE_DELAY_PACKETS = 2  # From the flagged packet to the keyframe: the demuxer and its parser each buffer one.

type CorruptionHandler = Callable[[str], None]  # Receives the cause.


class _StrictDecodeError(Exception):
    """A bitstream error during multi-threaded decoding."""


def _ignore_corruption(reason: str) -> None:
    pass


def decode_with_fallback(
    file: VideoFile | VideoPipe, threads: int, on_corruption: CorruptionHandler
) -> Generator[av.VideoFrame]:
    """Decode `file` from the start with `threads` threads, falling back to one thread at the first error.

    Multi-threaded decoders do not reliably flag frames with concealed errors, so they are set to abort on any
    bitstream error. Some such errors are harmless: only the single-threaded pass reports to `on_corruption`.
    """

    def abort_decoding(_: str) -> None:
        raise _StrictDecodeError

    yielded_count = 0
    if threads > 1:
        with suppress(_StrictDecodeError), file.open_container() as container:
            for frame in decode_stream(file, container, threads, abort_decoding):
                yield frame
                yielded_count += 1
            return
    with file.open_container() as container:
        yield from islice(decode_stream(file, container, 1, on_corruption), yielded_count, None)


def decode_stream(
    file: VideoFile | VideoPipe,
    container: InputContainer,
    threads: int,
    on_corruption: CorruptionHandler = _ignore_corruption,
) -> Iterator[av.VideoFrame]:
    """Yield every decodable frame. Call `on_corruption` once for each frame that is lost or has concealed errors."""
    stream = select_video_stream(container, file.label)
    decoder = _select_decoder(stream)
    decoder.thread_type, decoder.thread_count = "AUTO", threads
    strict_options = {"err_detect": "explode"} if threads > 1 else {}
    decoder.options = dict(DECODER_OPTIONS | strict_options)
    has_keyframe = False  # Errors before the first keyframe are normal in a recording that starts mid-GOP.
    # AVI stores no pts, so reordered frames take the dts values of the packets in order.
    dts_queue: deque[int | None] = deque()
    is_reordered = get_demuxer_name(container) == "avi" and decoder.has_b_frames
    last_header = b""
    for packet in iter_checked_packets(file, container, stream, on_corruption):
        has_keyframe = has_keyframe or packet is None or packet.is_keyframe
        if packet is not None and packet.is_keyframe and decoder.name in ("mpeg1video", "mpeg2video"):
            header = bytes(packet).partition(_MPEG_SEQUENCE_HEADER)[2][:3]  # The width and the height.
            # On a size change, these decoders would drop their buffered frame unless drained.
            if last_header and header and header != last_header:
                yield from decoder.decode(None)
                decoder.flush_buffers()
            last_header = header or last_header
        try:
            frames = decoder.decode(packet)
        except av.FFmpegError as error:
            if has_keyframe or threads > 1:
                on_corruption(format_error(error))
            continue
        if packet is not None and is_reordered:
            dts_queue.append(packet.dts)
        for frame in frames:
            if dts_queue:
                frame.pts = dts_queue.popleft()
            if frame.is_corrupt:
                on_corruption("the frame has decoding errors")
            yield frame


def _select_decoder(stream: av.VideoStream) -> av.VideoCodecContext:
    """Return the decoder of `stream`, or libvpx for WebM with alpha, which FFmpeg's own decoders ignore."""
    default_decoder = stream.codec_context
    tags = {key.lower(): value for key, value in stream.metadata.items()}
    if tags.get("alpha_mode") != "1" or default_decoder.name not in _ALPHA_DECODERS:
        return default_decoder
    decoder = av.CodecContext.create(_ALPHA_DECODERS[default_decoder.name], "r")
    assert isinstance(decoder, av.VideoCodecContext)
    decoder.color_primaries, decoder.color_trc = default_decoder.color_primaries, default_decoder.color_trc
    return decoder


def count_indexed_packets(container: InputContainer, stream: av.VideoStream) -> int:
    """Return the packet count in the container's index, or 0 unless the format indexes every packet."""
    if get_demuxer_name(container) not in ("mov", "avi"):
        return 0
    return sum(entry.size > 0 and not entry.is_discard for entry in stream.index_entries)


def iter_video_packets(container: InputContainer, label: str) -> Iterator[av.Packet]:
    """Iterate over the non-empty packets of the selected video stream, stopping silently at a demuxer error."""
    return _iter_packets(container, select_video_stream(container, label), _ignore_corruption)


def _iter_packets(
    container: InputContainer, stream: av.VideoStream, on_corruption: CorruptionHandler
) -> Iterator[av.Packet]:
    try:
        yield from (packet for packet in container.demux(stream) if packet.size)
    except av.FFmpegError as error:
        on_corruption(format_error(error))


def iter_checked_packets(
    file: VideoFile | VideoPipe, container: InputContainer, stream: av.VideoStream, on_corruption: CorruptionHandler
) -> Iterator[av.Packet | None]:
    """Yield the non-empty packets, then None to flush the decoder. Report missing data to `on_corruption`.

    At a splice of two transport streams, the continuity counters jump as they do on packet loss, and the demuxer
    flags one of the preceding packets as corrupt. A jump exactly at the start of a keyframe counts as a splice.
    """
    remaining_count = count_indexed_packets(container, stream)
    grace_packets = _SPLICE_DELAY_PACKETS if get_demuxer_name(container) == "mpegts" else 0
    deadline_index, corrupt_offset = None, 0
    for packet_index, packet in enumerate(_iter_packets(container, stream, on_corruption)):
        remaining_count -= not packet.is_discard
        if deadline_index is not None and packet.is_keyframe:
            is_splice = isinstance(file, VideoPipe) or is_ts_splice(file, corrupt_offset, packet.pos or 0)
            deadline_index = None if is_splice else deadline_index
        if packet.is_corrupt and deadline_index is None:
            deadline_index, corrupt_offset = packet_index + grace_packets, packet.pos or 0
        if packet_index == deadline_index:
            deadline_index = None
            on_corruption("data is missing")
        yield packet
    yield None
    if deadline_index is not None:
        on_corruption("data is missing")
    for _ in range(remaining_count):
        on_corruption("frames listed in the index are missing")


def deinterlace_frames(frames: Iterable[av.VideoFrame], time_base: Fraction) -> Iterator[av.VideoFrame]:
    """Yield one progressive frame per input frame. Interlaced frames are rebuilt from their first field by bwdif."""
    for _, uniform_frames in groupby(frames, lambda frame: (frame.width, frame.height, frame.format.name)):
        yield from _apply_bwdif(uniform_frames, time_base)


def _apply_bwdif(frames: Iterable[av.VideoFrame], time_base: Fraction) -> Iterator[av.VideoFrame]:
    graph = None
    for frame in frames:
        if graph is None and not frame.interlaced_frame:
            yield frame
            continue
        if graph is None:
            graph = Graph()
            graph.threads = 1
            graph.link_nodes(
                graph.add_buffer(None, frame.width, frame.height, frame.format, time_base=time_base),
                graph.add("bwdif", "mode=send_frame:deint=interlaced"),
                graph.add("buffersink"),
            ).configure()
        graph.vpush(frame)
        yield from _drain_graph(graph)
    if graph is not None:
        graph.vpush(None)
        yield from _drain_graph(graph)


def _drain_graph(graph: Graph) -> Iterator[av.VideoFrame]:
    while True:
        try:
            yield graph.vpull()
        except BlockingIOError, EOFError:
            return
