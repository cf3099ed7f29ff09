"""`RobustPCA`, and DataFrames as input."""

import sys

import numpy as np
import pandas as pd
import pytest
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils.estimator_checks import check_estimator

import rpca_cli
from benchmarks.recovery import compute_relative_error, generate_matrix
from rpca_cli import InputError, RobustPCA, decompose


@pytest.mark.slow
def test_estimator_passes_scikit_learn_checks():
    results = check_estimator(RobustPCA(), on_skip=None)
    assert {result["status"] for result in results} <= {"passed", "skipped"}


@pytest.mark.parametrize(("noise", "outlier_size"), [(0, 10), (0.02, 1e9)])
def test_transform_reconstructs_each_corrupt_row_independently(noise, outlier_size):
    matrix, low_rank, _ = generate_matrix((160, 80), 3, 0.08, noise, 0.1, outlier_size)
    model = RobustPCA().fit(matrix[:120])
    scores = model.transform(matrix[120:])
    assert model.components_.shape == (3, 80)
    assert compute_relative_error(model.inverse_transform(scores), low_rank[120:]) < 0.005 + noise
    np.testing.assert_allclose(model.transform(matrix[125:126]), scores[5:6], atol=1e-9)
    assert not model.transform(np.full((1, 80), np.nan)).any()


@pytest.mark.parametrize("dtype", ["Float64", object])
def test_dataframe_keeps_labels_and_na_is_missing(planted, dtype):
    matrix = planted(30, 20)[0]
    frame = pd.DataFrame(matrix, range(100, 130), [f"sensor{index}" for index in range(20)]).astype(dtype)
    frame.iloc[2, 3], matrix[2, 3] = pd.NA, np.nan
    model, result = RobustPCA().set_output(transform="pandas").fit(frame), decompose(frame)
    restored = model.inverse_transform(model.transform(frame))
    for output in (model.low_rank_, model.sparse_, model.outliers_, restored, result.low_rank, result.outliers):
        assert output.index.equals(frame.index)
        assert output.columns.equals(frame.columns)
    np.testing.assert_allclose(result.low_rank, decompose(matrix).low_rank)


def test_text_column_error_names_column():
    with pytest.raises(InputError, match="column 'name' has dtype"):
        decompose(pd.DataFrame({"value": [1.0, 2.0], "name": ["a", "b"]}))


def test_iteration_limit_warns(planted):
    with pytest.warns(ConvergenceWarning, match="increase max_iter"):
        RobustPCA(max_iter=1).fit(planted()[0])


def test_missing_extra_error_names_install_command(monkeypatch):
    monkeypatch.delitem(sys.modules, "rpca_cli.estimator")
    monkeypatch.delattr(rpca_cli, "RobustPCA")
    monkeypatch.setitem(sys.modules, "sklearn.base", None)
    with pytest.raises(ImportError, match=r"pip install 'rpca-cli\[sklearn\]'"):
        rpca_cli.RobustPCA()
