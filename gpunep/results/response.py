"""`Response`: a transfer function at many points, and how far it can be trusted."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from gpunep.backends.base import host_array
from gpunep.hints import BackendArray, ComplexArray, FilePath, FlagArray, RealArray
from gpunep.results.plotting import drawing
from gpunep.results.stats import Stats

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# An axis is logarithmic if its numbers span this factor.
_DECADES = 100.0
# More curves than this get no legend.
_MOST_LABELS = 8


def _abscissa(points: np.ndarray) -> tuple[np.ndarray, str]:
    """The coordinate that varies along a line, or the length along a curve."""
    if np.ptp(points.imag) <= 1e-12 * np.ptp(points.real):
        return points.real, "Re z"
    if np.ptp(points.real) <= 1e-12 * np.ptp(points.imag):
        return points.imag, "Im z"
    return np.r_[0, np.cumsum(np.abs(np.diff(points)))], "length along the points"


def _is_logarithmic(x: np.ndarray) -> bool:
    """Whether the ascending points span decades, and are more even on a logarithmic axis than on a linear one."""
    if not 0 < _DECADES * x[0] <= x[-1]:
        return False
    median = np.median(x)
    return bool(abs(np.log(median / x[0]) / np.log(x[-1] / x[0]) - 0.5) < abs((median - x[0]) / np.ptp(x) - 0.5))


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Response:
    """What `response` has computed. Any rank may read it alone.

    Attributes
    ----------
    points : ndarray of complex
        As they were given.
    values : array
        ``values[k]`` is cᴴT(z)⁻¹b at ``points[k]``, with an axis for the columns of `c` and then one for those of `b`,
        if they are blocks. Without `c` it is the field, whole or this rank's rows and on the host or the device, as
        `b` was. It is NaN where T is singular or not finite.
    error_estimates : ndarray of float
        Of the relative error of each ``values[k]``, in the Frobenius norm.
    unconverged : ndarray of bool
        True at the points whose estimate is above `tol`.
    converged : bool
        True if there is no such point.
    reason : str
        The same for people.
    stats : mapping
        What it cost this rank, as in a `Result`. ``cells`` counts the shifts.

    Examples
    --------
    >>> import numpy as np
    >>> import gpunep
    >>> problem = gpunep.SplitProblem([(np.diag([1.0, 2.0]), 1), (np.eye(2), -gpunep.z)])
    >>> gpunep.response(problem, [0, 3], np.ones(2), np.ones(2))
    <Response: 2 points, converged=True>
    """

    points: ComplexArray
    values: BackendArray
    error_estimates: RealArray
    unconverged: FlagArray
    converged: bool
    reason: str
    stats: Stats
    _norms: np.ndarray | None = None  # of the fields, over all ranks, with a column for each load

    def __len__(self) -> int:
        return len(self.points)

    def _curves(self) -> tuple[np.ndarray, list[str]]:
        if self._norms is not None:
            return self._norms, [f"input {j}" for j in range(self._norms.shape[1])]
        labels = [", ".join(map(str, index)) for index in np.ndindex(*self.values.shape[1:])]
        return host_array(self.values).reshape(len(self), -1), labels

    def plot(self, path: FilePath | None = None, *, axes: Axes | Iterable[Axes] | None = None) -> Figure:
        """Draw the magnitude and the phase, or the norm of the field. Any rank may do so alone.

        An axis is logarithmic if the points or the magnitudes span decades. Points that are `unconverged` are marked.

        Parameters
        ----------
        path : str or Path, optional
            Where to write the figure.
        axes : Axes or pair of Axes, optional
            Where to draw the magnitude and, if there is a second, the phase.

        Returns
        -------
        matplotlib.figure.Figure
            It needs the extra ``plot``.

        Examples
        --------
        >>> import numpy as np
        >>> import gpunep
        >>> problem = gpunep.SplitProblem([(np.eye(1), gpunep.z**2 + 0.1 * gpunep.z + 1)])
        >>> figure = gpunep.response(problem, 1j * np.geomspace(0.01, 100), [1], [1]).plot("bode.png")
        """
        x, name = _abscissa(self.points)
        order = np.argsort(x, kind="stable")
        curves, labels = self._curves()
        x = x[order]
        curves = curves[order]
        magnitudes = np.abs(curves)
        phases = np.full(curves.shape, np.nan)
        known = np.isfinite(curves).all(axis=1)
        phases[known] = np.degrees(np.unwrap(np.angle(curves[known]), axis=0))
        panels: list[tuple[str, Any]] = [("magnitude", magnitudes), ("phase in degrees", phases)]
        with drawing(path, axes, (5.0, 5.0) if self._norms is None else (6.0,)) as given:
            for (title, y), each in zip(panels[: 1 + (self._norms is None)], given, strict=False):
                for column, label in zip(y.T, labels, strict=True):
                    each.plot(x, column, label=label if len(labels) > 1 else None)
                for place in x[self.unconverged[order]]:
                    each.axvline(place, color="tab:red", linestyle=":", linewidth=1)
                each.set(xlabel=name, ylabel=title, xscale="log" if _is_logarithmic(x) else "linear")
            positive = magnitudes[magnitudes > 0]
            if len(positive) and (positive.max() >= _DECADES * positive.min() or _is_logarithmic(x)):
                given[0].set_yscale("log")
            if 1 < len(labels) <= _MOST_LABELS:
                given[0].legend()
        figure: Figure = given[0].figure
        return figure

    def __str__(self) -> str:
        stats = self.stats
        return (
            f"{self.reason if self.converged else f'NOT CONVERGED: {self.reason}'}\n"
            f"on {stats.backend}, {stats.ranks} rank{'s' * (stats.ranks > 1)}, {stats.linear_solver}; "
            f"factorizations {stats.factorizations}, solves {stats.linear_solves}, {stats.seconds:.2f} s"
        )

    def __repr__(self) -> str:
        return f"<Response: {len(self)} points, converged={self.converged}>"
