"""The allow-list of EXIF tags that outputs inherit from an input image.

It has no tag that can hold an image, free text, a person's name or a device's identifier. A MakerNote, for example,
often contains a preview, which would show the objects that were removed.
"""

from collections.abc import Mapping
from typing import Any

from PIL import Image
from PIL.ExifTags import IFD, Base, Interop

_IFD0_TAG_NAMES = "Make Model Software DateTime XResolution YResolution ResolutionUnit Rating"
_EXIF_IFD_TAG_NAMES = """
    ExifVersion ColorSpace Gamma
    DateTimeOriginal DateTimeDigitized OffsetTime OffsetTimeOriginal OffsetTimeDigitized
    SubsecTime SubsecTimeOriginal SubsecTimeDigitized
    ExposureTime FNumber ShutterSpeedValue ApertureValue BrightnessValue ExposureBiasValue ExposureProgram ExposureMode
    ISOSpeedRatings ISOSpeed SensitivityType StandardOutputSensitivity RecommendedExposureIndex
    MeteringMode LightSource Flash WhiteBalance SceneCaptureType Contrast Saturation Sharpness
    LensMake LensModel LensSpecification MaxApertureValue FocalLength FocalLengthIn35mmFilm DigitalZoomRatio
    SubjectDistance
"""
_EXIF_PREFIX = b"Exif\0\0"
_MAX_EXIF_BYTES = 65_533  # The capacity of a JPEG segment, including the prefix.


def filter_exif(source_exif: Image.Exif, size: tuple[int, int], keep_location: bool) -> bytes:
    """Serialize the allowed tags of `source_exif` for upright outputs of `size` (width, height).

    `keep_location` adds the GPS tags. Return b"" if the tags are malformed or exceed `_MAX_EXIF_BYTES`.
    """
    if not source_exif:
        return b""
    try:
        exif = Image.Exif()
        exif.update(_select_tags(source_exif, _IFD0_TAG_NAMES))
        exif[Base.Orientation] = 1
        if keep_location and (gps_ifd := source_exif.get_ifd(IFD.GPSInfo)):
            exif[IFD.GPSInfo] = gps_ifd
        source_ifd = source_exif.get_ifd(IFD.Exif)
        exif_ifd = _select_tags(source_ifd, _EXIF_IFD_TAG_NAMES)
        # Cameras mark Adobe RGB with the interoperability index, and embed no ICC profile.
        if IFD.Interop in source_ifd and (index := source_exif.get_ifd(IFD.Interop).get(Interop.InteropIndex)):
            exif_ifd[IFD.Interop] = {Interop.InteropIndex: index}
        exif_ifd[Base.ExifImageWidth], exif_ifd[Base.ExifImageHeight] = size
        exif[IFD.Exif] = exif_ifd
        data = exif.tobytes()
    except Exception:  # Pillow raises arbitrary types on malformed tags, which must not fail the run.
        return b""
    return data.removeprefix(_EXIF_PREFIX) if len(data) <= _MAX_EXIF_BYTES else b""


def _select_tags(ifd: Mapping[int, Any], tag_names: str) -> dict[int, Any]:
    """Return the entries of `ifd` for the whitespace-separated `tag_names`."""
    return {Base[name]: ifd[Base[name]] for name in tag_names.split() if Base[name] in ifd}
