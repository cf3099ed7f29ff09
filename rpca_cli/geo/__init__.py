"""Satellite image time series: scene discovery, windowed reads, and output in the input's format.

A `PlaneSource` is a set of 2-D planes that are read together. A `BandLayer` is one plane, a `GeoScene` is the layers
and cloud mask of one date, and a `SceneSeries` is all scenes on a common `GeoGrid`. Only `rasters` and `cubes` read or
write file formats.
"""
