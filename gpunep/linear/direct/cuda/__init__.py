"""The direct solvers of the CUDA backend."""
