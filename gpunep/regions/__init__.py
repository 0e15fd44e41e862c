"""Regions of the complex plane, and the cells into which a search divides them."""

from gpunep.regions.shapes import Disk, Ellipse, Interval, Polygon, Rectangle, Region, Ring

__all__ = ["Disk", "Ellipse", "Interval", "Polygon", "Rectangle", "Region", "Ring"]
