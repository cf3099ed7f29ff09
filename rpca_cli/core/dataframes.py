"""Conversion from and to pandas DataFrames, without a dependency on pandas."""

import sys
from typing import Any

import numpy as np

from rpca_cli.arrays import Array
from rpca_cli.errors import InputError


def is_dataframe(matrix: object) -> bool:
    return "pandas" in sys.modules and isinstance(matrix, sys.modules["pandas"].DataFrame)


def convert_dataframe(frame: Any) -> Array:
    """Return the values of `frame`, with NaN for NA. Raise InputError if a column is not numeric."""
    frame = frame.convert_dtypes() if (frame.dtypes == "object").any() else frame
    for name, dtype in frame.dtypes.items():
        if dtype.kind not in "biuf" and frame[name].notna().any(axis=None):
            raise InputError(f"column {name!r} has dtype {dtype}; pass only columns of real numbers")
    values = frame.to_numpy()
    return np.where(frame.isna(), np.nan, values).astype(np.float64) if values.dtype == object else values


def copy_labels(template: Any, values: Array) -> Any:
    """Return `values` with the index and columns of `template` if that is a DataFrame, and otherwise unchanged."""
    if not is_dataframe(template):
        return values
    return sys.modules["pandas"].DataFrame(values, template.index, template.columns, copy=False)
