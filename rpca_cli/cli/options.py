"""Options that several commands share, in the groups that `--help` shows.

Help text is ASCII, so that it is readable in any console encoding.
"""

from pathlib import Path

import click

from rpca_cli import choices, defaults
from rpca_cli.cli.builders import PATH_TYPE, make_dataclass_options, make_flag, make_option
from rpca_cli.options import MaskOptions, ModelOptions, SetupOptions


def _parse_position(text: str) -> int | str:
    """Return `text` as a frame index if it is an integer. `FrameSelection` validates any other value as a time."""
    try:
        return int(text)
    except ValueError:
        return text


GLOB_TYPE = click.Path(readable=False, allow_dash=True)  # The value stays a string, since it may be a glob or "-".
_COUNT_TYPE = click.IntRange(min=1)

INPUTS = click.Argument(["inputs"], required=True, nargs=-1, metavar="INPUT...", type=GLOB_TYPE)

OUTPUT_DIRECTORY = make_option("-o --output", PATH_TYPE, "DIR", "Output directory.  [default: <input stem>_rpca]")
OVERWRITE = make_flag("--overwrite", "Replace an existing result after the new one is complete.")
JSON = make_flag("--json as_json", "Print the report to standard output, one JSON line per input.")

MASK_OPTIONS = [*make_dataclass_options(MaskOptions), *make_dataclass_options(SetupOptions)]
MODEL_OPTIONS = make_dataclass_options(ModelOptions)

INPUT_OPTIONS = [
    make_flag("--join", "Concatenate the inputs, or a directory's files, as one recording."),
    make_option("--fps", str, "RATE", "Frame rate, such as 15 or 30000/1001. Overrides the input's timestamps."),
    make_option("--dataset", str, "NAME", "Dataset to read from an HDF5 file that contains several."),
    make_option("--start", _parse_position, "FRAME|TIME", "First frame index, or a time such as 1:30.", defaults.START),
    make_option("--end", _parse_position, "FRAME|TIME", "Stop before this frame index or time."),
    make_option("--every", int, "N", "Read every Nth frame.", defaults.EVERY),
    make_option("--scale", float, "FACTOR", "Downscale the frames by this factor, such as 0.5.", defaults.SCALE),
    make_flag("--gray", "Convert the frames to grayscale."),
    make_flag("--allow-damaged", "Continue with the frames that can be decoded, and report the lost ones."),
]
LIVE = make_flag("--live", "Process in a single pass with low latency, for an unbounded stream. Stop with Ctrl-C.")
VARIABLE = make_option("--variable", str, "NAME", "Variable to read from a .mat file that contains several.")

BATCH_OPTIONS = [
    make_option("--jobs", _COUNT_TYPE, "N", "Inputs to run in parallel, within --threads and --memory.", defaults.JOBS),
    make_flag("--skip-existing", "Skip inputs that already have a complete result."),
]

RESOURCE_OPTIONS = [
    make_option("--threads", _COUNT_TYPE, "N", "Number of threads.  [default: one per core]"),
    make_option("--memory", str, "SIZE", "Memory limit, such as 512M or 4G.  [default: 60% of available memory]"),
]
SCHEDULER = make_option("--scheduler", str, "ADDRESS", "Dask scheduler address, or 'local' to start a local cluster.")

_RANK_HELP = (
    "Set epsilon to the norm of the singular values after the first R, with outliers removed. An exact solve may "
    "give L a higher rank. The refitted background of a video has at most rank R."
)
TAIL_OPTIONS = [
    make_option("--rank", int, "R", _RANK_HELP),
    make_option("--energy", float, "FRACTION", "Like --rank, with the rank that holds this energy; sets no limit."),
]

PROBLEM_OPTIONS = [
    make_option("--formulation", choices.FORMULATIONS, None, "Convex problem; see below.", defaults.FORMULATION),
    make_option("--lambda lam", float, None, "Weight of the L1 norm of S. Lower values move more of A into S."),
    make_option("--delta", float, None, "Bound on each entry of the residual (box)."),
    make_option("--epsilon", float, None, "Bound on the Frobenius norm of the residual (max, sum)."),
    *TAIL_OPTIONS,
    make_option("--tau", float, None, "Bound on the norms of L and S (flip-max, flip-sum)."),
    make_option("--lambda-l", float, None, "Weight of the nuclear norm of L (lagrangian)."),
    make_option("--lambda-s", float, None, "Weight of the L1 norm of S (lagrangian)."),
    make_option("--loss", choices.LOSSES, None, "Loss function of the residual.", defaults.LOSS),
    make_option("--huber-delta", float, None, "Residual magnitude above which the Huber loss is linear."),
    make_option("--sparse-sign", choices.SPARSE_SIGNS, None, "Sign constraint on S.", defaults.SPARSE_SIGN),
    make_flag("--nonnegative", "Constrain L to be nonnegative."),
]

SOLVER_OPTIONS = [
    make_option("--solver", choices.SOLVERS, None, "'auto' selects the fastest applicable solver.", defaults.SOLVER),
    make_option("--tol", float, None, "Stopping tolerance on the relative duality gap.", defaults.TOL),
    make_option("--max-iter", int, "N", f"Iteration limit.  [default: {defaults.MAX_ITER}]"),
]

FORMULATIONS_HELP = """
\b
Formulations, with the residual R = A - L - S:
  box         min ||L||* + lambda||S||1      s.t. ||R||inf <= delta
  sum         min ||L||* + lambda||S||1      s.t. ||R||F <= epsilon
  max         min max(||L||*, lambda||S||1)  s.t. ||R||F <= epsilon
  pcp         min ||L||* + lambda||S||1      s.t. R = 0
  lagrangian  min lambda_l||L||* + lambda_s||S||1 + ||R||F^2 / 2
  flip-sum    min ||R||F  s.t. ||L||* + lambda||S||1 <= tau
  flip-max    min ||R||F  s.t. max(||L||*, lambda||S||1) <= tau
Parameters are in the input's units. Omitted parameters are estimated.
"""


def check_stdout_conflict(as_json: bool, output: Path | None) -> None:
    """Raise a usage error if the report and the output would both go to standard output."""
    if as_json and str(output) == "-":
        raise click.UsageError("--json and -o - cannot both write to standard output.")
