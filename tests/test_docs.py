"""The examples in the documentation run, its links resolve, and its option reference is current."""

import os
import re
import shlex
import shutil
import subprocess
import sys
from itertools import chain
from pathlib import Path

import numpy as np
import pytest
import rasterio
import tifffile
from click.testing import CliRunner

from docs.generate_options import PAGE_PATH, render_page
from rpca_cli.cli.main import main
from tests.synthetic_video import make_video

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
LOCAL_CLUSTER = "--scheduler local"
# ffmpeg may not be installed, so a shell function that copies the bytes replaces it at both ends of a pipe.
PRELUDE = f"""
set -euo pipefail
rpca() {{ '{sys.executable}' -m rpca_cli "$@"; }}
ffmpeg() {{ if [ "$2" = - ]; then cat > "$3"; test -s "$3"; else cat "$2"; fi; }}
"""


def extract_examples(page, language):
    blocks = re.findall(rf"^```{language}\n(.*?)^```", page.read_text(encoding="utf-8"), re.DOTALL | re.MULTILINE)
    lines = "".join(blocks).splitlines()
    if language == "python":
        return lines
    return [line.partition(" #")[0].rstrip() for line in lines if re.search(r"\brpca ", line)]


def write_small_samples(directory, clip):
    """Write a short video and a crop of the satellite stack under the sample data's file names."""
    for path in (ROOT / "sample_data").rglob("*.tif"):
        crop_path = directory / path.relative_to(ROOT / "sample_data")
        crop_path.parent.mkdir(parents=True, exist_ok=True)
        with (
            rasterio.open(path) as original,
            rasterio.open(crop_path, "w", **original.meta | {"width": 48, "height": 48}) as crop,
        ):
            crop.write(original.read()[:, :48, :48])
    clip.write_file(directory / "street.mp4")
    clip.write_file(directory / "handheld.mp4")


def assert_command_succeeds(*command):
    result = subprocess.run(command, capture_output=True, text=True, check=False)
    assert result.returncode == 0, result.stderr


def run_line(line):
    """Run a shell line, in this process if it needs no shell, since startup takes longer than the small inputs."""
    if re.fullmatch(r"rpca [\w ./,:*-]+", line):
        arguments = shlex.split(line)[1:]
        expanded = (
            sorted(map(str, Path().glob(argument))) if "*" in argument else [argument] for argument in arguments
        )
        result = CliRunner().invoke(main, list(chain.from_iterable(expanded)))
        assert result.exit_code == 0, result.output
    else:
        assert_command_succeeds("bash", "-c", PRELUDE + line)


@pytest.fixture(scope="module")
def input_directory(tmp_path_factory, planted):
    """A directory with every file that the examples name."""
    directory = tmp_path_factory.mktemp("inputs")
    clip = make_video(24)
    (directory / "clips").mkdir()
    for name in ("video", "clips/a", "clips/b"):
        clip.write_file(directory / f"{name}.mp4")
    (directory / "photos").mkdir()
    for number, frame in enumerate(clip.frames[::4]):
        tifffile.imwrite(directory / f"photos/{number}.tif", frame)
    tifffile.imwrite(directory / "stack.tif", clip.frames[..., 0])
    np.save(directory / "matrix.npy", planted(30, 100)[0])
    write_small_samples(directory / "sample_data", clip)
    return directory


@pytest.mark.slow
@pytest.mark.parametrize(
    ("page", "language"),
    [(page, language) for page in PAGES for language in ("sh", "python") if extract_examples(page, language)],
    ids=lambda value: getattr(value, "stem", value),
)
def test_examples_run(page, language, input_directory, tmp_path, monkeypatch):
    shutil.copytree(input_directory, tmp_path, dirs_exist_ok=True)
    initial_files = set(os.listdir(tmp_path))
    monkeypatch.chdir(tmp_path)
    if language == "python":
        assert_command_succeeds(sys.executable, "-c", "\n".join(extract_examples(page, language)))
    else:
        for line in extract_examples(page, language):
            if LOCAL_CLUSTER not in line:
                run_line(line)
    assert set(os.listdir(tmp_path)) > initial_files


def test_examples_run_on_cluster(client, input_directory, tmp_path, monkeypatch):
    """The test suite's cluster replaces the one that each example would start."""
    shutil.copytree(input_directory, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    lines = [line for page in PAGES for line in extract_examples(page, "sh") if LOCAL_CLUSTER in line]
    for line in lines:
        run_line(line.replace(LOCAL_CLUSTER, f"--scheduler {client.scheduler.address}"))
    assert len(os.listdir(tmp_path)) == len(os.listdir(input_directory)) + len(lines) > len(os.listdir(input_directory))


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.relative_to(ROOT).as_posix())
def test_links_resolve(page):
    for target, anchor in re.findall(r"\]\(([\w./-]*)(?:#([\w-]+))?\)", page.read_text(encoding="utf-8")):
        target_path = page.parent / target if target else page
        assert target_path.exists()
        if anchor:
            titles = re.findall(r"^#+ (.*)", target_path.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", title).lower().replace(" ", "-") for title in titles]


def test_option_reference_is_current():
    assert PAGE_PATH.read_text(encoding="utf-8") == render_page(), "run `make docs` or python -m docs.generate_options"
