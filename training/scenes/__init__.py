"""Procedural scenes with ground truth for objects, shadows and ghosts. `examples.py` is the entry point.

Unless stated otherwise, an image is float32 RGB (height, width, 3) with intensities from 0 to 255, a mask is float32
(height, width) with coverage from 0 to 1, and lengths are in pixels. All random draws come from a seeded
`RandomSampler`, so a seed determines its examples.
"""
