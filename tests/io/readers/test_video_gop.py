"""GOP-level decoding must reproduce the frames of a sequential pass."""

import av
import pytest

from rpca_cli.io.readers.video.gop import EncodedFrame, IrregularStreamError, decode_frames, decode_gop_frames
from tests.io.recordings import set_edit_list

FRAME_COUNT = 130
REGULAR_STREAMS = {
    "closed.mp4": {"options": {"g": "25"}},
    "open.mp4": {"options": {"g": "22", "x264-params": "open-gop=1:b-adapt=0:scenecut=0"}},
    "intra.mkv": {"options": {"g": "1"}},
    "variable.mkv": {"options": {"g": "60"}, "times": [40 * t + 700 * (t // 37) for t in range(FRAME_COUNT)]},
    "stream.ts": {"options": {"g": "25"}},
    "deep.mp4": {"options": {"g": "25"}, "pix_fmt": "yuv422p10le", "colorspace": 9, "color_range": 2},
    "hevc.mp4": {"codec": "libx265", "options": {"g": "22", "x265-params": "log-level=none"}},
}
IRREGULAR_STREAMS = {
    "one-i-frame.mp4": {"options": {"g": "500", "sc_threshold": "0"}},
    "refresh.mp4": {"options": {"g": "25", "x264-params": "intra-refresh=1"}},
    "interlaced.mp4": {"options": {"g": "25", "flags": "+ildct"}},
    "raw.h264": {"options": {"g": "25"}},
    "other.mp4": {"codec": "mpeg4"},
}


@pytest.fixture
def frames(make_frames):
    """Frames that all differ from each other."""
    stack = make_frames(1).repeat(FRAME_COUNT, axis=0)
    for t, frame in enumerate(stack):
        frame[20 + t // 50 * 8 :][:6, t % 50 :][:, :8] = 0
    return stack


def serialize_frames(frames):
    return [(frame.time, frame.pts, frame.get_pixels().tobytes()) for frame in frames]


@pytest.mark.parametrize("name", REGULAR_STREAMS)
def test_gop_decoding_matches_sequential_pass_for_any_range(encode_video, frames, open_input, name):
    source = open_input(encode_video(name, frames, **REGULAR_STREAMS[name]))
    expected = serialize_frames(source.iter_frames())
    encoded = list(source.iter_encoded_frames(max_gop_size=100))
    assert len({frame.gop for frame in encoded}) > 1
    assert serialize_frames(decode_frames(encoded)) == expected
    assert serialize_frames(decode_frames(encoded[63:71])) == expected[63:71]


@pytest.mark.parametrize("length", [20, 65])
def test_gop_decoding_handles_timestamp_resets(encode_video, frames, open_input, tmp_path, length):
    paths = [encode_video(f"{k}.ts", frames[k * length :][:length], options={"g": "30"}) for k in range(2)]
    (tmp_path / "joined.ts").write_bytes(b"".join(path.read_bytes() for path in paths))
    source = open_input(tmp_path / "joined.ts")
    encoded = source.iter_encoded_frames(max_gop_size=100)
    assert serialize_frames(decode_frames(encoded)) == serialize_frames(source.iter_frames())


@pytest.mark.parametrize("selection", [{"start": 70, "every": 3}, {"start": "0:02.5", "end": "0:08", "gray": True}])
def test_gop_decoding_applies_selection_across_parts(encode_video, frames, open_input, selection):
    paths = [encode_video(name, frames, **REGULAR_STREAMS[name]) for name in ("closed.mp4", "variable.mkv")]
    indexed, sequential = (open_input(*paths, join=True, **selection) for _ in range(2))
    assert serialize_frames(decode_frames(indexed.iter_encoded_frames(max_gop_size=100))) == serialize_frames(
        sequential.iter_frames()
    )
    assert [part.first_frame_number for part in indexed.parts] == [0, FRAME_COUNT]


@pytest.mark.parametrize("name", IRREGULAR_STREAMS)
def test_gop_decoding_rejects_irregular_streams(encode_video, frames, open_input, name):
    source = open_input(encode_video(name, frames, **IRREGULAR_STREAMS[name]))
    with pytest.raises(IrregularStreamError):
        list(decode_frames(source.iter_encoded_frames(max_gop_size=100)))


def write_parameter_set_change(path, sources, parameter_set_types, get_type):
    """Remux the concatenated transport streams `sources` to `path`, with each one's parameter sets sent only once."""
    with av.open(str(path), "w") as output:
        stream, offset = None, 0
        for source in sources:
            with av.open(str(source)) as container:
                stream = stream or output.add_stream_from_template(container.streams.video[0])
                packets = [packet for packet in container.demux(video=0) if packet.size]
                for index, packet in enumerate(packets):
                    units = bytes(packet).split(b"\0\0\1")[1:]
                    units = [unit for unit in units if index == 0 or get_type(unit[0]) not in parameter_set_types]
                    copy = av.Packet(b"".join(b"\0\0\0\1" + unit.rstrip(b"\0") for unit in units))
                    copy.stream, copy.time_base, copy.is_keyframe = stream, packet.time_base, packet.is_keyframe
                    copy.pts, copy.dts, copy.duration = packet.pts + offset, packet.dts + offset, packet.duration
                    output.mux(copy)
                offset += len(packets) * packets[0].duration
    return path


@pytest.mark.parametrize("extension", ["mkv", "ts"])
@pytest.mark.parametrize("codec", ["libx264", "libx265"])
def test_gop_decoding_uses_parameter_sets_sent_once(encode_video, frames, open_input, tmp_path, codec, extension):
    if codec == "libx264":
        variants = [{"x264-params": f"chroma-qp-offset={offset}"} for offset in (0, 8)]
        syntax = (7, 8), lambda byte: byte & 0x1F
    else:
        variants = [{"x265-params": f"log-level=none:open-gop=0:cbqpoffs={offset}"} for offset in (0, 8)]
        syntax = (32, 33, 34), lambda byte: byte >> 1
    sources = [
        encode_video(f"{index}.ts", part, codec, options={"g": "20", "preset": "ultrafast", **variants[index]})
        for index, part in enumerate((frames[:20], frames[20:90]))
    ]
    source = open_input(write_parameter_set_change(tmp_path / f"a.{extension}", sources, *syntax))
    encoded = list(source.iter_encoded_frames(max_gop_size=100))
    assert len({frame.gop for frame in encoded}) > 1
    assert serialize_frames(decode_frames(encoded)) == serialize_frames(source.iter_frames())


def test_gop_decoding_omits_frames_cut_by_edit_list(encode_video, frames, open_input):
    path = encode_video("a.mp4", frames, options={"g": "25", "sc_threshold": "0"})
    source = open_input(set_edit_list(path, [(0, 30), (60, FRAME_COUNT)], 25))
    encoded = source.iter_encoded_frames(max_gop_size=100)
    assert serialize_frames(decode_frames(encoded)) == serialize_frames(source.iter_frames())


def test_skip_pts_leaves_other_frames_unchanged(encode_video, frames, open_input):
    source = open_input(encode_video("a.mp4", frames, **REGULAR_STREAMS["open.mp4"]))
    encoded = list(source.iter_encoded_frames(max_gop_size=100))
    first_gop = [frame for frame in encoded if frame.gop is encoded[0].gop]
    results = list(decode_gop_frames(first_gop, skip_pts={frame.pts for frame in first_gop[1::2]}))
    assert all(isinstance(frame, EncodedFrame) for frame in results[1::2])
    assert serialize_frames(results[::2]) == serialize_frames(source.iter_frames())[: len(first_gop) : 2]
