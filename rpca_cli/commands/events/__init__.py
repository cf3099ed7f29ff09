"""The `events` command: motion event detection, object tracking and line counting."""
