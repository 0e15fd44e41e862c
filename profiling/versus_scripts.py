"""Real jobs, each beside the best short script that a user would write for it. It checks that both agree.

python profiling/versus_scripts.py [JOB ...]
"""

from __future__ import annotations

import argparse
import sys
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import scipy.linalg
import scipy.optimize
import scipy.sparse as sp
import scipy.sparse.linalg
from cases import data_folder

import gpunep
from gpunep import Disk, HalfPlane, Interval, LowRank, Rectangle, SplitProblem, exp, polyeig, z
from gpunep.linear import Pardiso
from gpunep.problems import matrix_function
from gpunep.problems.shifted import ShiftedSolver

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "examples"))

from boundary_integral import REGION, cavity  # noqa: E402

# A run that takes less than so many seconds is repeated for that long, and the best counts.
SHORT = 1.0


@dataclass
class Run:
    seconds: float
    answer: Any
    work: str = ""


def timed(function: Callable[[], Any]) -> Run:
    times: list[float] = []
    while sum(times) < SHORT:
        start = time.perf_counter()
        answer = function()
        times.append(time.perf_counter() - start)
    if not hasattr(answer, "stats"):
        return Run(min(times), answer)
    stats = answer.stats
    calls = stats.counters.get("callback_calls")
    work = f"{calls} calls" if calls else "QZ" if stats.method == "qz" else f"{stats.linear_solves} solves"
    return Run(min(times), getattr(answer, "eigenvalues", answer), work)


def solved(terms: list[tuple[Any, Any]], **request: Any) -> Run:
    return timed(lambda: gpunep.solve(SplitProblem(terms), progress=False, **request))


def difference(ours: np.ndarray, theirs: np.ndarray) -> float:
    """Of each of our eigenvalues from its partner, relative to the largest."""
    gaps = np.abs(ours[:, None] - theirs[np.isfinite(theirs)])
    return float(gaps[scipy.optimize.linear_sum_assignment(gaps)].max() / np.abs(ours).max())


def laplacian(n: int) -> Any:
    return sp.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(n, n))


Row = tuple[str, Run, str, Run, float]


def row(job: str, ours: Run, script: str, theirs: Run) -> Row:
    return job, ours, script, theirs, difference(ours.answer, theirs.answer)


def disc() -> Iterator[Row]:
    from skfem import Basis, BilinearForm, ElementTriP2, ElementVector, MeshTri
    from skfem.helpers import dot
    from skfem.models.elasticity import lame_parameters, linear_elasticity

    rings, sectors, speed, unit = 34, 192, 1500.0, 1e5
    points = np.outer(np.linspace(0.05, 0.25, rings + 1), np.exp(2j * np.pi * np.arange(sectors) / sectors)).ravel()
    a = np.arange(rings * sectors)
    b = a - a % sectors + (a + 1) % sectors
    mesh = MeshTri(
        np.array([points.real, points.imag]), np.hstack([[a, b, a + sectors], [b, b + sectors, a + sectors]])
    )
    basis = Basis(mesh, ElementVector(ElementTriP2()))
    free = basis.complement_dofs(basis.get_dofs(lambda x: np.hypot(*x) < 0.0505))
    forms = (
        linear_elasticity(*lame_parameters(210e9, 0.3)),
        BilinearForm(lambda u, v, w: 2 * 7850 * speed * (u[0] * v[1] - u[1] * v[0])),
        BilinearForm(lambda u, v, w: 7850 * dot(u, v)),
    )
    K, G, M = (form.assemble(basis)[free][:, free] for form in forms)
    K = K - speed**2 * M
    n = len(free)
    solves = []

    def script() -> np.ndarray:
        factors = scipy.sparse.linalg.splu(K.tocsc())

        def companion(x: np.ndarray) -> np.ndarray:
            solves.append(1)
            return np.r_[-factors.solve(unit * (G @ x[:n]) + unit**2 * (M @ x[n:])), x[:n]]

        operator = scipy.sparse.linalg.LinearOperator((2 * n, 2 * n), companion, dtype=float)
        return unit / scipy.sparse.linalg.eigs(operator, k=200, tol=1e-8)[0]

    theirs = timed(script)
    theirs.work = f"{len(solves)} solves"
    ours = solved([(K, 1), (G, z), (M, z**2)], nev=200, target=0)
    yield row(f"100 modes of a spinning disc, n = {n:,}", ours, "`eigs` on the companion form", theirs)


def double() -> Iterator[Row]:
    problem = gpunep.gallery.delay(56, dim=3)
    request: dict[str, Any] = {"target": 1.0, "region": Interval(-100, 50), "progress": False}
    ours = timed(lambda: gpunep.solve(problem, 4, **request))
    single = timed(lambda: gpunep.solve(problem, 4, linear_solver=Pardiso(precision="single"), **request))
    yield row("four eigenvalues of `delay` 56³, one double, in single precision", single, "ours in double", ours)


def many() -> Iterator[Row]:
    n, count = 4000, 300
    unit = ((n + 1) / np.pi) ** 2
    terms = [(unit * laplacian(n), 1), (sp.eye_array(n), 0.1 * exp(-z / count**2) - z)]
    region = Interval(0, unit * (2 - 2 * np.cos((count + 0.5) * np.pi / (n + 1))))
    yield row("the 300 nearest, n = 4,000", solved(terms, nev=count), "our interval", solved(terms, region=region))
    problem = gpunep.gallery.delay(10_000)
    ours, theirs = (timed(lambda k=nev: gpunep.solve(problem, k, region=Interval(-100, 50))) for nev in (1000, None))
    yield row("`nev=1000` in a region that holds ten", ours, "our `nev=None`", theirs)


def quadratics() -> Iterator[Row]:
    n = 20
    identity = np.eye(n)
    hopping = np.zeros((n, n))
    for j in range(n // 2):
        hopping[(2 * j, 2 * j + 1) if j % 2 else (2 * j + 1, 2 * j)] = -1
    lead = hopping.T, laplacian(n).toarray() - 2.5 * identity, hopping
    for name, A in (("", np.random.default_rng(0).normal(size=(3, n, n))), (", with singular ends", lead)):
        pencil = np.block([[0 * identity, identity], [-A[0], -A[1]]]), scipy.linalg.block_diag(identity, A[2])
        theirs = timed(lambda pencil=pencil: scipy.linalg.eig(*pencil)[0])
        yield row(f"`polyeig` of order 20{name}", timed(lambda A=A: polyeig(*A)), "`eig` with vectors", theirs)


def state_matrices() -> Iterator[Row]:
    a = np.exp(-0.01 / 8)
    ours = solved([(np.eye(1), z**100 * (z - a) + 15 * (1 - a))], region=Disk(0, 1.5))
    theirs = timed(lambda: np.roots(np.r_[1, -a, np.zeros(99), 15 * (1 - a)]))
    yield row("a sampled loop of degree 101", ours, "`roots`", theirs)

    n, g, times = 30, 2e4, 10.0 ** np.arange(-6, 4)
    K, M, u = 1e6 * laplacian(n).toarray(), np.eye(n), np.eye(n)[:, [3, 20]]
    U, rates = np.tile(u, 10), np.repeat(1 / times, 2)
    rows = [[0 * M, 1e3 * M, 0 * U], [-(K + g * U @ U.T) / 1e3, 0 * M, g * U / 1e3]]
    state = np.block([*rows, [rates[:, None] * U.T, 0 * U.T, -np.diag(rates)]])
    terms = [(K, 1), (M, z**2), (u @ u.T, sum(g * t * z / (1 + t * z) for t in times))]
    ours = solved(terms, region=HalfPlane(-np.inf))
    yield row(
        "a Prony series over ten decades", ours, "`eig` of a state matrix", timed(lambda: np.linalg.eig(state)[0])
    )

    random, n, count = np.random.default_rng(0), 40, 70
    K = 170 * laplacian(n).toarray()
    U = np.eye(n)[:, random.integers(n, size=count)] * random.uniform(0.3, 1, count)
    w = random.uniform(1, 20, count)
    k = np.block([[K + U @ U.T, -U * w], [-(U * w).T, np.diag(w * w)]])
    state = np.block([[0 * k, np.eye(n + count)], [-k, -np.diag(np.r_[np.full(n, 0.02), 0.004 * w])]])
    terms = [(K + U @ U.T, 1), (np.eye(n), z * z + 0.02 * z)]
    terms += [(LowRank(u, u), -v * v / (z * z + 0.004 * v * z + v * v)) for u, v in zip(U.T, w.tolist(), strict=True)]
    ours = solved(terms, region=Rectangle(-1, 0.3, 6.8, 9.8))
    yield row("70 attached oscillators", ours, "`eig` of a state matrix", timed(lambda: np.linalg.eig(state)[0]))


def spectrum() -> Iterator[Row]:
    problem = gpunep.gallery.gun(data_folder())
    b = np.random.default_rng(0).normal(size=problem.n)
    points = np.linspace(14_000, 110_000, 1000)
    ours = timed(lambda: gpunep.response(problem, points, b, b, progress=False))
    solver = ShiftedSolver(matrix_function(problem), Pardiso(), 1e-9)
    solver.move(complex(points[1]))

    def loop() -> np.ndarray:
        values = []
        for point in points[::20].tolist():
            solver.move(point)
            values.append(b @ solver.solve(b))
        return np.array(values)

    theirs = timed(loop)
    theirs.seconds *= 20
    error = float(np.abs(ours.answer.values[::20] / theirs.answer - 1).max())
    yield "1,000 frequencies of `gun`", ours, "a loop of PARDISO with its ordering kept, from every 20th", theirs, error


def design_step() -> Iterator[Row]:
    side = 200
    K = sp.kronsum(laplacian(side), 1.3 * laplacian(side)) * side**2
    identity = sp.eye_array(side**2)
    random = np.random.default_rng(0)
    density = 1 + random.random(side**2)
    old, new = (sp.diags_array(density * (1 + change * random.normal(size=side**2))) for change in (0, 0.003))
    start = gpunep.solve(SplitProblem([(K, 1), (old, -z * z), (identity, -0.1j * z)]), 1, target=9.0, two_sided=True)
    value, x = start.eigenvalues[0], start.eigenvectors[:, 0]

    def script() -> np.ndarray:
        factors = scipy.sparse.linalg.splu((K - value**2 * new - 0.1j * value * identity).tocsc(), "MMD_AT_PLUS_A")
        u = x
        for _ in range(3):
            u = factors.solve(2 * value * (new @ u) + 0.1j * u)
        roots = np.roots([-(u @ (new @ u)), -0.1j * (u @ u), u @ (K @ u)])
        return roots[[np.abs(roots - value).argmin()]]

    ours = timed(lambda: gpunep.follow(SplitProblem([(K, 1), (new, -z * z), (identity, -0.1j * z)]), start))
    yield row("`follow` after a change of 0.3%, n = 40,000", ours, "inverse iteration with SuperLU", timed(script))
    result = gpunep.follow(SplitProblem([(K, 1), (new, -z * z), (identity, -0.1j * z)]), start)
    pixels = sp.eye_array(side**2, format="csr").multiply(np.arange(side**2) < 10_000).tocsr()
    pixels.eliminate_zeros()
    gradient = timed(lambda: result.gradient([(pixels, -z * z)])[0].sum())
    error = abs(gradient.answer / result.derivatives([(pixels, -z * z)])[0] - 1)
    yield "`gradient` by 10,000 entries", gradient, "that step of `follow`", Run(ours.seconds, None), error


def boundary_integral() -> Iterator[Row]:
    T, n = cavity(0.1)
    nodes = 64

    def beyn() -> np.ndarray:
        V = np.random.default_rng(0).normal(size=(n, 120))
        moments = np.zeros((2, *V.shape), complex)
        for angle in 2 * np.pi * (np.arange(nodes) + 0.5) / nodes:
            w = REGION.re_radius * np.cos(angle) + 1j * REGION.im_radius * np.sin(angle)
            tangent = 1j * REGION.im_radius * np.cos(angle) - REGION.re_radius * np.sin(angle)
            moments += np.multiply.outer([1, w], tangent * np.linalg.solve(T(REGION.center + w), V))
        U, s, W = np.linalg.svd(moments[0], full_matrices=False)
        rank = np.count_nonzero(s > 1e-11 * s[0])
        return REGION.center + np.linalg.eigvals(U[:, :rank].conj().T @ moments[1] @ W[:rank].conj().T / s[:rank])

    ours = timed(lambda: gpunep.solve(gpunep.CallbackProblem(n, T), region=REGION, progress=False))
    theirs = timed(beyn)
    theirs.work = f"{nodes} calls"
    yield row(f"{len(ours.answer)} resonances of a boundary integral equation", ours, "Beyn's method", theirs)


JOBS = (disc, double, many, quadratics, state_matrices, spectrum, design_step, boundary_integral)


def shown(run: Run) -> str:
    seconds = f"{run.seconds:.3g} s" if run.seconds >= 0.1 else f"{1e3 * run.seconds:.2g} ms"
    return ", ".join(filter(None, [seconds, run.work]))


def main() -> None:
    jobs = {job.__name__: job for job in JOBS}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("jobs", nargs="*", default=list(jobs), help=", ".join(jobs))
    print("| job | gpunep | beside | which takes | its time over ours | difference |\n" + "| --- " * 6 + "|")
    for name in parser.parse_args().jobs:
        for job, ours, script, theirs, error in jobs[name]():
            ratio = theirs.seconds / ours.seconds
            print(f"| {job} | {shown(ours)} | {script} | {shown(theirs)} | {ratio:.3g} | {error:.0e} |", flush=True)


if __name__ == "__main__":
    main()
