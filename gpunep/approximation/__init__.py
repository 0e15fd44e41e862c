"""Rational and polynomial approximations of T on a cell."""
