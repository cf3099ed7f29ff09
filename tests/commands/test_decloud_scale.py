"""The result of `decloud` is independent of the block size and of the scheduler."""

import os
from contextlib import contextmanager

import numpy as np
import psutil
import pytest

from rpca_cli import decloud
from rpca_cli.clouds.stack import ImageStack
from rpca_cli.commands.decloud import fitting
from rpca_cli.runtime.progress import Progress
from tests.synthetic_satellite import make_cloudy_stack, open_validated_stack, read_raster, write_stack


@pytest.fixture(scope="module")
def tall_stack(tmp_path_factory):
    """A stack taller than a writer strip and than two halos, and its single-block result in whole/."""
    directory = tmp_path_factory.mktemp("stack")
    scene = make_cloudy_stack(date_count=6, height=270, width=90)
    write_stack(directory / "in", scene.cloudy)
    decloud(directory / "in", directory / "whole", block_size=512)
    return directory, scene


def compute_max_difference(directory, other_directory):
    names = [path.relative_to(directory) for path in directory.rglob("*.tif")]
    assert len(names) == 19
    return max(
        np.abs(read_raster(directory / name).astype(int) - read_raster(other_directory / name)).max() for name in names
    )


@pytest.mark.slow
def test_small_blocks_match_single_block(tall_stack, tmp_path):
    directory, _ = tall_stack
    decloud(directory / "in", tmp_path, block_size=43, threads=1)
    assert compute_max_difference(directory / "whole", tmp_path) <= 1


def test_model_fitted_to_sample_restores_whole_scene(tall_stack, tmp_path, monkeypatch):
    directory, scene = tall_stack
    monkeypatch.setattr(fitting, "_SAMPLE_PIXEL_RANGE", (4000, 4000))
    report = decloud(directory / "in", tmp_path)
    assert "a sample of" in report["certifies"]
    clean = np.stack([read_raster(path) for path in sorted(tmp_path.glob("clean/*"))])
    assert scene.compute_masked_error(clean) < 0.05 * scene.compute_masked_error(scene.cloudy)


def test_patch_padding_prevents_filtering_across_patches(tall_stack, monkeypatch):
    monkeypatch.setattr(fitting, "_SAMPLE_PIXEL_RANGE", (4000, 4000))
    series, images, _ = open_validated_stack(tall_stack[0] / "in")
    lattice = fitting.SampleLattice.from_series(series)
    ramp = np.add.outer(*lattice).astype(np.float32)[None, None]
    padded = ImageStack.from_images(lattice.pad_patches(ramp), np.ones((1, 1), np.float32))
    assert padded.valid.sum() == ramp.size < images[0, 0].size
    assert np.abs(padded.apply_high_pass(padded.values[0], padded.valid[0])).max() < 3


def test_cluster_matches_local_result_after_worker_is_killed(client, tall_stack, tmp_path):
    directory, _ = tall_stack
    workers_to_kill = [psutil.Process(min(client.run(os.getpid).values()))]

    class WorkerKillingProgress(Progress):
        @contextmanager
        def open_bar(self, label, total, unit):
            yield lambda: workers_to_kill.pop().kill() if label == "restore" and workers_to_kill else None

    decloud(
        directory / "in", tmp_path, block_size=45, scheduler=client.scheduler.address, progress=WorkerKillingProgress()
    )
    assert not workers_to_kill
    assert compute_max_difference(directory / "whole", tmp_path) <= 1
