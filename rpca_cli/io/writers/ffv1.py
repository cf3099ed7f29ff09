"""FFV1 intra-frame encoder for 8-bit images that are mostly zero: version 1, Golomb-Rice coder, small context model.

The packets are byte-identical to those of FFmpeg's ffv1 with `ENCODER_OPTIONS`. FFmpeg computes a prediction for every
pixel, even in run mode. This encoder finds a run length by a vectorized comparison of two rows, so its cost depends
mainly on the number of pixels on objects, or on their edges for a mask.

On masks of traffic and crowd videos, single-threaded FFmpeg needs 7 times the CPU time at 320x240, and 15 at 720p.
"""

from functools import cache

import av
import cv2
import numpy as np

from rpca_cli.io.geometry import iter_nonzero_windows
from rpca_cli.io.readers.video.frame import get_plane_view
from rpca_cli.jit import jit_kernel

ENCODER_OPTIONS = {"level": "1", "coder": "rice", "context": "0", "g": "1"}  # FFmpeg options for the same bitstream.

# Pixel formats for 8 and 16 bits, by channel count.
_PIXEL_FORMATS = {1: ("gray", "gray16le"), 3: ("bgr0", "gbrp16le"), 4: ("bgra", "gbrap16le")}
_CHROMA_OFFSET = 256  # Added to B − G and R − G by the reversible color transform.

_SIGNED_BYTES = np.arange(256, dtype=np.uint8).view(np.int8).astype(np.int64)
# Maps a pixel difference to a context value from -5 to 5.
_QUANT_TABLE = np.sign(_SIGNED_BYTES) * np.digitize(np.abs(_SIGNED_BYTES), [1, 2, 5, 12, 35])
# For luma, chroma and alpha, one row per context: count, error sum, drift and bias.
_INITIAL_STATES = np.tile([1, 4, 0, 0], (3, (11**3 + 1) // 2, 1))
# log2 of the run length, by run index.
_RUN_BITS = np.concatenate([np.repeat(range(4), 4), np.repeat(range(4, 8), 2), range(8, 25)])
_ESCAPE_LIMIT = 12  # Length of the unary prefix that marks an escape code.
_BLOCK_SIZE = 64  # Pixels per vectorized comparison.


def get_pixel_format(image: np.ndarray) -> str:
    """Return the format in which FFV1 stores the gray, RGB or RGBA `image`, which is uint8 or uint16."""
    return _PIXEL_FORMATS[image.shape[2]][image.itemsize - 1]


def to_av_frame(image: np.ndarray) -> av.VideoFrame:
    """Return the (H, W, C) `image` as an input of FFmpeg's encoder."""
    height, width, channels = image.shape
    if channels == 1 or image.dtype != np.uint8:
        return av.VideoFrame.from_ndarray(image if channels > 1 else image[..., 0], get_pixel_format(image))
    av_frame = av.VideoFrame(width, height, get_pixel_format(image))
    conversion = cv2.COLOR_RGB2BGRA if channels == 3 else cv2.COLOR_RGBA2BGRA
    cv2.cvtColor(image, conversion, get_plane_view(av_frame.planes[0], np.uint8, 4))
    return av_frame


def encode_with_ffmpeg(image: np.ndarray) -> bytes:
    """Return FFmpeg's packet for the (H, W, C) `image`."""
    encoder = av.CodecContext.create("ffv1", "w")
    assert isinstance(encoder, av.VideoCodecContext)
    encoder.height, encoder.width = image.shape[:2]
    encoder.pix_fmt, encoder.options = get_pixel_format(image), dict(ENCODER_OPTIONS)
    return bytes(encoder.encode(to_av_frame(image))[0])


@cache
def get_frame_header(channels: int) -> bytes | None:
    """Return the header of an FFV1 frame, or None if FFmpeg's payload for a probe image differs from this encoder's."""
    probe = (np.arange(64 * 64 * channels).reshape(64, 64, channels) ** 2 % 251).astype(np.uint8)
    ffmpeg_bytes, payload = encode_with_ffmpeg(probe), encode_frame(probe)
    return ffmpeg_bytes.removesuffix(payload) if ffmpeg_bytes.endswith(payload) else None


def encode_frame(image: np.ndarray) -> bytes:
    """Return the FFV1 payload for the (H, W, C) uint8 `image`. A packet is `get_frame_header(C)` plus the payload."""
    out = np.empty(4 * image.size + 8, np.uint8)  # Worst-case size; untouched pages use no physical memory.
    lines = _to_lines(image)
    bit_depth = 8 if image.shape[2] == 1 else 9
    return out[: _encode_lines(lines, np.zeros_like(lines[0]), bit_depth, _INITIAL_STATES.copy(), out)].tobytes()


def _to_lines(image: np.ndarray) -> np.ndarray:
    """Return the samples in coding order, as int16 (H, C, W). Color goes through the reversible color transform."""
    height, width, channels = image.shape
    if channels == 1:
        return image.reshape(height, 1, width).astype(np.int16, order="C")
    lines = np.empty((height, channels, width), np.int16)
    lines[:] = np.array([0, _CHROMA_OFFSET, _CHROMA_OFFSET, 0], np.int16)[:channels, None]
    for rows, columns in iter_nonzero_windows(image):
        red, green, blue, *alpha = np.array(cv2.split(image[rows, columns]), np.int16)
        blue -= green
        red -= green
        for index, plane in enumerate([green + (blue + red >> 2), blue, red, *alpha]):
            lines[rows, index, columns] += plane
    return lines


@jit_kernel
def _encode_lines(
    lines: np.ndarray, zero_lines: np.ndarray, bit_depth: int, states: np.ndarray, out: np.ndarray
) -> int:
    """Encode `lines` into `out` and return the byte count. `zero_lines` is the row above the image."""
    height, channels, width = lines.shape
    position, run_index = 0, 0
    for line_index in range(height * channels):
        y, channel = line_index // channels, line_index % channels
        row = lines[y, channel]
        previous_row = lines[y - 1, channel] if y else zero_lines[channel]
        corner = np.int64(lines[y - 2, channel, 0] if y > 1 else 0)
        x, run_length = 0, -1  # The run length is negative outside run mode.
        while x < width:
            left = np.int64(row[x - 1] if x else previous_row[0])
            top_left = np.int64(previous_row[x - 1]) if x else corner
            top, top_right = np.int64(previous_row[x]), np.int64(previous_row[min(x + 1, width - 1)])
            context = _QUANT_TABLE[left - top_left & 255] + 11 * _QUANT_TABLE[top_left - top & 255]
            context += 121 * _QUANT_TABLE[top - top_right & 255]
            error = np.int64(row[x]) - max(min(left, top), min(max(left, top), left + top - top_left))
            error = _wrap_signed(-error if context < 0 else error, bit_depth)
            if context == 0:
                run_length = max(run_length, 0)
            if run_length >= 0 and error == 0:
                # Where two rows are equal, the median predictor is exact.
                step = max(_count_common_prefix(row[x:], previous_row[x:]), 1)
                x, run_length = x + step, run_length + step
                while run_length >= 1 << _RUN_BITS[run_index]:
                    run_length -= 1 << _RUN_BITS[run_index]
                    run_index += 1
                    position = _put_bits(out, position, 1, 1)
                continue
            if run_length >= 0:
                position = _put_bits(out, position, 1 + _RUN_BITS[run_index], run_length)
                run_index, run_length = max(run_index - 1, 0), -1
                error -= error > 0  # The prediction error that ends a run is never 0.
            position = _put_vlc_symbol(out, position, states[(channel + 1) // 2, abs(context)], error, bit_depth)
            x += 1
        if run_length > 0:
            position = _put_bits(out, position, 1, 1)
    return (position + 7) // 8


@jit_kernel
def _wrap_signed(value: int, bit_depth: int) -> int:
    """Return the signed integer of `bit_depth` bits that is congruent to `value`."""
    return value << 64 - bit_depth >> 64 - bit_depth


@jit_kernel
def _count_common_prefix(row: np.ndarray, previous_row: np.ndarray) -> int:
    """Return the number of leading pixels that are equal in `row` and `previous_row`."""
    length = 0
    while length + _BLOCK_SIZE <= len(row):
        block, previous_block = row[length : length + _BLOCK_SIZE], previous_row[length : length + _BLOCK_SIZE]
        differences = np.int16(0)
        for x in range(len(block)):
            differences = np.int16(differences | (block[x] ^ previous_block[x]))
        if differences:
            break
        length += _BLOCK_SIZE
    while length < len(row) and row[length] == previous_row[length]:
        length += 1
    return length


@jit_kernel
def _put_vlc_symbol(out: np.ndarray, position: int, state: np.ndarray, error: int, bit_depth: int) -> int:
    """Write `error` with the Golomb-Rice code of the context `state`, update `state` and return the next position."""
    count, error_sum, drift, bias = state[0], state[1], state[2], state[3]
    error = _wrap_signed(error - bias, bit_depth)
    bits = 0
    while count << bits < error_sum:
        bits += 1
    signed_error = ~error if 2 * drift + count < 0 else error
    code = 2 * signed_error if signed_error >= 0 else -2 * signed_error - 1
    if code >> bits < _ESCAPE_LIMIT:
        position = _put_bits(out, position, (code >> bits) + 1 + bits, 1 << bits | code & ((1 << bits) - 1))
    else:
        position = _put_bits(out, position, _ESCAPE_LIMIT + bit_depth, code - _ESCAPE_LIMIT + 1)
    drift, error_sum = drift + error, error_sum + abs(error)
    if count == 128:
        count, error_sum, drift = count >> 1, error_sum >> 1, drift >> 1
    count += 1
    if drift <= -count:
        bias, drift = max(bias - 1, -128), max(drift + count, 1 - count)
    elif drift > 0:
        bias, drift = min(bias + 1, 127), min(drift - count, 0)
    state[0], state[1], state[2], state[3] = count, error_sum, drift, bias
    return position


@jit_kernel
def _put_bits(out: np.ndarray, position: int, bit_count: int, value: int) -> int:
    """Write the low `bit_count` bits of `value` at the bit offset `position`, and return the next position."""
    byte_index, bit_offset = position >> 3, position & 7
    word = np.int64(out[byte_index]) << 32 if bit_offset else 0  # No code spans more than 5 bytes.
    word |= value << 40 - bit_offset - bit_count
    for index in range(5):
        out[byte_index + index] = word >> 32 - 8 * index
    return position + bit_count
