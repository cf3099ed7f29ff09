"""The installed package works outside the checkout. Dependencies come from the current environment."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

ROOT = Path(__file__).parents[1]


def run_command(*command, **options):
    result = subprocess.run(list(map(str, command)), capture_output=True, text=True, **options)
    assert result.returncode == 0, result.stdout + result.stderr
    return result.stdout


def build_wheel(source):
    """Build the wheel from the source distribution, which tests both."""
    run_command(sys.executable, "-m", "build", "--no-isolation", cwd=source)
    return next((source / "dist").glob("*.whl"))


def make_git_url(source):
    if shutil.which("git") is None:
        pytest.skip("needs git")
    environment = {"PATH": os.environ["PATH"], "HOME": str(source)}
    for arguments in ("init", "add .", "-c user.name=test -c user.email=test@example.com commit -m test"):
        run_command("git", *arguments.split(), cwd=source, env=environment)
    return f"git+{source.as_uri()}"


def read_package_files(root):
    paths = (path for pattern in ("*.py", "static/*") for path in (root / "rpca_cli").rglob(pattern))
    return {path.relative_to(root): path.read_bytes() for path in paths}


@pytest.mark.slow
@pytest.mark.parametrize("make_package", [build_wheel, make_git_url])
def test_installed_package_runs(tmp_path, make_package):
    source, site = tmp_path / "source", tmp_path / "site"
    shutil.copytree(ROOT / "rpca_cli", source / "rpca_cli", ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md", ".gitignore"):
        shutil.copy(ROOT / name, source)
    offline_flags = ["--no-deps", "--no-index", "--no-build-isolation", "--no-compile", "--no-cache-dir"]
    run_command(sys.executable, "-m", "pip", "install", *offline_flags, "--target", site, make_package(source))
    assert read_package_files(site) == read_package_files(source)
    shutil.rmtree(source)

    run_options = {"cwd": tmp_path, "env": {**os.environ, "PYTHONPATH": str(site)}}
    assert run_command(sys.executable, "-c", "import rpca_cli; print(rpca_cli)", **run_options).count(str(site)) == 1
    assert "separate" in run_command(site / "bin/rpca", "--help", **run_options)
    if (
        make_package is make_git_url
    ):  # Its modules equal the wheel's, and running it would JIT-compile the kernels again.
        return
    clip = ROOT / "sample_data/street.mp4"
    run_command(site / "bin/rpca", "separate", clip, "--every", 5, "--scale", 0.25, "--format", "npy", **run_options)
    background, foreground = (np.load(tmp_path / f"street_rpca/{name}.npy") for name in ("background", "foreground"))
    assert background.shape == foreground.shape
    assert 0 < np.count_nonzero(foreground) < foreground.size / 2 < np.count_nonzero(background)
