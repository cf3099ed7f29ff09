"""Accuracy of `--activity` on real stacks with synthetic transients and bleaching, and its cost on long recordings.

python -m benchmarks.activity DATA [--parts baselines,exact]
python -m benchmarks.activity --parts scale [--frames 500,1000] [--side 512] [--memory 512M] [--directory DIR]
"""

import argparse
import resource
import tempfile
import warnings
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import tifffile
from scipy.interpolate import make_interp_spline

from benchmarks.tables import print_header, print_row
from benchmarks.timing import RPCA_COMMAND, measure_command
from rpca_cli import decompose, separate_frames

STACKS = ("mouse", "zebrafish")
DECAY_FRAMES = (15, 60)
AMPLITUDES = (0.3, 0.6, 1.2)  # ΔF/F of a transient at the cell center
CELLS_PER_PLANE = 24
EVENTS_PER_CELL = 3
CELL_SIGMA = 1.3  # pixels: the standard deviation of a cell's Gaussian profile
SMOOTHING_FRAMES = 4  # averaged before the rolling percentile
WINDOW_FRAMES = (60, 120, 240)
PERCENTILES = (10, 20, 35, 50)
RANKS = (1, 2, 3, 5)


@dataclass(frozen=True)
class SyntheticTransients:
    signal: np.ndarray  # (frames, planes, height, width)
    cell_slices: list[tuple]  # for each cell, the index of its central 3×3 pixels in all frames


def read_stack(data: Path, name: str) -> np.ndarray:
    """Return the stack as float32 (frames, planes, height, width)."""
    stack = tifffile.imread(data / "microscopy" / f"{name}.tif").astype(np.float32)
    return stack.reshape(len(stack), -1, *stack.shape[-2:])


def generate_transients(stack: np.ndarray, decay: float) -> SyntheticTransients:
    """Generate cells on a grid where each plane is brighter than its mean, cycling through `AMPLITUDES`."""
    frame_count, plane_count, height, width = stack.shape
    rng = np.random.default_rng(1)
    mean = stack.mean(axis=0)
    rows, columns = np.ogrid[:height, :width]
    signal = np.zeros_like(stack)
    cell_slices = []
    for plane in range(plane_count):
        grid = [(row, column) for row in range(4, height - 4, 6) for column in range(4, width - 4, 6)]
        bright_positions = [position for position in grid if mean[plane][position] > mean[plane].mean()]
        for number, (row, column) in enumerate(rng.permutation(bright_positions)[:CELLS_PER_PLANE]):
            ages = np.arange(frame_count)[:, None] - rng.integers(0, frame_count - 20, EVENTS_PER_CELL)
            trace = np.sum((ages >= 0) * np.exp(-np.abs(ages) / decay), axis=1)
            profile = np.exp(-((rows - row) ** 2 + (columns - column) ** 2) / (2 * CELL_SIGMA**2))
            peak = AMPLITUDES[number % len(AMPLITUDES)] * mean[plane, row, column]
            signal[:, plane] += np.multiply.outer(peak * trace, profile)
            cell_slices.append(np.s_[:, plane, row - 1 : row + 2, column - 1 : column + 2])
    return SyntheticTransients(signal, cell_slices)


def compute_bleaching(stack: np.ndarray) -> np.ndarray:
    """Return (frames, 1, 1, width) gains that decay toward 0.5, three times as fast at the right as at the left."""
    time = np.linspace(0, 1, len(stack), dtype=np.float32)[:, None, None, None]
    rates = np.linspace(1.5, 4.5, stack.shape[-1], dtype=np.float32)
    return 0.5 + 0.5 * np.exp(-rates * time)


def fit_rpca_baseline(stack: np.ndarray) -> dict[str, np.ndarray]:
    with warnings.catch_warnings(action="ignore"):  # The warnings concern only dff.
        planes = [separate_frames(plane, activity=True).background for plane in stack.swapaxes(0, 1)]
    return {"": np.stack(planes, axis=1)}


def fit_rolling_percentiles(stack: np.ndarray) -> dict[str, np.ndarray]:
    """Return rolling-percentile baselines by setting name.

    Percentiles are evaluated at every third smoothed frame and interpolated. Windows are truncated at the ends.
    """
    means = stack.reshape(-1, SMOOTHING_FRAMES, *stack.shape[1:]).mean(axis=1)
    centers = np.linspace(0, len(means) - 1, len(means) // 3).round().astype(int)
    times = SMOOTHING_FRAMES * centers + (SMOOTHING_FRAMES - 1) / 2
    weights = make_interp_spline(times, np.eye(len(times)), k=1)(np.arange(len(stack))).astype(np.float32)
    baselines = {}
    for window in WINDOW_FRAMES:
        radius = window // SMOOTHING_FRAMES // 2
        sorted_windows = [np.sort(means[max(center - radius, 0) : center + radius + 1], axis=0) for center in centers]
        for percentile in PERCENTILES:
            estimates = np.stack([values[round((len(values) - 1) * percentile / 100)] for values in sorted_windows])
            baselines[f"{percentile}% of {window}"] = np.tensordot(weights, estimates, 1)
    return baselines


def fit_truncated_svds(stack: np.ndarray) -> dict[str, np.ndarray]:
    matrix = stack.reshape(len(stack), -1).astype(np.float64)
    vectors = np.linalg.eigh(matrix @ matrix.T)[1][:, ::-1]
    fits = {f"rank {rank}": vectors[:, :rank] @ (vectors[:, :rank].T @ matrix) for rank in RANKS}
    return {name: fit.reshape(stack.shape).astype(np.float32) for name, fit in fits.items()}


METHODS = {
    "ours": fit_rpca_baseline,
    "rolling percentile": fit_rolling_percentiles,
    "truncated SVD": fit_truncated_svds,
}


def format_recovered_fractions(recovered: np.ndarray, transients: SyntheticTransients) -> str:
    """Format, for each amplitude, the median over its cells of the slope of `recovered` against the true signal."""
    signal = transients.signal
    slopes = [np.sum(recovered[cell] * signal[cell]) / np.sum(signal[cell] ** 2) for cell in transients.cell_slices]
    return " / ".join(
        f"{np.median(slopes[amplitude_index :: len(AMPLITUDES)]):.2f}" for amplitude_index in range(len(AMPLITUDES))
    )


def compute_rms(values) -> float:
    return float(np.sqrt(np.mean(np.square(values))))


def compare_methods(label: str, stack: np.ndarray, truths: dict[str, dict[str, np.ndarray]]) -> None:
    """Print each method's errors at its best setting. `truths` has the unbleached baselines by method and setting."""
    bleaching = compute_bleaching(stack)
    for decay in DECAY_FRAMES:
        transients = generate_transients(stack, decay)
        bleached = SyntheticTransients(transients.signal * bleaching, transients.cell_slices)
        for method, fit_baselines in METHODS.items():
            baselines = fit_baselines(stack * bleaching + bleached.signal)
            errors = {name: baseline - truths[method][name] * bleaching for name, baseline in baselines.items()}
            rms_errors = {name: compute_rms(error) for name, error in errors.items()}
            best_setting = min(rms_errors, key=rms_errors.get)
            cell_error = compute_rms([errors[best_setting][cell] for cell in transients.cell_slices])
            cells = [
                decay,
                f"{method} {best_setting}".strip(),
                format_recovered_fractions(bleached.signal - errors[best_setting], bleached),
            ]
            print_row(label, [*cells, rms_errors[best_setting], cell_error], digits=2)


def benchmark_baselines(data: Path) -> None:
    """Compare the methods against two surrogates for the unknown true baseline of a real stack.

    For the original stack, the reference is each method's own baseline without the synthetic signal. With each pixel's
    values shuffled in time, the real activity becomes noise, and the reference is the pixel's mean.
    """
    print_header("Stack", "Decay", "Baseline", "Fraction recovered", "Error", "Error in the cells")
    for name in STACKS:
        stack = read_stack(data, name)
        references = {method: fit_baselines(stack) for method, fit_baselines in METHODS.items()}
        compare_methods(name, stack, references)
        mean = {method: dict.fromkeys(settings, stack.mean(axis=0)) for method, settings in references.items()}
        compare_methods(f"{name}, shuffled", np.random.default_rng(2).permuted(stack, axis=0), mean)


def benchmark_exact(data: Path) -> None:
    """Print the fraction of the transients that `--exact --formulation max --rank 10` recovers in S."""

    def compute_sparse(stack: np.ndarray) -> np.ndarray:
        return decompose(stack.reshape(len(stack), -1), "max", rank=10).sparse.reshape(stack.shape)

    print_header("Stack", "Decay", "Fraction recovered")
    for name in STACKS:
        stack = read_stack(data, name)
        original_sparse = compute_sparse(stack)
        for decay in DECAY_FRAMES:
            transients = generate_transients(stack, decay)
            recovered = compute_sparse(stack + transients.signal) - original_sparse
            print_row(name, [decay, format_recovered_fractions(recovered, transients)])


def write_recording(path: Path, frame_count: int, side: int) -> None:
    """Write a uint16 TIFF with bleaching, noise, and transients in 2% of the pixels."""
    rng = np.random.default_rng(0)
    intensities = rng.uniform(300, 900, side * side).astype(np.float32)
    noise = 20 * rng.standard_normal(2 * side * side, np.float32)
    cells = rng.choice(side * side, side * side // 50, replace=False)
    calcium = np.zeros(len(cells), np.float32)
    with tifffile.TiffWriter(path, bigtiff=True) as file:
        for frame in range(frame_count):
            start = rng.integers(side * side)
            values = intensities * np.float32(0.5 + 0.5 * np.exp(-2 * frame / frame_count))
            values += noise[start : start + side * side]
            calcium = 0.95 * calcium + (rng.random(len(cells)) < 0.005)
            values[cells] += 300 * calcium
            file.write(values.astype(np.uint16).reshape(side, side), contiguous=True)


def benchmark_scaling(lengths: list[int], side: int, memory: str, directory: Path | None) -> None:
    """Print time and memory by recording length. This needs 12 bytes of disk space per pixel per frame."""

    def get_child_cpu_seconds() -> float:
        usage = resource.getrusage(resource.RUSAGE_CHILDREN)
        return usage.ru_utime + usage.ru_stime

    print_header("Frames", "Seconds", "CPU seconds", "Peak MB")
    for frame_count in lengths:
        with tempfile.TemporaryDirectory(dir=directory) as work_directory:
            recording = Path(work_directory, "recording.tif")
            write_recording(recording, frame_count, side)
            start_seconds = get_child_cpu_seconds()
            cost = measure_command(
                [*RPCA_COMMAND, "separate", recording, "--activity", "--memory", memory, "-qo", f"{work_directory}/out"]
            )
            print_row(
                str(frame_count), [cost.seconds, get_child_cpu_seconds() - start_seconds, cost.peak_megabytes], digits=1
            )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("data", type=Path, nargs="?")
    parser.add_argument("--parts", default="baselines,exact")
    parser.add_argument("--frames", default="500,1000")
    parser.add_argument("--side", type=int, default=512)
    parser.add_argument("--memory", default="512M")
    parser.add_argument("--directory", type=Path)
    arguments = parser.parse_args()
    parts = arguments.parts.split(",")
    if arguments.data is None and parts != ["scale"]:
        parser.error(f"--parts {arguments.parts} requires DATA")
    if "baselines" in parts:
        benchmark_baselines(arguments.data)
    if "exact" in parts:
        benchmark_exact(arguments.data)
    if "scale" in parts:
        lengths = [int(frames) for frames in arguments.frames.split(",")]
        benchmark_scaling(lengths, arguments.side, arguments.memory, arguments.directory)


if __name__ == "__main__":
    main()
