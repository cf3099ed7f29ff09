"""The output table: a new output takes one spec and one function, and no other code depends on its name."""

from dataclasses import replace

import cv2
import numpy as np
import pytest

import rpca_cli
from rpca_cli.pipeline.outputs import renderers
from rpca_cli.pipeline.outputs.specs import OUTPUTS, OutputKind, Requirement
from tests.synthetic_video import make_video

FRAME_OUTPUTS = [
    name
    for name, output in OUTPUTS.items()
    if output.kind is not OutputKind.STILL and Requirement.DFF not in output.requirements
]


@pytest.fixture
def stack(tmp_path):
    """A signed 16-bit stack, whose values must be mapped for most formats."""
    np.save(tmp_path / "in.npy", make_video(12).frames.astype(np.int16) * 20 - 300)
    return tmp_path / "in.npy"


def add_copy(monkeypatch, name):
    monkeypatch.setitem(OUTPUTS, f"{name}_copy", replace(OUTPUTS[name], name=f"{name}_copy"))
    monkeypatch.setattr(renderers, f"render_{name}_copy", getattr(renderers, f"render_{name}"), raising=False)


def read_files(path):
    return [file.read_bytes() for file in (sorted(path.iterdir()) if path.is_dir() else [path])]


@pytest.mark.parametrize("name", OUTPUTS)
def test_each_output_has_renderer_and_documentation(name):
    assert renderers.get_renderer(OUTPUTS[name]).__module__ == renderers.__name__
    assert f'"{name}"' in rpca_cli.separate.__doc__


def test_renamed_mask_output_is_binary(stack, tmp_path, monkeypatch):
    add_copy(monkeypatch, "mask")
    rpca_cli.separate(stack, tmp_path / "out", write="mask_copy", format="png")
    mask = cv2.imread(str(tmp_path / "out/mask_copy/000006.png"), cv2.IMREAD_UNCHANGED)
    assert mask.dtype == np.uint8
    assert np.unique(mask).tolist() == [0, 255]


@pytest.mark.parametrize("format", ["png", "tif"])
@pytest.mark.slow
def test_outputs_do_not_depend_on_their_name(stack, tmp_path, monkeypatch, format):
    for name in FRAME_OUTPUTS:
        add_copy(monkeypatch, name)
    copies = [f"{name}_copy" for name in FRAME_OUTPUTS]
    files = rpca_cli.separate(stack, tmp_path / "out", write=FRAME_OUTPUTS + copies, format=format)["outputs"]
    for name, copy in zip(FRAME_OUTPUTS, copies, strict=True):
        assert read_files(tmp_path / "out" / files[name]) == read_files(tmp_path / "out" / files[copy]), name


def test_renamed_cutout_is_refused_in_mp4(stack, monkeypatch):
    add_copy(monkeypatch, "cutout")
    with pytest.raises(rpca_cli.UsageError, match="transparency of cutout_copy"):
        rpca_cli.separate(stack, write="cutout_copy", format="mp4")
