"""Console output and exit status: progress bars and messages on standard error, reports on standard output."""

import json
import sys
import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass
from enum import IntEnum
from functools import cache
from typing import Any, NoReturn

import click

from rpca_cli.errors import InputError
from rpca_cli.runtime.progress import Progress, ProgressCallback
from rpca_cli.runtime.report import Report, build_failure_report, to_json_value

# File names may contain line breaks and terminal escape sequences.
_CONTROL_ESCAPES = {code: repr(chr(code))[1:-1] for code in (*range(32), *range(127, 160))}


class ExitCode(IntEnum):
    """Exit statuses of the `rpca` command."""

    SUCCESS = 0
    FAILURE = 1
    USAGE_ERROR = 2
    NOT_CONVERGED = 3
    INTERRUPTED = 130


@dataclass(frozen=True)
class Console(Progress):
    """A progress reporter that writes to standard error, with progress bars only on a terminal."""

    quiet: bool = False
    verbose: bool = False

    @contextmanager
    def open_bar(self, label: str, total: int | None, unit: str) -> Iterator[ProgressCallback]:
        if self.quiet or not sys.stderr.isatty():
            with super().open_bar(label, total, unit) as noop_advance:
                yield noop_advance
            return
        with _import_tqdm()(desc=label, total=total, unit=unit, leave=False, dynamic_ncols=True) as bar:

            def advance_bar(n: int = 1, note: str = "") -> None:
                if note:
                    bar.set_postfix_str(note, refresh=False)
                bar.update(n)

            yield advance_bar

    def info(self, text: str) -> None:
        if not self.quiet:
            _print_line(text)

    def debug(self, text: str) -> None:
        if self.verbose:
            for line in text.splitlines():
                _print_line(line)

    def warn(self, text: str) -> None:
        self.info(f"warning: {text}")


def print_error(text: str) -> None:
    """Print a one-line error message, even with --quiet."""
    _print_line(f"error: {text}")


def print_reports_and_exit(
    reports: Iterable[Report], as_json: bool, format_report: Callable[[Report], str] | None = None
) -> NoReturn:
    """Print each report as it arrives, then exit with the most severe status.

    A failure is printed to standard error. Standard output gets a JSON line per report with `as_json`, and otherwise
    the text from `format_report`, if given, for each successful report.
    """
    failed = unconverged = interrupted = False
    for report in reports:
        if report.get("status") == "failed":
            failed = True
            print_error(report["error"])
        unconverged |= not report.get("converged", True)
        interrupted |= report.get("interrupted", False)
        if as_json:
            with _suspend_progress_bars():
                click.echo(json.dumps(to_json_value(report)))
        elif format_report and report.get("status") != "failed":
            click.echo(format_report(report))
    if interrupted:
        sys.exit(ExitCode.INTERRUPTED)
    sys.exit(ExitCode.FAILURE if failed else ExitCode.NOT_CONVERGED if unconverged else ExitCode.SUCCESS)


def run_and_exit(run_command: Callable[[], Report], label: str, as_json: bool) -> NoReturn:
    """Run a single-input command, print its report and exit. An `InputError` becomes a failure report for `label`."""
    try:
        report = run_command()
    except InputError as error:
        report = build_failure_report(label, str(error))
    print_reports_and_exit([report], as_json)


def _print_line(text: str) -> None:
    with _suspend_progress_bars():
        click.echo(text.translate(_CONTROL_ESCAPES), err=True)


def _suspend_progress_bars() -> AbstractContextManager[None]:
    return _import_tqdm().external_write_mode() if sys.stderr.isatty() else nullcontext()


@cache
def _import_tqdm() -> Any:
    from tqdm import tqdm

    tqdm.set_lock(threading.RLock())  # The default lock is a system semaphore, which a killed worker leaks.
    return tqdm
