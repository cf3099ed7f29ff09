"""Output rendering and writing. `specs` lists the outputs, and `renderers` has a function for each."""
