"""Acquisition dates of satellite images, from file names, directory names and metadata tags."""

from collections.abc import Mapping
from datetime import datetime
from pathlib import Path

from rpca_cli.io.dates import find_datetime

_YEAR = r"(?P<year>19[6-9]\d|20\d\d)"
_TIME = r"(?:[T _-]?(?P<hour>[01]\d|2[0-3])[:_-]?(?P<minute>[0-5]\d)[:_-]?(?P<second>[0-5]\d))?"
_DATE_PATTERNS = (
    # 2020-01-31 and 20200131T104025. In Landsat's 20200131_20200211, the second number is a date, not a time.
    rf"(?<!\d){_YEAR}(?P<separator>[-_.:/]?)(?P<month>\d\d)(?P=separator)(?P<day>\d\d){_TIME}(?!\d)",
    rf"(?<!\d){_YEAR}[-_]?(?P<day_of_year>\d{{3}})(?=T\d|\.|_|$)(?<![-_]\d{{3}}){_TIME}",  # MODIS: A2020031
    rf"^L[COTEM]\d{{7}}{_YEAR}(?P<day_of_year>\d{{3}})[A-Z]{{3}}",  # Landsat: LC80130322018031LGN00
    rf"(?<!\d){_YEAR}[-_.](?P<month>\d\d)(?![-_.]?\d)",  # Monthly composite: 2020-01
)
# 2020_031, which may also be a year with a counter, or a tile's coordinates.
_AMBIGUOUS_DATE_PATTERN = rf"(?<!\d){_YEAR}[-_](?:doy|DOY)?(?P<day_of_year>\d{{3}}){_TIME}(?![A-Za-z\d])"
_FILE_DATE_TAG = "TIFFTAG_DATETIME"  # Often the time of processing.
# In order of preference.
_DATE_TAGS = (
    "ACQUISITIONDATETIME",
    "ACQUISITION_DATE",
    "ACQUISITION_TIME",
    "DATE_ACQUIRED",
    "SENSING_TIME",
    "PRODUCT_START_TIME",
    "TIME_COVERAGE_START",
    "DATETIME",
    "DATE",
    "EXIF_DATETIMEORIGINAL",
    _FILE_DATE_TAG,
)


def find_acquisition_date(relative_path: Path, tags: Mapping[str, str]) -> datetime | None:
    """Return the date in the file name, else in a parent directory's name, else in `tags`.

    `relative_path` is relative to the stack's common directory, so that a date in that directory's name is ignored.
    A name such as 2020_031 ranks below the tags, except for `_FILE_DATE_TAG`.
    """
    texts = [relative_path.stem, *reversed(relative_path.parts[:-1]), relative_path.parent.as_posix()]
    candidates = [
        *(find_datetime(text, _DATE_PATTERNS) for text in texts),
        find_date_in_tags({key: value for key, value in tags.items() if key != _FILE_DATE_TAG}),
        *(find_datetime(text, [_AMBIGUOUS_DATE_PATTERN]) for text in texts),
        find_date_in_tags(tags),
    ]
    return next(filter(None, candidates), None)


def find_date_in_tags(tags: Mapping[str, str]) -> datetime | None:
    """Return the date in the first of `_DATE_TAGS` that has one. Tag names are case-insensitive."""
    uppercase_tags = {key.upper(): value for key, value in tags.items()}
    return next(filter(None, (parse_date(uppercase_tags[tag]) for tag in _DATE_TAGS if tag in uppercase_tags)), None)


def parse_date(text: str) -> datetime | None:
    """Return the first valid date in `text` as a naive datetime, with its time of day if one follows."""
    return find_datetime(text, (*_DATE_PATTERNS, _AMBIGUOUS_DATE_PATTERN))
