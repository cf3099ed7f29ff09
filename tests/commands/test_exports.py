"""--export, --interval and named lines, checked with the tools that read them."""

import csv
import json
from datetime import datetime
from pathlib import Path

import cv2
import numpy as np
import pytest
from pycocotools import mask as coco_mask
from pycocotools.coco import COCO

import rpca_cli
from rpca_cli.commands.events.exports import encode_rle
from rpca_cli.pipeline.regions import parse_lines
from rpca_cli.segmentation.instances import label_instances
from tests.synthetic_video import make_event_frames, write_recording

FRAMES = make_event_frames()  # At 10 fps, one object moves right in frames 10 to 19, and one left in 40 to 54.


def read_table(path):
    with Path(path).open(newline="") as file:
        return list(csv.DictReader(file))


@pytest.fixture(scope="module")
def result_directory(tmp_path_factory):
    directory = tmp_path_factory.mktemp("exports")
    video = write_recording(directory / "yard_2026-03-14_09-14-58.mp4", FRAMES)
    options = {"start": 5, "export": "mot,coco", "line": ["=gate=56,96,56,0", "30,0,30,96"], "interval": "3s"}
    rpca_cli.events(video, directory / "out", **options)
    return directory / "out"


@pytest.mark.parametrize("seed", range(6))
def test_rle_equals_pycocotools(seed):
    rng = np.random.default_rng(seed)
    mask = cv2.resize(np.uint8(rng.random((7, 9)) < seed / 5), (131, 70 * seed + 1), interpolation=cv2.INTER_NEAREST)
    assert encode_rle(mask) == coco_mask.encode(np.asfortranarray(mask))["counts"].decode()


def test_coco_masks_and_images_show_the_tracked_objects(result_directory):
    coco = COCO(result_directory / "coco/annotations.json")
    rows = {(int(row["frame"]), int(row["id"])): row for row in read_table(result_directory / "objects.csv")}
    annotations = {(coco.imgs[item["image_id"]]["frame"], item["track_id"]): item for item in coco.anns.values()}
    assert annotations.keys() == rows.keys()
    for (number, track_id), annotation in annotations.items():
        mask = coco_mask.decode(annotation["segmentation"])
        assert mask.sum() == annotation["area"] == pytest.approx(int(rows[number, track_id]["area"]), rel=0.1)
        assert coco_mask.toBbox(annotation["segmentation"]).tolist() == annotation["bbox"]
        image = cv2.imread(str(result_directory / "coco" / coco.imgs[annotation["image_id"]]["file_name"]))
        errors = np.abs(FRAMES[number - 1 : number + 2] - image[..., ::-1].astype(int)).mean(axis=(1, 2, 3))
        assert errors.argmin() == 1
    assert len(list((result_directory / "coco").rglob("*.*"))) == len(coco.imgs) + 1


def test_trackeval_loads_mot_export(result_directory, tmp_path):
    from trackeval.datasets import MotChallenge2DBox

    lines = (result_directory / "mot.txt").read_text().splitlines()
    for name, text in (("truth/yard/gt/gt.txt", "1,1,1,1,9,9,1,1,1"), ("tracks/rpca/data/yard.txt", "\n".join(lines))):
        (tmp_path / name).parent.mkdir(parents=True)
        (tmp_path / name).write_text(text)
    directories = {"GT_FOLDER": str(tmp_path / "truth"), "TRACKERS_FOLDER": str(tmp_path / "tracks")}
    dataset = MotChallenge2DBox(directories | {"SKIP_SPLIT_FOL": True, "SEQ_INFO": {"yard": len(FRAMES)}})
    data = dataset.get_raw_seq_data("rpca", "yard")
    rows = read_table(result_directory / "objects.csv")
    assert sum(map(len, data["tracker_ids"])) == len(rows)
    for row in rows:
        x, y, width, height = (int(row[key]) for key in ("x", "y", "width", "height"))
        assert data["tracker_dets"][int(row["frame"])].tolist() == [[x + 1, y + 1, width, height]]


def test_counts_follow_the_clock_and_include_zero_rows(result_directory):
    rows = [row for row in read_table(result_directory / "counts.csv") if row["line"] == "1"]
    assert {row["name"] for row in rows} == {"'=gate"}
    assert [(row["start"], row["clock"][11:19], row["heading"], row["count"]) for row in rows[:6]] == [
        ("0.5", "09:14:57", "left", "0"),
        ("0.5", "09:14:57", "right", "1"),
        ("2.0", "09:15:00", "left", "1"),
        ("2.0", "09:15:00", "right", "0"),
        ("5.0", "09:15:03", "left", "0"),
        ("5.0", "09:15:03", "right", "0"),
    ]
    assert [row["end"] for row in rows[:-2]] == [row["start"] for row in rows[2:]]


def test_crossings_are_in_time_order_with_image_headings(result_directory):
    rows = read_table(result_directory / "crossings.csv")
    assert [float(row["time"]) for row in rows] == sorted(float(row["time"]) for row in rows)
    assert [(row["line"], row["direction"], row["heading"]) for row in rows if row["id"] == "1"] == [
        ("2", "left", "right"),
        ("1", "right", "right"),
    ]


@pytest.mark.parametrize("angle", range(5, 360, 30))
def test_heading_is_the_axis_nearest_to_the_normal(angle):
    direction = np.exp(1j * np.radians(angle))
    (line,) = parse_lines([100, 100, 100 + 50 * direction.real, 100 + 50 * direction.imag])
    axes = {"right": 1, "down": 1j, "left": -1, "up": -1j}
    for side, normal in (("right", 1j * direction), ("left", -1j * direction)):
        assert line.headings[side] == min(axes, key=lambda name: abs(axes[name] - normal))


@pytest.mark.slow
def test_batch_sums_counts_by_clock(tmp_path):
    names = ["a_2026-03-14_09-00-10.mp4", "a_2026-03-14_09-00-30.mp4", "a_2026-03-14_09-01-30.mp4", "undated.mp4"]
    videos = [write_recording(tmp_path / name, FRAMES[:26]) for name in names]
    rpca_cli.events(videos, tmp_path / "out", line="56,96,56,0", interval=60, jobs=2)
    rows = [row for row in read_table(tmp_path / "out/counts.csv") if row["heading"] == "right"]
    assert [(row["clock"][11:19], row["count"], row["end"]) for row in rows] == [
        ("09:00:00", "2", "5.2"),
        ("09:01:00", "1", "2.6"),
        ("", "1", "2.6"),
    ]
    assert rows[0]["input"] == "|".join(names[:2])

    (tmp_path / "out/counts.csv").write_text("edited")
    rpca_cli.events(videos, tmp_path / "out", line="56,96,56,0", interval="1m", skip_existing=True)
    assert (tmp_path / "out/counts.csv").read_text() == "edited"


@pytest.mark.slow
def test_live_pipe_gets_wall_clock_and_coco_images(tmp_path, monkeypatch):
    video = write_recording(tmp_path / "in.ts", FRAMES)
    start_time = datetime.now().astimezone()
    with video.open() as file:
        monkeypatch.setattr("sys.stdin", file)
        rpca_cli.events("-", tmp_path / "out", live=True, pad=0, export="coco")
    event = read_table(tmp_path / "out/events.csv")[0]
    elapsed = (datetime.fromisoformat(event["clock"]) - start_time).total_seconds() - float(event["start"])
    assert -0.01 <= elapsed <= (datetime.now().astimezone() - start_time).total_seconds()
    images = json.loads((tmp_path / "out/coco/annotations.json").read_text())["images"]
    assert len(images) > 10
    assert all(cv2.imread(str(tmp_path / "out/coco" / image["file_name"])).shape == FRAMES[0].shape for image in images)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"interval": "15m"}, "add a line"),
        ({"interval": "soon", "line": "5,0,5,9"}, "such as 30s"),
        ({"interval": 0, "line": "5,0,5,9"}, "such as 30s"),
        ({"export": "yolo"}, "one of mot, coco"),
        ({"export": "mot", "output": "-"}, "writes files"),
    ],
)
def test_invalid_export_options_are_refused(options, message):
    with pytest.raises(rpca_cli.UsageError, match=message):
        rpca_cli.events("unread.mp4", **options)


def test_instance_labels_keep_components_whole_and_divide_shared_ones():
    mask = np.zeros((40, 100), np.uint8)
    mask[5:25, 5:15] = mask[10:12, 15:30] = 1  # An object whose arm reaches out of its box.
    mask[27:29, 7:10] = 1  # Its foot, which is a separate component.
    mask[5:25, 50:70] = 1  # Two objects that touch.
    mask[30:36, 85:90] = 1  # Untracked.
    labels = label_instances(mask, np.array([[5, 5, 15, 30], [50, 5, 60, 25], [60, 5, 70, 25]], float))
    expected = mask * np.select([np.arange(100) < limit for limit in (40, 60, 70)], [1, 2, 3])
    np.testing.assert_array_equal(labels, expected)
