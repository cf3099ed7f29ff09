"""Engines, each of which separates one source in its own way. `base` defines their interface."""
