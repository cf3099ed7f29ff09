"""Parsing of `--region` and `--line`, and rasterization of the regions of interest.

Coordinates are pixels of the input as displayed: after its rotation metadata is applied, and before `--scale`.
"""

from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from rpca_cli.arrays import Array
from rpca_cli.errors import UsageError
from rpca_cli.imaging.masks import Polygon, rasterize_polygon
from rpca_cli.io.source import Source
from rpca_cli.options import RegionSpec

_MAX_COORDINATE = 1e9  # Pixels.


def build_region_mask(regions: RegionSpec | None, source: Source) -> Array | None:
    """Return a (height, width) uint8 mask that is 255 inside any region on every plane, or None without regions."""
    polygons = parse_regions(regions)
    if not polygons:
        return None
    width, height = source.input_size
    mask = np.zeros(source.plane_size[::-1], bool)
    for number, polygon in enumerate(polygons, 1):
        polygon_mask = rasterize_polygon(polygon, source.input_size, source.plane_size)
        if not polygon_mask.any():
            raise UsageError(
                f"{source.label}: region {number} contains no pixel of the {width}x{height} frame;"
                " give --region in pixels of the input as displayed"
            )
        mask |= polygon_mask
    return np.tile(mask * np.uint8(255), (source.plane_count, 1))


def parse_regions(spec: RegionSpec | None) -> list[Polygon]:
    """Return the vertices of each region in `spec`."""
    return [_parse_polygon(region) for region in _list_shapes(spec)]


class NamedLine(NamedTuple):
    """A counting line of --line."""

    points: list[float]  # [x1, y1, x2, y2] in input pixels.
    name: str | None

    @property
    def headings(self) -> dict[str, str]:
        """The image direction that is nearest to the normal on each side, as seen from the first point."""
        x1, y1, x2, y2 = self.points
        if abs(x2 - x1) >= abs(y2 - y1):
            return {"left": "up", "right": "down"} if x2 > x1 else {"left": "down", "right": "up"}
        return {"left": "right", "right": "left"} if y2 > y1 else {"left": "left", "right": "right"}


def parse_lines(spec: RegionSpec | None) -> list[NamedLine]:
    """Return each line in `spec`. A line given as text may start with NAME=."""
    lines = []
    for line in _list_shapes(spec):
        name, _, coordinates = line.rpartition("=") if isinstance(line, str) else ("", "", line)
        lines.append(NamedLine(_parse_line(coordinates), name.strip() or None))
    return lines


def _list_shapes(spec: Any) -> Any:
    """Return `spec` as a sequence of shapes. A string, or a sequence of numbers or points, is a single shape."""
    if spec is None:
        return []
    is_single_shape = not _is_sequence(spec) or any(isinstance(item, Real) or _is_point(item) for item in spec)
    return [spec] if is_single_shape else spec


def _is_sequence(item: Any) -> bool:
    return not isinstance(item, str) and np.iterable(item)


def _is_point(item: Any) -> bool:
    return _is_sequence(item) and len(item) == 2 and isinstance(item[0], Real)


def _parse_polygon(region: Any) -> Polygon:
    """Parse four numbers as a rectangle (x, y, width, height), and six or more as polygon vertices."""
    coordinates = _parse_coordinates(region)
    if len(coordinates) < 4 or len(coordinates) % 2:
        raise UsageError(f"--region must be X,Y,WIDTH,HEIGHT or X1,Y1,X2,Y2,X3,Y3,..., not {region!r}")
    if _are_normalized(coordinates):
        raise UsageError(f"--region takes pixels, not normalized coordinates such as {region!r}")
    if len(coordinates) > 4:
        return tuple(zip(coordinates[::2], coordinates[1::2], strict=True))
    x, y, width, height = coordinates
    if min(width, height) <= 0:
        raise UsageError(f"--region must have a width and a height above 0, not {region!r}")
    return (x, y), (x + width, y), (x + width, y + height), (x, y + height)


def _parse_line(line: Any) -> list[float]:
    coordinates = _parse_coordinates(line)
    if len(coordinates) != 4:
        raise UsageError(f"--line must be X1,Y1,X2,Y2 or NAME=X1,Y1,X2,Y2, not {line!r}")
    if _are_normalized(coordinates):
        raise UsageError(f"--line takes pixels, not normalized coordinates such as {line!r}")
    if coordinates[:2] == coordinates[2:]:
        raise UsageError(f"--line must join two different points, not {line!r}")
    return coordinates


def _parse_coordinates(shape: Any) -> list[float]:
    """Return the flattened coordinates of `shape`, or an empty list if any is non-numeric, NaN or out of range."""
    try:
        coordinates = np.array(shape.split(",") if isinstance(shape, str) else shape, float).ravel()
    except TypeError, ValueError:
        return []
    return coordinates.tolist() if (np.abs(coordinates) < _MAX_COORDINATE).all() else []


def _are_normalized(coordinates: list[float]) -> bool:
    """Return whether the coordinates look like fractions of the frame size."""
    return max(coordinates) <= 1 and any(number % 1 for number in coordinates)
