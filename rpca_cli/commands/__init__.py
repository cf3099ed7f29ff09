"""The implementation of each command. Commands never import each other; shared code is in `pipeline`."""
