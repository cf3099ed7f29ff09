"""`rpca tune`: select parameters by hold-out validation on a sample, and rescale them to the full input."""

import math
from collections.abc import Iterator, Sequence
from functools import partial

from rpca_cli.core import tuning
from rpca_cli.core.settings import rescale_parameters
from rpca_cli.errors import InputError
from rpca_cli.io.readers.discovery import group_inputs
from rpca_cli.options import to_flag
from rpca_cli.pipeline.matrix_sampling import MatrixSample, SampleRequest, SampleSize, map_samples
from rpca_cli.runtime.progress import Progress
from rpca_cli.runtime.report import Report, finalize_report

_SAMPLE_SIZE = SampleSize(max_frames=150, target_entries=600_000)  # Small, because every trial is a full solve.


def tune_parameters(inputs: Sequence[str], request: SampleRequest, progress: Progress) -> Iterator[Report]:
    """Return an iterator that tunes each input. A report's `flags` gives the parameters as command-line flags."""
    tune_sample = partial(_tune_sample, progress=progress)
    return map_samples(tune_sample, group_inputs(inputs, request.join), _SAMPLE_SIZE, request, progress)


def _tune_sample(sample: MatrixSample, threads: int, progress: Progress) -> Report:
    if len(sample.matrix) < tuning.HOLDOUT_STRIDE:
        raise InputError(f"has {len(sample.matrix)} frames, but hold-out validation requires {tuning.HOLDOUT_STRIDE}")
    with progress.open_bar("tune", tuning.MAX_TRIALS, "trial") as advance:
        initial_trial, best_trial = tuning.tune_parameters(sample.matrix, threads, advance)
    solution = best_trial.solution
    progress.info(
        f"held-out distance {best_trial.distance:.4g} at rank {solution.rank}; "
        f"the initial estimates gave {initial_trial.distance:.4g} at rank {initial_trial.solution.rank}"
    )
    size_ratio = math.prod(sample.full_shape) / solution.low_rank.size
    parameters = rescale_parameters(solution.parameters, size_ratio)
    flags = [f"--formulation {solution.formulation}"]
    flags += [f"{to_flag(name)} {value:.6g}" for name, value in parameters.items()]
    report = {
        "input": sample.description,
        "formulation": solution.formulation,
        "parameters": parameters,
        "rank": solution.rank,
        "distance": best_trial.distance,
        "flags": " ".join(flags),
    }
    return finalize_report(report)
