"""Benchmark the options that use a pretrained model. It needs the extra `models`.

    python -m benchmarks.models speed DATA
    python -m benchmarks.models quality DIRECTORY... [--every N] [--start N] [--end N]

`speed` compares the CPU time of each option on one thread with that of its bare model. The bare model runs at its own
input size on a few frames, and its least time is scaled to the whole clip, without loading or decoding.

`quality` scores `--write mask` with and without `--refine`, on every labeled scene in or below the directories.
"""

import argparse
import resource
import tempfile
from collections.abc import Callable, Iterable
from itertools import islice
from pathlib import Path
from time import process_time

import numpy as np
import torch
import transformers

import rpca_cli
from benchmarks.tables import print_header, print_row
from benchmarks.timing import RPCA_COMMAND, measure_command
from benchmarks.video_utils import LabeledScene, read_video
from rpca_cli.defaults import REFINE_MODEL
from rpca_cli.options import ModelOptions

SAMPLE_FRAME_COUNT = 3


def measure_frame_seconds(run_model: Callable[[np.ndarray], object], frames: Iterable[np.ndarray]) -> float:
    """Return the least CPU time of `run_model` on the first few of `frames`."""
    times = []
    for frame in islice(frames, SAMPLE_FRAME_COUNT):
        start_time = process_time()
        with torch.inference_mode():
            run_model(frame)
        times.append(process_time() - start_time)
    return min(times)


def measure_bare_detector(clip: Path) -> float:
    processor = transformers.AutoImageProcessor.from_pretrained(ModelOptions.detector_model)
    model = transformers.AutoModelForObjectDetection.from_pretrained(ModelOptions.detector_model).eval()
    return measure_frame_seconds(lambda frame: model(**processor(images=frame, return_tensors="pt")), read_video(clip))


def measure_bare_segmenter(clip: Path) -> float:
    """Return a lower bound on the seconds per frame: it tracks one object, with one memory of the usual seven."""
    processor = transformers.Sam2VideoProcessor.from_pretrained(REFINE_MODEL)
    model = transformers.Sam2VideoModel.from_pretrained(REFINE_MODEL).eval()
    session = processor.init_video_session()

    def segment_frame(frame: np.ndarray) -> None:
        model(session, frame=processor(images=frame, return_tensors="pt").pixel_values[0])

    frames = read_video(clip)
    first_frame = next(frames)
    height, width = first_frame.shape[:2]
    prompt = {"input_points": [[[[width / 2, height / 2]]]], "input_labels": [[[1]]], "original_size": (height, width)}
    processor.add_inputs_to_inference_session(session, frame_idx=0, obj_ids=1, **prompt)
    segment_frame(first_frame)
    return measure_frame_seconds(segment_frame, frames)


def measure_rpca(clip: Path, arguments: str) -> tuple[float, float]:
    """Return the CPU seconds and the peak megabytes of the command `arguments` on `clip`."""
    with tempfile.TemporaryDirectory() as directory:
        start_seconds = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
        flags = "-o", directory, "-q", "--device", "cpu", "--threads", "1"
        usage = measure_command([*RPCA_COMMAND, *arguments.split(), clip, *flags])
        return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - start_seconds, usage.peak_megabytes


def compare_speed(data: Path) -> None:
    torch.set_num_threads(1)
    print_header("Command", "CPU seconds", "Bare model", "Ratio", "Peak MB")
    for name, arguments, measure_bare_model in (
        ("person-bicycle-car", "events --classes all", measure_bare_detector),
        ("park-hd", "separate --refine --write cutout", measure_bare_segmenter),
    ):
        clip = data / "clips" / f"{name}.mp4"
        bare_seconds = measure_bare_model(clip) * sum(1 for _ in read_video(clip, "gray"))
        seconds, megabytes = measure_rpca(clip, arguments)
        cells = [round(seconds), round(bare_seconds), seconds / bare_seconds, round(megabytes)]
        print_row(f"`{arguments}`, {name}", cells)


def score_masks(scene: LabeledScene, indices: range, refine: bool) -> tuple[float, float]:
    """Return the mean IoU and the pooled F-measure on the labeled frames of `indices`, which are separated alone."""
    with tempfile.TemporaryDirectory() as directory:
        selection = {"start": indices.start, "end": indices.stop, "every": indices.step}
        rpca_cli.separate(scene.video, directory, write="mask", format="npy", refine=refine, threads=1, **selection)
        is_selected = np.isin(scene.frame_indices, indices)
        masks = np.load(f"{directory}/mask.npy")[(scene.frame_indices[is_selected] - indices.start) // indices.step]
    labels = scene.labels[is_selected]
    predicted, expected = (masks.reshape(labels.shape) > 127) & (labels < 2), labels == 1
    intersections, unions = (predicted & expected).sum(axis=(1, 2)), (predicted | expected).sum(axis=(1, 2))
    mean_iou = np.mean(intersections[unions > 0] / unions[unions > 0])
    return mean_iou, 2 * intersections.sum() / (intersections.sum() + unions.sum())


def compare_quality(directories: list[Path], start: int, end: int | None, every: int) -> None:
    print_header("Scene", "Mean IoU", "With `--refine`", "F", "With `--refine`")
    rows = []
    for path in (path for directory in directories for path in sorted(directory.rglob("truth.npz"))):
        scene = LabeledScene.from_directory(path.parent)
        indices = range(start, end or sum(1 for _ in read_video(scene.video, "gray")), every)
        rows.append(np.ravel([score_masks(scene, indices, refine) for refine in (False, True)], order="F"))
        print_row(f"`{scene.name}`", rows[-1])
    print_row("Mean", np.mean(rows, axis=0))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("part", choices=["speed", "quality"])
    parser.add_argument("directories", type=Path, nargs="+")
    parser.add_argument("--start", type=int, default=0)
    parser.add_argument("--end", type=int)
    parser.add_argument("--every", type=int, default=1)
    arguments = parser.parse_args()
    if arguments.part == "speed":
        compare_speed(arguments.directories[0])
    else:
        compare_quality(arguments.directories, arguments.start, arguments.end, arguments.every)


if __name__ == "__main__":
    main()
