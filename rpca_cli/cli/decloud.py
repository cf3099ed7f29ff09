"""Options and help of `rpca decloud`."""

from functools import partial
from typing import Any

from rpca_cli import choices, defaults
from rpca_cli.cli import options
from rpca_cli.cli.builders import define_command, make_flag, make_option
from rpca_cli.cli.console import run_and_exit

_MASK_HELP = "Cloud masks: a file, directory or quoted glob, matched by date; a band of the images; or 'none'."
_PRESET_HELP = "Mask encoding: which value is cloud, or a product's classes or bit flags. 'auto' infers it by name."
_THRESHOLD_HELP = "For probability masks: the minimum value that counts as cloud, such as 0.4 or 40."
_BANDS_HELP = "Bands or variables by name, number or common name, such as B02,B03,B04 or red,nir."
_CLOUDS_HELP = "Appearance of unmasked clouds: bright in reflectance, dark in NDVI. 'none' only fills gaps."
_OPTION_GROUPS = {
    "Output": [
        options.OUTPUT_DIRECTORY,
        make_flag("--uncertainty", "Also write uncertainty/: standard errors, calibrated on held-out clear pixels."),
        make_option("--dates", str, "STEP", "Also write series/: images at a regular step, such as 10D, 2W or 1M."),
        options.OVERWRITE,
        options.JSON,
    ],
    "Clouds": [
        make_option("--mask", options.GLOB_TYPE, "PATH", _MASK_HELP),
        make_option("--mask-preset", choices.MASK_PRESETS, None, _PRESET_HELP, defaults.MASK_PRESET),
        make_option("--mask-threshold", float, "VALUE", _THRESHOLD_HELP),
        make_option("--mask-dilate", int, "PIXELS", "Dilate the cloud masks by this radius.", defaults.MASK_DILATE),
        make_option("--clouds", choices.CLOUD_MODES, None, _CLOUDS_HELP, defaults.CLOUDS),
    ],
    "Input": [
        make_option("--bands", str, "LIST", _BANDS_HELP),
        make_option("--nodata", float, "VALUE", "Nodata value that is missing from the files' metadata."),
    ],
    "Resources": [
        *options.RESOURCE_OPTIONS,
        make_option("--block-size", int, "PIXELS", "Side length of a spatial block.  [default: fitted to --memory]"),
        options.SCHEDULER,
    ],
}


@define_command("decloud", options.INPUTS, _OPTION_GROUPS)
def run_command(inputs: tuple[str, ...], as_json: bool, **flags: Any) -> None:
    """Remove clouds from every date of a satellite image stack.

    INPUT is a directory, files or a quoted glob: one multi-band image per date, one file per band and date, one
    directory per scene, a GeoTIFF with one band per date, or NetCDF and Zarr cubes. Writes clean/, filled/,
    quality/, composite.tif, preview.png and report.json.

    \b
    Examples:
      rpca decloud images/ --mask masks/ --uncertainty --dates 10D
      rpca decloud scenes/ --mask scenes/ --bands red,nir --mask-dilate 2
      rpca decloud cube.nc --mask cloud_probability --mask-threshold 40
    """
    from rpca_cli.commands.decloud.run import decloud

    run_and_exit(partial(decloud, inputs, **flags), inputs[0], as_json)
