"""Output writers: one `Sink` per frame format, and writers for clips, CSV tables and plots."""
