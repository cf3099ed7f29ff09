"""Tracking benchmarks: HOTA of `rpca events` and of a median + ByteTrack baseline, line counts, time and memory.

    python -m benchmarks.tracks DATA [--parts hota,peer,lines,scaling]

It requires `trackeval` and, for the baseline (`peer`), `supervision==0.27.0`. Both depend on OpenCV's desktop wheel,
so install them with `--no-deps`, together with `defusedxml`.
"""

import argparse
import csv
import gc
import tempfile
import time
import tracemalloc
from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from fractions import Fraction
from functools import cache
from itertools import islice
from pathlib import Path

import av
import cv2
import numpy as np

import rpca_cli
from benchmarks.tables import print_header, print_row
from benchmarks.video_utils import read_video
from rpca_cli.tracking.blobs import extract_blobs
from rpca_cli.tracking.tracker import Tracker

CLIPS = {"campus": None, "square": None, "flies": 2, "fish": 14}  # values for --objects
# Upward lines across the roads of `campus`. They end before the far lawn, where one pedestrian is unlabeled.
LINES = ((256, 576, 256, 140), (384, 576, 384, 140), (576, 576, 576, 140))
DEAD_BAND = 5  # hysteresis in pixels on each side of a line, for the ground truth
BASELINE_THRESHOLD = 30  # 8-bit difference from the median
BASELINE_MIN_AREA = 0.0003  # fraction of the frame's area


@dataclass(frozen=True)
class TrackTable:
    """One row per object and frame. A labeled animal has width 0, and its body length as the height."""

    frames: np.ndarray
    ids: np.ndarray
    boxes: np.ndarray  # x, y, width, height
    centers: np.ndarray

    @classmethod
    def from_rows(cls, table: list[list[float]]) -> TrackTable:
        """Build a table from rows of frame, id, box and center."""
        values = np.array(table, float).reshape(-1, 8)
        ids = np.unique(values[:, 1], return_inverse=True)[1]
        return cls(values[:, 0].astype(int), ids, values[:, 2:6], values[:, 6:])

    @classmethod
    def from_csv(cls, path: Path) -> TrackTable:
        """Read truth.csv or objects.csv."""
        table = []
        with path.open(newline="") as file:
            for row in csv.DictReader(file):
                x, y, width, height = (float(row[name]) for name in ("x", "y", "width", "height"))
                if "centre_x" in row:
                    center = [float(row["centre_x"]), float(row["centre_y"])]
                else:
                    center = [x + width / 2, y + height / 2] if width else [x, y]
                table.append([int(row["frame"]), int(row["id"]), x, y, width, height, *center])
        return cls.from_rows(table)


def compute_similarity(
    truth: TrackTable, true_rows: np.ndarray, predicted: TrackTable, predicted_rows: np.ndarray
) -> np.ndarray:
    """Return the IoU of boxes, or for animals a score that falls from 1 at the label to 0 one body length away."""
    predicted_boxes = predicted.boxes[predicted_rows]
    true_boxes = truth.boxes[true_rows][:, None]
    if not truth.boxes[:, 2].any():
        distances = np.linalg.norm(truth.centers[true_rows][:, None] - predicted.centers[predicted_rows], axis=2)
        return (1 - distances / true_boxes[..., 3]).clip(0)
    lows = np.maximum(predicted_boxes[:, :2], true_boxes[..., :2])
    highs = np.minimum(predicted_boxes[:, :2] + predicted_boxes[:, 2:], true_boxes[..., :2] + true_boxes[..., 2:])
    intersection = (highs - lows).clip(0).prod(axis=2)
    return intersection / (predicted_boxes[:, 2:].prod(axis=1) + true_boxes[..., 2:].prod(axis=2) - intersection)


def compute_hota(truth: TrackTable, predicted: TrackTable) -> dict[str, float]:
    """Return HOTA and its components, each averaged over the similarity thresholds."""
    from trackeval.metrics import HOTA

    frames = range(truth.frames.max() + 1)
    true_rows = [truth.frames == frame for frame in frames]
    predicted_rows = [predicted.frames == frame for frame in frames]
    scores = HOTA().eval_sequence(
        {
            "num_gt_ids": len(set(truth.ids)),
            "num_tracker_ids": len(set(predicted.ids)),
            "num_gt_dets": len(truth.ids),
            "num_tracker_dets": len(predicted.ids),
            "gt_ids": [truth.ids[rows] for rows in true_rows],
            "tracker_ids": [predicted.ids[rows] for rows in predicted_rows],
            "similarity_scores": [
                compute_similarity(truth, a, predicted, b) for a, b in zip(true_rows, predicted_rows, strict=True)
            ],
        }
    )
    return {name: float(np.mean(scores[name])) for name in ("HOTA", "DetA", "AssA", "LocA")}


@cache
def run_rpca(video: Path, objects: int | None = None, live: bool = False) -> TrackTable:
    with tempfile.TemporaryDirectory() as directory:
        rpca_cli.events(video, directory, objects=objects, live=live)
        return TrackTable.from_csv(Path(directory, "objects.csv"))


def run_bytetrack(video: Path) -> TrackTable:
    """Track the blobs that differ from the temporal median with ByteTrack, using a permissive matching threshold."""
    import supervision

    with av.open(str(video)) as container:
        stream = container.streams.video[0]
        stride = max(stream.frames // 50, 1)
        tracker = supervision.ByteTrack(minimum_matching_threshold=0.95, frame_rate=round(float(stream.average_rate)))
    samples = [frame for index, frame in enumerate(read_video(video)) if index % stride == 0]
    median = np.median(samples, axis=0).astype(np.uint8)
    table = []
    for index, frame in enumerate(read_video(video)):
        mask = (cv2.absdiff(frame, median).max(axis=2) > BASELINE_THRESHOLD).astype(np.uint8)
        mask = cv2.morphologyEx(mask, cv2.MORPH_OPEN, np.ones((3, 3)))
        mask = cv2.morphologyEx(mask, cv2.MORPH_CLOSE, np.ones((7, 7)))
        _, _, stats, centers = cv2.connectedComponentsWithStats(mask)
        large_labels = np.flatnonzero(stats[1:, cv2.CC_STAT_AREA] >= BASELINE_MIN_AREA * mask.size) + 1
        boxes = stats[large_labels, :4].astype(float)
        corners = np.hstack([boxes[:, :2], boxes[:, :2] + boxes[:, 2:]])
        blobs = supervision.Detections(
            corners, confidence=np.ones(len(large_labels)), class_id=np.arange(len(large_labels))
        )
        tracked = tracker.update_with_detections(blobs)
        for blob, track_id in zip(tracked.class_id, tracked.tracker_id, strict=True):
            table.append([index, track_id, *boxes[blob], *centers[large_labels[blob]]])
    return TrackTable.from_rows(table)


def print_hota(data: Path, with_baseline: bool) -> None:
    trackers = {
        "rpca, `--objects` for the animals": run_rpca,
        "rpca": lambda video, objects: run_rpca(video, None),
        "rpca, `--live`": lambda video, objects: run_rpca(video, None, live=True),
    }
    if with_baseline:
        trackers["Median and ByteTrack"] = lambda video, objects: run_bytetrack(video)
    print_header("HOTA", *(f"`{name}`" for name in CLIPS), "mean")
    for title, run_tracker in trackers.items():
        scores = []
        for name, objects in CLIPS.items():
            directory = data / "tracks" / name
            truth = TrackTable.from_csv(directory / "truth.csv")
            scores.append(compute_hota(truth, run_tracker(directory / "video.mp4", objects))["HOTA"])
        print_row(title, [*scores, float(np.mean(scores))], 2)


def count_true_crossings(truth: TrackTable, column: float) -> Counter[str]:
    """Count, by direction, the crossings of the vertical line at `column` by the centers of the labeled boxes."""
    counts: Counter[str] = Counter()
    sides = defaultdict(str)
    for row in np.argsort(truth.frames, kind="stable"):
        offset = truth.centers[row, 0] - column
        if abs(offset) > DEAD_BAND:
            side = "right" if offset > 0 else "left"
            if sides[truth.ids[row]] not in ("", side):
                counts[side] += 1
            sides[truth.ids[row]] = side
    return counts


def print_crossings(data: Path) -> None:
    clip = data / "tracks" / "campus"
    truth = TrackTable.from_csv(clip / "truth.csv")
    predicted = [Counter[str]() for _ in LINES]
    with tempfile.TemporaryDirectory() as directory:
        rpca_cli.events(clip / "video.mp4", directory, line=LINES)
        with Path(directory, "crossings.csv").open(newline="") as file:
            for row in csv.DictReader(file):
                predicted[int(row["line"]) - 1][row["direction"]] += 1
    print_header("Crossings of `campus`, left + right", *(f"x = {line[0]}" for line in LINES))
    for title, counts in (("Labels", [count_true_crossings(truth, line[0]) for line in LINES]), ("rpca", predicted)):
        print_row(title, [f"{count['left']} + {count['right']}" for count in counts])


def compute_arena_size(object_count: int) -> int:
    """Return the arena's side in pixels, for a density that is independent of `object_count`."""
    return round(60 * object_count**0.5)


def generate_disk_masks(object_count: int) -> Iterator[np.ndarray]:
    """Yield an infinite sequence of masks of disks on random walks."""
    rng = np.random.default_rng(0)
    side = compute_arena_size(object_count)
    positions = rng.uniform(0, side, (object_count, 2))
    headings = rng.uniform(0, 2 * np.pi, object_count)
    while True:
        headings += rng.normal(0, 0.1, object_count)
        positions += 1.5 * np.column_stack([np.cos(headings), np.sin(headings)])
        mask = np.zeros((side, side), np.uint8)
        for center in side - np.abs(positions % (2 * side) - side):  # reflects at the borders
            cv2.circle(mask, center.round().astype(int).tolist(), 5, 255, -1)
        yield mask


def create_tracker(object_count: int) -> Tracker[None]:
    side = compute_arena_size(object_count)
    return Tracker((side, side), frame_interval=1 / 25, min_duration=0.25)


def update_tracker(tracker: Tracker[None], mask: np.ndarray, index: int) -> None:
    blobs = extract_blobs(mask, np.zeros((1, 1, 3), np.uint8), mask.shape)
    tracker.update(blobs, Fraction(index, 25), Fraction(index + 1, 25), None)


def measure_tracker_seconds(object_count: int, frame_count: int = 300) -> float:
    """Return the mean CPU time per frame."""
    tracker = create_tracker(object_count)
    seconds = 0.0
    for index, mask in enumerate(islice(generate_disk_masks(object_count), frame_count)):
        start_time = time.process_time()
        update_tracker(tracker, mask, index)
        seconds += time.process_time() - start_time
    return seconds / frame_count


def print_scaling() -> None:
    counts = (12, 25, 50, 100, 200)
    measure_tracker_seconds(counts[0])  # Loads the kernels.
    seconds = [measure_tracker_seconds(count) for count in counts]
    print_header("Objects in a frame", *map(str, counts))
    print_row("CPU milliseconds a frame", [1e3 * elapsed for elapsed in seconds], 1)
    print_row("Microseconds an object", [round(1e6 * s / count) for s, count in zip(seconds, counts, strict=True)])


def print_memory() -> None:
    """Print the traced Python memory at several clip lengths, after the tracker's window is full."""
    lengths = (1000, 2000, 4000)
    tracker = create_tracker(4)
    traced_megabytes = []
    tracemalloc.start()
    for index, mask in enumerate(islice(generate_disk_masks(4), lengths[-1])):
        update_tracker(tracker, mask, index)
        if index + 1 in lengths:
            gc.collect()
            traced_megabytes.append(tracemalloc.get_traced_memory()[0] / 1e6)
    tracemalloc.stop()
    print_header("Frames of 4 objects", *map(str, lengths))
    print_row("Megabytes held", traced_megabytes, 1)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("data", type=Path)
    parser.add_argument("--parts", default="hota,peer,lines,scaling")
    arguments = parser.parse_args()
    parts = arguments.parts.split(",")
    if "hota" in parts:
        print_hota(arguments.data, with_baseline="peer" in parts)
    if "lines" in parts:
        print_crossings(arguments.data)
    if "scaling" in parts:
        print_scaling()
        print_memory()


if __name__ == "__main__":
    main()
