"""OME-XML and ImageJ metadata: frame interval, physical pixel size, and the mapping of planes to files and pages."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from fractions import Fraction
from pathlib import Path
from typing import Any
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np
import tifffile

from rpca_cli.io.geometry import SpatialCalibration
from rpca_cli.io.validation import check_size

_SECONDS_PER_UNIT = {"s": 1, "sec": 1, "second": 1, "ms": 1e-3, "msec": 1e-3, "µs": 1e-6, "us": 1e-6, "usec": 1e-6}
_SECONDS_PER_UNIT |= {"min": 60, "minute": 60, "h": 3600, "hr": 3600, "hour": 3600, "d": 86400, "day": 86400}
_OME_SIZE_KEYS = [f"PhysicalSize{axis}{part}" for axis in "XYZ" for part in ("", "Unit")]

PlanePosition = tuple[int, ...]  # The index along T, then along the other axes in the header's order.
PlanePage = tuple[PlanePosition, Path, int]  # A plane's position, file and page index.


def read_imagej_interval(tiff: tifffile.TiffFile) -> Fraction | None:
    """Return the frame interval in seconds from `finterval`, if set. ImageJ's `fps` is only the playback speed."""
    fields = tiff.imagej_metadata or (tiff.shaped_metadata or [{}])[0]
    return parse_interval(fields.get("finterval"), fields.get("tunit", "s"))


def read_ome_interval(ome_attributes: Mapping[str, str]) -> Fraction | None:
    """Return the frame interval in seconds from the attributes of an OME Pixels element, if set."""
    return parse_interval(ome_attributes.get("TimeIncrement"), ome_attributes.get("TimeIncrementUnit", "s"))


def parse_interval(value: Any, unit: str = "s") -> Fraction | None:
    """Convert `value` in `unit` to seconds. Return None if either is invalid."""
    unit_seconds = _SECONDS_PER_UNIT.get(unit, _SECONDS_PER_UNIT.get(str(unit).removesuffix("s"), 0))
    return Fraction(parse_positive_float(value) * unit_seconds).limit_denominator(10**6) or None


def read_calibration(tiff: tifffile.TiffFile, ome_attributes: Mapping[str, str] | None) -> SpatialCalibration:
    """Return the pixel size of `tiff`. `ome_attributes` are those of its Pixels element, or None if it is not OME."""
    page = tiff.pages.first
    fields: dict[str, str | float]
    if ome_attributes is not None:
        fields = {key: value for key, value in ome_attributes.items() if key in _OME_SIZE_KEYS}
        for key in fields.keys() & {"PhysicalSizeX", "PhysicalSizeY"}:
            fields[key] = parse_positive_float(fields[key])
    else:
        imagej_keys = ("unit", "spacing", "fps")
        fields = {key: value for key, value in (tiff.imagej_metadata or {}).items() if key in imagej_keys}
    x, y = map(parse_positive_float, page.resolution)
    return SpatialCalibration(ome_attributes is not None, (x, y) if x and y else None, page.resolutionunit, fields)


def parse_positive_float(value: Any) -> float:
    """Return `value` as a float if it is positive and finite, else 0."""
    try:
        number = float(value)
    except TypeError, ValueError:
        return 0.0
    return number if 0 < number < math.inf else 0.0


class OmeHeader:
    """A parsed OME-XML document. The constructor checks every image in it against the size limits."""

    def __init__(self, xml: str | bytes, path: Path) -> None:
        self._root, self._path = ElementTree.fromstring(xml), path
        self.images = self._root.findall(".//{*}Pixels")
        links = self._root.iterfind(".//{*}TiffData/{*}UUID")
        self._links = [(link.get("FileName"), _normalize_uuid(link.text)) for link in links]
        self._uuid_by_filename = dict(self._links)
        # Micro-Manager writes no root UUID, so the file is then identified by its name.
        self.uuid = _normalize_uuid(self._root.get("UUID")) or self._uuid_by_filename.get(path.name)
        for pixels in self.images:
            width, height, *sizes = (int(pixels.get(f"Size{axis}", 1)) for axis in "XYZCT")
            check_size(path, width, height, frame_count=_count_max_pages(pixels))
            check_size(path, width, height, math.prod(sizes) // max(*sizes, 1))

    @property
    def metadata_file(self) -> str | None:
        """The name of the file with the full metadata, if this header is a BinaryOnly reference."""
        pointer = self._root.find("{*}BinaryOnly")
        return None if pointer is None else pointer.get("MetadataFile", "another file")

    @property
    def is_multi_file(self) -> bool:
        """Whether any plane is stored in another file."""
        return any(uuid != self.uuid and name != self._path.name for name, uuid in self._links)

    @property
    def first_image_attributes(self) -> Mapping[str, str]:
        """The attributes of the first Pixels element. Empty if there is none."""
        return self.images[0].attrib if self.images else {}

    @property
    def stored_page_count(self) -> int:
        """The total number of pages that the images declare in this file. 0 for a multi-file dataset."""
        stored_images = (pixels for pixels in self.images if pixels.find("{*}TiffData") is not None)
        return 0 if self.is_multi_file else sum(map(_count_max_pages, stored_images))

    def find_image(self, files: Sequence[Path], read_uuid: Callable[[Path], str | None]) -> OmeImage | None:
        """Return the first image with planes in every one of `files`. `read_uuid` identifies renamed files."""
        uuids = self._uuid_by_filename | {self._path.name: self.uuid}
        path_by_uuid = {uuids.get(path.name) or read_uuid(path): path for path in files}
        if len(path_by_uuid) < len(files):  # Datasets in several directories use the same file names.
            return None
        images = (OmeImage(pixels, path_by_uuid, self.uuid) for pixels in self.images)
        return next((image for image in images if image.files == set(files)), None)


class OmeImage:
    """One image (Pixels element) of an OME header, restricted to the files in `path_by_uuid`."""

    def __init__(self, pixels: Element, path_by_uuid: dict[str | None, Path], header_uuid: str | None) -> None:
        self.ome_attributes = pixels.attrib
        self._dimension_order = pixels.get("DimensionOrder", "XYCZT")[:1:-1]  # Slowest-varying axis first.
        self.axes = "T" + self._dimension_order.replace("T", "")
        self._shape = [_count_axis_planes(pixels, axis) for axis in self._dimension_order]
        self._tiff_data: list[tuple[Path, Element]] = []
        self.missing_files: dict[str, None] = {}  # Ordered set of the names of its files that were not given.
        for tiff_data in pixels.iterfind("{*}TiffData"):
            link = tiff_data.find("{*}UUID")
            if path := path_by_uuid.get(header_uuid if link is None else _normalize_uuid(link.text)):
                self._tiff_data.append((path, tiff_data))
            elif link is not None:
                self.missing_files[link.get("FileName", "a file")] = None
        self.files = {path for path, _ in self._tiff_data}

    @property
    def interval(self) -> Fraction | None:
        """Seconds between time points."""
        return read_ome_interval(self.ome_attributes)

    def iter_plane_pages(self, get_page_count: Callable[[Path], int]) -> Iterator[PlanePage]:
        """Yield the location of each plane. Of a TiffData's pages past the end of its file, yield only the first."""
        for path, tiff_data in self._tiff_data:
            page, page_count = int(tiff_data.get("IFD", 0)), get_page_count(path)
            first_position = [int(tiff_data.get(f"First{axis}", 0)) for axis in self._dimension_order]
            first_plane = int(np.ravel_multi_index(first_position, self._shape))
            plane_count = _get_plane_count(tiff_data) or (1 if "IFD" in tiff_data.attrib else page_count)
            for offset in range(min(plane_count, max(page_count - page, 0) + 1, math.prod(self._shape) - first_plane)):
                position = np.unravel_index(first_plane + offset, self._shape)
                yield tuple(int(position[self._dimension_order.index(axis)]) for axis in self.axes), path, page + offset


def count_declared_pages(pixels: Element) -> int:
    """Return the page count that the T, Z and C sizes of the OME element `pixels` imply."""
    return math.prod(_count_axis_planes(pixels, axis) for axis in "TZC")


def _count_axis_planes(pixels: Element, axis: str) -> int:
    channel = pixels.find("{*}Channel")
    samples = int(channel.get("SamplesPerPixel", 1)) if axis == "C" and channel is not None else 1
    return max(1, int(pixels.get(f"Size{axis}", 1)) // max(samples, 1))


def _count_max_pages(pixels: Element) -> int:
    return max(count_declared_pages(pixels), sum(map(_get_plane_count, pixels.iterfind("{*}TiffData"))))


def _get_plane_count(tiff_data: Element) -> int:
    return max(0, int(tiff_data.get("PlaneCount", tiff_data.get("NumPlanes", 0))))


def _normalize_uuid(uuid: str | None) -> str | None:
    return uuid and uuid.strip().lower()
