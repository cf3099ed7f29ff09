"""Foreground segmentation: from a frame and its background to object masks and alpha mattes.

The entry points are `network.NetworkDetector`, at the working size, and `matting.MatteEstimator`, at full size.
"""
