"""Train the network from scratch and export it as ONNX, by default into the package.

python -m training [--threads N] [--output FILE]
"""

import argparse
import multiprocessing
import time
from itertools import chain
from pathlib import Path

import cv2
import torch

from rpca_cli import segmentation
from training.trainer import TRAINING_PHASES, train_network
from training.unet import UNet, export_onnx


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--threads", type=int, default=2)
    parser.add_argument("--output", type=Path, default=Path(segmentation.__file__).with_name("network.onnx"))
    arguments = parser.parse_args()

    round_count = sum(schedule.round_count for schedule in TRAINING_PHASES)
    torch.manual_seed(0)
    torch.set_num_threads(arguments.threads)
    torch.set_flush_denormal(True)
    network = UNet()
    start_time = time.monotonic()
    with multiprocessing.get_context("spawn").Pool(arguments.threads, cv2.setNumThreads, (1,)) as pool:
        losses = chain.from_iterable(train_network(network, schedule, pool.imap) for schedule in TRAINING_PHASES)
        for round_number, loss in enumerate(losses, 1):
            minutes = (time.monotonic() - start_time) / 60
            print(f"round {round_number} of {round_count}: loss {loss:.3f} after {minutes:.0f} min", flush=True)
            export_onnx(network, arguments.output.with_suffix(".partial"))
    arguments.output.with_suffix(".partial").replace(arguments.output)


if __name__ == "__main__":
    main()
