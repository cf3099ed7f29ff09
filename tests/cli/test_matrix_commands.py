"""Tests of `rpca solve`, `rpca inspect` and `rpca tune`."""

import json
import os

import cv2
import numpy as np
import pytest
from click.testing import CliRunner
from scipy.io import savemat

from rpca_cli import decompose
from rpca_cli.cli.main import main
from tests.synthetic_video import make_video


@pytest.fixture(autouse=True)
def _use_temporary_directory(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def invoke_cli(*arguments):
    return CliRunner().invoke(main, list(map(str, arguments)))


@pytest.mark.parametrize("shape", [(12, 30), (30, 12)])
def test_solve_matches_decompose(planted, shape):
    matrix = planted(*shape)[0]
    observed = np.random.default_rng(0).random(shape) < 0.9
    savemat("m.mat", {"X": matrix})
    np.save("mask.npy", observed)
    result = invoke_cli("solve", "m.mat", "--formulation", "sum", "--epsilon", 1, "--mask", "mask.npy", "--json")
    expected = decompose(matrix, "sum", epsilon=1, mask=observed)
    assert json.loads(result.stdout)["parameters"] == {"lambda": pytest.approx(30**-0.5), "epsilon": 1}
    np.testing.assert_allclose(np.load("m_rpca/low_rank.npy"), expected.low_rank, atol=1e-10)
    np.testing.assert_allclose(np.load("m_rpca/sparse.npy"), expected.sparse, atol=1e-10)
    np.testing.assert_array_equal(np.load("m_rpca/outliers.npy"), expected.outliers, strict=True)


@pytest.mark.parametrize("command", ["solve", "inspect"])
def test_report_records_path_and_options(planted, command):
    np.save("m.npy", planted(12, 30)[0])
    report = json.loads(invoke_cli(command, "m.npy", "--rank", 2, "--json").stdout)
    assert (report["path"], report["options"]["rank"]) == ("m.npy", 2)


def test_solve_plots_history_and_preserves_existing_plot(planted):
    np.save("m.npy", planted()[0])
    report = json.loads(invoke_cli("solve", "m.npy", "-o", "out", "--plot", "out/history.svg", "--json").stdout)
    assert "history.svg" in report["files"]
    assert "already exists" in invoke_cli("solve", "m.npy", "--plot", "out/history.svg").stderr
    assert "must end in .png" in invoke_cli("solve", "m.npy", "--plot", "history.txt").stderr
    assert sorted(os.listdir()) == ["m.npy", "out"]


@pytest.mark.parametrize("command", ["solve", "inspect", "tune"])
@pytest.mark.parametrize(("value", "expected_text"), [(np.inf, "infinite"), (np.nan, "missing")])
def test_invalid_matrix_error_names_file(command, value, expected_text):
    np.save("m.npy", np.full((6, 6), value))
    result = invoke_cli(command, "m.npy")
    assert result.exit_code == 1
    assert result.stderr.startswith("error: m.npy")
    assert expected_text in result.stderr
    assert os.listdir() == ["m.npy"]


def test_inspect_predicts_parameters_of_solve(planted):
    np.save("m.npy", planted(60, 400, rank=3, noise=0.2)[0])
    inspection, solution = (
        json.loads(invoke_cli(command, "m.npy", "--json").stdout) for command in ("inspect", "solve")
    )
    assert (inspection["formulation"], inspection["parameters"]) == (solution["formulation"], solution["parameters"])
    assert inspection["spectrum"]["rank"] == 3
    assert inspection["noise"] == pytest.approx(0.2, rel=0.2)
    assert inspection["spectrum"]["tail"] > 4 * inspection["spectrum"]["tail_without_outliers"]


@pytest.mark.slow
def test_inspect_plots_stack_and_preserves_existing_plot():
    np.save("s.npy", make_video(12).frames)
    result = invoke_cli("inspect", "s.npy", "--rank", 2, "--plot", "plot.png")
    assert "12 frames of 128x96" in result.stdout
    assert cv2.imread("plot.png").shape[0] > 600
    assert "already exists" in invoke_cli("inspect", "s.npy", "--plot", "plot.png").stderr


@pytest.mark.slow
def test_tuned_flags_recover_planted_rank(planted):
    matrix, low_rank, _ = planted(40, 600, rank=3, noise=0.1)
    np.save("m.npy", matrix)
    flags = invoke_cli("tune", "m.npy").stdout.split()
    report = json.loads(invoke_cli("solve", "m.npy", "--json", *flags).stdout)
    assert 3 <= report["rank"] <= 8
    assert np.linalg.norm(np.load("m_rpca/low_rank.npy") - low_rank) < 0.15 * np.linalg.norm(low_rank)
