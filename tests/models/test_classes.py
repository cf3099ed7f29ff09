"""`--classes`, with a detector that calls red squares people and blue squares cars."""

import csv
import json
from pathlib import Path

import cv2
import numpy as np
import pytest

import rpca_cli
from rpca_cli.io.writers.images import encode_jpeg
from rpca_cli.models import detector, loading
from rpca_cli.options import ModelOptions
from rpca_cli.tracking.classification import Detections, TrackClassifier
from rpca_cli.tracking.tracker import Observation
from tests.synthetic_video import make_background

COLORS = {"person": (240, 20, 20), "car": (20, 20, 240)}


class ColorDetector:
    def __init__(self, *_):
        self.crop_count = 0

    def detect_objects(self, crops):
        self.crop_count += len(crops)
        return [self.detect_squares(crop) for crop in crops]

    def detect_squares(self, crop):
        masks = {name: np.abs(crop - np.array(color)).max(axis=2) < 50 for name, color in COLORS.items()}
        rectangles = {name: cv2.boundingRect(mask.view(np.uint8)) for name, mask in masks.items() if mask.any()}
        boxes = np.reshape([(x, y, x + width, y + height) for x, y, width, height in rectangles.values()], (-1, 4))
        return Detections(list(rectangles), np.full(len(boxes), 0.9), boxes)


@pytest.fixture
def frames(tmp_path, monkeypatch):
    """Install `ColorDetector`, and write in.npy: a person, then a car, then a black square of no known class."""
    (tmp_path / "config.json").write_text(json.dumps({"id2label": {0: "Person", 1: "car", 2: "dog"}}))
    monkeypatch.setattr(detector, "fetch_model", lambda *_: tmp_path)
    monkeypatch.setattr(detector, "PretrainedDetector", ColorDetector)
    monkeypatch.chdir(tmp_path)
    frames = make_background() + np.random.default_rng(0).standard_normal((66, 96, 128, 3))
    for index, color in enumerate([*COLORS.values(), (0, 0, 0)]):
        for step in range(16):
            frames[6 + 20 * index + step, 8 + 30 * index : 24 + 30 * index, 6 * step + 8 : 6 * step + 24] = color
    np.save("in.npy", frames := frames.round().astype(np.uint8))
    yield frames
    detector.load_detector.cache_clear()


def read_column(name, column):
    with Path(f"out/{name}.csv").open(encoding="utf-8-sig") as file:
        return [row[column] for row in csv.DictReader(file)]


@pytest.mark.parametrize("live", [False, True])
def test_events_keep_selected_and_doubtful_tracks(frames, live):
    options = {"merge": 0, "pad": 0, "line": "64,0,64,96", "interval": "1m", "export": "coco"}
    report = rpca_cli.events("in.npy", "out", classes="Person", live=live, **options)
    assert read_column("events", "classes") == read_column("crossings", "class") == ["person", "unknown"]
    assert read_column("tracks", "id") == ["1", "3"]  # The same ids as without the filter.
    assert read_column("tracks", "class_score") == ["0.9", ""]
    assert set(read_column("objects", "class")) == {"person", "unknown"}
    counts = zip(*(read_column("counts", column) for column in ("heading", "class", "count")), strict=True)
    assert sorted(map(" ".join, counts)) == ["left person 0", "left unknown 0", "right person 1", "right unknown 1"]
    assert (report["events"]["objects"], report["events"]["excluded_classes"]) == (2, {"car": 1})
    categories = json.loads(Path("out/coco/annotations.json").read_text())["categories"]
    assert [category["name"] for category in categories] == ["person", "unknown"]


@pytest.mark.slow
def test_separate_masks_and_removes_only_selected_classes(frames):
    rpca_cli.separate("in.npy", "out", classes=["car"], write="mask,removed,boxes")
    assert detector.load_detector(ModelOptions(classes=("car",))).crop_count == 9  # Three tracks, classified once.
    mask, removed, boxes = (np.load(f"out/{name}.npy") for name in ("mask", "removed", "boxes"))
    person_frames, car_frames = slice(8, 20), slice(28, 40)
    assert not mask[person_frames].any() and mask[car_frames].any(axis=(1, 2)).all()
    np.testing.assert_array_equal(removed[person_frames], frames[person_frames])
    np.testing.assert_array_equal(boxes[person_frames], frames[person_frames])
    assert not (removed[car_frames] == COLORS["car"]).all(axis=-1).any()
    assert (boxes[car_frames] != frames[car_frames]).any(axis=(1, 2, 3)).all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"classes": "cat"}, "cannot be 'cat'; use all, or any of car, dog, person"),
        ({"classes": ""}, "cannot be ''"),
        ({"classes": "car", "keep": 1}, "exclude each other"),
        ({"classes": "car", "write": "plate"}, "add boxes or mask"),
        ({"classes": "car", "live": True}, "applies only to boxes"),
        ({"classes": "car", "device": "gpu"}, "use one of auto"),
    ],
)
def test_invalid_options_are_refused_before_any_output(frames, tmp_path, options, message):
    with pytest.raises(rpca_cli.UsageError, match=message):
        rpca_cli.separate("in.npy", "out", **options)
    assert not (tmp_path / "out").exists()


def test_missing_extra_names_the_install_command(monkeypatch):
    monkeypatch.setattr(loading, "find_spec", lambda _: None)
    with pytest.raises(rpca_cli.UsageError, match=r"pip install 'rpca-cli\[models\]'"):
        loading.fetch_model("any", "--detector-model")


def classify_track(selected_classes, names, scores, boxes):
    """Return the label of a track whose box is (100, 100, 140, 180), if every crop has the given detections."""

    class FixedDetector:
        def detect_objects(self, crops):
            return [Detections(names, np.array(scores), np.array(boxes))] * len(crops)

    classifier = TrackClassifier(FixedDetector, selected_classes, (320, 320), delay_frames=10)
    observation = Observation(1, np.array([[100, 100], [140, 180]]), 2000, np.array([120, 140]), False, 0)
    assert not classifier.update("frame", [observation], encode_jpeg(np.zeros((320, 320, 3), np.uint8)))
    ((_, (labeled,)),) = classifier.flush()
    return labeled.label.name, labeled.label.is_selected


def test_requested_class_is_kept_although_another_scores_higher():
    detections = ["bicycle", "person"], [0.99, 0.4], [(100, 110, 140, 180), (110, 100, 130, 150)]
    assert classify_track((), *detections) == ("bicycle", True)
    assert classify_track(("person",), *detections) == ("person", True)
    assert classify_track(("dog",), *detections) == ("bicycle", False)


def test_detections_beside_the_track_are_ignored():
    assert classify_track(("car",), ["car", "person"], [1, 0.9], [(135, 100, 300, 180), (100, 100, 140, 180)]) == (
        "person",
        False,
    )


def test_long_track_costs_three_crops_and_bounded_delay():
    color_detector = ColorDetector()
    classifier = TrackClassifier(lambda: color_detector, (), (64, 64), delay_frames=10)
    observation = Observation(1, np.array([[10, 10], [30, 30]]), 400, np.array([20, 20]), False, 0)
    jpeg = encode_jpeg(np.zeros((64, 64, 3), np.uint8))
    output_counts = [len(classifier.update(index, [observation], jpeg)) for index in range(100)]
    assert output_counts == [0] * 10 + [11] + [1] * 89
    assert color_detector.crop_count == 3
