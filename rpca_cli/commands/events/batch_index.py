"""The combined events.csv, counts.csv and review.html of a batch, built from the results in its subdirectories.

They are derived data, so each batch run regenerates them unless a table was modified.
"""

import csv
import hashlib
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from rpca_cli.commands.events.counts import COUNT_COLUMNS, merge_count_rows
from rpca_cli.commands.events.review import (
    PAGE_FILENAME,
    PageRecord,
    open_page,
    quote_path,
    read_records,
    strip_directories,
)
from rpca_cli.commands.events.tables import EVENT_COLUMNS, find_common_directory, format_relative_path
from rpca_cli.errors import InputError
from rpca_cli.io.readers.filenames import natural_sort_key
from rpca_cli.io.source import DEFAULT_FRAME_RATE
from rpca_cli.io.writers.csv_table import escape_cell
from rpca_cli.runtime.progress import Progress
from rpca_cli.runtime.publish import create_staging_directory, is_staging_path, lock_directory
from rpca_cli.runtime.report import REPORT_FILENAME, Report, read_report

_TABLE_FILENAME = "events.csv"
_COUNTS_FILENAME = "counts.csv"
_DIGEST_KEYS = {_TABLE_FILENAME: "table", _COUNTS_FILENAME: "counts"}  # Fields of the page's `batch` record.
INDEX_FILENAMES = (*_DIGEST_KEYS, PAGE_FILENAME)
_BATCH_COLUMNS = (*EVENT_COLUMNS[:-1], "folder", "classes")  # A stored format, in which `classes` is newer.


@dataclass(frozen=True)
class _InputResult:
    """The `events` result of one input of the batch."""

    directory: Path
    input_path: Path  # As the report records it.
    name: str  # The input path, relative to the common directory of all inputs.
    object_count: int
    duration: float  # Approximate, in seconds.


def yield_then_write_index(
    reports: Iterator[Report], directory: Path, overwrite: bool, progress: Progress
) -> Iterator[Report]:
    """Yield `reports`, then write the combined table and page to `directory` unless every input failed.

    `overwrite` permits replacing a modified table, or a page that is not a batch page.
    """
    has_results = False
    for report in reports:
        has_results |= report["status"] != "failed"
        yield report
    if not has_results:
        return
    try:
        with create_staging_directory(directory) as staging, lock_directory(directory):
            results = _collect_results(directory)
            has_counts = any((result.directory / _COUNTS_FILENAME).is_file() for result in results)
            if conflict := _find_conflict(directory, overwrite, [_TABLE_FILENAME, *[_COUNTS_FILENAME] * has_counts]):
                progress.warn(f"{directory}: the combined table and page were not written, because {conflict}")
                return
            _write_table(staging / _TABLE_FILENAME, _BATCH_COLUMNS, _iter_event_rows(results))
            if count_rows := merge_count_rows(_iter_count_rows(results)):
                _write_table(staging / _COUNTS_FILENAME, (*COUNT_COLUMNS, "input"), count_rows)
            elif _has_generated_table(directory, _COUNTS_FILENAME):
                (directory / _COUNTS_FILENAME).unlink()
            tables = [name for name in _DIGEST_KEYS if (staging / name).exists()]
            digests = {_DIGEST_KEYS[name]: _compute_sha256(staging / name) for name in tables}
            _write_page(staging / PAGE_FILENAME, results, digests)
            for name in (*tables, PAGE_FILENAME):
                (staging / name).replace(directory / name)
    except (OSError, ValueError, csv.Error) as error:
        raise InputError(
            f"{directory}: cannot write the combined {_TABLE_FILENAME} and {PAGE_FILENAME} ({error}); the per-input"
            " results are complete, so fix the cause and rerun with --skip-existing"
        ) from error
    progress.info(f"wrote {', '.join(tables)} and {PAGE_FILENAME} for {len(results)} inputs to {directory}")


def _find_conflict(directory: Path, overwrite: bool, tables: Sequence[str]) -> str | None:
    """Return why the existing files in `directory` must not be replaced, with the fix, or None if they may be."""
    page = directory / PAGE_FILENAME
    if _TABLE_FILENAME in (read_report(directory) or {"files": []})["files"]:
        return f"{_TABLE_FILENAME} belongs to the result described by {REPORT_FILENAME}; choose another -o"
    if overwrite:
        return None
    if page.exists() and next(read_records(page), {}).get("kind") != "batch":
        return f"the existing {PAGE_FILENAME} is not a batch page; pass --overwrite or move the file"
    for name in tables:
        if (directory / name).exists() and not _has_generated_table(directory, name):
            return f"{name} was modified or not written by a batch; pass --overwrite or move the file"
    return None


def _has_generated_table(directory: Path, name: str) -> bool:
    """Return whether the table `name` exists, and has the digest that the batch page records."""
    page, table = directory / PAGE_FILENAME, directory / name
    if not (page.is_file() and table.is_file()):
        return False
    return next(read_records(page), {}).get(_DIGEST_KEYS[name]) == _compute_sha256(table)


def _compute_sha256(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _collect_results(batch_directory: Path) -> list[_InputResult]:
    """Return the `events` results in the subdirectories of `batch_directory`, naturally sorted by input path."""
    results = []
    for directory in batch_directory.iterdir():
        report = None if is_staging_path(directory) else read_report(directory)
        if report and "events" in report and (directory / _TABLE_FILENAME).is_file():
            input_info = report["input"]
            duration = input_info["frames"] / (input_info["rate"] or DEFAULT_FRAME_RATE)
            path = Path(input_info["path"])
            results.append(_InputResult(directory, path, path.name, report["events"]["objects"], float(duration)))
    results.sort(key=lambda result: natural_sort_key(result.input_path))
    root = find_common_directory(result.input_path for result in results)
    return [replace(result, name=format_relative_path(root, result.input_path)) for result in results]


def _read_rows(path: Path) -> Iterator[dict[str, str]]:
    with path.open(encoding="utf-8-sig", newline="") as file:
        yield from csv.DictReader(file)


def _iter_event_rows(results: Sequence[_InputResult]) -> Iterator[dict[str, str]]:
    for result in results:
        overrides = {"input": escape_cell(result.name), "folder": escape_cell(result.directory.name)}
        yield from (row | overrides for row in _read_rows(result.directory / _TABLE_FILENAME))


def _iter_count_rows(results: Sequence[_InputResult]) -> Iterator[dict[str, str]]:
    for result in results:
        if (path := result.directory / _COUNTS_FILENAME).is_file():
            yield from (row | {"input": escape_cell(result.name)} for row in _read_rows(path))


def _write_table(path: Path, columns: Sequence[str], rows: Iterable[dict[str, str]]) -> None:
    """Write `rows`. Their cells are already escaped, so `open_csv` is not used."""
    with path.open("w", encoding="utf-8", errors="backslashreplace", newline="") as file:
        writer = csv.DictWriter(file, columns, extrasaction="ignore")
        writer.writeheader()
        writer.writerows(rows)


def _write_page(path: Path, results: Sequence[_InputResult], digests: dict[str, str]) -> None:
    with open_page(path) as write_record:
        write_record({"kind": "batch", **digests})
        for result in results:
            write_record({"kind": "folder", "url": quote_path(f"{result.directory.name}/"), "name": result.name})
            page = result.directory / PAGE_FILENAME
            for record in read_records(page) if page.is_file() else _iter_legacy_records(result):
                if record["kind"] == "warning":  # Pages of version 0.2.0 have full paths.
                    record["text"] = strip_directories(record["text"], [result.input_path])
                write_record(record)


def _iter_legacy_records(result: _InputResult) -> Iterator[PageRecord]:
    """Yield page records for a result that has no review.html, such as one stored by an earlier release."""
    end = result.duration
    for row in _read_rows(result.directory / _TABLE_FILENAME):
        end = max(end, float(row["end"]))
        yield {"kind": "event", **{name: float(row[name]) for name in ("event", "start", "end", "objects")}}
    yield {"kind": "input", "end": end, "objects": result.object_count, "tables": [_TABLE_FILENAME]}
