"""The Dask graph of `decloud_cube`: one task that fits the model to a sample, then one task per spatial block.

Each input chunk is computed once, and Dask retains it from the sampling until its blocks are restored.
`dask.graph_manipulation.bind` could recompute it instead, but leaves stale keys in the graph of a sliced array.
"""

import math
import sys
import warnings
from collections.abc import Sequence
from functools import partial
from operator import getitem
from typing import Any

import dask
import dask.array as da
import numpy as np
from rasterio.windows import Window

from rpca_cli.arrays import Array
from rpca_cli.commands.decloud.fitting import SeriesModel
from rpca_cli.commands.decloud.in_memory import CubeArrays, CubeSampler, restore_block_arrays
from rpca_cli.commands.decloud.options import DecloudOptions
from rpca_cli.commands.decloud.report import collect_warnings, describe_holdout
from rpca_cli.geo.grid import pad_window
from rpca_cli.python_messages import respell_flags, with_keyword_messages

_Chunks = tuple[tuple[int, ...], tuple[int, ...]]  # Block heights and block widths.


def build_dask_graph(
    sampler: CubeSampler, arrays: Sequence[Any], options: DecloudOptions, block_size: int
) -> tuple[CubeArrays, Any]:
    """Return lazy results for the (dates, height, width) `arrays`, and the Delayed hold-out report if requested."""
    arrays = [da.asarray(array) for array in arrays]
    sample = [array[:, sampler.lattice.rows][:, :, sampler.lattice.columns] for array in arrays]
    fitted = dask.delayed(partial(_fit_and_warn, sampler, options))(sample)

    date_count, height, width = arrays[0].shape
    margin = options.parameters.halo + sampler.mask_dilate
    chunks = (_split_evenly(height, block_size, margin), _split_evenly(width, block_size, margin))
    input_chunks = ((date_count,), *chunks)
    depth = {axis: margin if len(sizes) > 1 else 0 for axis, sizes in enumerate(input_chunks)}
    padded = [da.overlap.overlap(array.rechunk(input_chunks), depth, "none", allow_rechunk=False) for array in arrays]
    task = partial(_restore_block, chunks, margin)
    blocks = da.map_blocks(task, fitted, *padded, chunks=input_chunks, meta=np.empty((0, 0, 0), object))

    template = CubeArrays.allocate_arrays(sampler.series, options, 0, 0)
    outputs = [
        blocks.map_blocks(getitem, index, chunks=((len(array),), *chunks), meta=np.empty((0, 0, 0), array.dtype))
        for index, array in enumerate(template.to_list())
    ]
    return template.replace_arrays(outputs), dask.delayed(describe_holdout)(fitted) if options.uncertainty else None


def _split_evenly(length: int, block_size: int, margin: int) -> tuple[int, ...]:
    """Split `length` into nearly equal sizes of at least `margin`, because Dask overlaps only adjacent blocks."""
    count = max(1, min(math.ceil(length / block_size), length // margin))
    size, remainder = divmod(length, count)
    return (size + 1,) * remainder + (size,) * (count - remainder)


@with_keyword_messages  # Dask calls this after `decloud_cube` has returned.
def _fit_and_warn(sampler: CubeSampler, options: DecloudOptions, sample: Sequence[Array]) -> SeriesModel:
    """Fit the model and emit warnings estimated from `sample`, because some blocks may never be computed."""
    fitted = sampler.fit_model(sample, options, threads=1)
    # `distributed.warn` forwards a warning from a worker to the client.
    warn = sys.modules["distributed"].warn if "distributed" in sys.modules else warnings.warn
    for message in [*fitted.warnings, *collect_warnings(fitted, sampler.estimate_counts(sample, fitted))]:
        warn(respell_flags(message))
    return fitted


def _restore_block(chunks: _Chunks, margin: int, fitted: SeriesModel, *arrays: Array, block_id: Any = None) -> list:
    """Restore the block `block_id` from `arrays`, which include `margin`. Return one array per output."""
    (heights, widths), (_, row, column) = chunks, block_id
    window = Window(sum(widths[:column]), sum(heights[:row]), widths[column], heights[row])
    array_window = pad_window(window, margin).intersection(fitted.series.grid.full_window)
    results, _ = restore_block_arrays(fitted, arrays, array_window, window)
    return results.to_list()
