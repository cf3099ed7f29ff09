"""Propagation and fusion for --refine, with a fake model on frames whose detections are given."""

from itertools import batched

import cv2
import numpy as np
import pytest

from rpca_cli.segmentation.mask_fusion import ChunkRefiner, FrameFusion
from rpca_cli.segmentation.mask_propagation import Prediction, compute_iou
from rpca_cli.segmentation.parameters import PropagationParameters
from tests.fake_segmenter import ColorSegmenter
from tests.synthetic_video import make_video

CLIP = make_video(21, left=lambda t: 20 + t, side=24)


def refine_clip(detections, segmenter=None, frames=CLIP.frames, chunk_frames=100, track_length=100, **parameters):
    """Return the refined bool masks of `detections`, whose track id changes every `track_length` frames."""
    parameters = PropagationParameters(input_size=192, flow_size=64, **parameters)
    fusions = {}
    for index, mask in enumerate(detections):
        left, top, width, height = cv2.boundingRect(mask.view(np.uint8))
        boxes = {index // track_length: np.array([left, top, left + width, top + height], float)} if width else {}
        fusions[index] = FrameFusion(mask * np.uint8(255), boxes)
    refiner = ChunkRefiner(segmenter or ColorSegmenter(), parameters)
    steps = []
    for chunk in batched(fusions.items(), chunk_frames, strict=False):
        refiner.refine_chunk(dict(chunk), frames.__getitem__, steps.append)
    assert sum(steps) == detections.any(axis=(1, 2)).sum()
    return np.stack([fusion.fuse_masks(parameters).coverage > 127 for fusion in fusions.values()])


def compute_min_iou(actual, expected):
    return min(map(compute_iou, actual, expected, strict=True))


@pytest.mark.parametrize("chunk_frames", [100, 14])
def test_fragments_and_missed_frames_are_completed_in_both_directions(chunk_frames):
    detections = CLIP.masks.copy()
    detections[:3] = False
    detections[14:, 40:] = False
    assert compute_min_iou(refine_clip(detections, chunk_frames=chunk_frames), CLIP.masks) > 0.85


def test_model_runs_only_on_keyframes_if_flow_is_consistent():
    segmenter = ColorSegmenter()
    assert compute_min_iou(refine_clip(CLIP.masks, segmenter), CLIP.masks) > 0.9
    assert segmenter.calls == 2 * ["prompt"] + 9 * ["propagate"]


def test_model_runs_between_keyframes_if_flow_is_inconsistent():
    frames, masks = CLIP.frames.copy(), CLIP.masks.copy()
    frames[14:, 56:70][masks[14:, 32:46]] = 240, 20, 20  # A part appears abruptly.
    masks[14:, 56:70] = masks[14:, 32:46]
    assert compute_min_iou(refine_clip(CLIP.masks, frames=frames, crop_margin=0.7), masks) > 0.85


def test_propagation_ends_max_gap_frames_after_last_detection():
    detections = CLIP.masks.copy()
    detections[8:] = False
    assert refine_clip(detections, max_gap=5, max_stride=1).any(axis=(1, 2)).tolist() == 13 * [True] + 8 * [False]


@pytest.mark.parametrize("logit", [-10, 10], ids=["lost", "switched to the background"])
def test_detection_is_kept_where_propagation_fails(logit):
    segmenter = ColorSegmenter()
    prediction = Prediction(np.full((8, 8), logit, np.float32), None)
    segmenter.propagate_mask = lambda image, memories: prediction
    assert compute_min_iou(refine_clip(CLIP.masks, segmenter), CLIP.masks) > 0.9


def test_frames_next_to_failed_keyframe_are_refined():
    frames, detections = CLIP.frames.copy(), CLIP.masks.copy()
    frames[14] = 0  # The seed is frame 10, so this is the first keyframe.
    detections[[11, 12, 13, 15, 16, 17], 40:] = False
    assert compute_min_iou(refine_clip(detections, frames=frames, seed_candidates=1), CLIP.masks) > 0.85


def test_frames_that_model_and_detector_both_miss_are_interpolated():
    frames, detections = CLIP.frames.copy(), CLIP.masks.copy()
    frames[13:16][CLIP.masks[13:16]] = 180, 20, 20
    detections[13:16] = False
    assert compute_min_iou(refine_clip(detections, frames=frames), CLIP.masks) > 0.85


def test_seeds_are_bounded_if_model_never_explains_track():
    segmenter = ColorSegmenter()
    segmenter.propagate_mask = lambda image, memories: Prediction(np.full((8, 8), -10, np.float32), None)
    refine_clip(CLIP.masks, segmenter, max_seeds=2)
    assert segmenter.calls == 4 * ["prompt"]


def test_object_that_few_detections_support_is_not_extended():
    frames, detections = CLIP.frames.copy(), CLIP.masks.copy()
    detections[:8] = detections[12:] = False
    detections[9, 36:] = False
    has_mask = refine_clip(detections, frames=frames, min_seed_area=50).any(axis=(1, 2))
    assert np.flatnonzero(has_mask).tolist() == [8, 9, 10, 11]


def test_diffuse_mask_is_not_extended_beyond_track():
    segmenter, detections = ColorSegmenter(), CLIP.masks.copy()
    detections[8:] = False
    propagate_mask = segmenter.propagate_mask
    segmenter.propagate_mask = lambda *inputs: Prediction(propagate_mask(*inputs).logits.clip(max=0.9), None)
    assert refine_clip(detections, segmenter).any(axis=(1, 2)).tolist() == 8 * [True] + 13 * [False]


def test_unsupported_mask_does_not_outgrow_its_detections():
    frames, detections = CLIP.frames.copy(), CLIP.masks.copy()
    detections[8:] = False
    for index in range(8, 21):
        frames[index, 32 : 56 + 3 * (index - 7), 20 + index : 44 + index] = 240, 20, 20
    areas = refine_clip(detections, frames=frames).sum(axis=(1, 2))
    assert areas[10] > CLIP.masks[10].sum() and not areas[14:].any()


def test_object_is_propagated_once_although_its_track_id_changes():
    segmenter = ColorSegmenter()
    assert compute_min_iou(refine_clip(CLIP.masks, segmenter, track_length=7, max_gap=2), CLIP.masks) > 0.9
    assert segmenter.calls.count("prompt") == 2


def test_detection_is_unchanged_if_no_seed_agrees():
    segmenter = ColorSegmenter()
    detections = CLIP.masks.copy()
    detections[:, 41:] = False
    np.testing.assert_array_equal(refine_clip(detections, segmenter, crop_margin=0.7), detections)
    assert segmenter.calls == 4 * ["prompt"]


def test_model_is_seeded_again_after_appearance_changes():
    frames, detections = CLIP.frames.copy(), CLIP.masks.copy()
    frames[13:][CLIP.masks[13:]] = 20, 20, 240
    detections[15:, 50:] = False
    assert compute_min_iou(refine_clip(detections, frames=frames)[14:], CLIP.masks[14:]) > 0.85


def test_seed_includes_detached_part():
    frames, masks = CLIP.frames.copy(), CLIP.masks.copy()
    masks[:, 59:67] = CLIP.masks[:, 32:40]
    frames[masks & ~CLIP.masks] = 20, 20, 240
    detections = masks.copy()
    detections[:6] = CLIP.masks[:6]
    assert compute_min_iou(refine_clip(detections, frames=frames, crop_margin=0.6), masks) > 0.8


def test_fusion_retains_thin_parts_large_parts_and_untracked_objects():
    coverage, logits = np.zeros((80, 120), np.uint8), np.full((80, 120), -6, np.float32)
    body, line, luggage = np.s_[20:50, 20:50], np.s_[2:16, 30:32], np.s_[25:45, 50:70]
    untracked, small_error, uncertain_line = np.s_[60:70, 100:110], np.s_[50:58, 20:28], np.s_[30:32, 4:20]
    logits[body] = 6
    for window in (body, line, luggage, untracked, small_error, np.s_[16:20, 30:32]):
        coverage[window] = 255
    coverage[uncertain_line] = 160
    fusion = FrameFusion(coverage, {1: np.array([4.0, 2, 70, 58])})
    fusion.add_logits(logits)
    mask = fusion.fuse_masks(PropagationParameters()).coverage > 127
    assert all(mask[window].mean() > 0.95 for window in (body, line, luggage, untracked))
    assert all(mask[window].mean() < 0.05 for window in (small_error, uncertain_line))
