"""The regions whose sides follow the axes, and which may reach to infinity."""

from __future__ import annotations

import math
import numbers
from dataclasses import dataclass
from typing import Any

import numpy as np

from gpunep.errors import check_real
from gpunep.regions.curves import Curve, Segment, polygon_edges
from gpunep.regions.shapes import Region, apart

# Left, right, low and high.
Sides = tuple[float, float, float, float]


def _end(name: str, value: Any) -> float:
    return float(value) if isinstance(value, numbers.Real) and abs(value) == math.inf else check_real(name, value)


def _ordered(low: float, high: float) -> bool:
    return low < high if math.isinf(low) or math.isinf(high) else apart(low, high)


def _middle(low: float, high: float) -> float:
    """Of a half-line it is the end, and of the whole line zero."""
    ends = [end for end in (low, high) if math.isfinite(end)]
    return sum(ends) / max(1, len(ends))


class Box(Region):
    _sides: Sides

    def _store_sides(self, left: float, right: float, low: float, high: float) -> None:
        sides = left, right, low, high
        self._store(_sides=sides, _bounded=all(map(math.isfinite, sides)))
        self._store(center=complex(_middle(left, right), _middle(low, high)))

    def _curves(self) -> list[Curve]:
        assert self._bounded
        left, right, low, high = self._sides
        return polygon_edges([complex(left, low), complex(right, low), complex(right, high), complex(left, high)])

    def _inside(self, z: np.ndarray) -> np.ndarray:
        left, right, low, high = self._sides
        return (left <= z.real) & (z.real <= right) & (low <= z.imag) & (z.imag <= high)

    def _nearest(self, z: np.ndarray) -> np.ndarray:
        return np.clip(z.real, *self._sides[:2]) + 1j * np.clip(z.imag, *self._sides[2:])

    def _margin(self, z: np.ndarray) -> np.ndarray:
        left, right, low, high = self._sides
        to_sides = np.min([z.real - left, right - z.real, z.imag - low, high - z.imag], axis=0)
        return np.where(self._inside(z), to_sides, np.abs(z - self._nearest(z)))

    def _common(self, other: Sides) -> Sides:
        own = self._sides
        return max(own[0], other[0]), min(own[1], other[1]), max(own[2], other[2]), min(own[3], other[3])

    def _within(self, other: Sides) -> Box | None:
        """The part within these sides, unless it is empty."""
        left, right, low, high = sides = self._common(other)
        return Rectangle(*sides) if _ordered(left, right) and _ordered(low, high) else None


@dataclass(frozen=True)
class Interval(Box):
    """A part of the real axis. It selects the eigenvalues that are real up to their error estimate.

    Parameters
    ----------
    a, b : float
        Its ends, which may be infinite.

    Raises
    ------
    GpunepError
        Unless a < b.

    Examples
    --------
    >>> import numpy as np
    >>> import gpunep
    >>> gpunep.Interval(0, np.inf).contains(1e9)
    True
    """

    a: float
    b: float

    def __post_init__(self) -> None:
        self._store(a=_end("Interval's a", self.a), b=_end("Interval's b", self.b))
        self._require(_ordered(self.a, self.b), "a < b")
        self._store_sides(self.a, self.b, 0.0, 0.0)
        self._store(center=self.center.real)

    def _curves(self) -> list[Curve]:
        assert self._bounded
        return [Segment(complex(self.a), complex(self.b))]

    def _margin(self, z: np.ndarray) -> np.ndarray:
        return np.minimum(np.hypot(z.real - self.a, z.imag), np.hypot(z.real - self.b, z.imag))

    def _within(self, other: Sides) -> Box | None:
        left, right, low, high = self._common(other)
        return Interval(left, right) if _ordered(left, right) and low <= high else None


@dataclass(frozen=True)
class Rectangle(Box):
    """A closed rectangle with its sides along the axes.

    With infinite ends it is a strip, a quadrant, or a half-plane in any of the four directions.

    Parameters
    ----------
    re_min, re_max : float
        The range of the real part.
    im_min, im_max : float
        The range of the imaginary part.

    Raises
    ------
    GpunepError
        If either range is empty or a point. For a real range, use `Interval`.

    Examples
    --------
    >>> import numpy as np
    >>> import gpunep
    >>> gpunep.Rectangle(-np.inf, np.inf, 0, np.inf).contains(3 + 1j)
    True
    """

    re_min: float
    re_max: float
    im_min: float
    im_max: float

    def __post_init__(self) -> None:
        for name in ("re_min", "re_max", "im_min", "im_max"):
            self._store(**{name: _end(f"Rectangle's {name}", getattr(self, name))})
        self._require(_ordered(self.re_min, self.re_max), "re_min < re_max")
        self._require(_ordered(self.im_min, self.im_max), "im_min < im_max (or use an Interval)")
        self._store_sides(self.re_min, self.re_max, self.im_min, self.im_max)


@dataclass(frozen=True)
class HalfPlane(Box):
    """The points to the right of a vertical line, and on it.

    A system with solutions exp(λt) is stable if ``HalfPlane()`` holds no eigenvalue. For the other three directions,
    use a `Rectangle` with infinite ends.

    Parameters
    ----------
    re_min : float
        The least real part. With −∞ it is the whole plane.

    Raises
    ------
    GpunepError
        If `re_min` is +∞ or NaN.

    Examples
    --------
    >>> import gpunep
    >>> gpunep.HalfPlane(-0.5).contains(100j)
    True
    """

    re_min: float = 0.0

    def __post_init__(self) -> None:
        self._store(re_min=_end("HalfPlane's re_min", self.re_min))
        self._require(self.re_min < math.inf, "re_min < inf")
        self._store_sides(self.re_min, math.inf, -math.inf, math.inf)
