"""The picture of a result: the spectrum in the complex plane, and how it converged."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from gpunep.core.pairs import EPS, equal_values
from gpunep.errors import ArgumentError, BackendError
from gpunep.regions import Interval, Region
from gpunep.regions.boxes import Sides
from gpunep.regions.cell import Cell
from gpunep.regions.extent import clipped, is_bounded, radius_of, square
from gpunep.results.record import Record, Trace
from gpunep.storage.files import as_path, replacing


def _figure_class() -> Any:
    try:
        from matplotlib.figure import Figure
    except ImportError as error:
        raise BackendError("plots need Matplotlib; install gpunep[plot]") from error
    return Figure


def picture_format(path: Any) -> str:
    """The format that the path's ending asks for, if Matplotlib can write it."""
    known = _figure_class()().canvas.get_supported_filetypes()
    ending = as_path(path).suffix.lower().lstrip(".") or "png"
    if ending not in known:
        raise ArgumentError(f"cannot draw {path}: unknown picture format {ending!r}; use .png, .pdf or .svg")
    return ending


@contextmanager
def drawing(path: Any, given: Any, widths: tuple[float, ...]) -> Iterator[list[Any]]:
    """The axes that the user gave, or new ones of these widths. Their figure is written to the path if there is one."""
    figure_class = _figure_class()
    kind = None if path is None else picture_format(path)
    layout: dict[str, Any] = {"figsize": (1 + sum(widths), 4.4), "layout": "constrained"}
    if given is not None:
        axes = list(np.ravel(given))
        if len(axes) not in (1, 2) or not all(hasattr(each, "plot") for each in axes):
            raise ArgumentError(f"axes must be one or two Matplotlib axes, not {given!r}")
    else:
        if path is None:  # through pyplot, so that it can be shown
            from matplotlib.pyplot import figure as figure_class
        axes = list(figure_class(**layout).subplots(1, len(widths), width_ratios=widths, squeeze=False)[0])
    yield axes
    if path is not None:
        with replacing(path) as file:
            axes[0].figure.figure.savefig(file, format=kind, dpi=130)


def _view(result: Record, trace: Trace) -> Sides:
    """The eigenvalues, the target and a bounded region; of an unbounded one, its nearest edge."""
    shown, region = np.r_[result.eigenvalues[np.isfinite(result.eigenvalues)], trace.target], trace.region
    if region is not None:
        shown = np.r_[shown, Cell(region).boundary_points(512) if is_bounded(region) else region.center]
    extent = max(np.ptp(shown.real), np.ptp(shown.imag)) or abs(trace.target) or 1.0
    across, up = (
        0.08 * size if size > 1e-6 * extent else 0.1 * extent for size in map(np.ptp, (shown.real, shown.imag))
    )
    return shown.real.min() - across, shown.real.max() + across, shown.imag.min() - up, shown.imag.max() + up


def _draw_region(axes: Any, region: Region, view: Sides, color: str, **style: Any) -> None:
    from matplotlib.patches import PathPatch
    from matplotlib.path import Path

    beyond = square(complex(sum(view[:2]), sum(view[2:])) / 2, view[1] - view[0] + view[3] - view[2])
    part = region if is_bounded(region) else clipped(region, beyond)
    if isinstance(part, Interval):
        axes.plot([part.a, part.b], [0, 0], color=color, lw=9, alpha=0.5, solid_capstyle="butt", label=style["label"])
    elif part is not None:
        curves = Cell(part).curves
        pieces = [curve.point(np.linspace(0, 1, 200)) for curve in curves]
        loops = pieces if all(curve.closed for curve in curves) else [_joined(pieces)]
        outline = Path.make_compound_path(*(Path(np.c_[loop.real, loop.imag]) for loop in loops))
        axes.add_patch(PathPatch(outline, edgecolor=color, **style))


def _draw_unsearched(axes: Any, result: Record, view: Sides) -> None:
    """A place that is too small to be seen gets a marker."""
    size = np.hypot(view[1] - view[0], view[3] - view[2])
    for number, place in enumerate(result.unsearched):
        label = "_nolegend_" if number else "unsearched"
        if radius_of(place.region) < 0.01 * size:
            center = complex(place.region.center)
            axes.plot(center.real, center.imag, "s", ms=10, mfc="none", color="dimgray", label=label)
        else:
            _draw_region(axes, place.region, view, "dimgray", fill=False, hatch="//", label=label)


def _draw_spectrum(axes: Any, result: Record, trace: Trace) -> None:
    values, view = result.eigenvalues, _view(result, trace)
    if trace.region is not None:
        _draw_region(axes, trace.region, view, "violet", facecolor="#f6e6fa", label="region")
    _draw_unsearched(axes, result, view)
    own = np.unique(np.array(trace.known_poles or [], complex))
    size = np.hypot(view[1] - view[0], view[3] - view[2])
    fitted = trace.poles[np.abs(trace.poles[:, None] - own).min(axis=1, initial=np.inf) > 1e-9 * size]
    for label, points, style in (
        ("nodes", trace.nodes, {"marker": "o", "ms": 3, "color": "tab:blue"}),
        ("poles of the interpolant", fitted, {"marker": "o", "ms": 4, "mfc": "none", "color": "tab:gray"}),
        ("poles", own, {"marker": "D", "ms": 6, "color": "tab:orange"}),
        ("target", np.array([trace.target]), {"marker": "o", "ms": 11, "mfc": "none", "color": "black"}),
        ("eigenvalues", values, {"marker": "x", "ms": 7, "mew": 1.6, "color": "tab:red"}),
    ):
        if len(points):
            axes.plot(points.real, points.imag, linestyle="none", label=label, **style)
    for multiple in (group for group in equal_values(values, result.error_estimates) if len(group) > 1):
        place = values[multiple[0]].real, values[multiple[0]].imag
        axes.annotate(f"×{len(multiple)}", place, xytext=(5, 5), textcoords="offset points", color="tab:red")
    count = f"{len(result)} eigenvalue{'s' * (len(result) != 1)}"
    axes.set(xlabel="Re λ", ylabel="Im λ", title=count + ", not converged" * (not result.converged))
    axes.set(xlim=view[:2], ylim=view[2:])
    axes.legend(loc="upper center", bbox_to_anchor=(0.5, -0.14), ncols=3, frameon=False)


def _joined(pieces: list[np.ndarray]) -> np.ndarray:
    """The pieces of a closed boundary, each after the one that ends where it starts."""
    chain = [pieces.pop(0)]
    while pieces:
        chain.append(pieces.pop(int(np.argmin([abs(piece[0] - chain[-1][-1]) for piece in pieces]))))
    return np.concatenate(chain)


def _draw_history(axes: Any, result: Record, trace: Trace) -> None:
    """The curve ends at the backward error of the result. A residual below rounding is drawn at rounding."""
    end = result.stats.linear_solves, len(result), result.backward_errors.max() if len(result) else np.nan
    solves, converged, residuals = np.vstack([trace.history, end]).T
    known = np.isfinite(residuals)
    axes.plot(solves[known], residuals[known].clip(EPS), ".-", color="tab:blue")
    axes.set(yscale="log", xlabel="linear solves", title=f"convergence of {result.stats.method}")
    if not known.any():
        axes.set_ylim(1e-16, 1)
    axes.set_ylabel("largest wanted residual", color="tab:blue")
    counts = axes.twinx()
    counts.step(solves, converged, where="post", color="tab:red")
    counts.set_ylabel("converged pairs", color="tab:red")
    counts.set_ylim(0, 1.05 * max(1, converged.max()))
    counts.yaxis.get_major_locator().set_params(integer=True)


def plot_record(result: Record, trace: Trace, path: Any, given: Any) -> Any:
    with drawing(path, given, (6.25, 3.75)) as axes:
        for draw, each in zip((_draw_spectrum, _draw_history), axes, strict=False):
            draw(each, result, trace)
    return axes[0].figure
