"""Detection of truncated and corrupt video, and --allow-damaged."""

import av
import numpy as np
import pytest

from rpca_cli.errors import InputError

ENCODE_OPTIONS = {
    "fast.mp4": {"muxer": {"movflags": "faststart"}},
    "fragments.mp4": {"muxer": {"movflags": "frag_keyframe+empty_moov"}},
    "a.mkv": {},
    "live.mkv": {"muxer": {"live": "1"}},
    "a.avi": {"codec": "mpeg4", "options": {"qmax": "2"}},
    "a.ts": {},
}


@pytest.fixture
def noisy_frames(make_frames):
    return make_frames(40) // 2 + np.random.default_rng(0).integers(0, 100, (40, 48, 64, 3), np.uint8)


def truncate_data(data):
    return data[: len(data) * 3 // 5 + 1]


def zero_middle(data):
    start, length = len(data) // 2, len(data) // 10
    return data[:start] + bytes(length) + data[start + length :]


@pytest.mark.parametrize("corrupt", [truncate_data, zero_middle])
@pytest.mark.parametrize("name", ENCODE_OPTIONS)
def test_corrupt_video_fails_unless_damage_is_allowed(
    encode_video, noisy_frames, open_input, read_frames, name, corrupt
):
    path = encode_video(name, noisy_frames, gop_size=5, **ENCODE_OPTIONS[name])
    assert len(read_frames(path)) == 40
    path.write_bytes(corrupt(path.read_bytes()))
    with pytest.raises(InputError, match=rf"{name}.*(truncated|damaged).*--allow-damaged"):
        read_frames(path)
    source = open_input(path, allow_damaged=True)
    counts = {sum(1 for _ in source.iter_frames()) for _ in range(2)}
    assert counts == {source.frame_count}
    assert 10 < source.frame_count < 40
    assert 1 <= source.damaged_frame_count <= 30
    assert len(source.warnings) == 1


def test_corrupt_mp4_fragment_header_is_reported(encode_video, noisy_frames, read_frames):
    path = encode_video("a.mp4", noisy_frames, gop_size=5, **ENCODE_OPTIONS["fragments.mp4"])
    data = path.read_bytes()
    start = data.index(b"moof", len(data) // 2) - 4
    path.write_bytes(data[:start] + bytes(8) + data[start + 8 :])
    with pytest.raises(InputError, match=f"damaged at byte {start}"):
        read_frames(path)


def test_threaded_decoding_always_detects_concealed_errors(encode_video, noisy_frames, read_frames):
    path = encode_video("a.mp4", noisy_frames, **ENCODE_OPTIONS["fast.mp4"])
    with av.open(str(path)) as container:
        packet = [(item.pos, item.size) for item in container.demux(video=0)][20]
    data, start = path.read_bytes(), packet[0] + packet[1] // 2
    path.write_bytes(data[:start] + b"\0\0\1\x0c" + data[start + 4 :])  # Ends the slice early.
    for _ in range(20):
        with pytest.raises(InputError, match="damaged"):
            read_frames(path)


def test_harmless_bitstream_error_is_not_reported(encode_video, noisy_frames, read_frames):
    path = encode_video("a.mp4", noisy_frames, **ENCODE_OPTIONS["fast.mp4"])
    expected, data = read_frames(path), path.read_bytes()
    start = data.index(b"\x06\x05\xff", data.index(b"mdat")) + 2
    path.write_bytes(data[:start] + b"\xff" * 8 + data[start + 8 :])  # The encoder's SEI message overruns its NAL unit.
    np.testing.assert_array_equal(read_frames(path), expected)


def test_intact_range_of_truncated_file_can_be_selected(encode_video, noisy_frames, read_frames):
    path = encode_video("a.mkv", noisy_frames)
    path.write_bytes(truncate_data(path.read_bytes()))
    assert len(read_frames(path, end=5)) == 5
    with pytest.raises(InputError, match=r"truncated|damaged"):
        read_frames(path, end=39)


def test_recording_that_starts_mid_gop_is_not_damaged(encode_video, noisy_frames, read_frames):
    path = encode_video("a.ts", noisy_frames, options={"crf": "8", "x264-params": "keyint=10:scenecut=0"})
    data = path.read_bytes()
    path.write_bytes(data[len(data) // 188 // 8 * 188 :])
    assert len(read_frames(path)) == 30


def test_mp4_without_index_is_rejected(encode_video, noisy_frames, read_frames):
    path = encode_video("a.mp4", noisy_frames)
    path.write_bytes(truncate_data(path.read_bytes()))
    with pytest.raises(InputError, match="truncated"):
        read_frames(path, allow_damaged=True)


def test_truncated_gif_is_rejected(encode_video, noisy_frames, read_frames):
    path = encode_video("a.gif", noisy_frames, "gif", "rgb8")
    path.write_bytes(truncate_data(path.read_bytes()))
    with pytest.raises(InputError, match="truncated"):
        read_frames(path)


def test_single_frame_video_is_rejected(encode_video, make_frames, read_frames):
    with pytest.raises(InputError, match="only one frame"):
        read_frames(encode_video("a.mp4", make_frames(1)))
