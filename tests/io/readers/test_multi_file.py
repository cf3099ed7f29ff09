"""Multi-file recordings (--join), concatenated streams, and directories of recordings."""

import json
from fractions import Fraction

import av
import h5py
import numpy as np
import psutil
import pytest
import tifffile
from click.testing import CliRunner
from PIL import Image

import rpca_cli
from rpca_cli.cli.main import main
from rpca_cli.errors import InputError, UsageError
from rpca_cli.io.readers.discovery import group_inputs


def compute_max_frame_error(actual, expected):
    assert actual.shape == expected.shape
    return np.abs(actual.astype(float) - expected).mean(axis=(1, 2, 3)).max()


def concatenate_files(path, *parts):
    path.write_bytes(b"".join(part.read_bytes() for part in parts))
    return path


@pytest.mark.parametrize(
    ("suffix", "codec"),
    [
        *((suffix, "libx264") for suffix in ("ts", "m2ts", "h264", "flv", "mkv", "mp4")),
        *[("ts", "libx265"), ("mpg", "mpeg2video"), ("avi", "mpeg4"), ("asf", "wmv2"), ("y4m", "rawvideo")],
    ],
)
def test_concatenated_streams_are_read_completely(
    encode_video, make_frames, open_input, read_frames, tmp_path, suffix, codec
):
    part_path = encode_video(f"a.{suffix}", make_frames(30), codec)
    source = open_input(concatenate_files(tmp_path / f"b.{suffix}", part_path, part_path, part_path))
    frames = list(source.iter_frames())
    assert np.array_equal([frame.get_pixels() for frame in frames], np.concatenate([read_frames(part_path)] * 3))
    assert [frame.time for frame in frames] == [Fraction(index, 25) for index in range(90)]
    assert source.warnings == []


def test_transport_stream_is_read_across_pid_change(encode_video, make_frames, read_frames, tmp_path):
    parts = (
        encode_video("a.ts", make_frames(9)),
        encode_video("b.ts", make_frames(7), muxer={"mpegts_start_pid": "0x300"}),
    )
    assert len(read_frames(concatenate_files(tmp_path / "c.ts", *parts))) == 16


@pytest.mark.parametrize("lost_count", [3, 20, 41])
def test_transport_stream_packet_loss_is_reported_as_damage(encode_video, read_frames, lost_count):
    noise = np.random.default_rng(0).integers(0, 255, (12, 48, 64, 3), np.uint8)
    path = encode_video("a.ts", noise, "libx265", options={"crf": "8", "x265-params": "keyint=1"})
    data = path.read_bytes()
    with av.open(path) as container:
        starts = [packet.pos for packet in container.demux(video=0) if packet.size]
    loss_offset = starts[6] + 2 * 188  # Packet loss that ends exactly at a keyframe would look like a splice.
    path.write_bytes(data[:loss_offset] + data[loss_offset + 188 * lost_count :])
    with pytest.raises(InputError, match="damaged"):
        read_frames(path)


@pytest.mark.parametrize(
    ("suffix", "codec", "pix_fmt", "kwargs"),
    [
        ("h264", "libx264", "yuv420p", {}),
        ("ts", "libx264", "yuv444p10le", {}),
        ("ts", "libx264", "yuv420p", {"options": {"crf": "8", "x264-params": "tff=1"}}),
        ("m2v", "mpeg2video", "yuv420p", {"options": {"qmax": "2"}}),
    ],
)
@pytest.mark.parametrize("size", [(24, 32), (96, 128)])
def test_frames_after_size_change_are_scaled_to_first_size(
    encode_video, make_frames, open_input, tmp_path, suffix, codec, pix_fmt, kwargs, size
):
    first = encode_video(f"a.{suffix}", make_frames(4), codec, **kwargs)
    second = encode_video(f"b.{suffix}", make_frames(4, *size), codec, pix_fmt, **kwargs)
    source = open_input(concatenate_files(tmp_path / f"c.{suffix}", first, second))
    pixels = np.stack([frame.get_pixels() for frame in source.iter_frames()])
    assert compute_max_frame_error(pixels[:, 20:], np.concatenate([make_frames(4)] * 2)[:, 20:]) < 3
    assert f"from 64x48 to {size[1]}x{size[0]} at frame 4" in source.warnings[-1]


@pytest.mark.parametrize("input_form", ["directory", "pattern", "shell"])
def test_join_reads_video_parts_in_natural_order(encode_video, make_frames, open_input, tmp_path, input_form):
    stack = make_frames(12)
    for name, frames in (("part9.mp4", stack[:5]), ("part10.ts", stack[5:11]), ("part11.mkv", stack[11:])):
        encode_video(name, frames)
    Image.fromarray(stack[0]).save(tmp_path / "part9.jpg")
    (tmp_path / "notes.txt").write_text("notes")
    names = {"directory": [tmp_path], "pattern": [tmp_path / "*"], "shell": sorted(tmp_path.iterdir())}[input_form]
    source = open_input(*names, join=True, start=3, every=2)
    frames = list(source.iter_frames())
    assert compute_max_frame_error(np.stack([frame.get_pixels() for frame in frames]), stack[3::2]) < 2
    assert [frame.time * 25 for frame in frames] == [3, 5, 7, 9, 11]
    assert (source.stem, source.warnings, len(source.files)) == (tmp_path.name, [], 3)


@pytest.mark.parametrize(("suffix", "gop"), [("ts", 12), ("ts", 1), ("h264", 12)])
def test_join_reassembles_stream_split_at_any_packet(encode_video, read_frames, tmp_path, suffix, gop):
    noise = np.random.default_rng(0).integers(0, 255, (50, 32, 32, 3), np.uint8)
    unsplit_path = encode_video(f"whole.{suffix}", noise, options={"x264-params": f"keyint={gop}:scenecut=0:crf=8"})
    data = unsplit_path.read_bytes()
    step = 188 * (len(data) // 188 // 3 + 1)
    for part in range(3):
        (tmp_path / f"{part}.mts").write_bytes(data[part * step : (part + 1) * step])
    assert np.array_equal(read_frames(tmp_path / "*.mts", join=True), read_frames(unsplit_path))


def test_join_error_names_the_damaged_part(encode_video, make_frames, read_frames, open_input, tmp_path):
    paths = [encode_video(f"{part}.mkv", make_frames(20), "ffv1") for part in range(3)]
    paths[1].write_bytes(paths[1].read_bytes()[:-2000])
    with pytest.raises(InputError, match=r"1\.mkv.*truncated"):
        read_frames(tmp_path, join=True)
    source = open_input(tmp_path, join=True, allow_damaged=True)
    assert len(list(source.iter_frames())) + source.damaged_frame_count == 60


def save_stack(path, stack):
    if path.suffix == ".tif":
        metadata = {"axes": "TZYX" if stack.ndim == 4 else "TYX", "finterval": 0.5}
        tifffile.imwrite(path, stack, imagej=True, metadata=metadata)
    elif path.suffix == ".npy":
        np.save(path, stack)
    else:
        with h5py.File(path, "w") as file:
            file["movie"] = stack


@pytest.mark.parametrize("suffix", ["tif", "npy", "h5"])
@pytest.mark.parametrize("shape", [(9, 6, 8), (9, 2, 6, 8)])
@pytest.mark.parametrize("split_indices", [(4, 8), (1, 5)])
def test_join_reads_stack_parts_of_any_length(tmp_path, open_input, copy_source, suffix, shape, split_indices):
    stack = np.random.default_rng(0).integers(0, 4000, shape, np.uint16)
    for number, part in enumerate(np.split(stack, split_indices), 9):
        save_stack(tmp_path / f"run{number}.{suffix}", part)
    source = open_input(tmp_path, join=True, start=1)
    assert np.array_equal(np.load(copy_source(source, "npy")), stack[1:])
    assert (source.frame_rate, source.warnings) == (2 if suffix == "tif" else None, [])


@pytest.mark.parametrize("split_indices", [(), (3,)])
def test_join_treats_channel_labeled_stacks_as_channels(tmp_path, open_input, copy_source, split_indices):
    stack = np.random.default_rng(0).integers(0, 4000, (7, 2, 6, 8), np.uint16)
    for channel in range(2):
        for number, part in enumerate(np.split(stack[:, channel], split_indices)):
            save_stack(tmp_path / f"run_Ch{channel + 1}_{number}.tif", part)
    assert np.array_equal(tifffile.imread(copy_source(open_input(tmp_path, join=True), "tif")), stack)


@pytest.mark.parametrize("suffix", ["npy", "tif", "avi"])
def test_join_bounds_open_file_count(tmp_path, encode_video, make_frames, open_input, suffix):
    for number in range(30):
        name, stack = f"{number}.{suffix}", make_frames(2, 16, 16)
        encode_video(name, stack, "ffv1") if suffix == "avi" else save_stack(tmp_path / name, stack[..., 0])
    baseline_count = len(psutil.Process().open_files())
    counts = [len(psutil.Process().open_files()) for _ in open_input(tmp_path, join=True).iter_frames()]
    assert len(counts) == 60
    assert max(counts) <= baseline_count + 3


def test_join_rejects_incompatible_parts(tmp_path, encode_video, make_frames, read_frames):
    save_stack(tmp_path / "a.npy", np.zeros((3, 6, 8), np.uint8))
    save_stack(tmp_path / "b.npy", np.zeros((3, 6, 8), np.uint16))
    with pytest.raises(InputError, match=r"a\.npy.*uint8.*b\.npy.*uint16"):
        read_frames(tmp_path, join=True)
    with pytest.raises(InputError, match=r"a\.npy.*one kind"):
        read_frames(tmp_path / "a.npy", encode_video("c.mp4", make_frames()), join=True)
    with pytest.raises(InputError, match=r"d\.mp4.*no such file"):
        read_frames(tmp_path / "c.mp4", tmp_path / "d.mp4", join=True)
    with pytest.raises(UsageError, match="standard input"):
        read_frames("-", tmp_path / "c.mp4", join=True)


def test_directory_expands_to_recordings_unless_images_outnumber_them(tmp_path, encode_video, make_frames, open_input):
    encode_video("b.mp4", make_frames(3))
    save_stack(tmp_path / "a.tif", make_frames(3)[..., 0])
    for name in ("b.png", "map.png"):
        Image.fromarray(make_frames()[0]).save(tmp_path / name)
    assert [input_spec.stem for input_spec in group_inputs([tmp_path])] == ["a", "b"]
    (tmp_path / "a.tif").unlink()
    for name in ("1.png", "2.png"):
        Image.fromarray(make_frames()[0]).save(tmp_path / name)
    source = open_input(tmp_path)
    assert (source.kind, source.frame_count) == ("stills", 4)
    assert "b.mp4" in source.warnings[0]


def test_separate_and_inspect_accept_directory_with_join_and_fps(tmp_path, encode_video, make_frames):
    directory = tmp_path / "card"
    directory.mkdir()
    encode_video("card/a.mp4", make_frames())
    (report,) = rpca_cli.separate(directory, tmp_path / "one", write="plate")
    assert (tmp_path / "one/a" / report["outputs"]["plate"]).is_file()
    encode_video("card/b.mp4", make_frames())
    report = rpca_cli.separate(directory, tmp_path / "joined", write="plate", join=True, fps=12.5)
    assert (report["input"]["frames"], report["input"]["rate"]) == (16, 12.5)
    assert (tmp_path / "joined/plate.png").is_file()
    result = CliRunner().invoke(main, ["inspect", str(directory), "--join", "--fps", "25/2", "--json"])
    assert json.loads(result.stdout)["input"] == report["input"]
