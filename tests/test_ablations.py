"""Each ablation of the quality benchmark takes effect, and still separates a simple scene."""

import numpy as np
import pytest

from benchmarks.quality import ABLATIONS
from tests.synthetic_scenes import make_street_video
from tests.synthetic_video import compute_f_measure, make_video, run_separate


@pytest.fixture(scope="module")
def clip(tmp_path_factory):
    return make_street_video(tmp_path_factory.mktemp("street"), frame_count=16)


@pytest.fixture(scope="module")
def baseline(clip, tmp_path_factory):
    _, background, mask = run_separate(tmp_path_factory.mktemp("baseline"), clip.frames)
    return background, mask


@pytest.mark.parametrize("ablation_name", ABLATIONS)
@pytest.mark.slow
def test_ablation_changes_result(tmp_path, clip, baseline, ablation_name):
    ablation = ABLATIONS[ablation_name]
    _, background, mask = run_separate(tmp_path, clip.frames, parameters=ablation.parameters, **ablation.options)
    baseline_background, baseline_mask = baseline
    assert not (np.array_equal(background, baseline_background) and np.array_equal(mask, baseline_mask))


@pytest.mark.parametrize("ablation_name", ABLATIONS)
@pytest.mark.slow
def test_ablation_separates_simple_scene(tmp_path, ablation_name):
    simple_clip = make_video(12, left=lambda t: 9 * t)
    ablation = ABLATIONS[ablation_name]
    _, mask = run_separate(tmp_path, simple_clip.frames, "mask", ablation.parameters, **ablation.options)
    assert compute_f_measure(mask, simple_clip.masks) > 0.9


def test_baseline_is_deterministic(tmp_path, clip, baseline):
    """Without determinism, an ablation that has no effect would pass `test_ablation_changes_result`."""
    _, *result = run_separate(tmp_path, clip.frames)
    for actual, expected in zip(result, baseline, strict=True):
        np.testing.assert_array_equal(actual, expected)
