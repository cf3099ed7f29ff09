"""Frame origins: the file that contains a frame, and its capture time from names, tags and EXIF."""

from fractions import Fraction
from pathlib import Path

import av
import numpy as np
import pytest
from PIL import ExifTags, Image

from rpca_cli.io.metadata import infer_video_start_datetime, parse_filename_datetime
from rpca_cli.io.readers.discovery import group_inputs
from rpca_cli.io.readers.factory import open_source
from rpca_cli.io.selection import FrameSelection
from tests.synthetic_video import write_recording

FRAMES = np.random.default_rng(0).integers(0, 255, (20, 32, 32, 3), np.uint8)
CREATION_TAGS = {"creation_time": "2026-01-02T03:04:05.000000Z"}


def format_time(timestamp):
    return timestamp and timestamp.isoformat().removeprefix("2026-03-14T")


def copy_with_tags(input_path, output_path, tags, **options):
    with av.open(str(input_path)) as demuxer, av.open(str(output_path), "w", container_options=options) as muxer:
        muxer.metadata.update(tags)
        stream = muxer.add_stream_from_template(demuxer.streams.video[0])
        for packet in filter(lambda packet: packet.size, demuxer.demux()):
            packet.stream = stream
            muxer.mux(packet)


def read_origins(paths, **selection):
    """Return the file name and capture time of each selected frame."""
    (input_spec,) = group_inputs(paths, join=True)
    with open_source(input_spec, FrameSelection(**selection), 1) as source:
        times = [frame.time - source.start_time for frame in source.iter_frames()]
        origins = map(source.get_origin, source.selection.get_indices(), times, strict=False)
        return [(origin.file.name, format_time(origin.capture_time)) for origin in origins]


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("door_20260314_091500", "09:15:00"),
        ("ch1_20260314091500_20260314093000", "09:15:00"),
        ("2026_0314_091500_001", "09:15:00"),
        ("20260314-091500-0100", "09:15:00"),
        ("cam2 2026-03-14 09.15.00.25", "09:15:00.250000"),
        ("VID_20260314_091500250", "09:15:00.250000"),
        ("2026-03-14-09h15m00s", "09:15:00"),
        ("Recording 2026-03-14 at 9.15.00 PM", "21:15:00"),
        ("2026-03-14 12-15-00 AM", "00:15:00"),
        ("2026-03-14T09-15-00Z", "09:15:00+00:00"),
        ("20260314T091500-0500", "09:15:00-05:00"),
        ("14.03.2026 09-15-00", "09:15:00"),
        ("03-14-2026_091500", "09:15:00"),
        ("03-04-2026_091500", None),
        ("260314_091500", None),
        ("2026-03-14", None),
        ("MOV_20260314_0001", None),
        ("20260314_20260315", None),
        ("20260314_251500", None),
        ("1773479700", None),
        ("yard_2026-03-14_2026-03-15", None),
        ("yard 2026.03.14-2026.03.15_01", None),
        ("14.03.2026_2026-03-15", None),
        ("2026-03-14_20-26-03", "20:26:03"),
        ("2026-03-14T09-15-00-2026-03-15T09-15-00", "09:15:00"),
        ("Recording 2026-03-14 at 9.15.00 p.m.", "21:15:00"),
        ("2026-03-14 9.15.00\u202fp.\u00a0m", "21:15:00"),
        ("2026-03-14 12.15.00 A.M. door", "00:15:00"),
        ("2026-03-14_211500_am", "21:15:00"),
        ("2026-03-14 09.15.00 pmx", "09:15:00"),
        ("GMT20260314-091500_Recording", "09:15:00+00:00"),
        ("GMT20260314-091500-0100", "09:15:00+00:00"),
        ("20260314_091500 GMT", "09:15:00+00:00"),
        ("20260314_091500 GMT-5", "09:15:00-05:00"),
        ("20260314_091500_UTC+0530", "09:15:00+05:30"),
        ("20260314_091500+0100", "09:15:00+01:00"),
        ("20260314T091500-01", "09:15:00"),
    ],
)
def test_filename_datetime_is_parsed_only_if_unambiguous(name, expected):
    assert format_time(parse_filename_datetime(Path(f"{name}.mp4"))) == expected


@pytest.mark.parametrize(
    ("name", "tags", "expected"),
    [
        ("a.mp4", CREATION_TAGS, "2026-01-02T03:04:05+00:00"),
        ("a.avi", {"creation_time": "2026-03-14 09:15:00"}, "09:15:00"),
        ("20260314_091500.mp4", CREATION_TAGS, "09:15:00"),
        ("a.mov", {**CREATION_TAGS, "com.apple.quicktime.creationdate": "2026-03-14T09:15:00+0100"}, "09:15:00+01:00"),
        ("a.mp4", {**CREATION_TAGS, "com.android.version": "12"}, "2026-01-02T03:03:05+00:00"),
        ("a.mp4", {"creation_time": "1970-01-01T00:00:00.000000Z"}, None),
        ("a.mp4", {"creation_time": "2026-03-14"}, None),
    ],
)
def test_video_start_is_inferred_from_tags_and_name(name, tags, expected):
    assert format_time(infer_video_start_datetime(Path(name), tags, Fraction(60))) == expected


def test_parts_use_their_capture_time_and_chapters_continue_from_first(tmp_path):
    untagged_path = write_recording(tmp_path / "4.mp4", FRAMES)
    for number, time in enumerate(("09:15", "09:15", "11:00"), 1):
        copy_with_tags(untagged_path, tmp_path / f"{number}.mp4", {"creation_time": f"2026-03-14T{time}:00Z"})
    assert read_origins([tmp_path], start=10, every=20) == [
        ("1.mp4", "09:15:01+00:00"),
        ("2.mp4", "09:15:03+00:00"),
        ("3.mp4", "11:00:01+00:00"),
        ("4.mp4", None),
    ]
    assert read_origins([tmp_path], start=50, fps="1/60")[0] == ("3.mp4", "11:10:00+00:00")


@pytest.mark.parametrize(
    ("capture_rate", "expected"),
    [
        ("0.5", ["09:14:20+00:00", "09:14:40+00:00"]),
        ("100.000000", ["09:14:59.800000+00:00", "09:14:59.900000+00:00"]),
        ("30.000000", ["09:14:58+00:00", "09:14:59+00:00"]),
        ("nan", ["09:14:58+00:00", "09:14:59+00:00"]),
    ],
    ids=["timelapse", "slow-motion", "low-light", "invalid"],
)
def test_android_capture_rate_scales_capture_time(tmp_path, capture_rate, expected):
    path = tmp_path / "tagged.mp4"
    tags = {"creation_time": "2026-03-14T09:15:00Z", "com.android.capture.fps": capture_rate}
    copy_with_tags(write_recording(tmp_path / "untagged.mp4", FRAMES), path, tags, movflags="use_metadata_tags")
    assert [timestamp for _, timestamp in read_origins([path], every=10)] == expected


def test_origin_follows_file_boundaries_of_split_stream(tmp_path):
    unsplit_path = write_recording(tmp_path / "whole.ts", FRAMES)
    with av.open(str(unsplit_path)) as container:
        split_offset = [packet.pos for packet in container.demux() if packet.is_keyframe][1]
    parts = [tmp_path / "a_20260314_091500.ts", tmp_path / "b.ts"]
    parts[0].write_bytes(unsplit_path.read_bytes()[:split_offset])
    parts[1].write_bytes(unsplit_path.read_bytes()[split_offset:])
    assert read_origins(parts)[9:11] == [(parts[0].name, "09:15:00.900000"), ("b.ts", "09:15:01")]


def test_capture_time_is_unknown_after_timestamp_discontinuity(tmp_path):
    times = [100 * t + 600_000 * (t >= 10) for t in range(20)]
    path = write_recording(tmp_path / "20260314_091500.flv", FRAMES, times=times)
    assert [timestamp for _, timestamp in read_origins([path])[9:11]] == ["09:15:00.900000", None]


def test_images_and_stacks_are_dated_by_exif_or_name(tmp_path):
    images = [tmp_path / name for name in ("a.jpg", "b_20260314_104000.jpg", "c.jpg")]
    exif = Image.Exif()
    exif[ExifTags.IFD.Exif] = {ExifTags.Base.DateTimeOriginal: "2026:03:14 09:15:00"}
    for path in images:
        Image.fromarray(FRAMES[0]).save(path, exif=exif if path.stem == "a" else b"")
    assert read_origins(images) == [("a.jpg", "09:15:00"), (images[1].name, "10:40:00"), ("c.jpg", None)]

    stacks = [tmp_path / f"20260314_{time}.npy" for time in ("091500", "104000")]
    for path in stacks:
        np.save(path, FRAMES)
    assert read_origins(stacks, fps=2)[24] == (stacks[1].name, "10:40:02")
    assert read_origins(stacks[:1])[4] == (stacks[0].name, None)
