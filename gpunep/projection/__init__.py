"""Rayleigh–Ritz for a nonlinear problem: the projection, and Newton's method on what it gives."""
