"""Data cubes: NetCDF files, Zarr stores and xarray objects. Their optional libraries are imported lazily."""
