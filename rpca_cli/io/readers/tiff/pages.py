"""Page-level TIFF access and pixel conversion, used by both the image and the stack readers."""

import logging
import struct
from pathlib import Path
from typing import Any

import numpy as np
import tifffile
from tifffile import PHOTOMETRIC

from rpca_cli.errors import InputError
from rpca_cli.io.geometry import Orientation, PlaneLayout
from rpca_cli.io.missing_pixels import TRANSPARENCY_WARNING, mask_transparent_pixels
from rpca_cli.io.readers.stack import sanitize_pixels
from rpca_cli.io.readers.tiff.metadata import OmeHeader
from rpca_cli.io.validation import CorruptDataError, check_size, require_file, wrap_parse_errors

# tifffile logs corruption and continues. Silence it, since the readers report corruption themselves.
logging.getLogger("tifffile").addHandler(logging.NullHandler())

_GRAY_PHOTOMETRICS = (PHOTOMETRIC.MINISBLACK, PHOTOMETRIC.MINISWHITE, PHOTOMETRIC.PALETTE, PHOTOMETRIC.CFA)
_ALPHA_EXTRASAMPLES = (tifffile.EXTRASAMPLE.ASSOCALPHA, tifffile.EXTRASAMPLE.UNASSALPHA)
_GDAL_NODATA = 42113
_SCANIMAGE_OVERFLOW_BYTES = 2**31  # Beyond this size, IFD offsets overflow, but the pages stay evenly spaced.


def open_tiff(path: Path) -> tifffile.TiffFile:
    """Open `path` with tifffile, without opening other files that its metadata references."""
    require_file(path)
    with wrap_parse_errors(path, "a TIFF"):
        # With is_scanimage, tifffile extrapolates the page offsets of old files and misses the last page. With
        # is_mmstack or is_ndtiff, it opens sibling files regardless of `_multifile`.
        return tifffile.TiffFile(path, _multifile=False, is_scanimage=False, is_mmstack=False, is_ndtiff=False)


def read_ome_header(tiff: tifffile.TiffFile, path: Path) -> OmeHeader | None:
    return OmeHeader(tiff.ome_metadata, path) if tiff.is_ome and tiff.ome_metadata else None


def read_next_ifd_offset(tiff: tifffile.TiffFile) -> int:
    """Return the next-IFD offset of the last readable page: 0 in a complete file, or -1 if the field is truncated."""
    file, tiff_format = tiff.filehandle, tiff.tiff
    file.seek(tiff.pages.next_page_offset or 0)
    pointer = file.read(tiff_format.offsetsize)
    return struct.unpack(tiff_format.offsetformat, pointer)[0] if len(pointer) == tiff_format.offsetsize else -1


def is_primary_image(pages: Any) -> bool:
    """Return whether the page or series `pages` is a full-resolution image, not an overview or a mask."""
    return not (pages.keyframe.is_reduced or pages.keyframe.is_mask)


def is_stack(tiff: tifffile.TiffFile) -> bool:
    """Return whether `tiff` contains more than one full-resolution image."""
    if (tiff.imagej_metadata or {}).get("images", 1) > 1:
        return True
    images = filter(is_primary_image, tiff.pages)
    return next(images, None) is not None and next(images, None) is not None


class TiffPageReader:
    """Random access to a TIFF file whose pages have one shape and dtype."""

    def __init__(self, path: Path) -> None:
        self.tiff, self._stride = open_tiff(path), 0
        try:
            with wrap_parse_errors(path, "a TIFF"):
                self._count_pages()
        except BaseException:
            self.close()
            raise

    def _count_pages(self) -> None:
        pages, file_size = self.tiff.pages, self.tiff.filehandle.size
        self.first_page = page = pages.first
        has_overflow = page.is_scanimage and not self.tiff.is_bigtiff and file_size > _SCANIMAGE_OVERFLOW_BYTES
        if has_overflow and page.is_contiguous:
            self._stride = pages[2].dataoffsets[0] - pages[1].dataoffsets[0]
            self._second_page_offset = pages[1].dataoffsets[0]
            later_page_count, remainder = divmod(file_size - self._second_page_offset - page.nbytes, self._stride)
            self.page_count, self.is_truncated = later_page_count + 2, remainder > self._stride - page.nbytes
        else:  # In a stopped ScanImage acquisition, the last next-IFD offset is the end of the file.
            self.page_count, self.is_truncated = len(pages), read_next_ifd_offset(self.tiff) not in (0, file_size)

    def read_description(self, page_index: int) -> str:
        """Return the ImageDescription of a page, or "" after the first page if the file's offsets overflow."""
        return "" if self._stride and page_index else self.tiff.pages[page_index].aspage().description

    def read_page(self, page_index: int) -> np.ndarray:
        """Return the raw samples of a page, for `PageFormat.to_planes`."""
        if self._stride and page_index:
            dtype = np.dtype(self.first_page.dtype).newbyteorder(self.tiff.byteorder)
            offset = self._second_page_offset + (page_index - 1) * self._stride
            return self.tiff.filehandle.read_array(dtype, self.first_page.size, offset)
        page = self.tiff.pages[page_index]
        if (page.shape, page.dtype) != (self.first_page.shape, self.first_page.dtype):
            raise CorruptDataError(f"{self.tiff.filehandle.path}: page {page_index} differs in size or dtype")
        return page.asarray(maxworkers=1)

    def close(self) -> None:
        self.tiff.close()


class PageFormat:
    """The conversion from raw samples to upright pixels, for pages with the format of `page`."""

    def __init__(self, page: Any, label: object) -> None:
        check_size(label, page.imagewidth, page.imagelength, page.samplesperpixel * page.imagedepth)
        is_jpeg = page.photometric == PHOTOMETRIC.YCBCR and page.compression == tifffile.COMPRESSION.JPEG
        self._is_rgb = page.photometric == PHOTOMETRIC.RGB or is_jpeg
        if page.dtype is None or page.imagedepth > 1 or not (self._is_rgb or page.photometric in _GRAY_PHOTOMETRICS):
            photometric = getattr(page.photometric, "name", "unknown")
            raise InputError(f"{label}: unsupported TIFF page format ({photometric}); save it as grayscale or RGB")
        self._page = page
        self._orientation = Orientation.from_exif(page.tags.valueof("Orientation"))
        self._nodata = page.tags.valueof(_GDAL_NODATA)
        # In scientific formats, a palette or white-is-zero is a display setting, and the samples are measurements.
        is_scientific = page.parent.is_imagej or page.parent.is_ome or page.is_scanimage
        self._is_inverted = page.photometric == PHOTOMETRIC.MINISWHITE and page.dtype.kind in "bu" and not is_scientific
        has_palette = page.photometric == PHOTOMETRIC.PALETTE and not page.parent.is_imagej
        self._palette = _convert_colormap(page.colormap) if has_palette else None
        alpha_indices = [index for index, kind in enumerate(page.extrasamples) if kind in _ALPHA_EXTRASAMPLES]
        self._alpha_index = alpha_indices[-1] - len(page.extrasamples) if alpha_indices else None  # From the end.
        self._max_alpha = 1 if page.dtype.kind == "f" else 2 ** (page.bitspersample - (page.dtype.kind == "i")) - 1
        self.warnings = [TRANSPARENCY_WARNING] if alpha_indices else []
        if self._is_inverted and page.bitspersample > 1:
            self.warnings.append("is tagged white-is-zero, so its values were inverted to make zero black")
        self._sample_count = 3 if self._is_rgb else page.samplesperpixel - (self._alpha_index == -1)
        if self._is_rgb or self._sample_count == 1:
            self.layout = PlaneLayout()
        else:
            self.layout = PlaneLayout("C", (self._sample_count,), interleaved=page.axes.endswith("S"))

    def to_planes(self, raw_samples: np.ndarray, label: object) -> np.ndarray:
        """Convert the `raw_samples` of one page to upright (planes, H, W, C) pixels."""
        planar_samples, _, height, width, contig_samples = self._page.shaped
        stored_samples = raw_samples.reshape(planar_samples, height, width, contig_samples)
        samples = np.moveaxis(stored_samples, 0, 2).reshape(height, width, -1)
        pixels = self._convert_samples(samples[..., : self._sample_count], label)
        if self._alpha_index is not None:
            pixels = mask_transparent_pixels(pixels, samples[..., self._alpha_index], self._max_alpha)
        pixels = self._orientation.apply(pixels)
        return pixels[None] if self._is_rgb or self._palette is not None else np.moveaxis(pixels, 2, 0)[..., None]

    def _convert_samples(self, samples: np.ndarray, label: object) -> np.ndarray:
        """Apply the palette, the nodata value or the inversion to the (H, W, C) `samples`."""
        if self._palette is not None:
            return self._palette[samples[..., 0].astype(np.intp)]
        if self._nodata is not None and samples.dtype.kind == "f":
            samples = np.where(samples == samples.dtype.type(self._nodata), np.nan, samples)
        if self._is_inverted:
            samples = samples ^ samples.dtype.type(2**self._page.bitspersample - 1)
        return sanitize_pixels(samples, label)


def _convert_colormap(colormap: np.ndarray) -> np.ndarray:
    """Convert a (3, N) `colormap` to (N, 3) uint8. TIFF specifies 16-bit entries, but some writers store 8-bit ones."""
    return (colormap.T >> (8 if colormap.max() > 255 else 0)).astype(np.uint8)
