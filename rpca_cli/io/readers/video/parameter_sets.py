"""In-band parameter sets (VPS, SPS and PPS) of H.264 and HEVC, which a decoder that starts mid-stream has missed."""

from collections.abc import Iterator
from typing import NamedTuple

_START_CODE = b"\0\0\1"  # Delimits NAL units in the Annex B format.


class _NalSyntax(NamedTuple):
    """The positions of the fields that differ between the codecs."""

    type_shift: int  # The NAL unit type is `first_byte >> type_shift & type_mask`.
    type_mask: int
    parameter_set_types: tuple[int, ...]  # A set references only sets of a lower type.
    length_size_offset: int  # Byte offset of lengthSizeMinusOne in the avcC or hvcC record.


_SYNTAX_BY_CODEC = {"h264": _NalSyntax(0, 0x1F, (7, 8), 4), "hevc": _NalSyntax(1, 0x3F, (32, 33, 34), 21)}


class ParameterSetTracker:
    """The distinct parameter sets in the packets of a stream so far. `extradata` tells the packets' NAL framing."""

    def __init__(self, codec_name: str, extradata: bytes | None) -> None:
        self._syntax = syntax = _SYNTAX_BY_CODEC[codec_name]
        self._length_size = 0  # Bytes of each NAL unit's length prefix, or 0 for Annex B.
        if extradata and extradata[syntax.length_size_offset :] and _START_CODE not in extradata[:4]:
            self._length_size = (extradata[syntax.length_size_offset] & 3) + 1
        self._types_by_unit: dict[bytes, int] = {}  # In order of last occurrence.

    def __len__(self) -> int:
        return len(self._types_by_unit)

    def scan_packet(self, data: bytes) -> None:
        """Record the parameter sets in `data`, the next packet in decoding order."""
        for unit in filter(None, self._iter_nal_units(data)):
            unit_type = unit[0] >> self._syntax.type_shift & self._syntax.type_mask
            if unit_type in self._syntax.parameter_set_types:
                self._types_by_unit.pop(unit, None)
                self._types_by_unit[unit] = unit_type

    def to_bytes(self) -> bytes:
        """Return the sets as a packet prefix. Each follows the sets that it references, and those that it replaces."""
        units = sorted(self._types_by_unit, key=self._types_by_unit.__getitem__)
        size = self._length_size
        return b"".join((len(unit).to_bytes(size) if size else _START_CODE) + unit for unit in units)

    def _iter_nal_units(self, data: bytes) -> Iterator[bytes]:
        if not self._length_size:
            yield from data.split(_START_CODE)[1:]
            return
        end = 0
        while (start := end + self._length_size) < len(data):
            end = start + int.from_bytes(data[end:start])
            yield data[start:end]
