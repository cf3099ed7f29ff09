"""Handheld photos, with camera rotation between them."""

from functools import cache

import cv2
import numpy as np
import pytest
from PIL import Image
from PIL.ExifTags import Base

import rpca_cli
from benchmarks.photos import PhotoSet, draw_people, render_empty_photo
from rpca_cli.errors import InputError
from rpca_cli.registration.handheld import PhotoMatcher, detect_handheld_camera
from rpca_cli.registration.parameters import MatchingParameters, PhotoParameters
from rpca_cli.registration.transforms import IDENTITY, make_translation, transform_corners


@cache
def make_scene(width=320, height=240, seed=0):
    """Return an image of overlapping discs, which has edges at every scale."""
    rng = np.random.default_rng(seed)
    image = np.full((height, width, 3), 110, np.uint8)
    for radius in np.sort(3 + rng.exponential(6, width * height // 100))[::-1]:
        center = int(rng.integers(width)), int(rng.integers(height))
        cv2.circle(image, center, int(radius), rng.uniform(60, 170, 3).tolist(), -1, cv2.LINE_AA)
    return image


def to_gray(image):
    return image.mean(axis=2, dtype=np.float32)


def write_photos(directory, photos, scene=None):
    """Write the photos, and return their versions without people."""
    rng = np.random.default_rng(1)
    scene = make_scene() if scene is None else scene
    empty_photos = [render_empty_photo(scene, photos, rng) for _ in range(photos.photo_count)]
    directory.mkdir()
    for number, empty in enumerate(empty_photos):
        exif = Image.Exif()
        exif.update({Base.Make: "Maker", Base.Model: str(number)})
        Image.fromarray(draw_people(empty, photos.person_count, rng)).save(directory / f"{number}.png", exif=exif)
    return empty_photos


def test_homography_is_subpixel_at_full_size():
    image = make_scene(480, 360)
    expected = np.array([[1.03, 0.05, -31.3], [-0.04, 0.98, 22.6], [8e-5, -6e-5, 1]])
    darker = 0.6 * to_gray(cv2.warpPerspective(image, expected, (480, 360), borderMode=cv2.BORDER_REFLECT))
    matcher = PhotoMatcher(to_gray(image), PhotoParameters(feature_pixels=20_000))
    estimate = matcher.estimate_transform(darker)
    assert np.abs(transform_corners(estimate, (480, 360)) - transform_corners(expected, (480, 360))).max() < 0.25
    assert matcher.estimate_transform(to_gray(make_scene(480, 360, seed=1))) is None


def test_large_moving_object_is_not_camera_motion():
    before, after = to_gray(make_scene()), to_gray(make_scene())
    truck = 1.4 * to_gray(make_scene(seed=1))[:150, :200]
    before[45:195, 50:250] = after[45:195, 70:270] = truck
    assert PhotoMatcher(before, PhotoParameters()).estimate_transform(after) is IDENTITY


def test_feature_noise_is_not_camera_motion_without_corner_refinement():
    rng = np.random.default_rng(0)
    before, after = (to_gray(make_scene()) + rng.normal(0, 5, (240, 320)).astype(np.float32) for _ in range(2))
    no_corners = MatchingParameters(min_cells=5, min_inlier_ratio=1.1)
    assert PhotoMatcher(before, PhotoParameters(refinement=no_corners)).estimate_transform(after) is IDENTITY


@pytest.mark.parametrize(("step", "has_exif", "handheld"), [(0, True, False), (3, False, False), (3, True, True)])
def test_tripod_photos_and_video_frames_are_not_handheld(step, has_exif, handheld):
    photos = [cv2.warpPerspective(to_gray(make_scene()), make_translation(-step * t, 0), (160, 120)) for t in range(4)]
    parameters = PhotoParameters(min_video_frames=4)
    camera = detect_handheld_camera(lambda: photos, 4, (160, 120), has_exif, parameters)
    assert (camera is not None) == handheld


def test_plate_is_reference_photo_with_people_removed(tmp_path):
    photos = PhotoSet(photo_count=6, rotation_degrees=2, exposure_stops=0.7, person_count=2)
    empty_photos = write_photos(tmp_path / "photos", photos, make_scene(640, 480))  # Larger than the working size.
    report = rpca_cli.separate(tmp_path / "photos", tmp_path / "out", write="plate")
    with Image.open(tmp_path / "out" / "plate.png") as image:
        plate = np.asarray(image)
        number = int(image.getexif()[Base.Model])
    with Image.open(tmp_path / "photos" / f"{number}.png") as image:
        assert np.abs(np.asarray(image) - empty_photos[number].astype(int)).max() > 60
    error = np.abs(plate - empty_photos[number].astype(int))
    assert np.mean(error == 0) > 0.8
    assert cv2.blur(error.astype(np.float32), (3, 3)).max() < 16  # Resampling a patch changes sharp edges.
    assert report["camera"] == [{"motion": "shaking", "first_frame": 0, "last_frame": 5}]


def test_outputs_align_with_their_photo_and_unrelated_photo_is_flagged(tmp_path):
    empty_photos = write_photos(tmp_path / "photos", PhotoSet(photo_count=7, rotation_degrees=2, person_count=2))
    Image.fromarray(make_scene(240, 180, seed=1)).save(tmp_path / "photos" / "0.png")
    report = rpca_cli.separate(tmp_path / "photos", tmp_path / "out", write="background,removed,panorama")
    assert [entry["first_frame"] for entry in report["unreliable"] if entry["cause"] == "unregistered"] == [0]
    for number in range(1, 7):
        for name in ("background", "removed"):
            with Image.open(tmp_path / "out" / name / f"{number}.png") as image:
                assert image.getexif()[Base.Model] == str(number)
                error = np.abs(np.asarray(image) - empty_photos[number].astype(int)).max(axis=2)
            assert np.mean(error > 30) < 0.003
    with Image.open(tmp_path / "out" / "panorama.png") as image:
        assert image.width > 250


def test_background_image_is_registered(tmp_path):
    parked = cv2.rectangle(make_scene().copy(), (140, 100), (180, 130), (250, 20, 20), -1)
    write_photos(tmp_path / "photos", PhotoSet(photo_count=4, person_count=0), parked)
    empty = render_empty_photo(make_scene(), PhotoSet(rotation_degrees=3), np.random.default_rng(5))
    Image.fromarray(empty).save(tmp_path / "empty.png")
    rpca_cli.separate(tmp_path / "photos", tmp_path / "out", write="plate,mask", background=tmp_path / "empty.png")
    assert 1000 < np.count_nonzero(cv2.imread(str(tmp_path / "out/mask/0.png"), 0)) < 1700
    assert cv2.imread(str(tmp_path / "out/plate.png"))[..., 2].max() < 210


def test_insufficient_memory_is_refused(tmp_path):
    write_photos(tmp_path / "photos", PhotoSet(photo_count=3))
    with pytest.raises(InputError, match="use memory="):
        rpca_cli.separate(tmp_path / "photos", tmp_path / "out", memory="300M")
