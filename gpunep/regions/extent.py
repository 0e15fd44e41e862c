"""What the solver asks of a region that may be unbounded, and so is no cell."""

from __future__ import annotations

import numpy as np

from gpunep.regions.boxes import Box, Sides
from gpunep.regions.shapes import Region

# The directions in which a half-plane may open.
TURNS: tuple[complex, ...] = (1, 1j, -1j, -1)


def turned(sides: Sides, turn: complex) -> Sides:
    """Of the box whose points are those of this one times one of the TURNS."""
    left, right, low, high = sides
    if turn.imag:
        left, right, low, high = -high, -low, left, right
    return (left, right, low, high) if turn.real + turn.imag > 0 else (-right, -left, -high, -low)


def is_bounded(region: Region | None) -> bool:
    return region is not None and region._bounded


def radius_of(region: Region | None) -> float:
    return region._radius if region is not None and region._bounded else np.inf


def nearest_in(region: Region, z: np.ndarray) -> np.ndarray:
    return region._nearest(z)


def margin_in(region: Region, z: np.ndarray) -> np.ndarray:
    """How far each z may move without entering or leaving the region."""
    return region._margin(z)


def sides_of(region: Region) -> Sides:
    assert isinstance(region, Box)
    return region._sides


def square(center: complex, radius: float) -> Sides:
    return center.real - radius, center.real + radius, center.imag - radius, center.imag + radius


def clipped(region: Region, sides: Sides) -> Region | None:
    """The part of a half-plane, rectangle or interval within these sides, unless it is empty."""
    assert isinstance(region, Box)
    return region._within(sides)
