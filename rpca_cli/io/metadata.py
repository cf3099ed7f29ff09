"""Capture metadata: the source file and capture time of a frame, and the EXIF and ICC data of an image."""

from collections.abc import Mapping
from dataclasses import dataclass
from datetime import datetime, timedelta
from fractions import Fraction
from pathlib import Path

from rpca_cli.io.dates import MIN_CAMERA_YEAR, parse_filename_datetime
from rpca_cli.io.pixel_format import ColorSpec


@dataclass(frozen=True)
class ImageMetadata:
    """The metadata that outputs inherit from an input image."""

    exif: bytes = b""  # A TIFF structure without JPEG's prefix. It describes the upright image.
    icc_profile: bytes = b""
    has_camera_make: bool = False
    color_spec: ColorSpec = ColorSpec()

    def get_icc_profile(self, channels: int) -> bytes:
        """Return the ICC profile, or b"" if its color space (RGB or gray) does not match `channels`."""
        color_space = b"RGB " if channels > 2 else b"GRAY"
        return self.icc_profile if self.icc_profile[16:20] == color_space else b""


@dataclass(frozen=True)
class FrameOrigin:
    """The file that contains a frame, and the frame's wall-clock time."""

    file: Path | None  # None for standard input.
    capture_time: datetime | None  # None if unknown or ambiguous. Naive if the time zone is unknown.


def add_seconds(timestamp: datetime | None, seconds: Fraction | None) -> datetime | None:
    """Return `timestamp` plus `seconds` rounded to milliseconds, or None if either is None or the sum overflows."""
    if timestamp is None or seconds is None:
        return None
    try:
        return timestamp + timedelta(milliseconds=round(1000 * seconds))
    except OverflowError:
        return None


def infer_video_start_datetime(
    path: Path | None, tags: Mapping[str, str], duration: Fraction | None
) -> datetime | None:
    """Return the wall-clock start time of a video from its container `tags` and file name. `duration` is in seconds.

    The file name takes precedence over `creation_time`, which exporting resets and some cameras set to local time.
    """
    lowercase_tags = {key.lower(): value for key, value in tags.items()}
    if quicktime_time := _parse_iso_datetime(lowercase_tags.get("com.apple.quicktime.creationdate")):
        return quicktime_time
    if path and (filename_time := parse_filename_datetime(path)):
        return filename_time
    creation_time = _parse_iso_datetime(lowercase_tags.get("creation_time"))
    if any(key.startswith("com.android.") for key in lowercase_tags):  # Android records the end time.
        return add_seconds(creation_time, -duration if duration else None)
    return creation_time


def parse_exif_datetime(original_time: object, subseconds: object, utc_offset: object) -> datetime | None:
    """Parse EXIF DateTimeOriginal ("2026:03:14 09:15:00"), SubSecTimeOriginal ("25") and OffsetTimeOriginal."""
    text = str(original_time).strip("\0 ").replace(":", "-", 2)
    if (fraction := str(subseconds).strip("\0 ")).isdecimal() and _parse_iso_datetime(f"{text}.{fraction}"):
        text += f".{fraction}"
    return _parse_iso_datetime(text + str(utc_offset).strip("\0 ")) or _parse_iso_datetime(text)


def _parse_iso_datetime(text: str | None) -> datetime | None:
    """Parse an ISO 8601 date and time. Return None for any other `text`, or for a year before `MIN_CAMERA_YEAR`."""
    if text is None or ":" not in text:
        return None
    try:
        timestamp = datetime.fromisoformat(text.strip())
    except ValueError:
        return None
    return timestamp if timestamp.year >= MIN_CAMERA_YEAR else None
