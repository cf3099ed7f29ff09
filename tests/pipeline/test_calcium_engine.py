"""`--activity`, from input files to output files."""

import json

import cv2
import h5py
import numpy as np
import pytest
import tifffile
from click.testing import CliRunner

import rpca_cli
from rpca_cli.cli.main import main
from rpca_cli.pipeline.engines import calcium
from rpca_cli.pipeline.outputs import calcium_preview
from tests.synthetic_calcium import CELLS, make_calcium_recording
from tests.synthetic_video import make_video


@pytest.fixture(autouse=True)
def _working_directory(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def summaries(monkeypatch):
    """Collect the preview's data without drawing it, since drawing is the slowest step."""
    collected = []
    monkeypatch.setattr(
        calcium_preview, "write_calcium_preview", lambda _, engine, __: collected.append(engine.activity_summary)
    )
    return collected


def run_cli(arguments):
    return CliRunner().invoke(main, ["separate", *arguments.split()])


def test_planes_and_channels_keep_their_axes_and_separate_bleaching():
    parts = [make_calcium_recording(200, bleach_floor=floor, seed=seed) for seed, floor in enumerate((1, 0.3, 0.6))]
    blank = np.zeros_like(parts[0].frames)
    stack = np.stack([*(part.frames for part in parts), blank], axis=1).reshape(200, 2, 2, 16, 16)
    tifffile.imwrite("in.tif", stack.astype(np.uint16), imagej=True, metadata={"axes": "TZCYX"})
    result = run_cli("in.tif --activity -o out --json")
    report = json.loads(result.stdout)
    assert report["outputs"] == {name: f"{name}.tif" for name in ("background", "sparse", "dff")}
    assert (report["formulation"], report["converged"]) == ("max", True)
    assert report["activity"]["pixels_without_dff"] == 16 * 16
    background, sparse, dff = (tifffile.imread(f"out/{name}") for name in report["outputs"].values())
    assert (background.dtype, sparse.dtype, dff.dtype) == (np.uint16, np.float32, np.float32)
    assert background.shape == sparse.shape == dff.shape == stack.shape
    assert np.abs(background + sparse - stack).max() < 0.501
    assert np.isnan(dff[:, 1, 1]).all()
    np.testing.assert_allclose(np.nan_to_num(dff) * (stack - sparse), sparse, atol=1e-3)
    for index, part in enumerate(parts):
        assert part.compute_baseline_error(background[:, index // 2, index % 2]) < 0.012
    assert cv2.imread("out/preview.png").std() > 20


def test_summary_locates_activity_in_space_and_time(summaries):
    frames = make_calcium_recording(event_count=0).frames
    frames[240:270, 5, 9] += 500
    np.save("in.npy", frames)
    rpca_cli.separate("in.npy", activity=True, write="plate")
    (summary,) = summaries
    assert np.argwhere(summary.peaks > 100).tolist() == [[0, 5, 9]]
    assert 240 <= summary.bin_edges[summary.peak_traces[0].argmax()] < 270


@pytest.mark.usefixtures("summaries")
def test_out_of_core_threaded_run_equals_in_memory_run(monkeypatch):
    frames = (make_calcium_recording(100).frames / 10).astype(np.uint8)
    np.save("in.npy", frames)
    expected = rpca_cli.separate_frames(frames, activity=True, threads=1)
    monkeypatch.setattr(calcium.CalciumEngine, "_compute_free_bytes", lambda *_: 0)
    assert rpca_cli.separate("in.npy", "out", activity=True, threads=2)["storage"] == "disk"
    for name in ("background", "sparse", "dff"):
        np.testing.assert_array_equal(np.load(f"out/{name}.npy"), getattr(expected, name))
    assert expected.dff[CELLS[0]].max() > 0.3


@pytest.mark.usefixtures("summaries")
def test_dff_of_a_video_is_a_float_tiff(tmp_path):
    make_video(12).write_file(tmp_path / "in.mp4")
    report = rpca_cli.separate("in.mp4", "out", activity=True, scale=0.25)
    assert report["outputs"] == {"background": "background.mp4", "sparse": "sparse.mp4", "dff": "dff.tif"}
    assert tifffile.imread("out/dff.tif").dtype == np.float32


@pytest.mark.usefixtures("summaries")
def test_standard_outputs_are_written_on_request():
    np.save("in.npy", make_calcium_recording(30).frames)
    result = run_cli("in.npy --activity --write background,foreground --rank 3 --formulation max --json")
    assert list(json.loads(result.stdout)["outputs"]) == ["background", "foreground"]


def write_nwb(path, data, **attributes):
    with h5py.File(path, "w") as file:
        file.attrs["nwb_version"] = "2.8.0"
        file.create_dataset("acquisition/movie/data", data=data).attrs.update(attributes)
        file["acquisition/movie"].attrs["neurodata_type"] = "TwoPhotonSeries"


@pytest.mark.usefixtures("summaries")
@pytest.mark.parametrize(("conversion", "offset"), [(0.5, -1000), (-1, 4000)])
def test_dff_uses_nwb_conversion_and_offset(conversion, offset):
    frames = make_calcium_recording(60).frames
    stored = ((frames - offset) / conversion).astype(np.uint16)
    write_nwb("in.nwb", stored.swapaxes(1, 2), conversion=conversion, offset=offset)
    rpca_cli.separate("in.nwb", "out", activity=True)
    background, sparse, dff = (tifffile.imread(f"out/{name}.tif") for name in ("background", "sparse", "dff"))
    np.testing.assert_allclose(dff, rpca_cli.separate_frames(frames, activity=True).dff, atol=2e-3)
    assert np.abs(background + sparse - stored).max() < 0.501


def test_joined_files_with_different_offsets_are_refused():
    for index in range(2):
        write_nwb(f"part{index}.nwb", np.ones((4, 8, 8)), offset=index)
    assert "differ in NWB conversion or offset" in run_cli("part0.nwb part1.nwb --join --activity").stderr


@pytest.mark.filterwarnings("error")
def test_black_stack_gives_nan_dff_without_numpy_warnings():
    np.save("in.npy", np.zeros((20, 24, 24), np.uint16))
    result = run_cli("in.npy --activity -o out --json -v")
    assert result.exit_code == 0, result.stderr
    (warning,) = json.loads(result.stdout)["warnings"]
    assert "dff is NaN in 576 of 576 pixels" in warning
    assert np.isnan(np.load("out/dff.npy")).all()


def test_stack_without_objects_suggests_activity():
    np.save("in.npy", make_calcium_recording(12, event_count=0, bleach_floor=1).frames)
    assert "for fluorescence, use --activity" in run_cli("in.npy").stderr


@pytest.mark.parametrize(
    ("flags", "expected_text"),
    [
        ("--write dff", "add --activity"),
        *((f"--activity {flag}", flag.split()[0]) for flag in ("--live", "--exact", "--scheduler local")),
        *((f"--activity {flag}", flag.split()[0]) for flag in ("--shadows", "--region 1,1,4,4", "--epsilon 3")),
        ("--activity --formulation pcp", "--formulation"),
        ("--activity --write boxes", "omit boxes from"),
        ("--activity --write dff -o -", "cannot hold dff"),
        ("--activity --memory 250M", "use --memory"),
    ],
)
def test_unsupported_flags_give_one_line_error(flags, expected_text, tmp_path):
    np.save("in.npy", np.ones((4, 8, 8)))
    result = run_cli(f"in.npy {flags}")
    assert result.exit_code in (1, 2)
    assert expected_text in result.stderr
    assert len(result.stderr.splitlines()) == 1
    assert [path.name for path in tmp_path.iterdir()] == ["in.npy"]


def test_all_nan_recording_is_refused():
    with pytest.raises(rpca_cli.InputError, match="every value is NaN"):
        rpca_cli.separate_frames(np.full((4, 8, 8), np.nan), activity=True)
