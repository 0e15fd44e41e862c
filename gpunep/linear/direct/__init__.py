"""Factorizations of T(σ), each wrapped in a check of its solutions."""
