"""The array type alias for annotations. Docstrings and comments give shapes, dtypes and units."""

from typing import Any

from numpy.typing import NDArray

Array = NDArray[Any]
