"""Measure mask boundaries and mattes on sprites with known alpha, composited over other clips' backgrounds.

    python -m benchmarks.edges DATA [--takes runner,hair,...]

- Boundary F: F-measure of the mask's boundary against the true boundary, with a tolerance of one pixel.
- Flicker: mask pixels that change per frame while the sprite is static, divided by the boundary's pixel count.
- Alpha error: total absolute alpha error of `--soft` (0 to 255), divided by the number of pixels within 8 of the
  boundary.
- Color error: the same for the cutout, composited over black.

Each metric is also reported for the working-resolution mask, upscaled without refinement ("enlarged").
"""

import argparse
import tempfile
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice, pairwise
from pathlib import Path
from typing import NamedTuple

import cv2
import numpy as np

from benchmarks.tables import print_header, print_row
from benchmarks.tuned_runs import run_tuned_separate
from benchmarks.video_utils import LabeledScene, read_video, write_video
from rpca_cli.background.parameters import SceneParameters
from rpca_cli.segmentation.parameters import EdgeParameters

FRAME_COUNT = 30
STATIC_FRAMES = range(13, 18)  # Frames in which the sprite does not move.
BOUNDARY_RADIUS = 8  # In pixels.


class Sprite(NamedTuple):
    """A foreground object, centered in float32 arrays."""

    color: np.ndarray  # (height, width, 3)
    alpha: np.ndarray  # (height, width), from 0 to 1


class MatteGroundTruth(NamedTuple):
    """The true uint8 alpha and premultiplied RGB of each frame."""

    alphas: list[np.ndarray]
    premultiplied: list[np.ndarray]


@dataclass(frozen=True)
class CompositeCase:
    sprite: str  # Name of a scene in moving-scenes/, or "hair" for a synthetic sprite.
    background: str  # Name of a clip. The last of its first 230 frames is the background.
    scale: float = 1.0  # Of the sprite.
    blur_pixels: int = 1  # Length of the horizontal motion blur.
    noise_sigma: float = 2.0  # In 8-bit intensity units.
    shadow_gain: float = 1.0  # Intensity multiplier inside the sprite's shadow.
    size: tuple[int, int] = (1280, 720)


CASES = {
    "runner": CompositeCase("parkour", "traffic-720p"),
    "dancer": CompositeCase("breakdance", "visitors", scale=0.9, blur_pixels=7, shadow_gain=0.6),
    "camel": CompositeCase("camel", "queue-720p", scale=0.7, noise_sigma=4),
    "car": CompositeCase("car-shadow", "park-hd", scale=0.7, blur_pixels=13),
    "hair": CompositeCase("hair", "park-hd", blur_pixels=3),
    "small": CompositeCase("horsejump-high", "car-park", scale=0.5, blur_pixels=3, shadow_gain=0.7, size=(768, 432)),
}


def iter_labeled_sprites(directory: Path) -> Iterator[Sprite]:
    """Yield the foreground of each labeled frame of the scene in `directory`.

    Labels are eroded by one pixel, because their boundary pixels contain some of the original background.
    """
    scene = LabeledScene.from_directory(directory)
    for image, labels in zip(scene.select_labeled(read_video(scene.video)), scene.labels, strict=True):
        eroded_mask = cv2.erode(np.float32(labels == 1), np.ones((3, 3)))
        rows, columns = np.nonzero(eroded_mask)
        height, width = eroded_mask.shape
        centering = np.float32([[1, 0, width / 2 - columns.mean()], [0, 1, height / 2 - rows.mean()]])
        color = cv2.warpAffine(np.float32(image), centering, (width, height))
        alpha = cv2.warpAffine(eroded_mask, centering, (width, height))
        yield Sprite(color, cv2.GaussianBlur(alpha, (0, 0), 0.6))


def iter_hair_sprites() -> Iterator[Sprite]:
    """Yield sprites of a head with subpixel-wide hair on a body with a thin stick, rendered with 4× supersampling."""
    rng = np.random.default_rng(0)
    strands = rng.uniform((-3.4, 190, -0.5), (0.3, 290, 0.5), (260, 3))
    for frame in range(FRAME_COUNT):
        color = np.full((1600, 1200, 3), (150, 105, 50), np.uint8)
        alpha = np.zeros((1600, 1200), np.uint8)
        for angle, length, curl in strands:
            positions = np.linspace(0, 1, 8)
            angles = angle + (curl + 0.1 * np.sin(frame)) * positions**2
            points = (600, 420) + length * positions[:, None] * np.stack([np.cos(angles), np.sin(angles)], 1)
            cv2.polylines(alpha, [np.int32(points)], False, 255, 2)
        for plane, skin, cloth in ((alpha, 255, 255), (color, (215, 160, 135), (50, 60, 130))):
            cv2.circle(plane, (600, 440), 140, skin, -1)
            cv2.ellipse(plane, (600, 1040), (190, 480), 0, 0, 360, cloth, -1)
            cv2.line(plane, (700, 800), (1150, 900 + round(200 * np.sin(frame / 3))), skin, 20)
        small_color, small_alpha = (
            cv2.resize(np.float32(plane), (300, 400), interpolation=cv2.INTER_AREA) for plane in (color, alpha)
        )
        yield Sprite(small_color, cv2.GaussianBlur(small_alpha / 255, (0, 0), 0.5))


def render_composite(case: CompositeCase, data_directory: Path, path: Path) -> MatteGroundTruth:
    """Write the video for `case` to `path` and return its ground truth.

    The sprite crosses the frame and pauses during `STATIC_FRAMES`.
    """
    *_, background = islice(read_video(data_directory / "clips" / f"{case.background}.mp4"), 230)
    background = np.float32(cv2.resize(background, case.size, interpolation=cv2.INTER_CUBIC))
    width, height = case.size
    is_synthetic = case.sprite == "hair"
    sprites = (
        iter_hair_sprites() if is_synthetic else iter_labeled_sprites(data_directory / "moving-scenes" / case.sprite)
    )
    rng = np.random.default_rng(0)
    truth = MatteGroundTruth([], [])

    def iter_frames() -> Iterator[np.ndarray]:
        step_count = 0
        for index in range(FRAME_COUNT):
            if index not in STATIC_FRAMES[1:]:
                sprite = next(sprites)
                step_count += 1
            rows, columns = sprite.alpha.shape
            left = width * (0.1 + 0.03 * step_count) - case.scale * columns / 2
            transform = np.float32([[case.scale, 0, left], [0, case.scale, 0.55 * height - case.scale * rows / 2]])
            alpha, premultiplied = (
                cv2.blur(cv2.warpAffine(plane, transform, case.size), (case.blur_pixels, 1))
                for plane in (sprite.alpha, sprite.color * sprite.alpha[..., None])
            )
            shadow = cv2.blur(np.roll(alpha, (12, 25), (0, 1)), (9, 9))
            background_gain = (1 - alpha) * (1 - (1 - case.shadow_gain) * shadow)
            noise = case.noise_sigma * rng.standard_normal((height, width, 1), np.float32)
            truth.alphas.append(cv2.convertScaleAbs(alpha, alpha=255))
            truth.premultiplied.append(cv2.convertScaleAbs(premultiplied))
            yield cv2.convertScaleAbs(np.maximum(premultiplied + background_gain[..., None] * background + noise, 0))

    write_video(path, iter_frames(), crf=18)
    return truth


def extract_boundary(alpha: np.ndarray, kernel_size: int = 2) -> np.ndarray:
    return cv2.morphologyEx(np.uint8(alpha > 127), cv2.MORPH_GRADIENT, np.ones((kernel_size, kernel_size), np.uint8))


def compute_boundary_f(predicted, expected) -> float:
    """Return the boundary F-measure of DAVIS (Perazzi et al., 2016), with a much stricter tolerance of one pixel."""
    predicted_boundaries = [extract_boundary(alpha) for alpha in predicted]
    true_boundaries = [extract_boundary(alpha) for alpha in expected]

    def compute_matched_fraction(boundaries, references) -> float:
        pairs = zip(boundaries, references, strict=True)
        matched_count = sum(np.count_nonzero(boundary & cv2.dilate(reference, None)) for boundary, reference in pairs)
        return matched_count / max(sum(map(np.count_nonzero, boundaries)), 1)

    precision = compute_matched_fraction(predicted_boundaries, true_boundaries)
    recall = compute_matched_fraction(true_boundaries, predicted_boundaries)
    return 2 * precision * recall / (precision + recall)


def compute_flicker(masks, expected) -> float:
    changed_counts = [np.count_nonzero(masks[a] != masks[b]) for a, b in pairwise(STATIC_FRAMES)]
    return float(np.mean(changed_counts)) / np.count_nonzero(extract_boundary(expected[STATIC_FRAMES[0]]))


def compute_boundary_error(predicted, expected, alphas) -> float:
    band_pixels = sum(np.count_nonzero(extract_boundary(alpha, 2 * BOUNDARY_RADIUS + 1)) for alpha in alphas)
    total = sum(cv2.norm(actual, target, cv2.NORM_L1) for actual, target in zip(predicted, expected, strict=True))
    return total / band_pixels / np.atleast_3d(expected[0]).shape[2]


def render_cutouts(video: Path, refine: bool = True, **options) -> np.ndarray:
    parameters = SceneParameters(edges=EdgeParameters(refine=refine))
    run_tuned_separate(video, video.parent / "out", parameters, write="cutout", format="npy", overwrite=True, **options)
    return np.load(video.parent / "out/cutout.npy")


def score_masks(cutout: np.ndarray, truth: MatteGroundTruth) -> list[float]:
    masks = cutout[..., 3]
    return [compute_boundary_f(masks, truth.alphas), compute_flicker(masks, truth.alphas)]


def score_mattes(cutout: np.ndarray, truth: MatteGroundTruth) -> list[float]:
    premultiplied = (cv2.cvtColor(frame, cv2.COLOR_RGBA2mRGBA)[..., :3] for frame in cutout)
    return [
        compute_boundary_error(cutout[..., 3], truth.alphas, truth.alphas),
        compute_boundary_error(premultiplied, truth.premultiplied, truth.alphas),
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("data", type=Path)
    parser.add_argument("--takes", default=",".join(CASES))
    arguments = parser.parse_args()
    metrics = ("Boundary F", "Flicker", "Alpha error", "Color error")
    print_header("Take", *(title for metric in metrics for title in (metric, "enlarged")))
    rows = []
    for name in arguments.takes.split(","):
        with tempfile.TemporaryDirectory() as directory:
            video = Path(directory, "take.mp4")
            truth = render_composite(CASES[name], arguments.data, video)
            refined_scores = score_masks(render_cutouts(video), truth) + score_mattes(
                render_cutouts(video, soft=True), truth
            )
            coarse_cutouts = render_cutouts(video, refine=False)
            upscaled_scores = score_masks(coarse_cutouts, truth) + score_mattes(coarse_cutouts, truth)
        rows.append(np.column_stack([refined_scores, upscaled_scores]).ravel())
        print_row(name, rows[-1].tolist(), 2)
    print_row("Mean", np.mean(rows, axis=0).tolist(), 2)


if __name__ == "__main__":
    main()
