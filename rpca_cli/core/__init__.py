"""Convex formulations of robust PCA, and solvers that certify their result with a duality gap.

"The paper" is Aravkin and Becker, "Dual Smoothing and Level Set Techniques for Variational Matrix Decomposition"
(2016). A is the data, L the low-rank component, S the sparse component and Y the dual variable.
"""
