"""Parsing of dates and times embedded in file names and other text."""

import calendar
import re
from collections import defaultdict
from collections.abc import Iterable, Mapping
from datetime import MINYEAR, datetime, timedelta
from pathlib import Path

MIN_CAMERA_YEAR = 1981  # A camera whose clock was never set reports 1904, 1970 or 1980.
_ANY_YEAR = r"(?:19[89][0-9]|20[0-9]{2})"
_YEAR = rf"(?P<year>{_ANY_YEAR})"
_START = r"(?:(?P<utc>GMT|UTC)[ _]?)?(?<!\d)"
_TIME = (
    r"(?:[Tt _.-]{0,3}| at )"
    rf"(?!{_ANY_YEAR}[-_.](?:0[1-9]|1[0-2]))"  # A second date, such as 2026-03-15, is not 20:26:03.
    r"(?P<hour>\d\d|\d(?=[:._h-]))[:._h-]?(?P<minute>[0-9]{2})[:._m-]?(?P<second>[0-9]{2})"
    r"(?:\.(?P<fraction>\d{1,6})|(?P<millisecond>\d{3}))?(?!\d)s?"
    r"(?:[\s_-]?(?P<meridiem>[APap])(?:\.\s?)?[Mm](?![A-Za-z])\.?)?"
    r"(?P<zone>Z(?![A-Za-z])|[ _]?(?:GMT|UTC)(?![+-]\d))?"
    r"(?:(?P<offset_prefix>[ _]?(?:GMT|UTC))?(?P<sign>[+-])"
    r"(?P<offset_hour>0\d|1[0-4]|\d)(?::?(?P<offset_minute>00|30|45))?(?!:?\d))?"
)
_CAMERA_PATTERNS = (
    rf"{_START}{_YEAR}[-_.]?(?P<month>\d\d)[-_.]?(?P<day>\d\d){_TIME}",
    rf"{_START}(?<!{_ANY_YEAR}[-_.])(?P<field1>\d\d?)[-_.](?P<field2>\d\d?)[-_.]{_YEAR}{_TIME}",
)


def parse_filename_datetime(path: Path) -> datetime | None:
    """Return the first date with a time to the second in the stem of `path`, as in door_20260314_091500.mp4."""
    return find_datetime(path.stem, _CAMERA_PATTERNS, MIN_CAMERA_YEAR)


def find_datetime(text: str, patterns: Iterable[str], min_year: int = MINYEAR) -> datetime | None:
    """Return the first valid, unambiguous date in `text` from `min_year` on, trying `patterns` in order.

    Each pattern is a regular expression with the named group `year` and any of these:
    - `month` and `day`, which default to 1; or `day_of_year`; or `field1` and `field2`, a month and a day in
      unknown order
    - `hour`, `minute`, `second`, `fraction` or `millisecond`, and `meridiem` (A or P)
    - the groups that `_format_zone` reads, without which the result is naive
    """
    timestamps = (_to_datetime(match) for pattern in patterns for match in re.finditer(pattern, text))
    return next((timestamp for timestamp in timestamps if timestamp and timestamp.year >= min_year), None)


def _to_datetime(match: re.Match[str]) -> datetime | None:
    """Convert the groups of `match`. Return None if the date is invalid, or if day and month are ambiguous."""
    groups = defaultdict(str, match.groupdict(""))
    year, hour, minute, second = (int(groups[name] or 0) for name in ("year", "hour", "minute", "second"))
    month, day, day_of_year = (int(groups[name] or 1) for name in ("month", "day", "day_of_year"))
    if groups["field1"]:
        month, day = sorted((int(groups["field1"]), int(groups["field2"])))
        if month != day and day <= 12:
            return None
    if groups["meridiem"] and hour <= 12:
        hour = hour % 12 + (12 if groups["meridiem"].upper() == "P" else 0)
    fraction = groups["fraction"] or groups["millisecond"] or "0"
    zone = _format_zone(groups, is_iso8601=bool(re.search(r"\dT", match[0])))
    try:
        date = datetime.fromisoformat(f"{year}-{month:02}-{day:02}T{hour:02}:{minute:02}:{second:02}.{fraction}{zone}")
    except ValueError:
        return None
    return date + timedelta(day_of_year - 1) if 1 <= day_of_year <= 365 + calendar.isleap(year) else None


def _format_zone(groups: Mapping[str, str], is_iso8601: bool) -> str:
    """Return the ISO 8601 zone designator that `groups` state, or "" if they state none.

    Without a preceding GMT or UTC, an offset needs four digits. A negative one also needs `is_iso8601`, since the
    suffix of 20260314-091500-0100 may be a counter.
    """
    is_numeric_offset = len(groups["offset_hour"] + groups["offset_minute"]) == 4 and not groups["zone"]
    if groups["offset_prefix"] or (is_numeric_offset and (groups["sign"] == "+" or is_iso8601)):
        return f"{groups['sign']}{groups['offset_hour']:0>2}:{groups['offset_minute'] or '00'}"
    return "Z" if groups["utc"] or groups["zone"] else ""
