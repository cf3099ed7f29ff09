"""Measure the sharpness of plates from synthetic photo sets, and how much of the pedestrians remains in them.

    python -m benchmarks.photos VIDEO_OR_IMAGE... [--sets NAME,...]

Each image, or the first frame of each video, is a background that a simulated rotating camera photographs.
"""

import argparse
import tempfile
from dataclasses import dataclass
from pathlib import Path

import av
import cv2
import numpy as np

import rpca_cli

_VIEW_FRACTION = 0.75  # Fraction of the background's width and height that a photo covers.
_ERROR_THRESHOLD = 20  # Intensity error above which a plate pixel counts as wrong.


@dataclass(frozen=True)
class PhotoSet:
    photo_count: int = 10
    rotation_degrees: float = 1.5  # Standard deviation of the rotation about each axis.
    exposure_stops: float = 0.1  # Maximum exposure deviation.
    distortion: float = 0.0  # Radial distortion at a corner, as a fraction of its distance from the center.
    person_count: int = 3  # Per photo.


PHOTO_SETS = {
    "usual": PhotoSet(),
    "three": PhotoSet(photo_count=3, person_count=2),
    "five": PhotoSet(photo_count=5),
    "thirty": PhotoSet(photo_count=30, person_count=6),
    "turns": PhotoSet(rotation_degrees=4),
    "exposure": PhotoSet(exposure_stops=1),
    "lens": PhotoSet(distortion=0.03),
    "tripod": PhotoSet(rotation_degrees=0),
}


def render_empty_photo(background: np.ndarray, photo_set: PhotoSet, rng: np.random.Generator) -> np.ndarray:
    """Return a uint8 RGB photo of `background` with a random camera rotation and exposure."""
    background_height, background_width = background.shape[:2]
    width = round(_VIEW_FRACTION * background_width)
    height = round(_VIEW_FRACTION * background_height)
    focal_length = 0.8 * width
    x, y = np.meshgrid(np.arange(width) - width // 2, np.arange(height) - height // 2)
    radial_scale = 1 + photo_set.distortion * (x**2 + y**2) / (x**2 + y**2).max()
    rays = np.dstack([x * radial_scale, y * radial_scale, np.full(x.shape, focal_length)])
    rotation = cv2.Rodrigues(np.radians(rng.normal(0, photo_set.rotation_degrees, 3)))[0]
    rotated_rays = rays @ rotation
    coordinates = focal_length * rotated_rays[..., :2] / rotated_rays[..., 2:] + [
        background_width // 2,
        background_height // 2,
    ]
    image = cv2.remap(background, coordinates.astype(np.float32), None, cv2.INTER_CUBIC, borderMode=cv2.BORDER_REFLECT)
    gain = 2 ** (rng.uniform(-photo_set.exposure_stops, photo_set.exposure_stops) / 2.2)
    return cv2.convertScaleAbs(image, alpha=gain)


def draw_people(photo: np.ndarray, person_count: int, rng: np.random.Generator) -> np.ndarray:
    """Return a copy of `photo` with `person_count` randomly colored figures and their shadows in its lower half."""
    photo = photo.copy()
    height, width = photo.shape[:2]
    for _ in range(person_count):
        x = round(rng.uniform(0.1, 0.9) * width)
        y = round(rng.uniform(0.5, 0.8) * height)
        unit = round(rng.uniform(0.015, 0.035) * height)
        shadow = np.zeros((height, width), np.uint8)
        cv2.ellipse(shadow, (x + 2 * unit, y + 4 * unit), (3 * unit, unit // 2), 0, 0, 360, 1, -1)
        photo[shadow > 0] = 0.6 * photo[shadow > 0]
        for row, half_height in ((2, 2), (-1, 2), (-3, 1)):  # Legs, torso and head.
            color = rng.uniform(10, 240, 3).tolist()
            cv2.ellipse(photo, (x, y + row * unit), (unit, half_height * unit), 0, 0, 360, color, -1)
    return photo


def measure_sharpness(image: np.ndarray) -> np.ndarray:
    """Return the mean absolute high-pass response in each cell of a 3×3 grid over `image`."""
    gray = image.mean(axis=2, dtype=np.float32)
    high_pass = gray - cv2.GaussianBlur(gray, (0, 0), 1)
    return cv2.resize(np.abs(high_pass), (3, 3), interpolation=cv2.INTER_AREA)


def score_plate(background: np.ndarray, photo_set: PhotoSet, directory: Path) -> tuple[float, float]:
    """Return the plate's minimum sharpness ratio over a 3×3 grid, and its fraction of wrong pixels.

    The reference for both is the photo, without people or noise, that is most similar to the plate.
    """
    rng = np.random.default_rng(0)
    empty_photos = [render_empty_photo(background, photo_set, rng) for _ in range(photo_set.photo_count)]
    (directory / "photos").mkdir()
    for number, empty_photo in enumerate(empty_photos):
        photo = draw_people(empty_photo, photo_set.person_count, rng)
        noise = rng.normal(0, 1, photo.shape[:2])[..., None]
        photo = np.clip(np.rint(photo + noise), 0, 255).astype(np.uint8)
        cv2.imwrite(str(directory / "photos" / f"{number}.png"), photo[..., ::-1])
    rpca_cli.separate(directory / "photos", directory / "out", write="plate")
    plate = np.asarray(cv2.imread(str(directory / "out" / "plate.png")))[..., ::-1].copy()
    truth = min(empty_photos, key=lambda empty_photo: cv2.absdiff(empty_photo, plate).mean())
    error_mask = cv2.blur(cv2.absdiff(truth, plate).max(axis=2), (3, 3)) > _ERROR_THRESHOLD
    return float((measure_sharpness(plate) / measure_sharpness(truth)).min()), float(error_mask.mean())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("backgrounds", nargs="+", type=Path)
    parser.add_argument("--sets", default=",".join(PHOTO_SETS))
    arguments = parser.parse_args()
    for path in arguments.backgrounds:
        with av.open(str(path)) as container:
            background = next(container.decode(video=0)).to_ndarray(format="rgb24")
        for name in arguments.sets.split(","):
            with tempfile.TemporaryDirectory() as directory:
                sharpness_ratio, error_fraction = score_plate(background, PHOTO_SETS[name], Path(directory))
            print(
                f"{path.name:20} {name:10} detail kept {sharpness_ratio:.2f}   wrong pixels {error_fraction:.3%}",
                flush=True,
            )


if __name__ == "__main__":
    main()
