"""Satellite product conventions: band names, mask codings and radiometric offsets of the common providers.

Common names are those of the STAC electro-optical extension. Since processing baseline 04.00, Sentinel-2 reflectance is
(stored − zero point) / 10000.
"""

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from xml.etree import ElementTree

from rpca_cli.io.validation import wrap_parse_errors


@dataclass(frozen=True)
class SatelliteProduct:
    """The band numbering, fill value and radiometric offset of a product family."""

    pattern: str  # Matched as a token in a file name, directory name or STAC item ID.
    common_names: Mapping[str, str]  # Keyed by normalized band name.
    fill_value: int | None = None  # Applies to uint16 files that have no nodata tag.
    zero_point: float = 0  # The stored value of zero reflectance.


@dataclass(frozen=True)
class MaskCoding:
    """The classes or bit flags of a mask product. Snow and water count as clear."""

    title: str
    cloud_classes: tuple[int, ...]  # Including cloud shadow.
    cloud_bits: int
    fill_values: tuple[int, ...]  # Masked, but not dilated.
    clear_values: tuple[int, ...]  # Frequent clear-sky values, used to recognize a mask from its content.
    max_value_range: tuple[int, int]  # Expected range of the mask's maximum, excluding fill.


@dataclass(frozen=True)
class MaskType:
    """A naming convention that identifies a mask layer."""

    pattern: str  # Matched as a token in the name of a file, band or variable.
    preset: str | None  # None if the name does not determine the coding.
    is_continuous: bool = False  # A probability or score, which requires a threshold.
    threshold: float | None = None  # The conventional threshold, in [0, 1].
    is_implicit: bool = False  # Whether such files among the inputs are used without --mask.


_VISIBLE_BANDS = {"B1": "coastal", "B2": "blue", "B3": "green", "B4": "red"}
_MSI_BANDS = _VISIBLE_BANDS | {"B5": "rededge1", "B6": "rededge2", "B7": "rededge3", "B8": "nir", "B8A": "nir08"}
_MSI_BANDS |= {"B9": "nir09", "B10": "cirrus", "B11": "swir16", "B12": "swir22"}
_OLI_BANDS = _VISIBLE_BANDS | {"B5": "nir08", "B6": "swir16", "B7": "swir22", "B8": "pan", "B9": "cirrus"}
_OLI_BANDS |= {"B10": "lwir11", "B11": "lwir12"}
_TM_BANDS = {"B1": "blue", "B2": "green", "B3": "red", "B4": "nir08", "B5": "swir16", "B6": "lwir"}
_TM_BANDS |= {"B6_VCID_1": "lwir", "B7": "swir22", "B8": "pan"}
_LANDSAT_ZERO_POINT = 0.2 / 2.75e-5  # Level 2 reflectance is 2.75e-5 × stored − 0.2.

SENTINEL_2 = SatelliteProduct(r"S2[A-D]|MSIL(1C|2A)|T\d\d[A-Z]{3}_\d{8}T\d{6}", _MSI_BANDS, fill_value=0)
# The processing baselines that imply a radiometric offset. A local Sen2Cor run stamps 99.xx on scenes of any baseline.
_SENTINEL_2_OFFSET_BASELINES = (4.0, 99.0)
_SENTINEL_2_ZERO_POINT = 1000

# The first matching pattern takes precedence.
_PRODUCTS = (
    SatelliteProduct(r"(HLS)?L30", _OLI_BANDS),  # NASA's Harmonized Landsat and Sentinel-2.
    SatelliteProduct(r"(HLS)?S30", _MSI_BANDS),
    # USGS Collection 2, Level 2.
    SatelliteProduct(r"L[CO]0[89]_(L2S[PR]|CU|AK|HI)", _OLI_BANDS, fill_value=0, zero_point=_LANDSAT_ZERO_POINT),
    SatelliteProduct(r"L[TE]0[457]_(L2S[PR]|CU|AK|HI)", _TM_BANDS, fill_value=0, zero_point=_LANDSAT_ZERO_POINT),
    SatelliteProduct(r"L[CO]0[89]", _OLI_BANDS, fill_value=0),  # Level 1.
    SatelliteProduct(r"L[TE]0[457]", _TM_BANDS, fill_value=0),
    SatelliteProduct(r"SENTINEL2[A-DX]", _MSI_BANDS),  # THEIA, which has no offset.
    SENTINEL_2,  # ESA.
)

# Groups of interchangeable common names, in order of preference.
_EQUIVALENT_BANDS = (("nir08", "nir"), ("lwir11", "lwir", "thermal"), ("swir16", "swir1"), ("swir22", "swir2"))

MASK_CODINGS = {
    # 3 shadow, 8 and 9 cloud, 10 cirrus; 0 no data, 1 defective.
    "scl": MaskCoding("Sentinel-2's scene classes", (3, 8, 9, 10), 0, (0, 1), (4, 5, 6), (2, 11)),
    # Bits 1 to 4: dilated cloud, cirrus, cloud, shadow. Bit 0 is fill.
    "qa-pixel": MaskCoding("Landsat's QA_PIXEL", (), 0b11111, (1,), (5440, 5504, 21824, 21952), (2, 2**16 - 1)),
    # Bits 1 to 3: cloud, next to cloud, shadow. Bits 6 and 7 are the aerosol level.
    "fmask": MaskCoding("HLS's Fmask", (), 0b1110, (255,), (64, 96, 128, 160, 192, 224), (6, 254)),
    # 0 land, 1 water, 2 shadow, 3 snow, 4 cloud.
    "fmask-classes": MaskCoding("Fmask's classes", (2, 4), 0, (255,), (), (2, 4)),
    # 0 no data, 1 land, 2 cloud, 3 shadow, 4 snow, 5 water.
    "fmask-dea": MaskCoding("Digital Earth Australia's Fmask", (2, 3), 0, (0,), (), (2, 5)),
    # 0 good, 1 marginal, 2 snow, 3 cloud; 4 estimated from other years, -1 no data.
    "modis": MaskCoding("MODIS pixel reliability", (3,), 0, (-1, 4, 255), (), (0, 4)),
    # 0 to 6 excellent to poor, 7 shadow, 8 snow, 9 cloud; 10 and 11 estimated, -1 no data.
    "viirs": MaskCoding("VIIRS pixel reliability", (7, 9), 0, (-1, 10, 11, 255), (), (0, 11)),
}
UDM2_PRESET = "udm2"  # Planet's usable data mask has one band per class, so it is not a `MaskCoding`.

# In order of preference, for scenes that have several masks.
MASK_TYPES = (
    MaskType(r"scl|scene[_ ]classification", "scl"),
    MaskType(r"qa_pixel", "qa-pixel"),
    MaskType(r"fmask", "fmask"),
    MaskType(r"udm2", UDM2_PRESET, is_implicit=True),
    # The names of NASA, Earth Engine and MODIStsp.
    MaskType(r"pixel[_ ]?reliability|summary_?qa|rely", "modis", is_implicit=True),
    MaskType(r"clm|qa60", "nonzero"),  # THEIA and Sentinel Hub; Earth Engine.
    # Cloud probabilities from Sen2Cor and s2cloudless.
    MaskType(r"cldprb|cld|clp|cloud[_ -]?prob(ability)?|^probability$", None, is_continuous=True, threshold=0.4),
    # Cloud Score+, where 1 is clear.
    MaskType(r"cs_cdf|cs$|^cs(?=[_-]\d[\dT_-]*$)", "zero", is_continuous=True, threshold=0.6),
    MaskType(r"prob(ability)?", None, is_continuous=True),  # Not necessarily a cloud probability.
    MaskType(r"cloud[_ -]?masks?|cmask|^masks?$|^clouds?$", None),
)

# Non-image layers that are distributed with the bands.
ANCILLARY_PATTERN = (
    r"qa|qc|quality|reliability|flags?|msk|(data)?masks?|snw|^snow$|snow_?prob\w*|aot|wvp|aerosol$|error"
    r"|uncertainty|nobs|detailedqa|day[_ ]?of[_ ]?(the[_ ])?year"
    r"|[sv][za]a|angles?|zenith|azimuth|atran|cdist|[dtu]rad|emis|emsd|tci|visual|overview|preview"
)


_COMMON_NAMES = {name for product in _PRODUCTS for name in product.common_names.values()}.union(*_EQUIVALENT_BANDS)


def compile_token(pattern: str) -> re.Pattern[str]:
    """Compile `pattern` to match a whole token, ignoring case. Any non-alphanumeric character is a delimiter."""
    return re.compile(rf"(?<![a-z0-9])(?:{pattern})(?![a-z0-9])", re.I)


def identify_product(names: Iterable[str]) -> SatelliteProduct | None:
    """Return the product of the first of `names` that matches one, or None."""
    matches = (product for name in names for product in _PRODUCTS if compile_token(product.pattern).search(name))
    return next(matches, None)


def normalize_band_name(label: str) -> str:
    """Return the canonical spelling of a band name, such as B4 for B04, SR_B4 and band4."""
    return re.sub(r"^(S[RT]_)?B(AND)?_?0?(?=\d)", "B", label.upper())


def get_common_name(label: str, product: SatelliteProduct | None) -> str | None:
    """Return `label` if it is a common name, else the common name of that band in `product`, or None."""
    if label.lower() in _COMMON_NAMES:
        return label.lower()
    return product.common_names.get(normalize_band_name(label)) if product else None


def get_equivalent_bands(common_name: str) -> tuple[str, ...]:
    """Return `common_name` followed by its interchangeable common names."""
    group = next((group for group in _EQUIVALENT_BANDS if common_name in group), ())
    return common_name, *(other for other in group if other != common_name)


def is_thermal(common_name: str | None) -> bool:
    return common_name is not None and common_name.startswith(("lwir", "thermal"))


def find_mask_type(label: str) -> MaskType | None:
    return next((mask_type for mask_type in MASK_TYPES if compile_token(mask_type.pattern).search(label)), None)


def is_ancillary(label: str) -> bool:
    """Return whether `label` names a mask, angle or other non-image layer."""
    if compile_token("coastal").search(label):  # "Coastal aerosol" is a band.
        return False
    return bool(find_mask_type(label) or compile_token(ANCILLARY_PATTERN).search(label))


ZeroPoints = dict[str, float]  # The stored value of zero reflectance, keyed by common name.


def find_sentinel2_metadata(directories: Iterable[Path]) -> Path | None:
    """Return the product metadata XML from the first of `directories` that contains one, or None."""
    return next((path for directory in directories for path in sorted(directory.glob("*MTD_MSIL*.xml"))), None)


def read_zero_points(path: Path) -> ZeroPoints | None:
    """Read zero points from Sentinel-2 metadata XML. Return None if it has neither offsets nor a baseline."""
    common_names = list(SENTINEL_2.common_names.values())  # Indexed by the XML attribute `band_id`.
    zero_points, baseline = {}, None
    with wrap_parse_errors(path, "Sentinel-2 metadata"):
        for element in ElementTree.parse(path).iter():
            tag = element.tag.rpartition("}")[2]
            if tag in ("BOA_ADD_OFFSET", "RADIO_ADD_OFFSET"):
                zero_points[common_names[int(element.attrib["band_id"])]] = -float(element.text or "")
            elif tag == "PROCESSING_BASELINE":
                baseline = element.text
    if zero_points:
        return dict.fromkeys(common_names, max(zero_points.values())) | zero_points
    return get_baseline_zero_points(baseline) if baseline else None


def parse_zero_points(names: Iterable[str]) -> ZeroPoints:
    """Return the zero points implied by a processing baseline token, such as N0400, in `names`."""
    match = next(filter(None, map(compile_token(r"N(\d\d)\.?(\d\d)").search, names)), None)
    return get_baseline_zero_points(".".join(match.groups())) if match else {}


def get_baseline_zero_points(baseline: str) -> ZeroPoints:
    """Return the zero points of a Sentinel-2 processing `baseline` such as "04.00", or {} if it implies none."""
    match = re.search(r"\d+(\.\d+)?", baseline)
    has_offset = match and _SENTINEL_2_OFFSET_BASELINES[0] <= float(match[0]) < _SENTINEL_2_OFFSET_BASELINES[1]
    return dict.fromkeys(SENTINEL_2.common_names.values(), _SENTINEL_2_ZERO_POINT) if has_offset else {}
