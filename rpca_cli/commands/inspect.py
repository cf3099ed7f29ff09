"""`rpca inspect`: an input's spectrum and noise, the parameters that `auto` would select, and its memory use."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from rpca_cli.arrays import Array
from rpca_cli.core.decompose import decompose_matrix, to_tall
from rpca_cli.core.linalg.svt import compute_svd_from_gram
from rpca_cli.core.linalg.threads import open_tile_pool
from rpca_cli.core.linalg.tiles import LocalTiles
from rpca_cli.core.settings import SolverSettings, rescale_parameters
from rpca_cli.core.solve import build_problem, iter_solver_inputs
from rpca_cli.core.statistics import compute_spectral_tail, compute_spectrum
from rpca_cli.errors import UsageError
from rpca_cli.io.readers.discovery import group_inputs
from rpca_cli.pipeline.matrix_sampling import MatrixSample, SampleRequest, SampleSize, map_samples
from rpca_cli.pipeline.matrix_solver import SolverMemory
from rpca_cli.pipeline.memory_planning import estimate_offline_bytes
from rpca_cli.pipeline.outputs.request import RenderRequest
from rpca_cli.runtime.progress import Progress
from rpca_cli.runtime.publish import publish_file
from rpca_cli.runtime.report import Report, describe_input, describe_problem, finalize_report
from rpca_cli.runtime.resources import format_size

_SAMPLE_SIZE = SampleSize(max_frames=512, target_entries=5_000_000)
_MAX_LISTED_VALUES = 6  # Singular values in the text summary.


@dataclass(frozen=True)
class InspectRequest(SampleRequest):
    """The options of `rpca inspect`."""

    settings: SolverSettings = field(default_factory=SolverSettings)
    plot: Path | None = None
    overwrite: bool = False


def inspect_inputs(inputs: Sequence[str], request: InspectRequest, progress: Progress) -> Iterator[Report]:
    """Return an iterator that analyzes a sample of each input, and writes the plot if one is requested."""
    settings, plot = request.settings, request.plot
    input_groups = group_inputs(inputs, request.join)
    if plot:
        from rpca_cli.io.writers import plots  # matplotlib is slow to import.

        plot_format = plots.get_plot_format(plot)
        if len(input_groups) > 1:
            raise UsageError(f"--plot requires a single input, not {len(input_groups)}")

    def inspect_sample(sample: MatrixSample, threads: int) -> Report:
        report = _analyze_sample(sample, settings, threads)
        if plot:
            values = np.array(report["spectrum"]["singular_values"])
            images = _compute_leading_images(sample, settings, threads)
            figure = plots.render_spectrum_figure(values, report, images, plot_format)
            publish_file(plot, figure, overwrite=request.overwrite, inputs=sample.source.files if sample.source else ())
        return report

    return map_samples(inspect_sample, input_groups, _SAMPLE_SIZE, request, progress)


def format_summary(report: Report) -> str:
    """Return the report as an aligned text table."""
    spectrum, memory, fraction = report["spectrum"], report["memory"], report["share"]
    top_values = ", ".join(f"{value:.4g}" for value in spectrum["singular_values"][:_MAX_LISTED_VALUES])
    energy = f"{100 * spectrum['energy']:.5g}% of the energy"
    quantization = f", quantization step {report['step']:.3g}" if report["step"] else ""
    modes = {"default": "by default", "exact": "for an exact solve", "exact_from_disk": "for an out-of-core solve"}
    lines = {
        "input": report["input"]["path"],
        "read": describe_input(report["input"]),
        "sample": "all entries" if fraction == 1 else f"{100 * fraction:.2g}% of the entries, extrapolated",
        "spectrum": f"{top_values}, ...",
        "rank": f"{spectrum['rank']}, with {energy}",
        "tail": f"{spectrum['tail']:.5g} with outliers, {spectrum['tail_without_outliers']:.5g} without",
        "noise": f"{report['noise']:.3g}{quantization}",
        "exact": describe_problem(report),
        "memory": ", ".join(f"{format_size(size_bytes)} {modes[mode]}" for mode, size_bytes in memory.items()),
    }
    return "\n".join(f"{name:10}{text}" for name, text in lines.items())


def _analyze_sample(sample: MatrixSample, settings: SolverSettings, threads: int) -> Report:
    """Return the report for `sample`, with norms and parameters extrapolated to the full input."""
    norm_scale = 1 / math.sqrt(sample.fraction)  # Norms scale with the square root of the entry count.
    with open_tile_pool(threads, min(sample.matrix.shape)) as (pool, workers):
        tiles = LocalTiles({"data": to_tall(sample.matrix)}, pool, workers)
        solver_input = next(iter_solver_inputs(tiles, settings))
        problem, statistics, reason = build_problem(solver_input, settings)
        noise = statistics.noise
        values = norm_scale * compute_spectrum(tiles)[0]
        rank = settings.rank if settings.rank or settings.energy else noise.rank
        rank, inlier_tail = statistics.compute_tail(solver_input, rank, settings.energy)
        tail = compute_spectral_tail(tiles, statistics, rank, None)[1]
    rows, columns = tiles.shape
    report = {
        "input": sample.description,
        "share": sample.fraction,
        "spectrum": {
            "singular_values": values,
            "rank": rank,
            "energy": np.sum(values[:rank] ** 2) / (np.sum(values**2) or 1),
            "tail": norm_scale * tail,
            "tail_without_outliers": norm_scale * inlier_tail,
            # The largest singular value of pure noise is about σ(√rows + √columns).
            "noise_edge": norm_scale * noise.sigma * (math.sqrt(rows) + math.sqrt(columns)),
        },
        "noise": noise.sigma,
        "step": statistics.quantization_step,
        "formulation": problem.formulation.name,
        "reason": reason,
        "parameters": rescale_parameters(problem.formulation.parameters, 1 / sample.fraction),
        "memory": _estimate_memory(sample, settings, threads),
    }
    return finalize_report(report)


def _estimate_memory(sample: MatrixSample, settings: SolverSettings, threads: int) -> dict[str, int]:
    """Return the bytes that the full input requires: for the default outputs (frames only) and for an exact solve."""
    memory = {"default": estimate_offline_bytes(sample.source, RenderRequest(), threads)} if sample.source else {}
    estimate = SolverMemory.from_problem(sample.full_shape, sample.matrix.dtype, settings, threads)
    return memory | {"exact": estimate.fixed_bytes + estimate.array_bytes, "exact_from_disk": estimate.fixed_bytes}


def _compute_leading_images(sample: MatrixSample, settings: SolverSettings, threads: int) -> tuple[Array, Array] | None:
    """Return the leading right singular vectors of A and L as sign-aligned gray images, or None for a matrix file."""
    if sample.image_shape is None:
        return None
    low_rank = decompose_matrix(sample.matrix, settings, threads, is_raw=True).low_rank.astype(np.float64)
    data = np.where(np.isnan(sample.matrix), low_rank, sample.matrix)
    data_vector = _compute_leading_vector(data)
    data_vector *= np.copysign(1, data_vector.sum())
    low_rank_vector = _compute_leading_vector(low_rank)
    low_rank_vector *= np.copysign(1, low_rank_vector @ data_vector)
    shape = sample.image_shape
    return data_vector.reshape(shape).mean(axis=2), low_rank_vector.reshape(shape).mean(axis=2)


def _compute_leading_vector(matrix: Array) -> Array:
    """Return the leading right singular vector, up to sign, computed from the small Gram matrix of the rows."""
    _, left_vectors = compute_svd_from_gram(matrix @ matrix.T)
    vector = left_vectors[:, 0] @ matrix
    return vector / (np.linalg.norm(vector) or 1)
