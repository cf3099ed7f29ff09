"""Quality regression test on a synthetic video that is hard enough to expose a regression in any stage.

Each threshold is slightly worse than the measured value. Tighten it when the model improves.
"""

from tests.synthetic_scenes import make_street_video
from tests.synthetic_video import compute_background_error, compute_f_measure, run_separate


def test_street_scene_meets_quality_thresholds(tmp_path):
    clip = make_street_video(tmp_path)
    report, background, mask = run_separate(tmp_path, clip.frames)
    assert not report["warnings"]
    assert compute_f_measure(mask, clip.masks) > 0.745
    assert compute_background_error(background, clip).mean() < 3.85
    assert compute_background_error(background, clip)[clip.masks].mean() < 7
