"""Multi-object tracking, motion events and line counts from foreground masks. `tracker.py` outlines the method."""
