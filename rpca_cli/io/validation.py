"""Input validation: readable files, size limits checked before allocation, and one-line parser errors."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from rpca_cli.errors import InputError, RpcaError

MAX_PIXELS = 2**27  # Per image: more than 16K video or a Sentinel-2 tile.
MAX_VALUES = 2**31  # Per frame, over all planes and channels.
MAX_FRAMES = 10**8  # Over a month at 30 frames per second.


class CorruptDataError(InputError):
    """A file, or part of one, that cannot be decoded. `--allow-damaged` may skip it."""


def require_file(path: Path) -> None:
    """Raise InputError if `path` is missing or unreadable, and CorruptDataError if it is empty."""
    try:
        with path.open("rb") as file:
            is_empty = not file.read(1)
    except OSError as error:
        raise InputError(f"{path}: {format_error(error)}; check the name and its permissions") from error
    if is_empty:
        raise CorruptDataError(f"{path}: the file is empty")


@contextmanager
def wrap_parse_errors(label: object, format_name: str) -> Iterator[None]:
    """Convert exceptions to CorruptDataError, since third-party parsers raise arbitrary types on invalid data.

    `label` names the input, and `format_name` its expected format with an article, such as "a TIFF".
    """
    try:
        yield
    except RpcaError, MemoryError:
        raise
    except Exception as error:
        raise CorruptDataError(f"{label}: damaged, truncated or not {format_name} ({format_error(error)})") from error


def format_error(error: Exception) -> str:
    """Return the message of `error` as one line of at most 120 characters, without an OSError's file name."""
    message = getattr(error, "strerror", None) or str(error) or type(error).__name__
    line = " ".join(message.split())[:120]
    return line if line[:2].isupper() else line[:1].lower() + line[1:]


def check_size(label: object, width: int, height: int, values_per_pixel: int = 1, frame_count: int = 1) -> None:
    """Raise InputError if a header's dimensions are empty or over a limit. `values_per_pixel` is planes * channels."""
    if min(width, height, values_per_pixel) < 1:
        raise InputError(f"{label}: the frames have no pixels ({width}x{height}x{values_per_pixel}); export it again")
    if width * height > MAX_PIXELS:
        violation = f"frames of {width}x{height} pixels, over the limit of {MAX_PIXELS:,} pixels"
    elif width * height * values_per_pixel > MAX_VALUES:
        violation = f"{width * height * values_per_pixel:,} values per frame, over the limit of {MAX_VALUES:,}"
    elif frame_count > MAX_FRAMES:
        violation = f"{frame_count:,} frames, over the limit of {MAX_FRAMES:,}"
    else:
        return
    raise InputError(f"{label}: the header declares {violation}; if that is correct, split the file into parts")
