"""Options and help of `rpca events`."""

from typing import Any

from rpca_cli.cli import options
from rpca_cli.cli.builders import define_command, make_dataclass_options, make_flag, make_option
from rpca_cli.cli.console import Console, print_reports_and_exit
from rpca_cli.options import EventOptions, build_options

_CLIPS = make_flag("--clips", "Extract each event from the input as a clip, with its audio.")
_EXPORT = make_option("--export", str, "mot|coco", "Also write MOTChallenge tracks or COCO masks.", multiple=True)
_LINE = make_option("--line", str, "[NAME=]X1,Y1,X2,Y2", "Count line crossings by heading. Repeatable.", multiple=True)
_INTERVAL = make_option("--interval", str, "DURATION", "Write counts.csv: crossings in every 30s, 15m or 1h.")
_OPTION_GROUPS = {
    "Output": [options.OUTPUT_DIRECTORY, _CLIPS, _EXPORT, options.OVERWRITE, options.JSON],
    "Events": [*make_dataclass_options(EventOptions), _LINE, _INTERVAL],
    "Foreground": options.MASK_OPTIONS,
    "Pretrained models": options.MODEL_OPTIONS,
    "Input": [options.LIVE, *options.INPUT_OPTIONS],
    "Batches and resources": [*options.BATCH_OPTIONS, *options.RESOURCE_OPTIONS, options.SCHEDULER],
}


@define_command("events", options.INPUTS, _OPTION_GROUPS)
def run_command(inputs: tuple[str, ...], as_json: bool, progress: Console, **flags: Any) -> None:
    """Detect motion events and track the moving objects.

    Writes events.csv, tracks.csv, objects.csv and review.html, a page for browsing the events and drawing a --region
    or --line. INPUT is any input of `rpca separate`. -o - prints a JSON line at the start and end of each event and
    for each line crossing.

    \b
    Examples:
      rpca events video.mp4 --clips
      rpca events video.mp4 --region 0,200,640,280 --min-duration 1
      rpca events recordings/ -o results --line gate=320,480,320,0 --interval 15m
      ffmpeg -i CAMERA -f mpegts - | rpca events - --live -o -
    """
    options.check_stdout_conflict(as_json, flags["output"])
    from rpca_cli.commands.events.run import EventsRequest, detect_events

    print_reports_and_exit(detect_events(inputs, build_options(EventsRequest, flags), progress).reports, as_json)
