"""Incremental CSV writing, with escaping against formula injection and type conversion in spreadsheets."""

import csv
import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from datetime import datetime
from pathlib import Path

# Matches where a formula could begin: at the start of a cell, or after a field delimiter of another locale.
_FORMULA_PATTERN = re.compile(r"(^|[;\t\r\n])(?=[\s\"]*[-=+@＝＋－＠]|[\t\r])")
_NUMBER_PATTERN = re.compile(r"\s*(?:[(\d.$€£¥][\d\s.,:/%()e€+-]*|true|false)", re.IGNORECASE)
_DATE_TOKEN = (
    r"jan(uary)?|feb(ruary)?|mar(ch)?|apr(il)?|may|june?|july?|aug(ust)?|sep(t|tember)?|oct(ober)?"
    r"|(nov|dec)(ember)?|(mon|tues?|wed(nes)?|thu(rs?)?|fri|sat(ur)?|sun)(day)?|(?<=\d)(st|nd|rd|th|t|z)"
    r"|(?<=[\d\s])[ap](\.?m)?"
)
# Matches digits combined with date tokens, such as 5-Mar-2021, SEPT2 or 10:30 AM.
_DATE_PATTERN = re.compile(rf"(?=.*\d)([\d\s.,:/+-]|({_DATE_TOKEN})(?![a-z]))+", re.IGNORECASE)

RowWriter = Callable[[Iterable[Mapping[str, object]]], None]


def escape_cell(text: str) -> str:
    """Return `text` with an apostrophe before any part that a spreadsheet would parse as a formula, number or date."""
    if _NUMBER_PATTERN.fullmatch(text) or _DATE_PATTERN.fullmatch(text):
        return f"'{text}"
    return _FORMULA_PATTERN.sub(r"\1'", text)


def format_iso8601(timestamp: datetime) -> str:
    """Format `timestamp` as ISO 8601, always with milliseconds so that a column has a uniform format."""
    return timestamp.isoformat(timespec="milliseconds")


def _format_cell(cell: object) -> object:
    if isinstance(cell, datetime):
        return format_iso8601(cell)
    return escape_cell(cell) if isinstance(cell, str) else cell


@contextmanager
def open_csv(path: Path, columns: Sequence[str]) -> Iterator[RowWriter]:
    """Write the header `columns` to `path`, and yield a function that appends and flushes rows.

    Each row maps column names to values. None is written as an empty cell, and strings are escaped by `escape_cell`.
    """
    with path.open("w", encoding="utf-8", errors="backslashreplace", newline="") as file:
        writer = csv.writer(file)
        writer.writerow(columns)

        def write_rows(rows: Iterable[Mapping[str, object]]) -> None:
            writer.writerows([_format_cell(row[column]) for column in columns] for row in rows)
            file.flush()

        yield write_rows
