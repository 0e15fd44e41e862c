"""What a user sees of a solve: the bar, the log and the pictures."""

import logging
import time
from dataclasses import dataclass

import numpy as np
import pytest
import scipy.sparse as sp
from matplotlib.figure import Figure

import gpunep
from gpunep import exp, z
from gpunep.driver import progress


def heat(gain, n=40):
    A = sp.diags_array([1.0, -2, 1], offsets=[-1, 0, 1], shape=(n, n)) * ((n + 1) / np.pi) ** 2
    return gpunep.SplitProblem([(A, 1), (sp.eye_array(n), -z - gain * exp(-z))])


def test_the_share_of_a_region_grows_with_the_work():
    shares = []
    gpunep.solve(heat(3), region=gpunep.Rectangle(-3, 1, -90, 90), monitor=lambda now: shares.append(now.searched))
    assert (np.diff(shares) > -1e-12).all() and shares[0] == 0 and shares[len(shares) // 3] < 0.7 < shares[-1] < 1


def test_the_phase_is_shown_while_a_library_has_the_call(monkeypatch, capsys):
    monkeypatch.setattr(progress, "_QUIET", 0.01)
    seen = []

    @dataclass
    class Slow:
        def analyse(self, matrix):
            factors = gpunep.linear.Dense().analyse(matrix)
            factorize = factors.factorize

            def waiting(matrix):
                deadline = time.monotonic() + 20
                while "factorizing" not in "".join(seen) and time.monotonic() < deadline:
                    time.sleep(0.01)
                    seen.append(capsys.readouterr().err)
                factorize(matrix)

            factors.factorize = waiting
            return factors

    monkeypatch.setattr(progress, "_LOG", (0.0, 0.01))
    gpunep.solve(heat(3), 1, linear_solver=Slow(), progress=True)
    assert "gpunep: factorizing, 0 s" in "".join(seen) or "factorizing, 1 s" in "".join(seen)


def test_cells_and_shifts_are_logged_at_info_and_decisions_at_debug(caplog):
    with caplog.at_level(logging.DEBUG, logger="gpunep"):
        result = gpunep.solve(heat(3), region=gpunep.Rectangle(-1.5, 1, -20, 20), method=gpunep.NLEIGS(max_degree=14))
    info, debug = ([r.getMessage() for r in caplog.records if r.levelname == level] for level in ("INFO", "DEBUG"))
    assert sum(line.startswith("cell of radius") for line in info) == result.stats.cells > 1
    assert sum(line.startswith("factorized T(") for line in info) == result.stats.factorizations
    assert any("the cell is divided, because" in line for line in debug)


@pytest.mark.parametrize("method", ["nleigs", "rii", "slp", "narnoldi", "contour"])
def test_the_curve_of_a_converged_solve_ends_within_the_tolerance(method):
    spectrum, history = Figure().subplots(1, 2)
    result = gpunep.solve(heat(3), region=gpunep.Disk(2j, 1), method=method)
    assert len(result) == 2 and result.plot(axes=(spectrum, history)) is spectrum.figure
    residuals = history.lines[0].get_ydata()
    assert np.isfinite(residuals).all() and residuals[-1] <= 1e-8 and spectrum.has_data()


def test_an_empty_result_has_whole_counts(tmp_path):
    counts = gpunep.solve(heat(1), region=gpunep.HalfPlane()).plot(tmp_path / "empty.png").axes[2]
    assert counts.get_ylim()[0] == 0 and not (counts.get_yticks() % 1).any()


def test_a_sweep_draws_into_the_users_axes():
    axes = Figure().subplots()
    done = gpunep.sweep(lambda p: gpunep.SplitProblem([(np.diag([p, 9]), 1), (np.eye(2), -z)]), [1, 2], nev=1)
    done.plot(axes=axes)
    np.testing.assert_allclose(axes.lines[0].get_xydata(), [[1, 1], [2, 2]])
    with pytest.raises(ValueError, match="Matplotlib axes"):
        done.plot(axes="left")
