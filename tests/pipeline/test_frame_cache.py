"""Caching a short clip's frames between the passes."""

import numpy as np
import pytest

from rpca_cli.io.readers.stack import ArraySource
from rpca_cli.pipeline.engines import frame_cache
from tests.synthetic_video import make_background, make_video, run_separate


@pytest.mark.parametrize(("cache_bytes", "frame_count", "read_count"), [(1000, 10, 1), (999, 10, 2), (500, None, 2)])
@pytest.mark.parametrize("prefetch_frames", [0, 3])
def test_clip_is_read_once_if_it_fits_in_cache(cache_bytes, frame_count, read_count, prefetch_frames):
    source, reads = ArraySource(np.arange(10, dtype=np.uint8).repeat(100).reshape(10, 10, 10)), []
    source.frame_count, iter_frames = frame_count, source.iter_frames
    source.iter_frames = lambda: reads.append(1) or iter_frames()
    reader = frame_cache.CachingFrameReader(source, cache_bytes, prefetch_frames, lambda _, frame: frame)
    first_pass, second_pass = (frame for frame, _ in reader.scan_frames()), reader.replay_frames()
    frames = [next(first_pass), next(first_pass), next(second_pass), *first_pass, *second_pass]
    assert [frame.get_pixels().max() for frame in frames] == [0, 1, 0, *range(2, 10), *range(1, 10)]
    assert len(reads) == read_count


@pytest.mark.slow
def test_masks_do_not_depend_on_caching(tmp_path, monkeypatch):
    frames = make_video(20, plate=make_background(size=(400, 600), blur_sigma=6), side=60).frames
    _, from_downscaled_cache = run_separate(tmp_path, frames, "mask")
    _, from_full_cache, _ = run_separate(tmp_path, frames, "mask,background")
    monkeypatch.setattr(frame_cache, "_MAX_CACHE_BYTES", 0)
    _, uncached = run_separate(tmp_path, frames, "mask")
    assert from_downscaled_cache.any()
    assert np.array_equal(from_downscaled_cache, from_full_cache)
    assert np.array_equal(from_downscaled_cache, uncached)
