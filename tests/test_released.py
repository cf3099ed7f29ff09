"""Backward compatibility with the releases at commits 0ae5116, 9569dd9 and 851f705. Never remove an entry here.

Only the public interface is used: the command, `rpca_cli.__all__`, and the files that a run writes. The one
exception is the reader of review.html's records.
"""

import csv
import inspect
import json
import shutil
from importlib.metadata import entry_points
from pathlib import Path

import click
import numpy as np
import pytest
import rasterio
from click.testing import CliRunner

import rpca_cli
from rpca_cli.commands.events.review import read_records
from tests.synthetic_video import make_event_frames, make_video, write_recording

main = entry_points(group="console_scripts")["rpca"].load()

# A flag followed by = takes a value, and any choices follow the =.
COMMON_FLAGS = "--json --threads= --memory= -q --quiet -v --verbose"
OUTPUT_FLAGS = "-o= --output= --overwrite --scheduler="
INPUT_FLAGS = "--start= --end= --every= --scale= --gray --allow-damaged --join --fps= --dataset="
VIDEO_FLAGS = """--sensitivity= --shadows --min-area= --detail= --ignore= --stabilize=auto,on,off --region=
    --background= --live --jobs= --skip-existing --max-area= --objects="""
PROBLEM_FLAGS = """--formulation=auto,box,max,sum,pcp,lagrangian,flip-max,flip-sum --lambda= --delta= --epsilon=
    --rank= --energy= --tau= --lambda-l= --lambda-s= --loss=l2,huber --huber-delta= --nonnegative --tol=
    --sparse-sign=any,positive,negative --max-iter=
    --solver=auto,admm,level-set,quasi-newton,spg,fista,tfocs,lbfgs,pdhg"""
FLAGS = {
    "separate": f"""{COMMON_FLAGS} {OUTPUT_FLAGS} {INPUT_FLAGS} {VIDEO_FLAGS} {PROBLEM_FLAGS}
        --write= --format=mp4,mkv,mov,webm,png,jpg,tif,npy --exact --activity --soft --no-sound --keep=""",
    "events": f"""{COMMON_FLAGS} {OUTPUT_FLAGS} {INPUT_FLAGS} {VIDEO_FLAGS} --clips --min-duration= --merge= --pad=
        --linger= --line=""",
    "decloud": f"""{COMMON_FLAGS} {OUTPUT_FLAGS} --mask= --mask-preset=auto,nonzero,zero,scl,qa-pixel,fmask --bands=
        --nodata= --mask-threshold= --mask-dilate= --clouds=auto,bright,dark,none --block-size=
        --mask-preset=fmask-classes,fmask-dea --uncertainty --dates=""",
    "solve": f"{COMMON_FLAGS} {OUTPUT_FLAGS} {PROBLEM_FLAGS} --variable= --mask=",
    "inspect": f"{COMMON_FLAGS} {INPUT_FLAGS} --plot= --overwrite --rank= --energy= --variable=",
    "tune": f"{COMMON_FLAGS} {INPUT_FLAGS} --variable=",
}

# Python keywords and their defaults.
SOLVER_DEFAULTS = {
    **dict.fromkeys(["lam", "delta", "epsilon", "rank", "energy", "tau", "lambda_l", "lambda_s"]),
    **dict.fromkeys(["max_iter", "huber_delta", "threads"]),
    **{"formulation": "auto", "solver": "auto", "tol": 1e-3, "loss": "l2", "sparse_sign": "any"},
    "nonnegative": False,
}
EXECUTION_DEFAULTS = {"overwrite": False, "threads": None, "memory": None, "scheduler": None, "progress": None}
MASK_DEFAULTS = {"sensitivity": 1.0, "shadows": False, "min_area": 0, "detail": 1}
MASK_DEFAULTS |= {"background": None, "stabilize": "auto", "max_area": None}
VIDEO_DEFAULTS = {
    **EXECUTION_DEFAULTS,
    **MASK_DEFAULTS,
    **{"start": 0, "end": None, "every": 1, "scale": 1.0, "gray": False, "allow_damaged": False},
    **{"join": False, "fps": None, "dataset": None, "live": False},
    **{"ignore": None, "region": None, "jobs": 1, "skip_existing": False, "objects": None},
}
SEPARATE_DEFAULTS = {**SOLVER_DEFAULTS, **VIDEO_DEFAULTS, "format": None, "exact": False}
SEPARATE_DEFAULTS |= {"soft": False, "no_sound": False, "keep": None, "activity": False}
EVENTS_DEFAULTS = {**VIDEO_DEFAULTS, "min_duration": 0.25, "merge": 2.0, "pad": 1.0, "clips": False}
EVENTS_DEFAULTS |= {"linger": 10.0, "line": None}
SEPARATE_FRAMES_DEFAULTS = {**MASK_DEFAULTS, "formulation": "auto", "lam": None, "rank": None, "threads": None}
SEPARATE_FRAMES_DEFAULTS |= {"soft": False, "activity": False}
CUBE_DEFAULTS = {
    **dict.fromkeys(["mask", "mask_threshold", "bands", "nodata", "block_size", "threads", "memory"]),
    **{"mask_preset": "auto", "mask_dilate": 0, "clouds": "auto", "uncertainty": False, "dates": None},
}
DECLOUD_DEFAULTS = {**EXECUTION_DEFAULTS, **CUBE_DEFAULTS}

# Report fields. A dot selects a field of an object, or of each object in a list.
SOLVER_FIELDS = "formulation solver parameters converged iterations gap rank"
HEADER_FIELDS = "schema version status input.path"
RESULT_FIELDS = f"{HEADER_FIELDS} {SOLVER_FIELDS} certifies outputs warnings seconds.solve seconds.total files"
EXACT_FIELDS = "reason objective equivalents storage"
INPUT_FIELDS = """input.kind input.frames input.width input.height input.planes input.channels input.dtype
    input.rate input.damaged_frames"""
SEGMENT_FIELDS = f"first_frame frames key_frames sampled_values stabilized reason {SOLVER_FIELDS}"
OFFLINE_FIELDS = "reason unreliable camera.motion camera.first_frame camera.last_frame "
OFFLINE_FIELDS += " ".join(f"segments.{name}" for name in SEGMENT_FIELDS.split())
EVENT_FIELDS = """events.count events.objects events.dropped_objects events.min_duration events.merge events.pad
    events.linger events.lines outputs.events outputs.objects outputs.tracks"""
FIELDS = {
    "separate clip.npy": f"{RESULT_FIELDS} {INPUT_FIELDS} {OFFLINE_FIELDS}",
    "events clip.npy --clips": f"{RESULT_FIELDS} {INPUT_FIELDS} {OFFLINE_FIELDS} {EVENT_FIELDS} outputs.clips",
    "events clip.npy --live": f"{RESULT_FIELDS} {INPUT_FIELDS} {EVENT_FIELDS} reason unreliable live interrupted",
    "events clip.npy --line 9,0,9,40": "events.lines.points events.lines.left events.lines.right outputs.crossings",
    "separate clip.npy --activity": f"""{RESULT_FIELDS} storage activity.bins activity.baseline_terms
        activity.pixels_without_dff outputs.background outputs.sparse outputs.dff""",
    "separate clip.npy --exact": f"{RESULT_FIELDS} {INPUT_FIELDS} {EXACT_FIELDS} outputs.background outputs.foreground",
    "solve matrix.npy": f"""{RESULT_FIELDS} {EXACT_FIELDS} input.rows input.columns input.dtype outputs.low_rank
        outputs.sparse""",
    "inspect clip.npy": f"""{HEADER_FIELDS} {INPUT_FIELDS} share spectrum.singular_values spectrum.rank spectrum.energy
        spectrum.tail spectrum.noise_edge noise step formulation reason parameters memory.default memory.exact
        memory.exact_from_disk""",
    "tune matrix.npy": f"""{HEADER_FIELDS} input.kind input.rows input.columns input.dtype formulation parameters rank
        distance flags""",
    "decloud images --mask masks": f"""{RESULT_FIELDS} input.width input.height input.crs input.bands clouds
        never_seen scenes.date scenes.names scenes.mask scenes.filled scenes.detected scenes.overcast
        screened gaps detected scenes.offset scenes.gaps
        outputs.clean outputs.filled outputs.composite outputs.preview""",
}

# The report that 0ae5116 wrote for `rpca separate clip.npy --write mask,background`, with rounded numbers.
STORED_REPORT = """{"schema": 1, "version": "0.1.0", "status": "done",
"input": {"path": "clip.npy", "kind": "npy", "frames": 12, "width": 24, "height": 16, "planes": 1,
  "channels": 1, "dtype": "uint8", "rate": null, "damaged_frames": 0},
"formulation": "sum", "reason": "outliers stand clear of the dense noise (1.15)", "solver": "admm",
"parameters": {"lambda": 0.102, "epsilon": 70.6}, "rank": 1, "converged": true, "iterations": 10, "gap": 0.0,
"certifies": "the sample that was solved in each segment, with objects missing; not the refit",
"segments": [{"first_frame": 0, "frames": 12, "key_frames": 12, "sampled_values": 384, "stabilized": false,
  "formulation": "sum", "reason": "outliers stand clear of the dense noise (1.15)", "solver": "admm",
  "parameters": {"lambda": 0.102, "epsilon": 70.6}, "rank": 1, "converged": true, "iterations": 10,
  "gap": 0.0}],
"outputs": {"mask": "mask.npy", "background": "background.npy"}, "warnings": [],
"seconds": {"solve": 9.2, "total": 12.2}, "files": ["background.npy", "mask.npy", "preview.png"]}"""
# The result that 9569dd9 wrote for `rpca events yard.mp4 --clips`. The `video_path` fixture creates that input.
STORED_EVENTS = Path(__file__).parent / "stored/events"
# The results that 851f705 wrote for these commands. `inspect` and `tune` store none.
STORED_RESULTS = Path(__file__).parent / "stored/851f705"
STORED_COMMANDS = {
    "separate": "separate clip.npy --write mask,plate --format png",
    "events": "events yard.mp4 --line 56,96,56,0",
    "solve": "solve matrix.npy",
    "decloud": "decloud images --mask masks",
}


@pytest.fixture
def video_path():
    return write_recording(Path("yard.mp4"), make_event_frames()[:26])


@pytest.fixture(autouse=True)
def _write_inputs(tmp_path, monkeypatch, planted):
    monkeypatch.chdir(tmp_path)
    np.save("clip.npy", make_video(12).frames[:, ::2, ::2])
    np.save("matrix.npy", planted()[0])


def write_small_stack():
    """Write a crop of the sample satellite images and masks into the working directory."""
    for path in (Path(__file__).parents[1] / "sample_data/clouds").glob("*/*.tif"):
        crop_path = Path(path.parent.name, path.name)
        crop_path.parent.mkdir(exist_ok=True)
        with (
            rasterio.open(path) as original,
            rasterio.open(crop_path, "w", **original.meta | {"width": 32, "height": 32}) as crop,
        ):
            crop.write(original.read()[:, :32, :32])


def invoke_cli(command_line):
    return CliRunner().invoke(main, command_line.split())


def read_csv(path):
    with path.open(newline="") as file:
        return list(csv.reader(file))


def read_files(directory):
    return {path.relative_to(directory): path.read_bytes() for path in directory.rglob("*") if path.is_file()}


def list_field_paths(value):
    if isinstance(value, list):
        return set.intersection(*map(list_field_paths, value)) if value else set()
    items = value.items() if isinstance(value, dict) else ()
    return {name for key, item in items for name in (key, *(f"{key}.{inner}" for inner in list_field_paths(item)))}


@pytest.mark.parametrize("name", FLAGS)
def test_released_flags_are_accepted(name):
    command = main.get_command(click.Context(main), name)
    options = {flag: option for option in command.params for flag in option.opts}
    for flag_spec in FLAGS[name].split():
        flag, takes_value, choices = flag_spec.partition("=")
        assert options[flag].is_flag == (not takes_value), flag
        for choice in filter(None, choices.split(",")):
            assert options[flag].type.convert(choice, None, None) == choice
    assert invoke_cli(f"{name} -h").exit_code == 0


def test_version_flag_prints_version():
    assert invoke_cli("--version").stdout == f"rpca {rpca_cli.__version__}\n"


def test_released_names_are_public():
    names = {"Decomposition", "InputError", "RpcaError", "UsageError", "decloud", "decompose", "separate"}
    names |= {"Subtractor", "decloud_cube", "events", "separate_frames"}
    assert names <= set(rpca_cli.__all__)
    for error in (rpca_cli.InputError, rpca_cli.UsageError):
        assert {rpca_cli.RpcaError, ValueError} <= set(error.__mro__)


@pytest.mark.parametrize(
    ("name", "positional", "keywords"),
    [
        ("decompose", ["matrix", "formulation"], {**SOLVER_DEFAULTS, "mask": None, "operator": None}),
        ("separate", ["inputs", "output"], SEPARATE_DEFAULTS),
        ("decloud", ["inputs", "output"], DECLOUD_DEFAULTS),
        ("events", ["inputs", "output"], EVENTS_DEFAULTS),
        ("separate_frames", ["frames"], SEPARATE_FRAMES_DEFAULTS),
        ("decloud_cube", ["cube", "mask"], {**CUBE_DEFAULTS, "filled": False}),
        ("Subtractor", [], {**MASK_DEFAULTS, "soft": False}),
    ],
)
def test_released_keywords_keep_defaults(name, positional, keywords):
    signature = inspect.signature(getattr(rpca_cli, name))
    assert list(signature.parameters)[: len(positional)] == positional
    signature.bind(*positional[:1], **keywords)
    for key in keywords.keys() & signature.parameters.keys():
        assert signature.parameters[key].default == keywords[key], key


def test_decomposition_has_released_attributes(planted):
    result = rpca_cli.decompose(planted()[0], "pcp")
    names = f"{SOLVER_FIELDS} reason objective equivalents warnings seconds".split()
    assert isinstance(result, rpca_cli.Decomposition)
    assert all(hasattr(result, name) for name in ("low_rank", "sparse", *names))
    assert set(names) <= set(result.report())


def test_separate_takes_every_keyword_and_writes_every_output():
    names = ["background", "foreground", "sparse", "mask", "cutout", "compare", "boxes", "removed"]
    report = rpca_cli.separate("clip.npy", "out", write=[*names, "plate"], **SEPARATE_DEFAULTS)
    assert report["outputs"] == {name: f"{name}.npy" for name in names} | {"plate": "plate.png"}
    assert report == json.loads(Path("out/report.json").read_text())
    assert all(Path("out", name).is_file() for name in (*report["outputs"].values(), "preview.png"))


@pytest.mark.parametrize("command_line", FIELDS)
def test_report_has_released_fields(command_line):
    if command_line.startswith("decloud"):
        write_small_stack()
    result = invoke_cli(f"{command_line} --json")
    assert result.exit_code == 0, result.stderr
    report = json.loads(result.stdout)
    assert set(FIELDS[command_line].split()) - list_field_paths(report) == set()
    assert (report["schema"], report["status"]) == (1, "done")


def test_released_separate_result_counts_as_complete():
    directory, stored = Path("clip_rpca"), json.loads(STORED_REPORT)
    directory.mkdir()
    for name in (*stored["files"], "notes.txt"):
        (directory / name).write_text("unchanged")
    (directory / "report.json").write_text(STORED_REPORT)
    shutil.copytree(directory, "broken")
    Path("broken/mask.npy").unlink()

    assert json.loads(invoke_cli("separate clip.npy --skip-existing --json").stdout)["status"] == "skipped"
    assert invoke_cli("separate clip.npy").exit_code == 1
    assert (directory / "mask.npy").read_text() == "unchanged"
    assert "skipped" not in invoke_cli("separate clip.npy -o broken --skip-existing --json").stdout
    assert invoke_cli("separate clip.npy --overwrite --write plate").exit_code == 0
    assert {path.name for path in directory.iterdir()} == {"plate.png", "preview.png", "report.json", "notes.txt"}


def test_array_api_returns_released_attributes():
    frames = np.load("clip.npy")
    result = rpca_cli.separate_frames(frames, **SEPARATE_FRAMES_DEFAULTS)
    background, mask, plate = result
    assert background is result.background and mask is result.mask and plate is result.plate
    assert (background.shape, mask.shape, plate.shape) == (frames.shape, frames.shape[:3], frames.shape[1:])
    assert {*SOLVER_FIELDS.split(), "warnings"} <= set(result.report)

    subtractor = rpca_cli.Subtractor(**MASK_DEFAULTS)
    assert subtractor.background is None
    mask = subtractor.apply(frame=frames[0])
    assert (mask.shape, mask.dtype, subtractor.background.shape) == (frames.shape[1:3], np.uint8, plate.shape)


def test_separate_writes_panorama():
    assert rpca_cli.separate("clip.npy", "out", write="panorama")["outputs"] == {"panorama": "panorama.png"}


def test_event_tables_match_released_tables(video_path):
    rpca_cli.events(video_path, "out", **EVENTS_DEFAULTS)
    for name in ("events.csv", "objects.csv"):
        stored_header, *stored_rows = read_csv(STORED_EVENTS / name)
        header, *rows = read_csv(Path("out", name))
        assert header[: len(stored_header)] == stored_header
        assert len(rows) == len(stored_rows)
        for row, stored_row in zip(rows, stored_rows, strict=True):
            for column, cell, stored in zip(header, row, stored_row, strict=False):
                if column in ("area", "peak_area"):  # These depend on the masks, which may improve.
                    assert float(cell) == pytest.approx(float(stored), rel=0.3)
                elif column in ("x", "y", "width", "height", "centre_x", "centre_y"):
                    assert float(cell) == pytest.approx(float(stored), abs=3)
                else:
                    assert cell == stored, column


def test_event_json_lines_have_released_fields(video_path):
    start_line, end_line = map(json.loads, invoke_cli(f"events {video_path} -o -").stdout.splitlines())
    assert {"state", *read_csv(STORED_EVENTS / "events.csv")[0]} <= start_line.keys() & end_line.keys()
    assert (start_line["state"], start_line["end"], end_line["state"], end_line["end"]) == (
        "started",
        None,
        "ended",
        2.6,
    )


def test_released_events_result_counts_as_complete(video_path):
    directory = Path(shutil.copytree(STORED_EVENTS, "all/yard"))
    Path("videos").mkdir()
    video_path.rename("videos/yard.mp4")
    single_input_command = "events videos/yard.mp4 -o all/yard"

    for command_line in (single_input_command, "events videos -o all"):
        report = json.loads(invoke_cli(f"{command_line} --clips --skip-existing --json").stdout)
        assert (report["status"], report["events"]["count"]) == ("skipped", 1)
    assert invoke_cli(single_input_command).exit_code == 1
    assert read_files(directory) == read_files(STORED_EVENTS)

    (directory / "notes.txt").write_text("unchanged")
    assert invoke_cli(f"{single_input_command} --overwrite").exit_code == 0
    assert (directory / "notes.txt").exists()
    assert not (directory / "clips").exists()


@pytest.mark.parametrize("command", STORED_COMMANDS)
def test_stored_result_is_protected_and_replaced_only_on_request(command, video_path):
    if command == "decloud":
        write_small_stack()
    directory = Path(shutil.copytree(STORED_RESULTS / command, "out"))
    stored_report = json.loads((directory / "report.json").read_text())
    command_line = f"{STORED_COMMANDS[command]} -o out --json"

    assert invoke_cli(command_line).exit_code == 1
    if command in ("separate", "events"):  # A report without `options` is skipped whatever the options are.
        report = json.loads(invoke_cli(f"{command_line} --skip-existing --sensitivity 2").stdout)
        assert report == stored_report | {"status": "skipped", "path": stored_report["input"]["path"]}
    assert read_files(directory) == read_files(STORED_RESULTS / command)

    report = json.loads(invoke_cli(f"{command_line} --overwrite").stdout)
    assert set(stored_report) <= set(report)
    assert set(stored_report["files"]) <= set(report["files"])
    for path in (STORED_RESULTS / command).glob("*.csv"):
        stored_header = read_csv(path)[0]
        assert read_csv(directory / path.name)[0][: len(stored_header)] == stored_header


def test_batch_page_includes_stored_review_page(video_path):
    shutil.copytree(STORED_RESULTS / "events", "all/yard")
    Path("videos").mkdir()
    video_path.rename("videos/yard.mp4")
    assert invoke_cli("events videos -o all --skip-existing").exit_code == 0
    stored_records = list(read_records(STORED_RESULTS / "events/review.html"))
    assert {"event", "leg", "input"} <= {record["kind"] for record in stored_records}
    assert list(read_records(Path("all/review.html")))[2:] == stored_records
