"""The `decloud` command and `decloud_cube`: cloud removal and gap filling for satellite image time series."""
