"""Options and help of `rpca separate`."""

from typing import Any

from rpca_cli import choices, defaults
from rpca_cli.cli import options
from rpca_cli.cli.builders import define_command, make_flag, make_option
from rpca_cli.cli.console import Console, print_reports_and_exit
from rpca_cli.options import build_options
from rpca_cli.pipeline.outputs.specs import OUTPUTS

_WRITE_HELP = f"Outputs to write: any of {', '.join(OUTPUTS)}.  [default: {','.join(defaults.WRITE)}]"
_FORMAT_HELP = "mkv is lossless; mov (ProRes) and webm (VP9) also support alpha.  [default: based on the input]"
_KEEP_HELP = "Track IDs of the only objects in mask, foreground, cutout and removed. --write boxes shows the IDs."
_REMOVE_HELP = "Track IDs of the only objects to patch out of the 'removed' output."
_EXACT = make_flag("--exact", "Compute the paper's L and S on every pixel of every frame, without a refit.")
_ACTIVITY = make_flag("--activity", "Extract transients instead of objects. Writes background, sparse and dff (dF/F).")
_OPTION_GROUPS = {
    "Output": [
        options.OUTPUT_DIRECTORY,
        make_option("--write", str, "LIST", _WRITE_HELP, multiple=True),
        make_option("--format", choices.FORMATS, None, _FORMAT_HELP),
        make_flag("--soft", "Estimate an alpha matte for mask, foreground and cutout, for hair and motion blur."),
        make_flag("--no-sound", "Omit the input's audio from the output videos."),
        make_flag("--keep-location", "Copy a still's GPS tags to its PNG and JPEG outputs."),
        make_option("--keep", str, "ID,...", _KEEP_HELP, multiple=True),
        make_option("--remove", str, "ID,...", _REMOVE_HELP, multiple=True),
        options.OVERWRITE,
        options.JSON,
    ],
    "Foreground": options.MASK_OPTIONS,
    "Pretrained models": [
        make_flag("--refine", "Complete each tracked object's mask with a video segmentation model. Slow on a CPU."),
        make_option("--refine-model", str, "MODEL", "Hugging Face id or directory.", defaults.REFINE_MODEL),
        *options.MODEL_OPTIONS,
    ],
    "Fluorescence": [_ACTIVITY],
    "Input": [options.LIVE, *options.INPUT_OPTIONS],
    "Batches and resources": [*options.BATCH_OPTIONS, *options.RESOURCE_OPTIONS, options.SCHEDULER],
    "Convex problem (advanced)": [_EXACT, *options.PROBLEM_OPTIONS],
    "Solver (advanced)": options.SOLVER_OPTIONS,
}


@define_command("separate", options.INPUTS, _OPTION_GROUPS, options.FORMULATIONS_HELP)
def run_command(inputs: tuple[str, ...], as_json: bool, progress: Console, **flags: Any) -> None:
    """Separate a video or image stack into background and foreground.

    INPUT is a video, a directory or quoted glob of images, a TIFF, .npy or HDF5 stack, or - for a video on standard
    input. Several videos or stacks, or a directory of them, form a batch. -o - streams one output as a video.

    Robust PCA is solved on a sample of frames and pixels, the background is refitted to every pixel, and a neural
    network makes the masks from the residual. --exact gives the paper's own L and S instead.

    \b
    Examples:
      rpca separate video.mp4
      rpca separate video.mp4 --write mask,plate --format png
      rpca separate video.mp4 --write removed --keep 1
      rpca separate calcium.tif --activity
      rpca separate photos --write plate --format jpg
      rpca separate clips/*.mp4 -o results --jobs 2 --skip-existing
    """
    options.check_stdout_conflict(as_json, flags["output"])
    from rpca_cli.commands.separate import separate_files
    from rpca_cli.pipeline.outputs.request import RenderRequest, parse_object_ids, parse_output_names

    flags["write"] = parse_output_names(flags["write"] and ",".join(flags["write"]), flags["activity"])
    for name in ("keep", "remove"):
        flags[name] = parse_object_ids(name, flags[name] and ",".join(flags[name]))
    print_reports_and_exit(separate_files(inputs, build_options(RenderRequest, flags), progress).reports, as_json)
