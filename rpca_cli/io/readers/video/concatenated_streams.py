"""Splitting of byte-concatenated videos (`cat a b > c`) for the demuxers that would not read all of them."""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from rpca_cli.io.readers.video import integrity
from rpca_cli.io.readers.video.container import VideoFile
from rpca_cli.io.readers.video.integrity import READ_BLOCK_BYTES, TS_PACKET_LAYOUTS, read_ebml_element

# Per demuxer, the length of a file prefix that is identical in all files from one recorder, and long enough not to
# occur in the payload.
_SIGNATURE_LENGTHS = {"flv": 13, "live_flv": 13, "asf": 16, "ivf": 12, "yuv4mpegpipe": 11}
_EBML_HEADER_ID = 0x1A45DFA3


def split_concatenated_streams(file: VideoFile, demuxer: str) -> list[VideoFile]:
    """Return one slice of `file` per concatenated video, or `[file]` if it has only one."""
    finders = {"mov": _find_mp4_starts, "matroska": _find_matroska_starts, "mpegts": _find_mpegts_starts}
    if demuxer in _SIGNATURE_LENGTHS:
        starts = integrity.find_signature(file, file.read_at(0, _SIGNATURE_LENGTHS[demuxer]))
    else:
        starts = finders[demuxer](file) if demuxer in finders else iter(())
    boundaries = sorted({0, *starts, file.size})
    return [file] if len(boundaries) == 2 else [file.slice_bytes(start, stop) for start, stop in pairwise(boundaries)]


def _find_mp4_starts(file: VideoFile) -> Iterator[int]:
    """Yield the offset of each ftyp box that follows a moov box."""
    has_moov = False
    for box_type, start, _ in integrity.iter_mp4_boxes(file):
        if box_type == b"ftyp" and has_moov:
            yield start
        has_moov = box_type == b"moov" or (has_moov and box_type != b"ftyp")


def _find_matroska_starts(file: VideoFile) -> Iterator[int]:
    """Yield the offset of each EBML header, up to a segment of unknown size, past which FFmpeg reads by itself."""
    offset = 0
    while (header := read_ebml_element(file, offset)) and header[0] == _EBML_HEADER_ID and header[2] is not None:
        yield offset
        segment = read_ebml_element(file, header[1] + header[2])
        if not segment or segment[2] is None:
            break
        offset = segment[1] + segment[2]


def _find_mpegts_starts(file: VideoFile) -> Iterator[int]:
    """Yield the offset of the program association table (PAT) before each change of the video PID."""
    head = file.read_at(0, 8 * 204)
    layouts = ((size, sync) for size, sync in TS_PACKET_LAYOUTS if set(head[sync::size]) == {ord("G")})
    packet_size, sync_offset = next(layouts, (0, 0))
    pid_ranges: dict[int, list[int]] = {}  # Per PID, the offsets of the first and last video PES header.
    pat_offsets: list[int] = []
    for offset in range(0, file.size, READ_BLOCK_BYTES) if packet_size else ():
        data = np.frombuffer(file.read_at(offset, READ_BLOCK_BYTES), np.uint8)
        rows = data[: len(data) // packet_size * packet_size].reshape(-1, packet_size)
        packets = rows[:, sync_offset : sync_offset + 188]
        unit_starts = np.flatnonzero((packets[:, 0] == ord("G")) & (packets[:, 1] & 0x40 > 0))
        for row, pid in zip(unit_starts.tolist(), integrity.get_ts_pids(packets[unit_starts]).tolist(), strict=True):
            packet, position = packets[row].tobytes(), offset + row * packet_size
            payload = packet[5 + packet[4] :] if packet[3] & 0x20 else packet[4:]
            if pid == 0:
                pat_offsets.append(position)
            elif b"\0\0\1\xe0" <= payload[:4] <= b"\0\0\1\xef":
                pid_ranges.setdefault(pid, [position, position])[1] = position
    end = 0
    for first_offset, last_offset in pid_ranges.values():
        if 0 < end < first_offset:
            yield max((position for position in pat_offsets if end < position < first_offset), default=0)
        end = max(end, last_offset)
