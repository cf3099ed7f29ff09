"""Input discovery, and the errors and imports of opening an input."""

import struct
import subprocess
import sys
import zlib

import numpy as np
import pytest
import tifffile
from PIL import Image

from rpca_cli.errors import InputError
from rpca_cli.io.readers.discovery import group_inputs


def test_group_inputs_merges_images_and_keeps_other_inputs_separate(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "take.1").mkdir()
    tifffile.imwrite("stack.ome.tif", np.zeros((5, 6, 8), np.uint8))
    for name in ("s10.tif", "s9.tif"):
        tifffile.imwrite(name, np.zeros((6, 8), np.uint8))
    for name in ("v2.mp4", "v10.mp4"):
        (tmp_path / name).touch()
    inputs = group_inputs(["*.mp4", "s10.tif", "take.1", "stack.ome.tif", "s9.tif", "missing.mp4", "-"])
    assert [spec.stem for spec in inputs] == ["v2", "v10", "take.1", "stack", "missing", "stdin", tmp_path.name]
    assert [path.name for path in inputs[-1].paths] == ["s9.tif", "s10.tif"]


@pytest.mark.parametrize("suffix", ["mp4", "png", "tif", "npy", "txt"])
@pytest.mark.parametrize(("content", "reason"), [(None, "no such file"), (b"", "empty"), (b"words\n" * 999, "not ")])
def test_invalid_file_raises_one_line_error(tmp_path, read_frames, capfd, suffix, content, reason):
    path = tmp_path / f"a.{suffix}"
    if content is not None:
        path.write_bytes(content)
    with pytest.raises(InputError) as exc_info:
        read_frames(path)
    label, message = str(exc_info.value).split(": ", 1)
    assert label == str(path)
    assert reason in message
    assert "\n" not in message
    assert "--allow-damaged" not in message
    assert capfd.readouterr().err == ""


def test_empty_directory_and_unmatched_glob_are_rejected(tmp_path, read_frames):
    with pytest.raises(InputError, match="contains no images"):
        read_frames(tmp_path)
    with pytest.raises(InputError, match="no file matches"):
        read_frames(tmp_path / "*.png")


MEMORY_LIMIT_SCRIPT = """
import resource, sys
import psutil
from rpca_cli.errors import InputError
import rpca_cli.io.readers.tiff.source, rpca_cli.io.readers.video.source
from rpca_cli.io.readers import array_files, images
from rpca_cli.io.readers.discovery import group_inputs
from rpca_cli.io.readers.factory import open_source
from rpca_cli.io.selection import FrameSelection

limit = psutil.Process().memory_info().vms + 200 * 2**20
resource.setrlimit(resource.RLIMIT_AS, (limit, limit))
for name in sys.argv[1:]:
    try:
        open_source(group_inputs([name])[0], FrameSelection())
    except InputError as error:
        print(error)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="needs an address space limit")
def test_oversized_headers_are_rejected_before_allocation(tmp_path, encode_video, make_frames):
    for side in (12000, 60000):
        png = tmp_path / f"{side}.png"
        Image.new("RGB", (4, 4)).save(png)
        data = bytearray(png.read_bytes())
        data[16:24] = struct.pack(">II", side, side)
        data[29:33] = struct.pack(">I", zlib.crc32(data[12:29]))
        png.write_bytes(data)
        tifffile.imwrite(tmp_path / f"{side}.tif", np.zeros((5, 6, 8), np.uint8), metadata=None)
        with tifffile.TiffFile(tmp_path / f"{side}.tif", mode="r+") as tiff:
            for tag in ("ImageWidth", "ImageLength"):
                tiff.pages.first.tags[tag].overwrite(side)
    tifffile.imwrite(tmp_path / "a.ome.tif", np.zeros((5, 6, 8), np.uint8), metadata={"axes": "TYX"})
    description = tifffile.tiffcomment(tmp_path / "a.ome.tif").replace('SizeT="5"', f'SizeT="{10**9}"')
    tifffile.tiffcomment(tmp_path / "a.ome.tif", description)
    (tmp_path / "a.y4m").write_bytes(b"YUV4MPEG2 W16000 H16000 F25:1 C420\nFRAME\n" + bytes(99))
    avi = encode_video("a.avi", make_frames(2), "ffv1")
    avi.write_bytes(avi.read_bytes().replace(struct.pack("<II", 64, 48), struct.pack("<II", 16000, 16000)))
    for index, shape in enumerate([(2, 10**6, 10**6), (10**12, 8, 8)]):
        with (tmp_path / f"{index}.npy").open("wb") as file:
            np.lib.format.write_array_header_1_0(file, {"descr": "|u1", "fortran_order": False, "shape": shape})
    paths = sorted(tmp_path.iterdir())
    result = subprocess.run([sys.executable, "-c", MEMORY_LIMIT_SCRIPT, *paths], capture_output=True, text=True)
    assert result.stderr == ""
    assert ["the limit of" in line for line in result.stdout.splitlines()] == [True] * len(paths), result.stdout


def test_opening_video_imports_no_other_format_library(encode_video, make_frames):
    script = (
        "import sys; from rpca_cli.io import selection;"
        "from rpca_cli.io.readers import discovery, factory; import rpca_cli.io.writers.factory;"
        "factory.open_source(discovery.group_inputs(sys.argv[1:])[0], selection.FrameSelection());"
        "print({'tifffile', 'PIL', 'scipy', 'imagecodecs'} & set(sys.modules))"
    )
    assert (
        subprocess.check_output([sys.executable, "-c", script, encode_video("a.mp4", make_frames(2))]).strip()
        == b"set()"
    )
