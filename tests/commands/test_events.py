"""End-to-end tests of `events`, and of the regions and bounding boxes that `separate` also supports."""

import csv
import json

import cv2
import numpy as np
import pytest
from click.testing import CliRunner

import rpca_cli
from rpca_cli.cli.main import main
from rpca_cli.io.writers.csv_table import escape_cell
from tests.synthetic_video import OBJECT_POSITIONS, make_event_frames, write_recording


def read_table(path):
    with path.open(newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


def read_columns(path, *names):
    return [tuple(float(row[name]) for name in names) for row in read_table(path)]


def run_events(path, output_directory, **options):
    """Run `events` and return (start, end, start_frame, end_frame) of each event."""
    rpca_cli.events(path, output_directory, **{"pad": 0, "merge": 0, "overwrite": True, **options})
    return read_columns(output_directory / "events.csv", "start", "end", "start_frame", "end_frame")


@pytest.fixture(scope="module")
def recording(tmp_path_factory):
    return write_recording(tmp_path_factory.mktemp("recording") / "=1+1.mp4", make_event_frames())


def test_events_writes_tables_preview_and_clips(recording, tmp_path):
    assert run_events(recording, tmp_path, clips=True) == [(1, 2, 10, 20), (4, 5.5, 40, 55)]
    assert {row["input"] for row in read_table(tmp_path / "events.csv")} == {"'=1+1.mp4"}
    rows = read_columns(tmp_path / "objects.csv", "frame", "time", "id", "centre_x", "centre_y", "width", "area")
    expected = [(t, t / 10, 1 + (t > 30), x + 7.5, y + 7.5, 16, 256) for t, (x, y) in OBJECT_POSITIONS.items()]
    # Chroma subsampling blurs edges.
    np.testing.assert_allclose(np.array(rows)[:, :5], np.array(expected)[:, :5], atol=1.1)
    np.testing.assert_allclose(np.array(rows)[:, 5:], np.array(expected)[:, 5:], rtol=0.25)
    report = json.loads((tmp_path / "report.json").read_text())
    table_files = {"events.csv", "objects.csv", "tracks.csv"}
    review_files = {"review.html", "review/001.jpg", "review/002.jpg", "review/scene.jpg"}
    assert set(report["files"]) == {"clips/001.mp4", "clips/002.mp4", *table_files, *review_files, "preview.png"}
    assert (report["events"]["count"], report["events"]["objects"]) == (2, 2)
    red_mask = (np.abs(cv2.imread(str(tmp_path / "preview.png")).astype(int) - (20, 20, 240)) < 40).all(axis=2)
    assert np.sum(cv2.connectedComponentsWithStats(red_mask.view(np.uint8))[2][1:, 4] > 500) == 2


def test_times_and_coordinates_refer_to_input_before_selection_and_scaling(tmp_path):
    times = 7000 + np.cumsum([0, *[100] * 29, *[250, 50] * 20])  # milliseconds
    path = write_recording(tmp_path / "uneven.mkv", make_event_frames(), times=times.tolist())
    seconds = (times - 7000) / 1000
    event_ranges = run_events(path, tmp_path, start=24, every=2, scale=0.5, min_duration=0.6)
    assert event_ranges == [(seconds[40], seconds[56], 40, 56)]
    for frame, time, x, y in read_columns(tmp_path / "objects.csv", "frame", "time", "centre_x", "centre_y"):
        assert time == seconds[int(frame)]
        np.testing.assert_allclose((x - 7.5, y - 7.5), OBJECT_POSITIONS[frame], atol=1.5)


def test_joined_parts_have_continuous_timeline(tmp_path):
    parts = [
        write_recording(tmp_path / f"{index}.mp4", part)
        for index, part in enumerate(np.split(make_event_frames(), [45]))
    ]
    assert run_events(parts, tmp_path / "out", join=True, pad=0.5) == [(0.5, 2.5, 5, 25), (3.5, 6, 35, 60)]


def test_event_ends_at_recording_gap_between_files(tmp_path):
    names = ["door_20260314_091500.mp4", "door_20260314_104000.mp4"]
    parts = [
        write_recording(tmp_path / name, part)
        for name, part in zip(names, np.split(make_event_frames(), [35]), strict=True)
    ]
    assert run_events(parts, tmp_path / "out", join=True, pad=2) == [(0, 3.5, 0, 35), (3.5, 7, 35, 70)]
    for name, seconds in (("events", ("00.000", "00.000")), ("tracks", ("01.000", "00.500"))):
        assert [(row["clock"], row["file"]) for row in read_table(tmp_path / f"out/{name}.csv")] == [
            (f"2026-03-14T09:15:{seconds[0]}", names[0]),
            (f"2026-03-14T10:40:{seconds[1]}", names[1]),
        ]


def test_stdout_receives_events_and_crossings_as_json_lines(recording):
    flags = ["-o", "-", "--pad", "0", "--merge", "2.5", "--line", "56,0,56,40"]
    result = CliRunner().invoke(main, ["events", str(recording), *flags])
    lines = [json.loads(line) for line in result.stdout.splitlines()]
    crossing = lines.pop(1)
    assert (crossing["state"], crossing["frame"], crossing["direction"]) == ("crossed", 17, "left")
    assert [(line["state"], line["start"], line["end"], line["objects"]) for line in lines] == [
        ("started", 1, None, 1),
        ("ended", 1, 5.5, 2),
    ]


def test_tracks_and_crossings_use_input_pixels(recording, tmp_path):
    lines = ["--line", "56,96,56,0", "--line", "56,0,56,40"]
    result = CliRunner().invoke(main, ["events", str(recording), "-o", str(tmp_path), "--scale", "0.5", *lines])
    assert "line 1: 1 heading left, 1 heading right\nline 2: 1 heading right, 0" in result.stderr
    assert [list(row.values())[:5] for row in read_table(tmp_path / "crossings.csv")] == [
        ["1", "1", "17", "1.7", "right"],
        ["2", "1", "17", "1.7", "left"],
        ["1", "2", "49", "4.9", "left"],
    ]
    tracks = read_columns(tmp_path / "tracks.csv", "id", "start", "end", "end_frame", "distance", "mean_speed")
    np.testing.assert_allclose(tracks, [(1, 1, 2, 20, 54, 54), (2, 4, 5.5, 55, 84, 56)], rtol=0.03)

    rerun_options = {"output": tmp_path, "skip_existing": True, "scale": 0.5}
    assert rpca_cli.events(recording, line=lines[1::2], **rerun_options)["status"] == "skipped"
    with pytest.raises(rpca_cli.InputError, match="lacks the requested line"):
        rpca_cli.events(recording, line=lines[1], **rerun_options)


def test_static_input_writes_headers_and_skip_existing_checks_command(recording, tmp_path):
    assert run_events(recording, tmp_path, start=56, clips=True) == []
    assert (tmp_path / "objects.csv").read_text().startswith("frame,time,id,x,y,width,height,area,centre_x,")
    options = {"start": 56, "clips": True, "pad": 0, "merge": 0}
    assert rpca_cli.events(recording, tmp_path, skip_existing=True, **options)["status"] == "skipped"
    with pytest.raises(rpca_cli.InputError, match="comes from another command"):
        rpca_cli.separate(recording, tmp_path, skip_existing=True)


def test_region_uses_input_pixels_in_events_and_separate(recording, tmp_path):
    assert run_events(recording, tmp_path / "events", region=[(0, 50), (128, 50), (128, 96), (0, 96)], scale=0.5) == [
        (4, 5.5, 40, 55)
    ]
    regions = ["0,0,30,24", (60, 50, 68, 46)]
    rpca_cli.separate(recording, tmp_path, write="mask,foreground", format="npy", region=regions, scale=0.5)
    region_mask = np.zeros((48, 64), bool)
    region_mask[:12, :15] = region_mask[25:, 30:] = True
    mask = np.load(tmp_path / "mask.npy").any(axis=0)
    assert mask[11, 14]
    assert mask[33, 30]
    assert not mask[~region_mask].any()
    assert not np.load(tmp_path / "foreground.npy")[:, ~region_mask].any()


@pytest.mark.parametrize("dtype", [np.uint8, np.float32])
def test_boxes_output_changes_only_pixels_around_objects(dtype, tmp_path):
    frames = make_event_frames()[:36].astype(dtype)
    frames = frames if dtype == np.uint8 else frames[..., 1] / 255
    np.save(tmp_path / "in.npy", frames)
    rpca_cli.separate(tmp_path / "in.npy", tmp_path / "out", write="boxes")
    changed_mask = (np.load(tmp_path / "out/boxes.npy") != frames).reshape(36, 96, 128, -1).any(axis=3)
    assert np.flatnonzero(changed_mask.any(axis=(1, 2))).tolist() == list(range(10, 20))
    x, y = OBJECT_POSITIONS[15]
    assert np.abs(np.flatnonzero(changed_mask[15, y + 8]) - (x - 1, x + 16)).max() <= 1


@pytest.mark.slow
def test_fixed_object_count_gives_same_ids_in_boxes_and_table(tmp_path, monkeypatch):
    np.save(tmp_path / "in.npy", make_event_frames())
    drawn_boxes = []
    monkeypatch.setattr(
        "rpca_cli.pipeline.outputs.renderers.draw_boxes",
        lambda plane, boxes, *_: drawn_boxes.extend((id, round(box[0, 0])) for id, box in boxes.items()),
    )
    rpca_cli.separate(tmp_path / "in.npy", tmp_path / "boxes", write="boxes", objects=1)
    run_events(tmp_path / "in.npy", tmp_path / "out", objects=1)
    assert read_columns(tmp_path / "out/objects.csv", "id", "x") == drawn_boxes
    assert [id for id, _ in drawn_boxes] == [1] * len(make_event_frames())


def test_events_warns_if_fewer_objects_than_requested(tmp_path):
    np.save(tmp_path / "in.npy", make_event_frames()[:9])
    report = rpca_cli.events(tmp_path / "in.npy", tmp_path / "out", objects=2, fps=10)
    assert any("objects is 2, but 0 were found" in warning for warning in report["warnings"])
    assert read_columns(tmp_path / "out/objects.csv", "id", "area") == [(1, 0), (2, 0)] * 9
    assert not read_table(tmp_path / "out/events.csv")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"objects": 0}, "^objects must"),
        ({"region": "0.1,0.1,0.5,0.5"}, "takes pixels"),
        ({"region": "1,2,3"}, "X,Y,WIDTH,HEIGHT"),
        ({"region": "1,2,nan,4"}, "X,Y,WIDTH,HEIGHT"),
        ({"region": (1, 2, 0, 4)}, "above 0"),
        ({"region": "200,0,10,10"}, "no pixel of the 128x96"),
        ({"pad": -1}, "^pad must"),
        ({"linger": -1}, "^linger must"),
        ({"min_area": 9, "max_area": 8}, "max_area=8 is below"),
        ({"line": "1,2,3"}, "X1,Y1,X2,Y2"),
        ({"line": "0.5,0,0.5,1"}, "takes pixels"),
        ({"line": [(5, 5), (5, 5)]}, "two different points"),
        ({"line": ["5,0,5,9", "200,0,200,90"]}, "line 2 lies outside the 128x96"),
        ({"line": "5,0,5,90", "region": "40,0,50,90", "scale": 0.5}, "line 1 lies outside region"),
        ({"output": "-", "clips": True}, "clips=True"),
    ],
)
def test_events_rejects_invalid_options(recording, tmp_path, options, message):
    with pytest.raises(rpca_cli.UsageError, match=message):
        rpca_cli.events(recording, **{"output": tmp_path / "out", **options})
    assert not list(tmp_path.iterdir())


def test_escape_cell_escapes_formulas_and_numbers():
    unsafe_cells = ["=A1", "+1", "-x", "@SUM(1)", " =A1", "\t1", "0007", "1e5", "2024-03-01", "TRUE"]
    assert [escape_cell(text)[0] for text in unsafe_cells] == ["'"] * len(unsafe_cells)
    assert escape_cell("a;=b") == "a;'=b"
    assert [escape_cell(text) for text in ("20240301.mp4", "a-b=c", "")] == ["20240301.mp4", "a-b=c", ""]
