"""--config: options from a TOML file."""

from pathlib import Path

import click
import pytest
from click.testing import CliRunner

from rpca_cli.cli.main import COMMANDS, main


@pytest.fixture(autouse=True)
def _working_directory(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def parse_flags(monkeypatch):
    """A function that returns the flags that a command receives, given the file's text and a command line."""

    def run_parser(text, command_line):
        Path("site.toml").write_text(text, encoding="utf-8-sig", newline="\r\n")
        received = {}
        command = main.get_command(click.Context(main), command_line.split()[0])
        monkeypatch.setattr(command, "callback", lambda **flags: received.update(flags))
        result = CliRunner().invoke(main, command_line.split())
        assert result.exit_code == 0, result.stderr
        return received | {"progress": (received["progress"].quiet, received["progress"].verbose)}

    return run_parser


def test_file_equals_flags(parse_flags):
    text = """min-area = 40\nsensitivity = 2\nshadows = true\nstart = "1:30"\nend = 900\nlambda = 0.1\njson = true
        region = [[0, 0, 10, 20], "5,5,9,9"]\nwrite = ["mask", "plate"]\nkeep = [2, 5]\noutput = "out"\nquiet = true"""
    flags = """--min-area 40 --sensitivity 2 --shadows --start 1:30 --end 900 --lambda 0.1 --json --region 0,0,10,20
        --region 5,5,9,9 --write mask --write plate --keep 2,5 -o out -q"""
    assert parse_flags(text, "separate in.mp4 --config site.toml") == parse_flags("", f"separate in.mp4 {flags}")


def test_command_line_overrides_file(parse_flags):
    text = 'pad = 3\nmerge = 5\nline = "0,0,9,9"\nquiet = true'
    flags = parse_flags(text, "events in.mp4 --pad 0 --config site.toml --line 1,1,5,5 -v")
    assert (flags["pad"], flags["merge"], flags["line"], flags["progress"]) == (0, 5, ("1,1,5,5",), (False, True))


@pytest.mark.parametrize("command", COMMANDS)
def test_every_command_takes_config(parse_flags, command):
    assert parse_flags("threads = 3", f"{command} input --config site.toml")["threads"] == 3


@pytest.mark.parametrize(
    ("text", "expected_text"),
    [
        ("min_area = 4", "unknown key 'min_area'; did you mean min-area?"),
        ("[events]\npad = 1", "unknown key 'events'"),
        ('config = "other.toml"', "unknown key 'config'"),
        ("min-area = 4.5", "key 'min-area': '4.5' is not a valid integer"),
        ('stabilize = "yes"', "key 'stabilize'"),
        ('clips = "true"', "key 'clips': takes true or false"),
        ("pad = true", "key 'pad': takes a number or text"),
        ("sensitivity = -1", "key 'sensitivity': --sensitivity must be"),
        ("line = [1, 2, 3]", "key 'line': --line must be"),
        ("pad = ", "is not valid UTF-8 TOML"),
        (None, "No such file"),
    ],
)
def test_error_names_file_and_key(text, expected_text):
    if text:
        Path("site.toml").write_text(text)
    result = CliRunner().invoke(main, ["events", "in.mp4", "--config", "site.toml"])
    assert result.exit_code == 2
    (line,) = result.stderr.splitlines()
    assert line.startswith("error: site.toml: ") and expected_text in line
