"""The paper's baseline solvers for sum-SPCP. Each is an infinite iterator of (L, S).

They use the same precision, partial SVD and root finder as the rpca solvers, so that the benchmark compares algorithms
rather than implementations.
"""
