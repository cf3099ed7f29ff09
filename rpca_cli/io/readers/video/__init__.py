"""Video demuxing and decoding with FFmpeg (PyAV)."""
