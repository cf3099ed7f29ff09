"""Errors and warnings name keywords in Python, and flags on the command line."""

import inspect
import json
import pickle
import warnings
from pathlib import Path

import click
import numpy as np
import pytest
import xarray
from click.testing import CliRunner

import rpca_cli
from rpca_cli.cli.main import main
from rpca_cli.python_messages import respell_flags
from tests.synthetic_video import make_video

FUNCTION_NAMES = ["decloud", "decloud_cube", "decompose", "events", "separate", "separate_frames"]
FRAMES = make_video(6).frames[:, ::2, ::2]


@pytest.fixture(autouse=True)
def _use_temporary_directory(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize(
    ("message", "expected"),
    [
        ("not converged; raise --max-iter", "not converged; raise max_iter"),
        ("--max-area 8 is below --min-area 40.", "max_area=8 is below min_area=40."),
        ("use --stabilize off, or --tol 1e-06", 'use stabilize="off", or tol=1e-06'),
        ("--lambda and --lambda-l differ", "lam and lambda_l differ"),
        ("use --memory 1.5G or --scale 0.5", 'use memory="1.5G" or scale=0.5'),
        ("try --start 0:30 (--nodata -9999)", 'try start="0:30" (nodata=-9999)'),
        ("add --write mask,plate", 'add write="mask,plate"'),
        ("--format must differ; --mask names them", "format must differ; mask names them"),
        ("pass --overwrite to replace it, or change -o", "pass overwrite=True to replace it, or change output"),
        ("-o - streams one video", 'output="-" streams one video'),
        ("set -o --gray --every 2", "set output gray=True every=2"),
        ("the input's --fps is not the frame's", "the input's fps is not the frame's"),
    ],
)
def test_respell_flags_converts_flags_and_values(message, expected):
    assert respell_flags(message) == expected


@pytest.mark.parametrize(
    "message",
    [
        "cannot read a--gray.mp4, --gray.mp4, --gray/a.mp4 or clips/--gray",
        "run `rpca separate --every 2 -o out`",
        "not 'a --gray b' or \"a --gray b\"",
        "pip install --upgrade distributed",
    ],
    ids=["file_names", "command", "quoted_values", "unknown_flag"],
)
def test_respell_flags_preserves_other_text(message):
    assert respell_flags(message) == message


def test_respell_flags_preserves_file_name_that_contains_flag():
    Path("a --every 2.mp4").touch()
    assert respell_flags("a --every 2.mp4: use --every 3") == "a --every 2.mp4: use every=3"
    with pytest.raises(rpca_cli.InputError, match=r"^absent --every 2\.mp4: "):
        rpca_cli.separate(["absent --every 2.mp4"])


@pytest.mark.parametrize("command", ["separate", "events", "decloud"])
def test_respell_flags_knows_every_flag_and_choice(command):
    keywords = inspect.signature(getattr(rpca_cli, command)).parameters
    for option in main.get_command(click.Context(main), command).params:
        if isinstance(option, click.Option) and option.name in keywords:
            flag = option.opts[0]
            assert respell_flags(flag) == option.name + "=True" * option.is_flag
            for choice in getattr(option.type, "choices", ()):
                assert respell_flags(f"{flag} {choice}") == f'{option.name}="{choice}"'


@pytest.mark.parametrize(
    ("name", "arguments", "keywords", "message"),
    [
        ("separate", ["in.npy"], {"exact": True, "stabilize": "on"}, '^exact=True .* omit stabilize="on"$'),
        ("events", ["in.npy"], {"min_area": 9, "max_area": 8}, "^max_area=8 is below min_area=9"),
        ("separate_frames", [FRAMES], {"lam": -1}, "^lam must be"),
        ("Subtractor", [], {"min_area": -1}, "^min_area must be"),
        ("decompose", [np.eye(3)], {"max_iter": 0}, "^max_iter must be"),
        ("decloud", ["images"], {"block_size": 1}, "^block_size must be"),
        ("decloud_cube", [None], {"block_size": 1}, "^block_size must be"),
    ],
)
def test_errors_name_keywords(name, arguments, keywords, message):
    with pytest.raises(rpca_cli.UsageError, match=message):
        getattr(rpca_cli, name)(*arguments, **keywords)


def test_command_line_keeps_flags():
    assert "--block-size must be" in CliRunner().invoke(main, ["decloud", "images", "--block-size", "1"]).stderr


def test_decomposition_warnings_name_keywords(planted):
    result = rpca_cli.decompose(planted()[0], "pcp", max_iter=2)
    assert " max_iter" in result.warnings[0]
    assert result.report()["warnings"] == result.warnings


def test_returned_report_names_keywords_and_stored_report_keeps_flags():
    np.save("in.npy", FRAMES)
    report = rpca_cli.separate("in.npy", "out", exact=True, max_iter=2)
    assert " max_iter" in " ".join(report["warnings"])
    assert " --max-iter" in " ".join(json.loads(Path("out/report.json").read_text())["warnings"])


def test_batch_failure_reports_name_keywords():
    for name in ("a.npy", "b.npy"):
        np.save(name, FRAMES)
    reports = rpca_cli.separate(["a.npy", "b.npy"], "out", region="900,900,5,5")
    assert ["give region in pixels" in report["error"] for report in reports] == [True, True]


def test_separate_frames_warnings_name_keywords_and_point_at_caller():
    with pytest.warns(UserWarning, match=" max_iter| background") as records:
        result = rpca_cli.separate_frames(make_video(2, left=lambda t: 50 * t).frames)
    assert [str(record.message) for record in records] == result.report["warnings"]
    assert "--" not in " ".join(result.report["warnings"])
    assert {record.filename for record in records} == {__file__}


def test_subtractor_warning_points_at_caller():
    video = make_video(1)
    with pytest.warns(UserWarning, match="different view") as records:
        rpca_cli.Subtractor(background=video.backgrounds[0, ::-1]).apply(video.frames[0])
    assert {record.filename for record in records} == {__file__}


@pytest.mark.parametrize("is_lazy", [False, True], ids=["numpy", "dask"])
def test_decloud_cube_warnings_name_keywords(is_lazy):
    values = np.random.default_rng(0).normal(2000, 50, (8, 32, 32)).astype(np.int16)
    values[2, :16] = -9999
    cube = xarray.DataArray(values, {"time": np.arange(8).astype("datetime64[D]")}, ("time", "y", "x"))
    with warnings.catch_warnings(record=True, action="always") as records:
        rpca_cli.decloud_cube(cube.chunk() if is_lazy else cube).compute(scheduler="synchronous")
    messages = " ".join(str(record.message) for record in records)
    assert " nodata" in messages
    assert "--" not in messages
    assert is_lazy or {record.filename for record in records} == {__file__}


@pytest.mark.parametrize("name", FUNCTION_NAMES)
def test_wrapper_preserves_metadata_and_pickles(name):
    function = getattr(rpca_cli, name)
    assert (function.__name__, function.__doc__) == (name, function.__wrapped__.__doc__)
    assert inspect.signature(function) == inspect.signature(function.__wrapped__)
    assert pickle.loads(pickle.dumps(function)) is function
