"""Benchmark `rpca events` against DVR-Scan, and `--live` on a pipe.

    python -m benchmarks.events DATA [--parts accuracy,time,live] [--dvr-scan COMMAND]

- accuracy: per-frame balanced accuracy of the events.
- time: wall time on a 720p clip.
- live: the memory of `--live` over 100,000 frames (Linux only).

DVR-Scan depends on its own OpenCV package, so install `dvr-scan-headless` in a separate environment.
"""

import argparse
import csv
import json
import re
import subprocess
import tempfile
from collections.abc import Iterator
from itertools import chain, cycle, islice
from pathlib import Path

import av
import cv2
import numpy as np

import rpca_cli
from benchmarks.speed import CLIP, measure_medians
from benchmarks.tables import print_header, print_row
from benchmarks.timing import RPCA_COMMAND, measure_command
from benchmarks.video_utils import LabeledScene, read_video

SCENES = ("hard-scenes/tree", "hard-scenes/shaky-traffic")
MIN_FOREGROUND_FRACTION = 0.002  # Frames with a smaller, nonzero foreground fraction are not scored.
LOOPED_CLIP, CHECKPOINT_FRAMES = "scenes/hall/video.mp4", (5_000, 10_000, 25_000, 50_000, 75_000, 100_000)

EventRanges = list[tuple[int, int]]


def compute_balanced_accuracy(scene: LabeledScene, ranges: EventRanges) -> float:
    """Return the mean of the fraction of occupied frames inside `ranges` and of empty frames outside them."""
    fraction = (scene.labels == 1).mean(axis=(1, 2))
    in_event = np.array([any(start <= frame < end for start, end in ranges) for frame in scene.frame_indices])
    return float(in_event[fraction >= MIN_FOREGROUND_FRACTION].mean() + 1 - in_event[fraction == 0].mean()) / 2


def run_rpca(scene: LabeledScene, live: bool = False) -> EventRanges:
    with tempfile.TemporaryDirectory() as directory:
        rpca_cli.events(scene.video, directory, pad=0, merge=0, live=live)
        with Path(directory, "events.csv").open(newline="") as file:
            return [(int(row["start_frame"]), int(row["end_frame"])) for row in csv.DictReader(file)]


def run_dvr_scan(scene: LabeledScene, command: str) -> EventRanges:
    """Run DVR-Scan without event padding. Its last output line lists each start and end time as H:M:S."""
    flags = ["--scan-only", "--quiet", "--time-before-event", "0", "--time-post-event", "0"]
    output = subprocess.check_output([command, "-i", scene.video, *flags], text=True).split()
    with av.open(str(scene.video)) as container:
        rate = float(container.streams.video[0].average_rate)
    timecodes = output[-1].split(",") if output else []
    frames = [round(rate * np.dot([3600, 60, 1], list(map(float, timecode.split(":"))))) for timecode in timecodes]
    return list(zip(frames[::2], frames[1::2], strict=True))


def benchmark_accuracy(data_directory: Path, dvr_scan_command: str | None) -> None:
    scenes = [LabeledScene.from_directory(data_directory / name) for name in SCENES]
    detectors = {"rpca": run_rpca, "rpca, `--live`": lambda scene: run_rpca(scene, live=True)}
    detectors |= {"DVR-Scan": lambda scene: run_dvr_scan(scene, dvr_scan_command)} if dvr_scan_command else {}
    print_header("Balanced accuracy", *(scene.name for scene in scenes), "mean")
    for name, detect in detectors.items():
        scores = [compute_balanced_accuracy(scene, detect(scene)) for scene in scenes]
        print_row(name, [*scores, float(np.mean(scores))])


def benchmark_time(data_directory: Path, dvr_scan_command: str | None) -> None:
    with tempfile.TemporaryDirectory() as directory:
        commands = {
            "`rpca events`": [*RPCA_COMMAND, "events", data_directory / CLIP, "-o", directory, "--overwrite", "-q"]
        }
        measure_command(commands["`rpca events`"])  # Populates the JIT cache.
        commands |= (
            {"`dvr-scan --scan-only`": [dvr_scan_command, "-i", data_directory / CLIP, "--scan-only", "-q"]}
            if dvr_scan_command
            else {}
        )
        costs = measure_medians(commands)
    print_header("Command", "Seconds", "Ratio to the last", "Peak MB")
    for name, (seconds, megabytes) in costs.items():
        print_row(name, [seconds, seconds / list(costs.values())[-1][0], round(megabytes)], 2)


def read_resized_video(video: Path, size: tuple[int, int]) -> Iterator[np.ndarray]:
    return (cv2.resize(frame, size, interpolation=cv2.INTER_AREA) for frame in read_video(video))


def benchmark_memory(data_directory: Path, dvr_scan_command: str | None) -> None:
    """Measure the memory use of `--live` on a small clip that loops forward and backward.

    The pipe buffers few frames, so the number of frames sent approximates the number processed.
    """
    frames, memory_samples = list(read_resized_video(data_directory / LOOPED_CLIP, (88, 60))), []
    with tempfile.TemporaryDirectory() as directory:
        command = [*RPCA_COMMAND, "events", "-", "--live", "-o", directory, "-q"]
        with (
            subprocess.Popen(command, stdin=subprocess.PIPE) as child,
            av.open(child.stdin, "w", "mpegts") as container,
        ):
            stream = container.add_stream("libx264", 25, {"crf": "10", "preset": "ultrafast"})
            stream.codec_context.height, stream.codec_context.width = frames[0].shape[:2]
            for count, frame in enumerate(islice(cycle(chain(frames, frames[::-1])), CHECKPOINT_FRAMES[-1]), 1):
                container.mux(stream.encode(av.VideoFrame.from_ndarray(frame, format="rgb24")))
                if count in CHECKPOINT_FRAMES:
                    status = Path(f"/proc/{child.pid}/status").read_text()
                    memory_samples.append(
                        [int(size) * 1024 / 1e6 for size in re.findall(r"Vm(?:HWM|RSS):\s*(\d+)", status)]
                    )
            container.mux(stream.encode())
        report = json.loads(Path(directory, "report.json").read_text())
    assert report["input"]["frames"] == CHECKPOINT_FRAMES[-1]
    print_header("Frames", *(f"{checkpoint:,}" for checkpoint in CHECKPOINT_FRAMES))
    for name, row in zip(("Peak MB so far", "Resident MB"), zip(*memory_samples, strict=True), strict=True):
        print_row(name, list(row), 1)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("data", type=Path)
    parser.add_argument("--parts", default="accuracy,time,live")
    parser.add_argument("--dvr-scan")
    arguments = parser.parse_args()
    for part in (benchmark_accuracy, benchmark_time, benchmark_memory):
        if part.__name__.removeprefix("benchmark_") in arguments.parts.replace("live", "memory"):
            part(arguments.data, arguments.dvr_scan)


if __name__ == "__main__":
    main()
