"""The pipeline from a source to per-frame results, shared by all commands that read frames."""
