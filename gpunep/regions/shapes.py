"""The regions in which eigenvalues are sought. All are closed sets."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any, overload

import numpy as np

from gpunep.errors import ArgumentError, ArgumentTypeError, check_number, check_real
from gpunep.hints import (
    FlagArray,
)
from gpunep.regions.curves import Arc, Curve, Segment, nearest_points, polygon_edges


class Region(ABC):
    """A closed part of the complex plane."""

    center: complex
    _bounded = True

    @abstractmethod
    def _curves(self) -> list[Curve]:
        """The boundary, with the region on its left."""

    @abstractmethod
    def _inside(self, z: np.ndarray) -> np.ndarray:
        """Membership, where points on the boundary may fall either way."""

    @cached_property
    def _outline(self) -> np.ndarray:
        return np.concatenate([curve.point(np.linspace(0, 1, 129)) for curve in self._curves()])

    @cached_property
    def _radius(self) -> float:
        return float(np.abs(self._outline - self.center).max())

    def _nearest_on_boundary(self, z: np.ndarray) -> np.ndarray:
        return nearest_points(self._curves(), z)

    def _nearest(self, z: np.ndarray) -> np.ndarray:
        return np.where(self._inside(z), z, self._nearest_on_boundary(z))

    def _margin(self, z: np.ndarray) -> np.ndarray:
        """How far each z may move without entering or leaving."""
        return np.abs(z - self._nearest_on_boundary(z))

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), tuple(getattr(self, field.name) for field in fields(self))  # type: ignore[arg-type]

    @overload
    def contains(self, z: complex) -> bool: ...
    @overload
    def contains(self, z: np.ndarray | Sequence[complex]) -> FlagArray: ...
    def contains(self, z: Any) -> Any:
        """Test whether points lie in the region or, to rounding, on its boundary.

        Parameters
        ----------
        z : complex or array_like
            The points.

        Returns
        -------
        bool or ndarray of bool
            In the shape of `z`.

        Examples
        --------
        >>> import gpunep
        >>> gpunep.Disk(0, 1).contains([0.5j, 2])
        array([ True, False])
        """
        points = np.asarray(z, dtype=complex).ravel()
        finite = np.isfinite(points)
        points = np.where(finite, points, self.center)
        slack = 4 * np.finfo(float).eps * (abs(self.center) + (self._radius if self._bounded else 0))
        inside = finite & (np.abs(points - self._nearest(points)) <= slack)
        return inside.reshape(np.shape(z)) if np.ndim(z) else bool(inside[0])

    def _store(self, **values: Any) -> None:
        for name, value in values.items():
            object.__setattr__(self, name, value)

    def _require(self, holds: bool, condition: str) -> None:
        if not holds:
            raise ArgumentError(f"the region {self!r} is degenerate: it needs {condition}")


def apart(low: float, high: float) -> bool:
    return 1e-14 * max(abs(low), abs(high)) < high - low < np.inf


@dataclass(frozen=True)
class Disk(Region):
    """A closed disc, as a region in which to seek eigenvalues.

    Parameters
    ----------
    center : complex
        Its centre, which is the default target.
    radius : float
        Its radius.

    Raises
    ------
    GpunepError
        If the radius is not positive.

    Examples
    --------
    >>> import gpunep
    >>> gpunep.Disk(1 + 1j, 2).contains(0)
    True
    """

    center: complex
    radius: float

    def __post_init__(self) -> None:
        self._store(center=check_number("Disk's center", self.center))
        self._store(radius=check_real("Disk's radius", self.radius))
        self._require(self.radius > 1e-14 * abs(self.center), "a positive radius")

    def _curves(self) -> list[Curve]:
        return [Arc(self.center, self.radius, self.radius)]

    def _inside(self, z: np.ndarray) -> np.ndarray:
        return np.abs(z - self.center) <= self.radius


@dataclass(frozen=True)
class Ellipse(Region):
    """A closed ellipse with its axes along the real and the imaginary direction.

    Parameters
    ----------
    center : complex
        Its centre, which is the default target.
    re_radius, im_radius : float
        Its semi-axes.

    Raises
    ------
    GpunepError
        If a semi-axis is not positive.

    Examples
    --------
    >>> import gpunep
    >>> gpunep.Ellipse(0, 10, 1).contains(9)
    True
    """

    center: complex
    re_radius: float
    im_radius: float

    def __post_init__(self) -> None:
        self._store(center=check_number("Ellipse's center", self.center))
        for name in ("re_radius", "im_radius"):
            self._store(**{name: check_real(f"Ellipse's {name}", getattr(self, name))})
        self._require(min(self.re_radius, self.im_radius) > 1e-14 * abs(self.center), "positive radii")

    def _curves(self) -> list[Curve]:
        return [Arc(self.center, self.re_radius, self.im_radius)]

    def _inside(self, z: np.ndarray) -> np.ndarray:
        w = z - self.center
        return np.hypot(w.real / self.re_radius, w.imag / self.im_radius) <= 1


@dataclass(frozen=True)
class Ring(Region):
    """The points between two circles, or a sector of them.

    Parameters
    ----------
    center : complex
        Of both circles.
    inner, outer : float
        Their radii. The inner one may be 0.
    angles : (float, float), optional
        The sector runs anticlockwise from the first to the second, in radians.

    Raises
    ------
    GpunepError
        Unless 0 ≤ inner < outer, and the angles differ by at most 2π.

    Examples
    --------
    >>> import gpunep
    >>> gpunep.Ring(0, 1, 2, angles=(0, 3.14)).contains(1.5j)
    True
    """

    center: complex
    inner: float
    outer: float
    angles: tuple[float, float] | None = None

    def __post_init__(self) -> None:
        self._store(center=check_number("Ring's center", self.center))
        self._store(inner=check_real("Ring's inner", self.inner), outer=check_real("Ring's outer", self.outer))
        self._require(self.inner >= 0 and apart(self.inner, self.outer), "0 <= inner < outer")
        if self.angles is not None:
            angles = list(self.angles) if isinstance(self.angles, Iterable) else []
            if len(angles) != 2:
                raise ArgumentTypeError(f"Ring's angles must be (first, last), not {self.angles!r}")
            first, last = (check_real("Ring's angle", angle) for angle in angles)
            self._store(angles=(first, last))
            self._require(0 < abs(last - first) <= 2 * np.pi + 1e-12, "two angles in radians, at most 2π apart")

    @property
    def _sector(self) -> tuple[float, float]:
        first, last = self.angles or (0.0, 2 * np.pi)
        if abs(last - first) >= 2 * np.pi - 1e-12:
            return 0.0, 2 * np.pi
        return first, first + (last - first) % (2 * np.pi)

    def _curves(self) -> list[Curve]:
        first, last = self._sector
        outer = Arc(self.center, self.outer, self.outer, first, last)
        inner = Arc(self.center, self.inner, self.inner, last, first)
        curves: list[Curve] = [outer, inner] if self.inner else [outer]
        if not outer.closed:
            curves += [Segment(outer.point(1), inner.point(0)), Segment(inner.point(1), outer.point(0))]
        return curves

    def _inside(self, z: np.ndarray) -> np.ndarray:
        w = z - self.center
        first, last = self._sector
        in_sector = (np.angle(w) - first) % (2 * np.pi) <= last - first
        return (self.inner <= np.abs(w)) & (np.abs(w) <= self.outer) & in_sector


def _cross(a: Any, b: Any) -> Any:
    return (np.conj(a) * b).imag


@dataclass(frozen=True)
class Polygon(Region):
    """A closed polygon, whose centroid is the default target.

    Parameters
    ----------
    vertices : sequence
        At least three complex numbers or (re, im) pairs, in either direction.

    Raises
    ------
    GpunepError
        If it crosses itself, or has no area.

    Examples
    --------
    >>> import gpunep
    >>> gpunep.Polygon([0, 4, 4j]).contains(1 + 1j)
    True
    """

    vertices: Iterable[complex | Sequence[float]]

    def __post_init__(self) -> None:
        if isinstance(self.vertices, str) or not isinstance(self.vertices, Iterable):
            raise ArgumentTypeError(f"Polygon's vertices must be a sequence, not {self.vertices!r}")
        given = [self._vertex(vertex) for vertex in self.vertices]
        points = [p for p, q in zip(given, given[1:] + given[:1], strict=True) if p != q]
        self._store(vertices=tuple(points))
        self._require(len(points) >= 3, "three distinct vertices")
        a = np.array(points) - points[0]
        b = np.roll(a, -1)
        self._refuse_crossing(a, b)
        area = _cross(a, b).sum() / 2
        self._require(abs(area) > 1e-14 * np.abs(a).max() ** 2, "vertices that are not on one line")
        center = points[0] + ((a + b) * _cross(a, b)).sum() / (6 * area)
        if abs(center.imag) <= 1e-15 * np.abs(a).max():
            center = center.real
        self._store(center=complex(center), _anticlockwise=points if area > 0 else points[::-1])

    @staticmethod
    def _vertex(vertex: Any) -> complex:
        if isinstance(vertex, tuple | list | np.ndarray) and np.ndim(vertex) == 1 and len(vertex) == 2:
            return complex(*(check_real("a coordinate of a Polygon's vertex", part) for part in vertex))
        return check_number("a Polygon's vertex", vertex)

    def _refuse_crossing(self, a: np.ndarray, b: np.ndarray) -> None:
        for i in range(len(a) - 2):
            j = np.arange(i + 2, len(a) - (i == 0))
            p, q, r, s = a[i], b[i], a[j], b[j]
            meet = (_cross(q - p, r - p) * _cross(q - p, s - p) <= 0) & (
                _cross(s - r, p - r) * _cross(s - r, q - r) <= 0
            )
            # Edges on one line pass the test above whether they overlap or not.
            along_r, along_s = ((r - p) / (q - p)).real, ((s - p) / (q - p)).real
            meet &= (np.maximum(along_r, along_s) >= 0) & (np.minimum(along_r, along_s) <= 1)
            if meet.any():
                raise ArgumentError(f"the region {self!r} crosses itself: edges {i} and {j[meet][0]} meet")

    def _curves(self) -> list[Curve]:
        return polygon_edges(vars(self)["_anticlockwise"])

    def _inside(self, z: np.ndarray) -> np.ndarray:
        corners = list(self.vertices)
        closed = np.array(corners + corners[:1])[:, None]
        a, b = closed[:-1], closed[1:]
        above = closed.imag > z.imag
        straddles = above[:-1] != above[1:]
        left = (_cross(b - a, z - a) > 0) == (b.imag > a.imag)
        return (straddles & left).sum(axis=0) % 2 == 1
