"""The options in the report, --skip-existing, paths in results, and refusals that precede the work."""

import inspect
import json
from pathlib import Path

import cv2
import numpy as np
import pytest
from click.testing import CliRunner

import rpca_cli
from rpca_cli.cli.main import main
from rpca_cli.commands.events.review import read_records
from rpca_cli.pipeline.context import PipelineContext
from tests.synthetic_video import make_video

FRAMES = make_video(10, left=lambda t: 9 * t).frames


@pytest.fixture(autouse=True)
def _write_input(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("in.npy", FRAMES[:, ::2, ::2])


def invoke_cli(command_line, **keywords):
    return CliRunner().invoke(main, command_line.split(), **keywords)


@pytest.mark.parametrize("function", [rpca_cli.separate, rpca_cli.events])
def test_report_options_are_the_keywords_and_reproduce_the_run(function):
    options = function("in.npy", "out", sensitivity=1.5, region=(0, 0, 40, 40), fps="10")["options"]
    assert set(options) == set(inspect.signature(function).parameters) - {"inputs", "progress"}
    assert (options["sensitivity"], options["min_area"], options["fps"]) == (1.5, 0, 10)
    assert function("in.npy", **options | {"skip_existing": True})["status"] == "skipped"


def test_skip_existing_refuses_other_options_unless_overwriting():
    cv2.imwrite("ignore.png", np.eye(48, 64, dtype=np.uint8) * 255)
    report = rpca_cli.separate("in.npy", "out", write="mask,plate", region=(0, 0, 40, 40), ignore="ignore.png")
    assert report["options"]["ignore"] == "ignore.png"
    command = (
        "separate in.npy -o out --skip-existing --json --write plate,mask --region 0,0,40,40 --ignore ./ignore.png"
    )
    assert json.loads(invoke_cli(f"{command} --threads 1").stdout)["status"] == "skipped"

    result = invoke_cli(f"{command} -q --min-area 7")
    assert (result.exit_code, json.loads(result.stdout)["status"]) == (1, "failed")
    assert "another value of --min-area: 0, not 7; pass --overwrite" in result.stderr
    assert json.loads(Path("out/report.json").read_text()) == report
    assert json.loads(invoke_cli(f"{command} --min-area 7 --overwrite").stdout)["options"]["min_area"] == 7


def test_every_json_line_has_the_input_path():
    Path("bad.npy").write_text("not an array")
    np.save("new.npy", FRAMES[:4, ::4, ::4])
    invoke_cli("separate in.npy -o out/in --write plate")
    lines = [
        json.loads(invoke_cli(f"separate {name} -o out/{name[:-4]} --write plate --skip-existing --json").stdout)
        for name in ("in.npy", "bad.npy", "new.npy")
    ]
    expected = [("skipped", "in.npy"), ("failed", "bad.npy"), ("done", "new.npy")]
    assert [(line["status"], line["path"]) for line in lines] == expected


def test_review_page_names_no_directory(tmp_path):
    directory = tmp_path / "private name"
    directory.mkdir()
    np.save(directory / "door.npy", FRAMES)
    cv2.imwrite(str(directory / "painted.png"), FRAMES[0])
    report = rpca_cli.events(directory / "door.npy", "out", ignore=directory / "painted.png")
    assert sum("private name" in warning for warning in report["warnings"]) >= 2
    assert "private name" not in Path("out/review.html").read_text()
    warnings = [record["text"] for record in read_records(Path("out/review.html")) if record["kind"] == "warning"]
    assert {text.partition(":")[0] for text in warnings} == {"door.npy", "painted.png"}


def test_soft_works_with_keep():
    np.save("in.npy", FRAMES)
    report = rpca_cli.separate("in.npy", "out", write="removed,cutout", soft=True, keep=1)
    assert set(report["outputs"]) == {"removed", "cutout"}
    np.testing.assert_array_equal(np.load("out/removed.npy")[5, 45, 50], FRAMES[5, 45, 50])


@pytest.mark.slow
def test_input_named_like_the_batch_table_does_not_block_it():
    np.save("Events.csv.npy", np.load("in.npy"))
    reports = rpca_cli.events(["in.npy", "Events.csv.npy"], "out")
    assert [report["status"] for report in reports] == ["done", "done"]
    assert Path("out/events.csv").is_file()
    assert [path.is_dir() for path in Path("out").glob("Events.csv*")] == [True]
    assert not Path("out/Events.csv").is_dir()


@pytest.mark.parametrize(
    ("command_line", "status", "expected_text"),
    [
        ("events in.npy --objects 1000000000", 2, "over the limit of 1,000"),
        (f"separate in.npy -o {'x' * 300}", 1, "File name too long"),
        (f"events in.npy -o new/{'x' * 300}/out", 1, "File name too long"),
        ("separate https://example.invalid/a.jpg?size=[1]", 1, "`ffmpeg -i URL"),
        ("events rtsp://example.invalid/stream --live", 1, "is a URL"),
        ("separate -", 1, "`ffmpeg -f rawvideo"),
    ],
    ids=["objects", "long name", "long parent", "url", "live url", "raw pipe"],
)
def test_invalid_run_is_refused_before_any_work(command_line, status, expected_text, monkeypatch, tmp_path):
    monkeypatch.setattr(PipelineContext, "create_engine", lambda *_: pytest.fail("the analysis started"))
    result = invoke_cli(command_line, input=bytes([128]) * 20_000)
    assert result.exit_code == status
    (line,) = result.stderr.splitlines()
    assert expected_text in line
    assert [path.name for path in tmp_path.iterdir()] == ["in.npy"]
