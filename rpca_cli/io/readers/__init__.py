"""Readers for video, image sequences, TIFF, HDF5, .npy and matrix files."""
