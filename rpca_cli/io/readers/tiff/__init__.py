"""Readers for TIFF stacks, including ImageJ, OME-TIFF, Micro-Manager and ScanImage files."""
