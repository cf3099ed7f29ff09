"""The motion gate's decision for a block, compared with the detector's candidates in each of its frames."""

from fractions import Fraction

import numpy as np
import pytest

from rpca_cli.background.fitting import SceneOptions, fit_scene_model
from rpca_cli.background.motion_gate import MotionGate, TemporalMinMax
from rpca_cli.core.settings import SolverSettings
from rpca_cli.io.frame import ArrayFrame
from rpca_cli.options import MaskOptions
from rpca_cli.registration.segments import Segment
from rpca_cli.segmentation import network
from rpca_cli.segmentation.masker import Masker
from tests.synthetic_video import make_background

SIZE = (60, 44)  # The last cells are narrower.
BACKGROUND = make_background(size=SIZE[::-1])


def make_noisy_frames(images, noise, rng):
    pixels = np.clip(images + rng.normal(0, noise, images.shape), 0, 255).round().astype(np.uint8)
    return [ArrayFrame(image, Fraction(0)) for image in pixels]


def make_block_with_patch(rng):
    """Return six frames with illumination drift. One has a patch of random size near the detection threshold."""
    gains = 1 + np.linspace(-1, 1, 6) * rng.choice([0, 0.01, 0.04])
    images = BACKGROUND * gains[:, None, None, None]
    side = rng.choice([1, 2, 4, 8, 16])
    top, left = rng.integers(0, (44 - side, 60 - side), endpoint=True)
    contrast = rng.uniform(-1, 1, rng.choice([1, 3])) * (12 + 30 / side)
    images[rng.choice([0, 3, 5]), top : top + side, left : left + side] += contrast
    return images


@pytest.mark.parametrize(("noise", "sensitivity"), [(0.5, 1), (4, 1), (0.5, 2)])
def test_quiet_block_has_no_candidates_in_any_frame(monkeypatch, noise, sensitivity):
    rng = np.random.default_rng(0)
    samples = dict(enumerate(make_noisy_frames(np.stack([BACKGROUND] * 12), noise, rng)))
    options = SceneOptions(Masker(SIZE, MaskOptions(sensitivity=sensitivity)), SolverSettings(), stabilize="off")
    model = fit_scene_model(Segment(0, 12, samples, "end", []), options)
    gate = MotionGate(model)
    candidates = []
    find_candidates = network.find_candidates
    monkeypatch.setattr(network, "find_candidates", lambda *args: candidates.extend(find_candidates(*args)) or [])

    outcomes = set()
    for _ in range(120):
        frames = make_noisy_frames(make_block_with_patch(rng), noise, rng)
        images = [frame.get_pixels() for frame in frames]
        is_quiet = gate.is_quiet(TemporalMinMax.from_images(images, model.parameters.motion_gate))
        candidates.clear()
        list(model.separate_frames(frames, 0))
        outcomes.add((is_quiet, bool(candidates)))
    assert (True, True) not in outcomes
    assert {(True, False), (False, True)} <= outcomes
