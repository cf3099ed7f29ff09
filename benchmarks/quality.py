"""Compare F-measure and ghost rate on the labeled scenes with OpenCV's subtractors and the temporal median.

    python -m benchmarks.quality DATA [--parts rpca,live,peers,stages] [--groups scenes,hard-scenes,...]

GSOC requires `opencv-contrib-python-headless`, which conflicts with plain OpenCV. Install it in a separate environment
and pass that environment's interpreter as `--gsoc-python`.
"""

import argparse
import subprocess
import sys
import tempfile
from dataclasses import dataclass, field, replace
from itertools import repeat
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks import opencv_baselines
from benchmarks.tables import print_header, print_row
from benchmarks.tuned_runs import run_tuned_separate
from benchmarks.video_utils import LabeledScene, read_video, to_gray
from rpca_cli.background.parameters import (
    CompletionParameters,
    IlluminationParameters,
    PlateParameters,
    SceneParameters,
)
from rpca_cli.core.decompose import decompose_matrix

NO_CLEAN_PLATE = ("canoe", "illumination")


def solve_truncated_svd(matrix, settings, **_):
    """Replace `decompose_matrix` with a truncated SVD. Missing entries are set to zero: the previous plate."""
    left, values, right = np.linalg.svd(np.nan_to_num(matrix), full_matrices=False)
    rank = CompletionParameters().max_components + 1
    low_rank = left[:, :rank] * values[:rank] @ right[:rank]
    return replace(decompose_matrix(np.eye(2), settings, threads=1), low_rank=low_rank)


@dataclass(frozen=True)
class Ablation:
    """A configuration with one pipeline stage changed or disabled."""

    parameters: SceneParameters = SceneParameters()
    options: dict[str, Any] = field(default_factory=dict)  # Keyword arguments of `rpca_cli.separate`.


ABLATIONS = {
    "The core replaced by a truncated SVD": Ablation(
        SceneParameters(completion=CompletionParameters(decompose=solve_truncated_svd))
    ),
    "No components: rank 1": Ablation(SceneParameters(completion=CompletionParameters(max_components=0))),
    "One gain for the whole frame": Ablation(SceneParameters(illumination=IlluminationParameters(gain_field=False))),
    "No inpainting of unobserved background": Ablation(SceneParameters(plate=PlateParameters(fill_unobserved=False))),
    "No shadow removal": Ablation(options={"shadows": True}),
}


def score_rpca(
    scene: LabeledScene, measure_ghosts: bool = False, parameters: SceneParameters | None = None, **options: Any
) -> tuple[float, float]:
    """Return the F-measure and the ghost rate of rpca on `scene`. The ghost rate is NaN if it is not measured."""
    measure_ghosts = measure_ghosts and scene.name not in NO_CLEAN_PLATE
    with tempfile.TemporaryDirectory() as directory:
        write = "mask,background" if measure_ghosts else "mask"
        run_tuned_separate(
            scene.video, directory, parameters or SceneParameters(), write=write, format="npy", **options
        )
        score = scene.compute_f_measure(np.load(f"{directory}/mask.npy", mmap_mode="r"))
        if not measure_ghosts:
            return score, np.nan
        return score, scene.compute_ghost_rate(map(to_gray, np.load(f"{directory}/background.npy", mmap_mode="r")))


def score_baseline(scene: LabeledScene, name: str, python: str) -> float:
    with tempfile.TemporaryDirectory() as directory:
        subprocess.run([python, opencv_baselines.__file__, name, scene.video, f"{directory}/mask.mkv"], check=True)
        return scene.compute_f_measure(read_video(Path(directory, "mask.mkv"), "gray"))


def compute_median_ghost_rate(scene: LabeledScene) -> float:
    if scene.name in NO_CLEAN_PLATE:
        return np.nan
    return scene.compute_ghost_rate(
        repeat(opencv_baselines.compute_median_plate(str(scene.video)), scene.frame_indices[-1] + 1)
    )


def append_mean(values: Any) -> list[Any]:
    return [*("" if np.isnan(value) else float(value) for value in values), float(np.nanmean(values))]


def compare_methods(scenes: list[LabeledScene], parts: str, has_plates: bool, gsoc_python: str | None) -> None:
    """Print a table of scores. With `has_plates`, include ghost rates against clean plates derived from the labels."""
    print_header("", *(scene.name for scene in scenes), "mean")
    if "rpca" in parts:
        scores, ghosts = zip(*(score_rpca(scene, has_plates) for scene in scenes), strict=True)
        print_row("F, rpca", append_mean(scores))
        if has_plates:
            print_row("Ghosts, rpca", append_mean(ghosts))
    if "live" in parts:
        print_row("F, rpca `--live`", append_mean([score_rpca(scene, live=True)[0] for scene in scenes]))
    if "peers" in parts:
        for name in ("mog2", "knn", "gsoc", "median"):
            if python := gsoc_python if name == "gsoc" else sys.executable:
                print_row(f"F, {name}", append_mean([score_baseline(scene, name, python) for scene in scenes]))
        if has_plates:
            print_row("Ghosts, median", append_mean(list(map(compute_median_ghost_rate, scenes))))


def run_ablations(groups: dict[str, list[LabeledScene]]) -> None:
    print_header("Change", *(f"Mean F, {group}" for group in groups), "Scene that loses most")
    scenes = [scene for group in groups.values() for scene in group]

    def score_scenes(ablation: Ablation) -> dict[str, float]:
        return {
            scene.name: score_rpca(scene, parameters=ablation.parameters, **ablation.options)[0] for scene in scenes
        }

    def average_by_group(scene_scores: dict[str, float]) -> list[float]:
        return [float(np.mean([scene_scores[scene.name] for scene in group])) for group in groups.values()]

    default_scores = score_scenes(Ablation())
    print_row("Nothing", [*average_by_group(default_scores), ""])
    for change, ablation in ABLATIONS.items():
        scene_scores = score_scenes(ablation)
        loss, worst_scene = min((scene_scores[name] - default_scores[name], name) for name in scene_scores)
        print_row(change, [*average_by_group(scene_scores), f"{worst_scene}, {loss:+.3f}"])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("data", type=Path)
    parser.add_argument("--parts", default="rpca,live,peers,stages")
    parser.add_argument("--groups", default="scenes,hard-scenes,moving-scenes")
    parser.add_argument("--gsoc-python")
    arguments = parser.parse_args()
    groups = {
        group: [LabeledScene.from_directory(directory) for directory in sorted((arguments.data / group).iterdir())]
        for group in arguments.groups.split(",")
    }
    for group, scenes in groups.items() if arguments.parts != "stages" else ():
        compare_methods(scenes, arguments.parts, group == "scenes", arguments.gsoc_python)
    if "stages" in arguments.parts:
        run_ablations(groups)


if __name__ == "__main__":
    main()
