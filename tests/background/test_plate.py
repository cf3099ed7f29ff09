"""Background behind a crowd is recovered from the few unoccluded frames, or inpainted with a warning."""

import cv2
import numpy as np
import pytest

from rpca_cli.background.parameters import SceneParameters, UnoccludedRegionParameters
from rpca_cli.background.plate import PlateVisibility, refine_occluded_plate
from rpca_cli.segmentation.network import NetworkDetector
from tests.synthetic_video import make_background, run_separate

CROWD_REGION = np.s_[30:62, 40:90]
PLATE = make_background().astype(np.float32)


def make_crowd_frames(frame_count=30):
    """Return frames in which blocks of random colors always occlude `CROWD_REGION`."""
    rng = np.random.default_rng(0)
    frames = PLATE + rng.standard_normal((frame_count, *PLATE.shape), np.float32)
    for frame in frames:
        colors = rng.uniform(0, 255, (2, 4, 3))
        frame[CROWD_REGION] = cv2.resize(colors, (50, 32), interpolation=cv2.INTER_NEAREST)
    return frames


def refine_plate(plate, frames, visible_mask):
    """Call `refine_occluded_plate` with a channel-last `plate` and `frames`."""
    visibility = PlateVisibility(plate.transpose(2, 0, 1), visible_mask)
    valid = np.ones_like(visible_mask)
    return refine_occluded_plate(visibility, frames.transpose(0, 3, 1, 2), valid, UnoccludedRegionParameters())


def test_refine_occluded_plate_recovers_from_two_frames_and_inpaints_remainder():
    frames = make_crowd_frames()
    gap = np.s_[30:62, 40:64]
    frames[[7, 9], *gap] = PLATE[gap]
    plate = PLATE.copy()
    plate[CROWD_REGION] = 10
    visible_mask = np.ones(frames.shape[:3], bool)
    visible_mask[:, *CROWD_REGION] = False

    result = refine_plate(plate, frames, visible_mask)
    plate = result.plate.transpose(1, 2, 0)
    assert np.abs(plate - PLATE)[32:60, 42:60].max() < 1
    assert np.flatnonzero(result.visible_mask[:, 45, 50]).tolist() == [7, 9]
    assert not result.visible_mask[:, 36:56, 70:84].any()
    assert np.abs(plate - PLATE)[30:62, 64:90].mean() < 40  # The initial error was 120.


@pytest.mark.parametrize(("interior_count", "border_count"), [(3, 0), (0, 8)])
def test_refine_occluded_plate_tolerates_false_matches(interior_count, border_count):
    """The counts are the numbers of frames, out of 30, that are falsely labeled visible in each part."""
    plate = PLATE.copy()
    plate[CROWD_REGION] = 10
    visible_mask = np.ones((30, *PLATE.shape[:2]), bool)
    visible_mask[max(interior_count, border_count) :, *CROWD_REGION] = False
    visible_mask[interior_count:, 30:62, 40:70] = False

    result = refine_plate(plate, make_crowd_frames(), visible_mask)
    assert np.abs(result.plate.transpose(1, 2, 0) - PLATE)[CROWD_REGION].mean() < 30
    assert not result.visible_mask[:, 36:56, 46:84].any()


def test_refine_occluded_plate_prefers_unoccluded_frames_to_stationary_majority():
    frames = PLATE + np.random.default_rng(0).standard_normal((30, *PLATE.shape), np.float32)
    person_region = np.s_[20:80, 45:85]
    frames[8:, *person_region] = 30
    wrong_region = np.s_[40:60, 55:75]
    plate = PLATE.copy()
    plate[wrong_region] = 250
    visible_mask = np.ones(frames.shape[:3], bool)
    visible_mask[8:, *person_region] = False
    visible_mask[:, *wrong_region] = False

    result = refine_plate(plate, frames, visible_mask)
    assert np.abs(result.plate.transpose(1, 2, 0) - PLATE).max() < 4
    assert np.flatnonzero(result.visible_mask[:, 50, 65]).tolist() == list(range(8))


class CrowdDetector(NetworkDetector):
    """A detector that labels `CROWD_REGION` as occluded. The network would classify it as a display screen."""

    def detect(self, *args, **kwargs):
        for detection in super().detect(*args, **kwargs):
            detection.occlusion_mask[CROWD_REGION] = 1
            detection.ghosts[:] = 0
            yield detection


def test_unobserved_region_is_reported_in_input_coordinates(tmp_path):
    frames = make_crowd_frames(16).repeat(2, axis=1).repeat(2, axis=2).clip(0, 255).astype(np.uint8)
    parameters = SceneParameters(detector=CrowdDetector())
    report, background = run_separate(tmp_path, frames, "background", parameters, scale=0.5)
    (entry,) = report["unreliable"]
    assert (entry["cause"], entry["first_frame"], entry["last_frame"]) == ("unseen", 0, 15)
    np.testing.assert_allclose(entry["places"], [[80, 60, 100, 64]], atol=12)
    assert ",".join(map(str, entry["places"][0])) in report["warnings"][0]
    assert np.abs(background - PLATE)[:, *CROWD_REGION].mean() < 35
