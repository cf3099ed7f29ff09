"""The experiments of Aravkin and Becker (2016), with this package's solvers and the paper's baseline solvers."""
