"""End-to-end tests of `events` on stills that are timed by their EXIF tags."""

from datetime import datetime, timedelta

import av
import cv2
import numpy as np
import pytest
from PIL import Image
from PIL.ExifTags import IFD, Base

import rpca_cli
from tests.commands.test_events import read_columns, read_table, run_events

BURST_OFFSETS = [3600 * trigger + offset for trigger in range(6) for offset in (0, 0.4, 0.8)]  # seconds
ANIMAL_FRAMES = range(6, 12)  # The third and the fourth trigger.


@pytest.fixture(scope="module")
def camera_trap(tmp_path_factory):
    directory = tmp_path_factory.mktemp("trap")
    background = cv2.GaussianBlur(np.random.default_rng(0).integers(60, 200, (64, 128, 3), np.uint8), (0, 0), 1)
    for index, offset in enumerate(BURST_OFFSETS):
        image = background.copy()
        if index in ANIMAL_FRAMES:
            cv2.circle(image, (12 * index - 50, 30), 9, (220, 30, 30), -1)
        time = datetime(2026, 3, 14, 9) + timedelta(seconds=offset)
        exif = Image.Exif()
        exif[IFD.Exif] = {Base.DateTimeOriginal: f"{time:%Y:%m:%d %H:%M:%S}", Base.SubsecTimeOriginal: f"{time:%f}"[:2]}
        Image.fromarray(image).save(directory / f"{index:02}.jpg", quality=95, exif=exif)
    return directory


def test_events_gives_each_trigger_its_own_event_track_and_clip(camera_trap, tmp_path):
    report = rpca_cli.events(camera_trap, tmp_path, clips=True)
    assert not [warning for warning in report["warnings"] if "--fps" in warning]
    assert sum(report["events"]["dropped_reasons"].values()) == report["events"]["dropped_objects"]
    ranges = [(7200, 7201.2, 6, 9), (10800, 10801.2, 9, 12)]
    for table in ("events.csv", "tracks.csv"):
        assert read_columns(tmp_path / table, "start", "end", "start_frame", "end_frame") == ranges
    assert [row["clock"] for row in read_table(tmp_path / "events.csv")] == [
        "2026-03-14T11:00:00.000",
        "2026-03-14T12:00:00.000",
    ]
    with av.open(str(tmp_path / "clips" / "002.mp4")) as container:
        assert [frame.time for frame in container.decode(video=0)] == pytest.approx([0, 0.4, 0.8])


@pytest.mark.slow
def test_timecode_and_merge_use_capture_times(camera_trap, tmp_path):
    assert run_events(camera_trap, tmp_path, start="0:00.3", merge=4000) == [(7200, 10801.2, 6, 12)]
    assert run_events(camera_trap, tmp_path, start="2:00:00.3")[0] == (7200.4, 7201.2, 7, 9)
    assert read_table(tmp_path / "events.csv")[0]["clock"] == "2026-03-14T11:00:00.400"


def test_fps_overrides_capture_times(camera_trap, tmp_path):
    assert run_events(camera_trap, tmp_path, fps=2) == [(3, 6, 6, 12)]
