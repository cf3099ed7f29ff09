"""Tests of the command's error handling, console output, exit statuses and signal handling."""

import json
import os
import pty
import signal
import subprocess
import sys
import termios

import pytest
from click.testing import CliRunner

from rpca_cli import __version__
from rpca_cli.cli.main import COMMANDS, main

PROGRAM = """
import signal, time, click
from rpca_cli.cli import options
from rpca_cli.cli.builders import define_command
from rpca_cli.cli.console import print_reports_and_exit
from rpca_cli.cli.main import main
from rpca_cli.errors import *
from rpca_cli.runtime.publish import stage_output

def wait_for_signal():  # Short sleeps, since a signal that arrives just before a sleep is handled only after it.
    for _ in range(6000):
        time.sleep(0.01)

groups = {"All": [options.OUTPUT_DIRECTORY, options.OVERWRITE, options.JSON, *options.RESOURCE_OPTIONS]}

@main.add_command
@define_command("run", click.Argument(["code"]), groups)
def run(code, output, overwrite, as_json, progress, threads, memory):
    exec(code)

signal.signal(signal.SIGINT, signal.default_int_handler)
signal.signal(signal.SIGHUP, signal.SIG_DFL)
main(prog_name="rpca")
"""
LOGGING_CODE = """
with progress.open_bar("working", 2, "frame") as advance:
    advance(note="gap"); progress.info("info"); progress.debug("detail"); progress.warn("careful")
"""


def start_program(code, *flags, **options):
    """Start a process that runs a command whose body is `code`."""
    options = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, **options}
    return subprocess.Popen([sys.executable, "-c", PROGRAM, "run", code, *flags], text=True, **options)


def run_program(code, *flags):
    process = start_program(code, *flags)
    stdout, stderr = process.communicate()
    return process.returncode, stdout, stderr


def test_version_flag_prints_version():
    output = subprocess.check_output([sys.executable, "-m", "rpca_cli", "--version"], text=True)
    assert output == f"rpca {__version__}\n"


@pytest.mark.parametrize(
    ("code", "flags", "status", "expected_text"),
    [
        ("raise InputError('a\\nb.mp4: empty')", [], 1, "a\\nb.mp4: empty"),
        ("raise UsageError('--rank too high')", ["-q"], 2, "--rank too high"),
        ("bytearray(2**60)", [], 1, "out of memory"),
        ("raise EOFError('two\\nlines')", [], 1, "unexpected EOFError"),
        ("", ["--threads", "0"], 2, "rpca run --help"),
        ("", ["--overwrit"], 2, "--overwrite"),
        ("", ["-q", "-v"], 2, "-q and -v"),
    ],
)
def test_errors_are_one_line(code, flags, status, expected_text):
    return_code, stdout, stderr = run_program(code, *flags)
    assert (return_code, stdout, stderr.count("\n")) == (status, "", 1)
    assert expected_text in stderr


@pytest.mark.parametrize("argument", ["seperate", "--nonsense"])
def test_unknown_command_or_option_prints_one_line(argument):
    result = CliRunner().invoke(main, [argument])
    assert (result.exit_code, result.stderr.count("\n")) == (2, 1)


def test_verbose_prints_traceback_of_unexpected_error():
    assert "Traceback" in run_program("1 / 0", "-v")[2]


@pytest.mark.parametrize(
    ("flags", "lines"), [([], "info warning: careful"), (["-q"], ""), (["-v"], "info detail warning: careful")]
)
def test_messages_go_to_standard_error_without_bars(flags, lines):
    status, stdout, stderr = run_program(LOGGING_CODE, *flags)
    assert (status, stdout, stderr.split()) == (0, "", lines.split())


def test_progress_bars_appear_on_terminal():
    master_fd, slave_fd = pty.openpty()
    termios.tcsetwinsize(slave_fd, (24, 80))
    start_program(LOGGING_CODE, stderr=slave_fd).communicate()
    assert b"working:" in os.read(master_fd, 4096)
    os.close(master_fd)
    os.close(slave_fd)


@pytest.mark.parametrize(
    ("reports", "status"),
    [
        ([{"converged": True}], 0),
        ([{"converged": False}, {"converged": True}], 3),
        ([{"status": "failed", "error": "bad"}, {"converged": False}], 1),
    ],
)
def test_reports_print_as_json_lines_with_worst_status(reports, status):
    return_code, stdout, _ = run_program(f"print_reports_and_exit({reports}, as_json)", "--json")
    assert (return_code, [json.loads(line) for line in stdout.splitlines()]) == (status, reports)


@pytest.mark.parametrize("code", ["print_reports_and_exit([{}], True)", "print('flags')"])
def test_closed_pipe_exits_silently(code):
    reader, writer = os.pipe()
    os.close(reader)
    process = start_program(code, stdout=writer)
    os.close(writer)
    assert (process.communicate()[1], process.returncode) == ("", 1)


@pytest.mark.parametrize("signal_number", [signal.SIGINT, signal.SIGTERM, signal.SIGHUP])
def test_signal_removes_partial_output(tmp_path, signal_number):
    code = "with stage_output(output, overwrite=False, inputs=[]): print(flush=True); wait_for_signal()"
    process = start_program(code, "-o", str(tmp_path / "out"))
    process.stdout.readline()
    process.send_signal(signal_number)
    assert (process.communicate()[1], process.returncode) == ("error: interrupted\n", 130)
    assert not list(tmp_path.iterdir())


def test_shell_completion_lists_commands():
    environment = {"_RPCA_COMPLETE": "bash_complete", "COMP_WORDS": "rpca ", "COMP_CWORD": "1"}
    assert CliRunner().invoke(main, env=environment).stdout.split() == [f"plain,{name}" for name in COMMANDS]


def test_unencodable_output_is_escaped():
    process = start_program("print('\\u03bb')", env={**os.environ, "PYTHONIOENCODING": "cp1252"})
    assert (process.communicate()[0], process.returncode) == ("\\u03bb\n", 0)
