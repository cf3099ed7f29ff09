"""Conversion of the network's logits to per-pixel scores, and of scores to masks."""

import numpy as np
import pytest

from rpca_cli.segmentation.candidates import CandidateRegion, CropBox
from rpca_cli.segmentation.scores import GHOST, OBJECT, SHADOW, store_scores, threshold_scores


@pytest.mark.parametrize("window", [np.s_[4:20, 6:38], np.s_[6:13, 10:21]])
def test_store_scores_writes_only_window_in_pixel_order(window):
    logits = np.random.default_rng(0).uniform(-10, 10, (3, 16, 32)).astype(np.float32)
    block_logits = logits.reshape(3, 8, 2, 16, 2).transpose(0, 2, 4, 1, 3).reshape(12, 8, 16)
    scores = np.zeros((3, 24, 40), np.uint8)
    store_scores(block_logits, CandidateRegion(window, CropBox(4, 6, 16, 32)), scores)

    box_scores = np.zeros(scores.shape)
    box_scores[:, 4:20, 6:38] = np.clip(128 + 16 * logits, 0, 255)
    expected = np.zeros(scores.shape)
    expected[:, *window] = box_scores[:, *window]
    np.testing.assert_allclose(scores, expected, atol=0.501)


@pytest.mark.parametrize("threshold", [1, 116, 255])
def test_threshold_scores_produces_consistent_masks(threshold):
    scores = np.random.default_rng(0).integers(0, 256, (3, 40, 50), np.uint8)
    masks = threshold_scores(scores, scores[OBJECT], threshold)
    assert np.array_equal(masks.objects, scores[OBJECT] >= threshold)
    assert np.array_equal(masks.objects, masks.coverage > 127)
    assert np.array_equal(masks.occlusion_mask, (scores[[OBJECT, SHADOW]] >= threshold).any(axis=0))
    assert np.array_equal(masks.ghosts, (scores[GHOST] == scores.max(axis=0)) & (scores[GHOST] >= threshold))
    assert not masks.coverage[scores[OBJECT] == 0].any()
