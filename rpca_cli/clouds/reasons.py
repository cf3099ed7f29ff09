"""The codes that state why a pixel was replaced."""

from enum import IntEnum


class Reason(IntEnum):
    """Why a pixel was replaced. The values are written to `quality/`, so they must not change."""

    KEPT = 0
    MISSING = 1
    MASKED = 2
    CLOUD = 3  # This code and the following ones mark measurements that the detector rejected.
    SHADOW = 4
    OVERCAST = 5
