"""Linear algebra on row tiles of a tall matrix, held in memory, in memory-mapped files or on a Dask cluster."""
