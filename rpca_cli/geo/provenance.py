"""The metadata that tells a reader that an output holds estimates, and which date a synthetic image shows."""

from datetime import datetime

from rpca_cli import __version__

# Raster tags, or the global attributes of a cube. They contain no path, because outputs are passed on.
_KEY = "rpca_decloud"
CLEAN_TAGS = {_KEY: f"rpca {__version__}: pixels that are nonzero in the matching file of filled/ are estimates"}
COMPOSITE_TAGS = {_KEY: f"rpca {__version__}: the median of images that contain estimates"}
SERIES_TAGS = {_KEY: f"rpca {__version__}: a regular series, in which any pixel may be an estimate"}


def build_date_tags(date: datetime) -> dict[str, str]:
    """Return the raster tags that state the `date` of an image."""
    return {"ACQUISITION_DATE": date.date().isoformat(), "TIFFTAG_DATETIME": f"{date:%Y:%m:%d %H:%M:%S}"}
