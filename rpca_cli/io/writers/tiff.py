"""Incremental writing of a multi-page TIFF with the input's axes, frame interval and pixel size."""

import io
import json
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from rpca_cli.io.frame import Frame
from rpca_cli.io.source import Source
from rpca_cli.io.writers.content_type import ContentType
from rpca_cli.io.writers.sink import Sink

_MAX_CLASSIC_BYTES = 2**32 - 2**28  # Limit of 32-bit offsets, minus a margin for IFDs. Larger files use BigTIFF.


class _NoFilenoWriter(io.BufferedWriter):
    """A file without `fileno`, so that NumPy's `tofile`, whose errors have no errno, is not used."""

    def fileno(self) -> int:
        raise io.UnsupportedOperation


class TiffSink(Sink):
    """A TIFF stack whose ImageDescription is written last: OME-XML for OME input, else ImageJ metadata or JSON."""

    def __init__(self, path: Path, content: ContentType, source: Source) -> None:
        super().__init__(path, content, source)
        self._file, self._frame_count = _NoFilenoWriter(io.FileIO(path, "w")), 0
        self._writer: tifffile.TiffWriter | None = None

    def write_prepared(self, pixels: np.ndarray, frame: Frame) -> None:
        # An exact solve may return float64, which ImageJ cannot read.
        self.append_frame(pixels.astype(np.float32, copy=False) if self._content is ContentType.SIGNED else pixels)

    def append_frame(self, pixels: np.ndarray) -> None:
        """Append (H, W, C) `pixels`. The file stores one frame interval and no per-frame times."""
        source, channels = self._source, pixels.shape[2]
        array = np.ascontiguousarray(source.layout.to_input_axes(pixels))
        interleaved = source.layout.interleaved and channels == 1
        self._axes = source.layout.axes[: -1 if interleaved else None]
        self._shape, self._dtype = array.shape, array.dtype
        page_shape = array.shape[len(self._axes) :]
        if self._writer is None:
            size_bytes = (source.frame_count or _MAX_CLASSIC_BYTES) * (array.nbytes + 256 * source.plane_count)
            margin = 4 if source.kind == "video" else 1  # The frame count of a video is an estimate.
            self._writer = tifffile.TiffWriter(self._file, bigtiff=margin * size_bytes > _MAX_CLASSIC_BYTES)
        needs_profile = self._content.has_color and not self._frame_count
        profile = source.read_metadata().get_icc_profile(channels) if needs_profile else b""
        for page in array.reshape(-1, *page_shape):
            self._writer.write(
                page,
                contiguous=True,
                photometric="rgb" if channels > 2 else "minisblack",
                planarconfig="contig" if page.ndim == 3 else None,
                extrasamples=["unassalpha"] if channels in (2, 4) else None,
                resolution=source.calibration.resolution,
                resolutionunit=source.calibration.resolution_unit,
                description="described when complete",
                metadata=None,
                iccprofile=profile or None,
            )
        self._frame_count += 1

    def _finalize(self) -> None:
        if self._writer is not None:
            self._writer.overwrite_description(self._build_description())
            self._writer.close()
        self._file.close()

    def _release_resources(self) -> None:
        self._file.close()

    def _build_description(self) -> str:
        """Return the ASCII ImageDescription. JSON is the fallback for axes that OME and ImageJ do not support."""
        source = self._source
        page_shape = self._shape[len(self._axes) :]
        axes, shape = "T" + self._axes + "YXS"[: len(page_shape)], (self._frame_count, *self._shape)
        fields: dict[str, Any] = dict(source.calibration.fields)
        if source.calibration.is_ome and self._axes in ("", "Z", "C", "ZC", "CZ"):
            if source.frame_rate:
                fields |= {"TimeIncrement": float(1 / source.frame_rate), "TimeIncrementUnit": "s"}
            stored_shape = (int(np.prod(shape[: -len(page_shape)])), 1, 1, *(*page_shape, 1)[:3])
            xml = tifffile.OmeXml(UUID="00000000-0000-0000-0000-000000000000")
            xml.addimage(self._dtype, shape, stored_shape, axes=axes, **fields)  # type: ignore[arg-type]
            return xml.tostring(declaration=True).encode("ascii", "xmlcharrefreplace").decode()
        if source.frame_rate:
            fields["finterval"] = float(1 / source.frame_rate)
        if self._axes in ("", "Z", "C", "ZC") and page_shape[2:] in ((), (3,)):
            text = tifffile.imagej_description(shape, axes=axes, rgb=len(page_shape) == 3, **fields)
            return text.encode("ascii", "backslashreplace").decode()
        return json.dumps({"shape": shape, "axes": axes, **fields})
