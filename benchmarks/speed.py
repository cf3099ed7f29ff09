"""Measure the default pipeline's time and memory against MOG2, against I/O alone, and by clip length.

    python -m benchmarks.speed DATA [--parts peers,subtractor,live,gil,mog2,busy,moving,first,length,exact] [--runs N]

- peers: whole commands against MOG2 scripts, and the serial fraction of each.
- subtractor: `Subtractor.apply` against MOG2's `apply`.
- live: frames per second of `--live` at 1080p, for each output.
- gil: the fraction of the commands of `peers` that holds the GIL. It needs py-spy.
"""

import argparse
import subprocess
import sys
import sysconfig
import tempfile
import time
from contextlib import ExitStack
from functools import partial
from itertools import islice
from pathlib import Path

import av
import cv2
import numpy as np

import rpca_cli
from benchmarks import mog2_baseline, opencv_baselines
from benchmarks.tables import print_header, print_row
from benchmarks.timing import RPCA_COMMAND, ResourceUsage, measure_command
from benchmarks.video_utils import LabeledScene, read_video, repeat_video, to_gray, write_video
from rpca_cli.background.completion import sample_pixel_indices
from rpca_cli.core.settings import rescale_parameters

CLIP, HIGHWAY = "clips/traffic-720p.mp4", "scenes/highway/video.mp4"
SAMPLE = Path(__file__).parent.parent / "sample_data/street.mp4"
MASK_FLAGS = ("--write", "mask", "--format", "mkv")
PARK, PARKOUR = "clips/park-hd.mp4", "moving-scenes/parkour/video.mp4"
PEER_CASES = {
    "parkour, no flags": (PARKOUR, ()),
    "highway, `--write mask --format mkv`": (HIGHWAY, MASK_FLAGS),
    "park-hd, `--write cutout --soft --format mov`": (PARK, ("--write", "cutout", "--soft", "--format", "mov")),
    "park-hd, no flags": (PARK, ()),
}
LIVE_OUTPUTS = ("mask", "foreground", "background", "cutout", "boxes", "removed", "sparse", "compare")
GIL_SAMPLES_PER_SECOND = 100
# Lower bound on the run time: decode once and write precomputed masks.
IO_ONLY_SCRIPT = """
import sys, numpy as np
from pathlib import Path
from rpca_cli.io.readers.discovery import group_inputs
from rpca_cli.io.readers.factory import open_source
from rpca_cli.io.writers.factory import open_sink
from rpca_cli.io.writers.content_type import ContentType
from rpca_cli.io.selection import FrameSelection
masks = np.load(sys.argv[2], mmap_mode="r")
with open_source(group_inputs([sys.argv[1]])[0], FrameSelection()) as source:
    with open_sink(Path(sys.argv[3]), "mask", ContentType.MASK, "mkv", source, threads=2) as sink:
        for frame, mask in zip(source.iter_frames(), masks):
            sink.write(np.array(mask)[..., None], frame)
"""


def build_separate_command(video, directory, *flags):
    return [*RPCA_COMMAND, "separate", video, "-o", directory / "out", "--overwrite", "-q", *flags]


def measure_usages(commands, run_count):
    """Return each command's median `ResourceUsage`. Runs are interleaved so that system load affects all alike."""
    costs = [[measure_command(command) for command in commands.values()] for _ in range(run_count)]
    return dict(zip(commands, map(ResourceUsage._make, np.median(costs, axis=0).tolist()), strict=True))


def measure_medians(commands, run_count=3):
    """Return each command's median (seconds, peak MB)."""
    return {name: usage[:2] for name, usage in measure_usages(commands, run_count).items()}


def build_case_commands(data_directory, directory):
    """Return the command of each of `PEER_CASES`, after short runs that populate the JIT cache."""
    commands = {
        name: build_separate_command(data_directory / video, directory, *flags)
        for name, (video, flags) in PEER_CASES.items()
    }
    for command in commands.values():
        measure_command([*command, "--end", "24"])
    return commands


def benchmark_peers(data_directory, directory, run_count):
    """Time `PEER_CASES` against the MOG2 script that writes a mask, or the one that writes two videos."""
    peers = {
        video: [sys.executable, mog2_baseline.__file__, data_directory / video, directory] for video in (PARKOUR, PARK)
    }
    peers[HIGHWAY] = [sys.executable, opencv_baselines.__file__, "mog2", data_directory / HIGHWAY, directory / "m.mkv"]
    usages = measure_usages(build_case_commands(data_directory, directory) | peers, run_count)
    print_header("Work", "Seconds", "Peer's", "Ratio", "Ratio of CPU times", "Serial fraction", "Peak MB")
    for name, (video, _) in PEER_CASES.items():
        usage, peer = usages[name], usages[video]
        ratios = usage.seconds / peer.seconds, usage.cpu_seconds / peer.cpu_seconds
        print_row(name, [usage.seconds, peer.seconds, *ratios, usage.serial_fraction, round(usage.peak_megabytes)], 2)


def benchmark_gil(data_directory, directory):
    """Print the fraction of the time for which a single-threaded run holds the GIL, by sampling with py-spy."""
    profile = directory / "profile.txt"
    py_spy = [Path(sysconfig.get_path("scripts"), "py-spy"), "record", "--gil", "--nonblocking", "--format", "raw"]
    commands = build_case_commands(data_directory, directory)
    print_header("Work, `--threads 1`", "Holding the GIL", "The same, without imports")
    for name, command in commands.items():
        start_time = time.perf_counter()
        # py-spy's exit status is unreliable, since it fails if the command ends during a sample.
        options = ["--rate", str(GIL_SAMPLES_PER_SECOND), "--output", profile]
        subprocess.run([*py_spy, *options, "--", *command, "--threads", "1"], capture_output=True, check=False)
        sample_count = GIL_SAMPLES_PER_SECOND * (time.perf_counter() - start_time)
        stacks = [line.rpartition(" ") for line in profile.read_text().splitlines()]
        profile.unlink()
        gil_count = sum(int(count) for _, _, count in stacks)
        import_count = sum(int(count) for stack, _, count in stacks if "importlib" in stack)
        print_row(name, [gil_count / sample_count, (gil_count - import_count) / (sample_count - import_count)], 2)


def benchmark_subtractor(data_directory, directory):
    """Time every call of `apply` on highway's decoded frames. Another instance has loaded the libraries first."""
    frames = list(read_video(data_directory / HIGHWAY))
    factories = {"MOG2": cv2.createBackgroundSubtractorMOG2, "`Subtractor`": rpca_cli.Subtractor}
    print_header("highway, `apply`", "Mean, ms", "Ratio to MOG2", "Slowest call / mean", "At frame", "Serial fraction")
    means = []
    for name, create_subtractor in factories.items():
        list(map(create_subtractor().apply, frames[:25]))
        subtractor = create_subtractor()
        cpu_start, times = time.process_time(), [time.perf_counter()]
        for frame in frames:
            subtractor.apply(frame)
            times.append(time.perf_counter())
        usage = ResourceUsage(times[-1] - times[0], np.nan, time.process_time() - cpu_start)
        durations = np.diff(times)
        means.append(durations.mean())
        slowest = [durations.max() / means[-1], durations.argmax()]
        print_row(name, [1000 * means[-1], means[-1] / means[0], *slowest, usage.serial_fraction], 2)


def benchmark_live(data_directory, directory):
    """Measure `--live -o -`, including startup, on the 720p clip upscaled to 1080p and piped three times over."""
    frames = (cv2.resize(frame, (1920, 1080)) for frame in read_video(data_directory / CLIP))
    clip = write_video(directory / "once.mp4", frames, crf=23)
    stream = repeat_video(clip, directory / "stream.ts", 3)
    with av.open(str(clip)) as container:
        frame_count = 3 * container.streams.video[0].frames
    print_header("1080p through a pipe", "Frames per second", "Serial fraction")
    for flags in (["events"], *(["separate", "--write", name] for name in LIVE_OUTPUTS)):
        command = ["sh", "-c", 'cat "$0" | "$@"', stream, *RPCA_COMMAND, *flags, "-", "--live", "-o", "-", "-q"]
        usage = measure_command(command)
        print_row(f"`{' '.join(flags)}`", [frame_count / usage.seconds, usage.serial_fraction], 2)


def benchmark_mog2(data_directory, directory):
    print_header("Clip", "Command", "Seconds", "Ratio to MOG2", "Peak MB")
    for video, width in ((data_directory / HIGHWAY, ""), (data_directory / CLIP, "320")):
        # This run also populates the JIT cache.
        measure_command(build_separate_command(video, directory, "--write", "mask", "--format", "npy"))
        masks = (directory / "out/mask.npy").rename(directory / "masks.npy")
        commands = {
            "MOG2 script": [sys.executable, opencv_baselines.__file__, "mog2", video, directory / "mog2.mkv", width],
            "`--write mask --format mkv`": build_separate_command(video, directory, *MASK_FLAGS),
            "The same with `--threads 1`": build_separate_command(video, directory, *MASK_FLAGS, "--threads", "1"),
            "Default outputs": build_separate_command(video, directory),
            "Floor: start, decode, write the masks": [sys.executable, "-c", IO_ONLY_SCRIPT, video, masks, directory],
        }
        costs = measure_medians(commands)
        for name, (seconds, megabytes) in costs.items():
            clip = video.parent.name if video.stem == "video" else video.stem
            print_row(clip, [name, seconds, seconds / costs["MOG2 script"][0], round(megabytes)], 2)


def benchmark_cpu_contention(data_directory, directory):
    """Print the ratio of the run time on two threads to that on one, with 0 to 2 competing busy processes."""
    pcp = [*RPCA_COMMAND, "solve", data_directory / "matrices/escalator.npy", "--formulation", "pcp"]
    commands = (
        build_separate_command(data_directory / HIGHWAY, directory, *MASK_FLAGS),
        build_separate_command(data_directory / CLIP, directory, *MASK_FLAGS),
        [*pcp, "-o", directory / "out", "--overwrite", "-q"],
    )
    print_header("Busy processes", "highway", "traffic-720p", "Escalator, `pcp`")
    with ExitStack() as stack:
        for count in range(3):
            if count:
                load_process = stack.enter_context(subprocess.Popen([sys.executable, "-c", "while True: pass"]))
                stack.callback(load_process.kill)
            costs = [measure_medians({n: [*command, "--threads", n] for n in "12"}) for command in commands]
            print_row(str(count), [cost["2"][0] / cost["1"][0] for cost in costs], 2)


def benchmark_moving_camera(data_directory, directory):
    """Time each 854x480 moving-camera scene against a fixed-camera clip of the same length and encoding."""
    fixed_frames = [cv2.resize(frame, (854, 480)) for frame in islice(read_video(data_directory / CLIP), 200, 320)]
    print_header("Scene", "Seconds", "Fixed camera", "Ratio")
    total = np.zeros(2)
    for video in sorted((data_directory / "moving-scenes").glob("*/video.mp4")):
        if next(read_video(video)).shape[:2] == (480, 854):
            fixed_video = write_video(
                directory / "fixed.mp4", fixed_frames[: sum(1 for _ in read_video(video, "gray"))]
            )
            seconds = [
                measure_command(build_separate_command(path, directory, *MASK_FLAGS)).seconds
                for path in (video, fixed_video)
            ]
            print_row(video.parent.name, [*seconds, seconds[0] / seconds[1]], 1)
            total += seconds
    print_row("All", [*total.tolist(), float(total[0] / total[1])], 1)


def benchmark_cold_start(data_directory, directory):
    """Time a first run with an empty JIT cache, and a second run with that cache populated."""
    costs = []
    for run in range(3):
        command = ["env", f"NUMBA_CACHE_DIR={directory}/{run}", *build_separate_command(SAMPLE, directory)]
        costs.append([measure_command(command).seconds, measure_command(command).seconds])
    cold_seconds, warm_seconds = np.median(costs, axis=0).tolist()
    print_header("Sample", "First run", "Again", "Ratio")
    print_row(SAMPLE.name, [cold_seconds, warm_seconds, cold_seconds / warm_seconds], 2)


def benchmark_length(data_directory, directory):
    short_clip = data_directory / HIGHWAY
    long_clip = repeat_video(short_clip, directory / "tenfold.mp4", 10)
    short_cost, long_cost = (
        measure_command(build_separate_command(short_clip, directory)),
        measure_command(build_separate_command(long_clip, directory)),
    )
    print_header("highway, default outputs", "Seconds", "Peak MB")
    print_row("Once, 1,700 frames", [short_cost.seconds, round(short_cost.peak_megabytes)], 1)
    print_row("Ten times", [long_cost.seconds, round(long_cost.peak_megabytes)], 1)
    print_row(
        "Ratio", [long_cost.seconds / short_cost.seconds, long_cost.peak_megabytes / short_cost.peak_megabytes], 2
    )


def benchmark_exact(data_directory, directory):
    """Print the RMS error that pixel sampling adds to the convex solution, and that of the default against
    `--exact`.
    """
    print_header(
        "Scene", "Sampled solve", "Default, at background pixels", "Default, at object pixels", "Ghosts, `--exact`"
    )
    for name in ("hall", "highway-shadows", "standing-man"):
        scene = LabeledScene.from_directory(data_directory / "scenes" / name)
        matrix = np.stack([to_gray(frame).ravel() for frame in read_video(scene.video)])
        full_solution = rpca_cli.decompose(matrix, "sum")
        pixels = sample_pixel_indices(np.ones(matrix.shape[1], bool), 3000)
        parameters = rescale_parameters(full_solution.parameters, len(pixels) / matrix.shape[1])
        sample_solution = rpca_cli.decompose(
            matrix[:, pixels], "sum", lam=parameters["lambda"], epsilon=parameters["epsilon"]
        )
        rpca_cli.separate(scene.video, directory / "out", write="background", format="npy", gray=True, overwrite=True)
        exact = full_solution.low_rank.reshape(-1, *scene.labels.shape[1:])
        difference = (np.load(directory / "out/background.npy") - exact)[scene.frame_indices]
        errors = (
            sample_solution.low_rank - full_solution.low_rank[:, pixels],
            *(difference[scene.labels == label] for label in (0, 1)),
        )
        print_row(name, [*(float(np.sqrt(np.mean(error**2))) for error in errors), scene.compute_ghost_rate(exact)], 2)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("data", type=Path)
    parser.add_argument("--parts", default="peers,subtractor,live")
    parser.add_argument("--runs", type=int, default=3, help="runs of each command of `peers`")
    arguments = parser.parse_args()
    parts = {
        "peers": partial(benchmark_peers, run_count=arguments.runs),
        "subtractor": benchmark_subtractor,
        "live": benchmark_live,
        "gil": benchmark_gil,
        "mog2": benchmark_mog2,
        "busy": benchmark_cpu_contention,
        "moving": benchmark_moving_camera,
        "first": benchmark_cold_start,
        "length": benchmark_length,
        "exact": benchmark_exact,
    }
    for part in arguments.parts.split(","):
        with tempfile.TemporaryDirectory() as temporary_directory:
            parts[part](arguments.data, Path(temporary_directory))
