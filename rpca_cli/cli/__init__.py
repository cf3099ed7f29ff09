"""The command line, with one module per command. Numerical libraries are imported only when a command runs."""
