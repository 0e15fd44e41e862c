"""Regions of the complex plane, and the cells into which a search divides them."""

from gpunep.regions.boxes import HalfPlane, Interval, Rectangle
from gpunep.regions.shapes import Disk, Ellipse, Polygon, Region, Ring

__all__ = ["Disk", "Ellipse", "HalfPlane", "Interval", "Polygon", "Rectangle", "Region", "Ring"]
