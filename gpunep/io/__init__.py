"""Matrices from files."""

from gpunep.io.matrices import read_matrix

__all__ = ["read_matrix"]
