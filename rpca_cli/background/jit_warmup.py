"""Entry point of the JIT warm-up subprocess, which `rpca_cli.jit.warm_up_jit` starts."""

import gc

import numpy as np

from rpca_cli.background.detail import DetailLayer, DetailSource, UpscaledBackground
from rpca_cli.core.linalg import shrinkage
from rpca_cli.imaging.normalization import IntensityScale
from rpca_cli.segmentation.boundary_refinement import warm_up_boundary_kernels
from rpca_cli.segmentation.candidates import CandidateParameters, DetectorInput, find_candidate_cells


def warm_up_kernels() -> None:
    """Compile the kernels that a run calls last, with the argument types that it uses."""
    planes = np.ones((5, 2, 2), np.float32)
    find_candidate_cells(DetectorInput(planes[:3], planes[:3], planes, 1.0, None), CandidateParameters())
    values = np.ones(8, np.float32)
    shrinkage.compute_shrinkage_sums(values, 1.0, values, 1.0, values, 1.0)
    shrinkage.update_douglas_rachford(values, values, values, 1.0, 1.0, 1.0, 1.0, 1.0)
    warm_up_boundary_kernels()
    scale = IntensityScale(black_level=0.0, gain=1.0)
    detail = DetailLayer.from_sources([DetailSource(np.ones((4, 4, 3), np.uint8), scale, planes[:3], planes[0] > 0)])
    UpscaledBackground(planes[:3], detail, scale, np.dtype(np.uint8)).to_array()


if __name__ == "__main__":
    gc.disable()
    warm_up_kernels()
