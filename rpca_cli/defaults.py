"""Option defaults, shared by the command line and the Python API. The records in `options.py` declare their own.

Every other option defaults to False or to None, which means estimated from the input or derived from the machine.
"""

FORMULATION = "auto"
SOLVER = "auto"
TOL = 1e-3  # Relative duality gap.
MAX_ITER = 5000
LOSS = "l2"
SPARSE_SIGN = "any"

START = 0
EVERY = 1
SCALE = 1.0

WRITE = ("background", "foreground")
WRITE_ACTIVITY = ("background", "sparse", "dff")
JOBS = 1
REFINE_MODEL = "facebook/sam2.1-hiera-tiny"

CLOUDS = "auto"
MASK_PRESET = "auto"
MASK_DILATE = 0
