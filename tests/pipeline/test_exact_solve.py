"""The exact solve gives the same result in memory, out of core and on a cluster."""

import os
import signal
from functools import partial

import numpy as np
import pytest

import rpca_cli
from benchmarks.recovery import generate_matrix
from rpca_cli import InputError, decompose
from rpca_cli.core.linalg.tiles import DaskTiles
from rpca_cli.core.settings import SolverSettings
from rpca_cli.core.solve import solve_tiles
from rpca_cli.runtime.out_of_core import ArrayAllocator, read_matrix_rows, write_matrix_rows
from tests.synthetic_video import compute_f_measure, make_video, run_separate


@pytest.mark.slow
def test_exact_equals_decompose(tmp_path):
    clip = make_video(20, left=lambda t: 11 * t)
    report, background, sparse, mask = run_separate(
        tmp_path, clip.frames, "background,sparse,mask", exact=True, lam=0.002
    )
    expected = decompose(clip.frames.reshape(20, -1), lam=0.002)
    assert report["certifies"] == "the whole matrix"
    assert report["parameters"] == expected.parameters
    assert np.abs(background.reshape(20, -1) - expected.low_rank).max() <= 0.501
    np.testing.assert_allclose(sparse.reshape(20, -1), expected.sparse, atol=1e-2)
    assert compute_f_measure(mask, clip.masks) > 0.9


@pytest.mark.slow
def test_out_of_core_solve_equals_in_memory_solve(tmp_path):
    frames = np.tile(make_video(100).frames[..., 0], (1, 2, 1))
    in_memory, _, expected = run_separate(tmp_path, frames, "background,sparse", exact=True, formulation="box")
    report, _, sparse = run_separate(
        tmp_path, frames, "background,sparse", exact=True, formulation="box", memory="300M"
    )
    assert (in_memory["storage"], report["storage"]) == ("memory", "disk")
    assert np.array_equal(sparse, expected)
    assert sorted(os.listdir(tmp_path / "out")) == ["background.npy", "preview.png", "report.json", "sparse.npy"]


@pytest.mark.parametrize(
    ("options", "pattern"),
    [
        ({"exact": True, "memory": "50M"}, r"needs \d+M of memory and has 50M; use memory="),
        ({"exact": True, "memory": "300M", "solver": "pdhg"}, "use memory=.*only solver=.admm"),
        ({"memory": "50M"}, r"needs \d+M of memory and has 50M; use memory="),
    ],
)
def test_insufficient_memory_is_refused(tmp_path, options, pattern):
    with pytest.raises(InputError, match=pattern):
        run_separate(tmp_path, make_video().frames, **options)
    assert os.listdir(tmp_path) == ["in.npy"]


def test_flags_suggested_by_memory_error_fit(tmp_path):
    frames = make_video().frames
    with pytest.raises(InputError, match="every=") as refusal:
        run_separate(tmp_path, frames, exact=True, solver="pdhg", memory="320M", max_iter=2)
    every = int(str(refusal.value).split("every=")[1].split(";")[0])
    report, *_ = run_separate(tmp_path, frames, exact=True, solver="pdhg", memory="320M", max_iter=2, every=every)
    assert report["iterations"] == 2
    with pytest.raises(InputError, match=r"scale=0\.5"):
        run_separate(tmp_path, frames, memory="248M")
    assert run_separate(tmp_path, frames, memory="248M", scale=0.5)[1].shape == (40, 48, 64, 3)


@pytest.mark.parametrize("as_columns", [True, False])
def test_matrix_rows_round_trip_through_disk(tmp_path, as_columns):
    rows = np.arange(77.0).reshape(7, 11)
    tall = ArrayAllocator(0, tmp_path)((11, 7) if as_columns else (7, 11), float)
    write_matrix_rows(rows, tall, as_columns, block_size=3)
    assert np.array_equal(tall, rows.T if as_columns else rows)
    assert np.array_equal(list(read_matrix_rows(tall, as_columns, block_size=2)), rows)


def test_cluster_solve_has_same_defaults_as_local_solve(client):
    tall = generate_matrix((9000, 40), 3, 0.05, noise=0.1, outlier_size=1e6)[0]
    tiles = DaskTiles(client, partial(lambda rows, a, b: rows[a:b], tall), tall.shape, 3, np.zeros)
    result, expected = solve_tiles(tiles, SolverSettings(max_iter=2), tall.dtype), decompose(tall, max_iter=2)
    assert result.parameters == pytest.approx(expected.parameters)
    np.testing.assert_allclose(result.sparse, expected.sparse, atol=0.5)


def test_cluster_solve_survives_killed_worker(client, tmp_path):
    clip = make_video(12)
    tall = np.ascontiguousarray(clip.frames.reshape(12, -1).T)
    options = {"formulation": "sum", "epsilon": 900.0, "tol": 1e-4}
    expected = decompose(tall, **options)
    address = client.scheduler.address
    report, background = run_separate(tmp_path, clip.frames, "background", exact=True, scheduler=address, **options)
    assert report["storage"] == "cluster"
    assert np.abs(background.reshape(12, -1).T - expected.low_rank).max() < 1

    videos = [clip.write_file(tmp_path / f"{name}.mp4") for name in "ab"]
    reports = rpca_cli.separate(videos, tmp_path / "batch", write="mask", format="npy", scheduler=address)
    assert [report["status"] for report in reports] == ["done", "done"]
    assert compute_f_measure(np.load(tmp_path / "batch/b/mask.npy"), clip.masks) > 0.9

    killed = []

    def kill_worker(iteration, _):
        if iteration == 4:
            holder = next(worker for worker, keys in client.has_what().items() if keys)
            killed.append(client.run(os.getpid)[holder])
            os.kill(killed[0], signal.SIGKILL)

    tiles = DaskTiles(client, partial(lambda rows, a, b: rows[a:b], tall), tall.shape, 2, np.zeros)
    result = solve_tiles(tiles, SolverSettings(**options), tall.dtype, callback=kill_worker)
    assert killed
    assert result.converged
    assert np.abs(result.low_rank - expected.low_rank).max() < 0.5
