"""Tests of review.html and its images, and of the combined table and page of a batch. Browser tests are separate."""

import csv
import json
import shutil
from pathlib import Path

import cv2
import numpy as np
import pytest

import rpca_cli
from rpca_cli.commands.events.batch_index import yield_then_write_index
from rpca_cli.commands.events.review import read_records
from rpca_cli.io.readers.discovery import group_inputs
from rpca_cli.io.readers.factory import open_source
from rpca_cli.io.readers.random_access import RandomAccessReader
from rpca_cli.io.selection import FrameSelection
from rpca_cli.runtime.progress import Progress
from tests.synthetic_video import make_background, make_event_frames, make_video, write_recording

SPECIAL_NAME = "=a #1 %20 &amp; 'b'"  # Contains a formula, a URL fragment, a URL escape and an HTML entity.


def read_table(path):
    with path.open(newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


def filter_records(directory, kind):
    return [record for record in read_records(directory / "review.html") if record["kind"] == kind]


def write_batch_index(directory, overwrite=False):
    """Regenerate the combined table and page in `directory`, and return the warnings."""
    warnings = []

    class WarningCollector(Progress):
        def warn(self, text):
            warnings.append(text)

    list(yield_then_write_index(iter([{"status": "skipped"}]), directory, overwrite, WarningCollector()))
    return warnings


@pytest.fixture(scope="module")
def batch_directory(tmp_path_factory):
    """The output directory of a batch: a result with two events and clips, a stored result, and a failed input."""
    root = tmp_path_factory.mktemp("batch")
    (root / "in").mkdir()
    write_recording(root / f"in/{SPECIAL_NAME}_20260314_091500.mp4", make_event_frames())
    (root / "in/empty.mp4").touch()
    stored_result = shutil.copytree(Path(__file__).parents[1] / "stored/events", root / "out/yard")
    report = json.loads((stored_result / "report.json").read_text())
    report["input"]["path"] = str(root / "in/yard.mp4")
    (stored_result / "report.json").write_text(json.dumps(report))
    reports = rpca_cli.events(root / "in", root / "out", pad=0, merge=0, clips=True, line="56,96,56,0")
    assert sorted(report["status"] for report in reports) == ["done", "failed"]
    return root / "out"


def test_batch_index_combines_tables_and_pages(batch_directory):
    stem = f"{SPECIAL_NAME}_20260314_091500"
    rows = read_table(batch_directory / "events.csv")
    assert [(row["event"], row["input"], row["folder"], row["clock"]) for row in rows] == [
        ("1", f"'{stem}.mp4", f"'{stem}", "2026-03-14T09:15:01.000"),
        ("2", f"'{stem}.mp4", f"'{stem}", "2026-03-14T09:15:04.000"),
        ("1", "yard.mp4", "yard", ""),
    ]
    assert [event["start"] for event in filter_records(batch_directory, "event")] == [
        float(row["start"]) for row in rows
    ]


def test_batch_index_is_regenerated_unless_table_was_modified(batch_directory, tmp_path):
    directory = shutil.copytree(batch_directory, tmp_path / "out")
    shutil.rmtree(directory / "yard")
    assert write_batch_index(directory) == []
    assert len(read_table(directory / "events.csv")) == 2

    (directory / "events.csv").write_text("notes")
    assert "--overwrite" in write_batch_index(directory)[0]
    assert (directory / "events.csv").read_text() == "notes"
    assert write_batch_index(directory, overwrite=True) == []
    assert len(read_table(directory / "events.csv")) == 2

    result_directory = next(path for path in directory.iterdir() if path.is_dir())
    assert "belongs to the result" in write_batch_index(result_directory, overwrite=True)[0]


@pytest.mark.parametrize("live", [False, True])
@pytest.mark.slow
def test_review_images_have_full_resolution_and_scene_has_no_objects(tmp_path, live):
    plate = make_background(size=(300, 440), blur_sigma=0.7).mean(axis=2, keepdims=True).repeat(3, axis=2)
    video = make_video(17, left=lambda t: 24 * t, plate=plate, side=30)  # The working size is half of this.
    np.save(tmp_path / "in.npy", video.frames)
    cv2.imwrite(str(tmp_path / "empty.png"), plate.round().astype(np.uint8))
    rpca_cli.events(tmp_path / "in.npy", tmp_path / "out", fps=5, live=live, background=tmp_path / "empty.png")

    (event,) = filter_records(tmp_path / "out", "event")
    still, scene = (cv2.imread(str(tmp_path / "out" / name)) for name in (event["still"], "review/scene.jpg"))
    (box,) = event["boxes"]
    assert still[box["y"] + box["height"] // 2, box["x"] + box["width"] // 2, 2] > 200
    assert np.ptp(scene.astype(int), axis=2).max() < 40  # Only the object has chroma.
    for image in (still, scene):
        assert np.abs(image - plate)[200:].mean() < 3.5  # Downscaling by 2 would give an error of 7.


@pytest.mark.parametrize("names", [["a.mp4"], ["a.ts"], ["a.h264"], ["a.mkv", "b.mkv"], ["a.ts", "b.ts"]])
def test_random_access_reader_returns_requested_frame(tmp_path, monkeypatch, names):
    parts = np.split(make_event_frames()[:60, :32, :48], len(names))
    paths = [*map(write_recording, (tmp_path / name for name in names), parts, strict=False)]
    if "b.ts" in names:  # Concatenated, so that the timestamps reset.
        paths[0].write_bytes(paths[0].read_bytes() + paths.pop().read_bytes())
    (input,) = group_inputs(paths, join=True)
    with open_source(input, FrameSelection(start=3, every=2), 1) as source:
        frames = list(source.iter_frames())
        reader = RandomAccessReader(source, threads=1)
        if names != ["a.h264"]:  # The other formats need no sequential decoding.
            monkeypatch.setattr(source, "iter_frames", lambda: iter(()))
        for index in (6, 20, 0):
            pixels = frames[index].get_pixels()
            reread_frame = reader.read_frame(
                3 + 2 * index, frames[index].pts, lambda frame, p=pixels: (frame.get_pixels() == p).all()
            )
            np.testing.assert_array_equal(reread_frame.get_pixels(), pixels)
