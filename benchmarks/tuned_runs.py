"""Run the commands with other tuned parameters, which the public functions do not take.

`options` are the keywords of `rpca_cli.separate` or `rpca_cli.events`.
"""

from rpca_cli.commands.events.request import EventsRequest
from rpca_cli.commands.events.run import detect_events
from rpca_cli.commands.separate import separate_files
from rpca_cli.options import build_options
from rpca_cli.pipeline.outputs.request import RenderRequest, parse_object_ids, parse_output_names
from rpca_cli.runtime.progress import Progress


def run_tuned_separate(inputs, output, parameters, write, keep=None, **options):
    """Run `separate` with the `SceneParameters` in `parameters`, and return the report."""
    options |= {"write": parse_output_names(write, activity=False), "keep": parse_object_ids("keep", keep)}
    request = build_options(RenderRequest, {"output": output, "parameters": parameters, **options})
    return separate_files(inputs, request, Progress()).get_result()


def run_tuned_events(inputs, output, parameters, **options):
    """Run `events` with the `SceneParameters` in `parameters`, and return the report."""
    request = build_options(EventsRequest, {"output": output, "parameters": parameters, **options})
    return detect_events(inputs, request, Progress()).get_result()
