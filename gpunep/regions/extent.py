"""What the solver asks of a region, which may be unbounded and so is no cell."""

from __future__ import annotations

import dataclasses
from typing import Any

import numpy as np

from gpunep.regions.boxes import Box, HalfPlane, Interval, Rectangle, Sides
from gpunep.regions.shapes import Disk, Ellipse, Polygon, Region, Ring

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


def disc_around(center: complex, radius: float) -> Disk:
    """The disc, widened if rounding would lose it."""
    return Disk(complex(center), float(max(radius, 2e-14 * abs(center), np.finfo(float).tiny)))


def mirror_image(region: Region) -> Region:
    """Of a disc or a box, in the real axis."""
    if isinstance(region, Disk):
        return Disk(region.center.conjugate(), region.radius)
    left, right, low, high = sides_of(region)
    return region if low == -high else Rectangle(left, right, -high, -low)


def region_data(region: Region) -> dict[str, Any]:
    """Its public name and its arguments, which is how a region is stored."""
    return {"kind": type(region).__name__, **dataclasses.asdict(region)}  # type: ignore[call-overload]


def region_from(data: dict[str, Any]) -> Region:
    shapes = {shape.__name__: shape for shape in (Disk, Ellipse, HalfPlane, Interval, Polygon, Rectangle, Ring)}
    return shapes[data["kind"]](**{name: value for name, value in data.items() if name != "kind"})


def described(region: Region) -> str:
    """Its `repr` with six digits."""
    arguments = region_data(region)
    name = arguments.pop("kind")
    if not all(isinstance(value, float | complex) for value in arguments.values()):
        return repr(region)
    return f"{name}({', '.join(f'{value if value.imag else value.real:.6g}' for value in arguments.values())})"
