"""Container structure checks (MP4, Matroska, AVI, GIF, MPEG-TS) for truncation and holes that demuxers ignore.

The checks use byte lengths only, because the frame counts and durations in headers are often wrong in intact files.
"""

from collections.abc import Iterator

import numpy as np

from rpca_cli.io.readers.video.container import VideoFile

TS_PACKET_LAYOUTS = ((188, 0), (192, 4), (204, 0))  # (packet size, offset of the sync byte)
READ_BLOCK_BYTES = 188 * 192 * 204  # A multiple of every transport packet size.
_TRUNCATED_MESSAGE = "the file is truncated"
_SEGMENT_ID, _CLUSTER_ID = 0x18538067, 0x1F43B675
_MP4_MEDIA_BOXES = (b"mdat", b"moov", b"moof")
_FRAGMENT_SIGNATURE = b"moof\0\0\0\x10mfhd"
_UNKNOWN_RIFF_LENGTH = 2**32 - 1


def find_corruption(file: VideoFile, demuxer: str) -> str | None:
    """Return a description of the structural damage in `file`, or None if none is found."""
    checkers = {"mov": _check_mp4, "matroska": _check_mkv, "avi": _check_avi, "gif": _check_gif, "mpegts": _check_ts}
    return checkers[demuxer](file) if demuxer in checkers else None


def is_ts_splice(file: VideoFile, start: int, end: int) -> bool:
    """Return whether the continuity counter of the PID at byte `start` first jumps exactly at byte `end`."""
    for length, sync_offset in (*TS_PACKET_LAYOUTS, (192, 0)):  # FFmpeg may report the sync byte's offset.
        data = np.frombuffer(file.read_at(start, max(end - start, 0) + length), np.uint8)
        if len(data) > length and len(data) % length == 0 and (data[sync_offset::length] == ord("G")).all():
            headers = data.reshape(-1, length)[:, sync_offset : sync_offset + 4].astype(int)
            pids = get_ts_pids(headers)
            counters = headers[(pids == pids[0]) & (headers[:, 3] & 0x10 > 0), 3]  # Packets with a payload.
            discontinuities = np.flatnonzero(np.diff(counters) % 16 != 1).tolist()
            return discontinuities == [len(counters) - 2]
    return False


def find_signature(file: VideoFile, signature: bytes, start: int = 0) -> Iterator[int]:
    """Yield the offset of each occurrence of `signature` in `file`, from byte `start` on."""
    for offset in range(start, file.size, READ_BLOCK_BYTES):
        block, position = file.read_at(offset, READ_BLOCK_BYTES + len(signature) - 1), -1
        while (position := block.find(signature, position + 1)) >= 0:
            yield offset + position


def get_ts_pids(packets: np.ndarray) -> np.ndarray:
    """Return the PID of each transport packet. `packets` has one row of bytes per packet, from the sync byte."""
    return (packets[:, 1].astype(int) & 0x1F) << 8 | packets[:, 2]


def iter_mp4_boxes(file: VideoFile) -> Iterator[tuple[bytes, int, int]]:
    """Yield the type, start offset and end offset of each top-level MP4 box."""
    offset = 0
    while offset + 8 <= file.size:
        header = file.read_at(offset, 16)
        length = int.from_bytes(header[:4])
        if length == 1:
            length = int.from_bytes(header[8:])
        if length < 8:
            break
        yield header[4:8], offset, offset + length
        offset += length


def read_ebml_element(file: VideoFile, offset: int) -> tuple[int, int, int | None] | None:
    """Return the ID, data offset and data size (None if unknown) of the element at `offset`, or None if invalid."""
    header = file.read_at(offset, 12).ljust(12, b"\x80")
    id_width = 9 - header[0].bit_length()
    size_width = 9 - header[id_width].bit_length()
    if id_width > 4 or size_width > 8:
        return None
    unknown_size = 2 ** (7 * size_width) - 1
    data_start = id_width + size_width
    length = int.from_bytes(header[id_width:data_start]) & unknown_size
    return int.from_bytes(header[:id_width]), offset + data_start, None if length == unknown_size else length


def _check_mp4(file: VideoFile) -> str | None:
    """Check that the media boxes are complete. Other boxes are ignored, since phones append arbitrary data."""
    end, is_fragmented = 0, False
    for box_type, _, stop in iter_mp4_boxes(file):
        if stop > file.size and box_type in _MP4_MEDIA_BOXES:
            return _TRUNCATED_MESSAGE
        end, is_fragmented = stop if stop <= file.size else end, is_fragmented or box_type == b"moof"
    # The demuxer treats a corrupt fragment header as the end of the file, even if more fragments follow.
    has_lost_fragments = is_fragmented and any(find_signature(file, _FRAGMENT_SIGNATURE, end))
    return f"the file is damaged at byte {end}" if has_lost_fragments else None


def _check_avi(file: VideoFile) -> str | None:
    offset = 0
    while (header := file.read_at(offset, 8))[:4] == b"RIFF":
        length = int.from_bytes(header[4:], "little")
        if length == _UNKNOWN_RIFF_LENGTH:
            break
        if offset + length > file.size:  # Some writers include the 8-byte header in the length.
            return _TRUNCATED_MESSAGE
        offset += 8 + length + length % 2
    return None


def _check_gif(file: VideoFile) -> str | None:
    tail = file.read_at(max(0, file.size - 256), 256)
    return None if tail.endswith(b"\0") or b"\0;" in tail else _TRUNCATED_MESSAGE


def _check_ts(file: VideoFile) -> str | None:
    """Check that the file ends with a complete transport packet, in any of `TS_PACKET_LAYOUTS`."""
    tail = file.read_at(max(0, file.size - 204), 204)
    return None if any(tail[-packet_size:][:1] == b"G" for packet_size in (188, 204)) else _TRUNCATED_MESSAGE


def _check_mkv(file: VideoFile) -> str | None:
    """Check the element sizes down to block level. In a live recording, segments and clusters have unknown sizes."""
    offset, end = 0, None
    while offset < min(file.size, end or file.size):
        if (element := read_ebml_element(file, offset)) is None:
            return f"the file is damaged at byte {offset}"
        element_id, offset, length = element
        if element_id == _SEGMENT_ID and length is not None:
            end = offset + length
        if element_id not in (_SEGMENT_ID, _CLUSTER_ID):
            offset += file.size if length is None else length
    if (end or offset) > file.size:
        return _TRUNCATED_MESSAGE
    return "the file is damaged" if end and offset > end else None
