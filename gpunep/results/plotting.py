"""The picture of a result: the spectrum in the complex plane, and how it converged."""

from __future__ import annotations

from typing import Any

import numpy as np

from gpunep.backends import Communicator
from gpunep.errors import ArgumentError, BackendError
from gpunep.regions import Interval
from gpunep.regions.cell import Cell
from gpunep.results.files import as_path, replacing
from gpunep.results.record import Record, Trace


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


def _draw_spectrum(axes: Any, result: Record, trace: Trace) -> None:
    from matplotlib.patches import PathPatch
    from matplotlib.path import Path

    values = result.eigenvalues
    shown = np.r_[values, trace.target]
    if isinstance(trace.region, Interval):
        axes.plot(
            [trace.region.a, trace.region.b],
            [0, 0],
            color="violet",
            lw=9,
            alpha=0.5,
            solid_capstyle="butt",
            label="region",
        )
    elif trace.region is not None:
        pieces = [curve.point(np.linspace(0, 1, 200)) for curve in Cell(trace.region).curves]
        loops = pieces if all(curve.closed for curve in Cell(trace.region).curves) else [_joined(pieces)]
        outline = Path.make_compound_path(*(Path(np.c_[loop.real, loop.imag]) for loop in loops))
        axes.add_patch(PathPatch(outline, facecolor="#f6e6fa", edgecolor="violet", label="region"))
    shown = np.r_[shown, trace.nodes if trace.region is None else Cell(trace.region).boundary_points(512)]
    extent = max(np.ptp(shown.real), np.ptp(shown.imag)) or max(1.0, abs(trace.target))
    # Poles run off to infinity along a cut; only the near ones belong in the picture.
    poles = trace.poles[np.abs(trace.poles[:, None] - shown).min(axis=1) < 0.4 * extent]
    for points, style in (
        (trace.nodes, {"marker": "o", "ms": 3.5, "color": "tab:blue", "label": "nodes"}),
        (poles, {"marker": "o", "ms": 4.5, "color": "tab:orange", "label": "poles"}),
        (
            np.array([trace.target]),
            {"marker": "o", "ms": 11, "mfc": "none", "color": "black", "label": "target"},
        ),
        (values, {"marker": "x", "ms": 7, "mew": 1.6, "color": "tab:red", "label": "eigenvalues"}),
    ):
        if len(points):
            axes.plot(points.real, points.imag, linestyle="none", **style)
    if np.ptp(np.r_[shown, poles].imag) < 1e-3 * extent:
        axes.set_ylim(shown.imag.mean() - 0.1 * extent, shown.imag.mean() + 0.1 * extent)
    count = f"{len(result)} eigenvalue{'s' * (len(result) != 1)}"
    axes.set(xlabel="Re λ", ylabel="Im λ", title=count + ", not converged" * (not result.converged))
    axes.legend(loc="upper center", bbox_to_anchor=(0.5, -0.14), ncols=5, frameon=False)


def _joined(pieces: list[np.ndarray]) -> np.ndarray:
    """The pieces of a closed boundary, each after the one that ends where it starts."""
    chain = [pieces.pop(0)]
    while pieces:
        chain.append(pieces.pop(int(np.argmin([abs(piece[0] - chain[-1][-1]) for piece in pieces]))))
    return np.concatenate(chain)


def _draw_history(axes: Any, result: Record, trace: Trace) -> None:
    solves, converged, residuals = trace.history.T
    axes.plot(solves, np.maximum(residuals, 1e-17), ".-", color="tab:blue")
    axes.set(yscale="log", xlabel="linear solves", title=f"convergence of {result.stats.method}")
    if not np.isfinite(residuals).any():
        axes.set_ylim(1e-16, 1)
    axes.set_ylabel("largest wanted residual", color="tab:blue")
    counts = axes.twinx()
    counts.step(
        np.r_[solves, result.stats.linear_solves],
        np.r_[converged, len(result)],
        where="post",
        color="tab:red",
    )
    counts.set_ylabel("converged pairs", color="tab:red")
    counts.yaxis.get_major_locator().set_params(integer=True)


def plot_record(result: Record, trace: Trace, comm: Communicator, path: Any) -> Any:
    with comm.guard():
        figure_class, layout = _figure_class(), {"figsize": (11, 4.4), "layout": "constrained"}
        if path is None:  # through pyplot, so that it can be shown
            from matplotlib import pyplot

            figure = pyplot.figure(**layout)  # type: ignore[arg-type]
        else:
            figure = figure_class(**layout)
        spectrum, history = figure.subplots(1, 2, width_ratios=(5, 3))
        _draw_spectrum(spectrum, result, trace)
        _draw_history(history, result, trace)
        if path is not None and comm.rank == 0:
            kind = picture_format(path)
            with replacing(path) as file:
                figure.savefig(file, format=kind, dpi=130)
    return figure
