"""Options and help of `rpca tune`."""

from operator import itemgetter
from typing import Any

from rpca_cli.cli import options
from rpca_cli.cli.builders import define_command
from rpca_cli.cli.console import Console, print_reports_and_exit
from rpca_cli.options import build_options

_OPTION_GROUPS = {
    "Output": [options.JSON],
    "Input": [*options.INPUT_OPTIONS, options.VARIABLE],
    "Resources": options.RESOURCE_OPTIONS,
}


@define_command("tune", options.INPUTS, _OPTION_GROUPS)
def run_command(inputs: tuple[str, ...], as_json: bool, progress: Console, **flags: Any) -> None:
    """Select parameters by validation on held-out frames.

    Prints flags for `rpca solve` or `rpca separate --exact`, one line per input.

    \b
    Example:
      rpca separate stack.tif --exact $(rpca tune stack.tif)
    """
    from rpca_cli.commands.tune import SampleRequest, tune_parameters

    reports = tune_parameters(inputs, build_options(SampleRequest, flags), progress)
    print_reports_and_exit(reports, as_json, itemgetter("flags"))
