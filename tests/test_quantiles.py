"""`compute_masked_quantile` against NumPy."""

import numpy as np
import pytest

from rpca_cli.quantiles import compute_masked_quantile


@pytest.mark.parametrize("count", [1, 2, 3, 8, 21, 80])
@pytest.mark.parametrize("quantile", [0, 0.25, 0.5, 0.7, 1])
def test_masked_quantile_matches_numpy_lower_quantile(count, quantile):
    rng = np.random.default_rng(count)
    stack = rng.normal(size=(count, 3, 9, 21)).astype(np.float32)
    valid = rng.random((count, 9, 21)) < 0.6
    valid[0] = True
    masked_stack = np.where(valid[:, None], stack, np.nan)
    expected = np.nanquantile(masked_stack, quantile, axis=0, method="lower")
    np.testing.assert_array_equal(compute_masked_quantile(masked_stack, quantile, valid), expected)
    np.testing.assert_array_equal(
        compute_masked_quantile(stack, quantile), np.quantile(stack, quantile, 0, method="lower")
    )


def test_pixel_without_valid_entries_uses_default_or_all_entries():
    stack = np.float32([[3, 30], [1, 10], [2, 20]])
    valid = np.array([[True, False], [False, False], [False, False]])
    assert compute_masked_quantile(stack, 0.5, valid).tolist() == [3, 20]
    assert compute_masked_quantile(stack, 0.5, valid, default=np.inf).tolist() == [3, np.inf]
