"""Options and help of `rpca inspect`."""

from typing import Any

from rpca_cli.cli import options
from rpca_cli.cli.builders import define_command, make_flag, make_option
from rpca_cli.cli.console import Console, print_reports_and_exit
from rpca_cli.options import build_options

_PLOT = make_option("--plot", options.PATH_TYPE, "FILE", "Plot the spectrum and singular images (.png, .pdf or .svg).")
_OPTION_GROUPS = {
    "Output": [_PLOT, make_flag("--overwrite", "Replace an existing plot."), options.JSON],
    "Convex problem": options.TAIL_OPTIONS,
    "Input": [*options.INPUT_OPTIONS, options.VARIABLE],
    "Resources": options.RESOURCE_OPTIONS,
}


@define_command("inspect", options.INPUTS, _OPTION_GROUPS)
def run_command(inputs: tuple[str, ...], as_json: bool, progress: Console, **flags: Any) -> None:
    """Estimate an input's spectrum, noise, parameters and memory use.

    INPUT is any input of `rpca separate` or `rpca solve`. The parameters are those of an exact solve.

    \b
    Examples:
      rpca inspect video.mp4
      rpca inspect stack.tif --rank 30 --plot spectrum.png
    """
    from rpca_cli.commands.inspect import InspectRequest, format_summary, inspect_inputs

    reports = inspect_inputs(inputs, build_options(InspectRequest, flags), progress)
    print_reports_and_exit(reports, as_json, format_summary)
