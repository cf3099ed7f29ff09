"""Image operations and units that the video stages share."""
