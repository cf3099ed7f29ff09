"""Allowed values of the enumerated options, shared by the command line and the Python API."""

FORMULATIONS = ("auto", "box", "max", "sum", "pcp", "lagrangian", "flip-max", "flip-sum")
SOLVERS = ("auto", "admm", "level-set", "quasi-newton", "spg", "fista", "tfocs", "lbfgs", "pdhg")
LOSSES = ("l2", "huber")
SPARSE_SIGNS = ("any", "positive", "negative")
VIDEO_FORMATS = ("mp4", "mkv", "mov", "webm")
FORMATS = (*VIDEO_FORMATS, "png", "jpg", "tif", "npy")
EXPORT_FORMATS = ("mot", "coco")
DEVICES = ("auto", "cpu", "cuda", "mps")
STABILIZE_MODES = ("auto", "on", "off")
MASK_PRESETS = (
    "auto",
    "nonzero",
    "zero",
    "scl",
    "qa-pixel",
    "fmask",
    "fmask-classes",
    "fmask-dea",
    "udm2",
    "modis",
    "viirs",
)
CLOUD_MODES = ("auto", "bright", "dark", "none")
