"""The optimized linear algebra operators against direct NumPy implementations."""

import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from rpca_cli.core.linalg.shrinkage import compute_l1_ball_threshold, find_threshold, make_shrinkage_function
from rpca_cli.core.linalg.svt import SvtOperator
from rpca_cli.core.linalg.tiles import LocalTiles
from rpca_cli.core.statistics import compute_abs_quantile

SEEDS = st.integers(0, 10_000)


def compute_reference_svt(matrix, threshold):
    left, values, right = np.linalg.svd(matrix.astype(float), full_matrices=False)
    return (left * np.maximum(values - threshold, 0)) @ right


def apply_svt(svt_operator, matrix, threshold):
    factors = svt_operator(LocalTiles({"z": matrix}), "z", lambda _: threshold)
    out = np.empty_like(matrix)
    factors.apply(matrix, out)
    return out, factors


@given(SEEDS, st.floats(0.1, 12))
def test_gram_svt_matches_full_svd(seed, threshold):
    matrix = np.random.default_rng(seed).normal(size=(40, 9))
    out, factors = apply_svt(SvtOperator(matrix.dtype, matrix.shape[1]), matrix, threshold)
    np.testing.assert_allclose(out, compute_reference_svt(matrix, threshold), atol=1e-10)
    assert factors.nuclear == pytest.approx(np.linalg.norm(out, "nuc"), abs=1e-10)


def test_float32_svt_is_accurate_with_large_row_means():
    rng = np.random.default_rng(0)
    matrix = (rng.uniform(500, 2000, (9000, 1)) + rng.normal(size=(9000, 30))).astype(np.float32)
    out, _ = apply_svt(SvtOperator(matrix.dtype, matrix.shape[1]), matrix, 90.0)
    assert np.abs(out - compute_reference_svt(matrix, 90.0)).max() < 5e-3


def test_randomized_svt_tracks_matrix_change_and_rank_increase(planted):
    svt_operator = SvtOperator(np.dtype(float), 320)
    matrix = planted(340, 320, rank=5)[0]
    for _ in range(2):
        apply_svt(svt_operator, matrix, 100.0)
    assert not svt_operator.needs_gram
    matrix = matrix + 0.01 * planted(340, 320, rank=5, seed=1)[0]
    for threshold in (100.0, 10.0):
        for _ in range(2):
            out, _ = apply_svt(svt_operator, matrix, threshold)
        np.testing.assert_allclose(out, compute_reference_svt(matrix, threshold), atol=5e-3)


@given(SEEDS, st.floats(0.0, 1.2), st.floats(0, 50))
def test_find_threshold_matches_sort_based_l1_projection(seed, fraction, initial_threshold):
    values = np.random.default_rng(seed).standard_cauchy((20, 7))
    radius = fraction * np.abs(values).sum()
    shrinkage = find_threshold(
        make_shrinkage_function(LocalTiles({"data": values}), 0, "data"),
        lambda shrinkage: shrinkage.l1 - radius,
        initial_threshold,
        1e-12,
    )
    sorted_threshold = compute_l1_ball_threshold(np.sort(np.abs(values), axis=None)[::-1], radius)
    norms = [np.maximum(np.abs(values) - threshold, 0).sum() for threshold in (shrinkage.threshold, sorted_threshold)]
    assert norms == pytest.approx([min(radius, np.abs(values).sum())] * 2, abs=1e-8)


@given(SEEDS, st.integers(1, 700), st.sampled_from([0.0, 0.5, 0.7, 1.0]))
def test_abs_quantile_ignores_nan(seed, count, fraction):
    values = np.random.default_rng(seed).normal(size=count)
    values[1::3] = np.nan
    assert compute_abs_quantile(values, fraction) == pytest.approx(np.nanquantile(np.abs(values), fraction))


def test_shrinkage_ignores_nan():
    values = np.random.default_rng(0).normal(size=(301, 7))
    values[::4, 2] = np.nan
    magnitudes = np.abs(values[values == values])
    shrinkage = make_shrinkage_function(LocalTiles({"data": values, "zero": np.zeros_like(values)}), 1, "zero")(0.8)
    expected = (
        np.sum(magnitudes > 0.8),
        np.maximum(magnitudes - 0.8, 0).sum(),
        np.linalg.norm(np.minimum(magnitudes, 0.8)),
    )
    assert (shrinkage.support_size, shrinkage.l1, shrinkage.clip_norm) == pytest.approx(expected)


def test_tile_map_balances_load_and_preserves_order_with_blocked_thread():
    rows = np.broadcast_to(np.arange(1 << 20)[:, None], (1 << 20, 2))
    reached_last = threading.Event()

    def record_tile(tile):
        first, last = tile["data"][[0, -1], 0]
        if first == 0:
            assert reached_last.wait(30)
        if last == rows[-1, 0]:
            reached_last.set()
        return [first], [threading.get_ident()]

    with ThreadPoolExecutor(2) as pool:
        starts, threads = LocalTiles({"data": rows}, pool, 2).map(record_tile)
    assert starts == sorted(starts)
    assert threads.count(threads[0]) <= len(threads) // 4
