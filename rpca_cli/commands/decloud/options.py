"""Validation of the options common to `decloud` and `decloud_cube`, and the dates of a regular series."""

import calendar
import re
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import date, datetime, time, timedelta
from itertools import count, takewhile

from rpca_cli.choices import CLOUD_MODES
from rpca_cli.clouds.parameters import DEFAULT_CLOUD_PARAMETERS, CloudParameters
from rpca_cli.errors import InputError, UsageError
from rpca_cli.geo.series import MAX_LAYERS, SceneSeries
from rpca_cli.options import check_choice

_MIN_BLOCK_SIZE = 8


@dataclass(frozen=True)
class DateStep:
    """The step of a regular series. Exactly one field is nonzero."""

    days: int
    months: int

    @classmethod
    def from_text(cls, text: object) -> DateStep:
        """Parse a --dates value: an optional count followed by D, W, M or Y."""
        match = re.fullmatch(r"([1-9]\d{0,2})?([DWMY])", text.strip().upper()) if isinstance(text, str) else None
        if not match:
            raise UsageError(f"--dates must be a step in days, weeks, months or years, such as 10D or 1M, not {text!r}")
        number = int(match[1] or 1)
        days, months = {"D": (1, 0), "W": (7, 0), "M": (0, 1), "Y": (0, 12)}[match[2]]
        return cls(number * days, number * months)

    def advance_date(self, start: date, step_count: int) -> date:
        """Return `start` plus `step_count` steps. A monthly step clamps the day to the length of the month."""
        year, month = divmod(12 * start.year + start.month - 1 + step_count * self.months, 12)
        day = min(start.day, calendar.monthrange(year, month + 1)[1])
        return date(year, month + 1, day) + timedelta(step_count * self.days)


def make_regular_dates(series: SceneSeries, step: DateStep | None) -> list[datetime]:
    """Return the midnights at every `step` from the first scene's day to the last one's, or [] if `step` is None."""
    if step is None:
        return []
    start, end = series.scenes[0].date, series.scenes[-1].date
    if start is None or end is None:
        raise InputError(
            f"{series.input_path}: --dates requires acquisition dates, but the scenes have none; "
            "add them to the file names or to the cube's time coordinate"
        )
    days = (step.advance_date(start.date(), step_count) for step_count in count())
    dates = [datetime.combine(day, time()) for day in takewhile(lambda day: day <= end.date(), days)]
    if len(dates) * len(series.band_names) > MAX_LAYERS:
        raise InputError(
            f"{series.input_path}: --dates yields {len(dates)} dates of {len(series.band_names)} bands, which exceeds "
            f"the limit of {MAX_LAYERS} layers; use a longer step or fewer --bands"
        )
    return dates


@dataclass(frozen=True)
class DecloudOptions:
    """The validated processing options, as opposed to those that select the input."""

    clouds: str
    block_size: int | None
    uncertainty: bool
    date_step: DateStep | None  # None unless a regular series is requested.
    parameters: CloudParameters = DEFAULT_CLOUD_PARAMETERS

    @classmethod
    def from_arguments(
        cls, clouds: str, block_size: int | None, uncertainty: bool, dates: str | None
    ) -> DecloudOptions:
        """Validate the keywords of the public functions. Raise `UsageError` for an invalid value."""
        check_choice("clouds", clouds, CLOUD_MODES)
        if block_size is not None and (not isinstance(block_size, int) or block_size < _MIN_BLOCK_SIZE):
            raise UsageError(f"--block-size must be an integer of at least {_MIN_BLOCK_SIZE}, not {block_size}")
        return cls(clouds, block_size, bool(uncertainty), None if dates is None else DateStep.from_text(dates))


def parse_bands(bands: str | Sequence[str | int] | None) -> list[str]:
    """Return the distinct band names in a comma-separated string or a sequence, or [] for None."""
    if bands is None:
        return []
    names = [str(band).strip() for band in (bands.split(",") if isinstance(bands, str) else bands)]
    has_duplicates = len({band.lower() for band in names}) < len(names)
    if not names or "" in names or has_duplicates:
        raise UsageError(f"--bands must list distinct bands, such as B02,B03,B04, not {bands!r}")
    return names
