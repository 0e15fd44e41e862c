"""Responses against dense solves. It exits with 1 if an error that is not marked exceeds 10 tol or 100 estimates.

python -m tests.generated.responses FIRST LAST
"""

import os
import sys
import warnings
from collections import Counter
from dataclasses import dataclass
from multiprocessing import Pool
from types import SimpleNamespace

import numpy as np
import scipy.linalg
import scipy.sparse as sp

import gpunep

# On its cut, a root has the value from above, whatever the sign of a zero is.
NUMBERS = SimpleNamespace(exp=np.exp, sqrt=lambda z: np.sqrt(z + 0j))


@dataclass
class Case:
    name: str
    terms: list  # before the scaling, with functions of z, exp and sqrt
    rows: np.ndarray
    columns: np.ndarray
    points: np.ndarray
    b: np.ndarray
    c: np.ndarray | None
    tol: float
    callback: bool

    def problem(self):
        scaled = [(sp.csr_array(self.rows[:, None] * A * self.columns), f) for A, f in self.terms]
        if self.callback:
            return gpunep.CallbackProblem(
                len(self.rows), lambda z: sum(A * f(np.complex128(z), NUMBERS) for A, f in scaled)
            )
        return gpunep.SplitProblem([(A, f(gpunep.z, gpunep)) for A, f in scaled])

    def expected(self, point):
        """The scales are powers of two, and the residual is refined in extended precision."""
        T = sum(A.astype(np.clongdouble) * f(np.complex128(point), NUMBERS) for A, f in self.terms)
        factors = scipy.linalg.lu_factor(T.astype(complex))
        b = (self.b.T / self.rows).T
        x = np.zeros(b.shape, np.clongdouble)
        for _ in range(3):
            x += scipy.linalg.lu_solve(factors, (b - T @ x).astype(complex))
        x = (x.T / self.columns).T
        return (x if self.c is None else self.c.conj().T @ x).astype(complex)


def _stiffness(random, n):
    """A chain, a convective chain or a random graph, with eigenvalues from about one on."""
    kind = random.choice(["chain", "convection", "graph"])
    if kind == "graph":
        coupling = random.normal(size=(n, n)) * (random.random((n, n)) < 4 / n)
        return kind, np.diag(np.arange(1.0, n + 1) ** 1.5) + coupling + random.integers(2) * coupling.T
    skew = (kind == "convection") * random.uniform(0, 8) / n
    return kind, (n / np.pi) ** 2 * (2 * np.eye(n) - (1 + skew) * np.eye(n, k=1) - (1 - skew) * np.eye(n, k=-1))


def _further_term(random, n):
    part = np.diag(1.0 * (random.random(n) < random.choice([0.05, 0.5])))
    part[-1, -1] = 1
    size, place, width = random.uniform(0.3, 5), random.uniform(2, 9), random.choice([0, 0.01, 0.5])
    functions = {
        "delay": lambda z, m: size * m.exp(1j * z / place),
        "pole": lambda z, m: size * z * z / (place**2 - z * z - 1j * width * z),
        "cut": lambda z, m: -1j * size * m.sqrt(z * z - place**2),
        "damping": lambda z, m: -1j * size * width * z,
    }
    kind = random.choice(list(functions))
    return kind, (part, functions[kind])


def _points(random, modes):
    count = int(random.choice([1, 2, 7, 60, 300]))
    top = random.uniform(3, 25)
    kinds = {
        "real": np.linspace(0.1, top, count),
        "imaginary": -1j * np.linspace(0.1, top, count),
        "decades": np.geomspace(1e-4, 1e3, count) * random.choice([1, np.exp(0.02j)]),
        "circle": top / 2 + top / 3 * np.exp(2j * np.pi * np.arange(count) / count),
        "shuffled": random.uniform(0.1, top, count),
        "resonances": np.r_[np.linspace(0.1, top, count), np.outer(modes[:4], 1 + 10.0 ** -np.r_[3, 6, 9, 17]).ravel()],
    }
    kind = random.choice(list(kinds))
    return kind, kinds[kind]


def _ports(random, n, dark):
    """Random, at single places, or all but orthogonal to a mode."""
    block = random.normal(size=(n, 3))
    kind = random.integers(4)
    if kind == 0:
        block = np.eye(n)[:, random.integers(n, size=3)]
    elif kind == 1:
        block = block - (1 - 1e-9) * np.outer(dark, dark.conj() @ block)
    elif kind == 2:
        block = block * np.array([1, 1e-6j, 1e3])
    return block if random.random() < 0.3 else block[:, 0]


def case_of(seed):
    random = np.random.default_rng(seed)
    n = int(random.choice([1, 3, 40, 150, 220]))
    name, K = _stiffness(random, n)
    squares, shapes = np.linalg.eig(K.T)
    lowest = np.argsort(np.abs(squares))
    further = [_further_term(random, n) for _ in range(random.integers(3))]
    terms = [(K, lambda z, m: 1 + 0 * z), (np.eye(n), lambda z, m: -z * z), *(term for _, term in further)]
    spread = random.choice([0, 0, 4, 20])
    rows, columns = 2.0 ** random.integers(-spread, spread + 1, (2, n))
    columns = rows if random.integers(2) else columns
    curve, points = _points(random, np.sqrt(squares[lowest] + 0j))
    b, c = (_ports(random, n, shapes[:, lowest[min(2, n - 1)]].conj()) for _ in range(2))
    callback = random.random() < 0.25
    kinds = ", ".join(
        [name, *(kind for kind, _ in further), curve, f"2^±{spread}", "callback" if callback else "split"]
    )
    return Case(
        name=f"{kinds}, n = {n}, {len(points)} points",
        terms=terms,
        rows=rows,
        columns=columns,
        points=points,
        b=(b.T * rows).T,
        c=(c.T * columns).T if random.random() < 0.7 else None,
        tol=random.choice([1e-3, 1e-6, 1e-6, 1e-9]),
        callback=callback,
    )


def verdict(seed):
    """What is wrong, if anything, and the tally."""
    case = case_of(seed)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", gpunep.ConvergenceWarning)
        found = gpunep.response(case.problem(), case.points, case.b, case.c, tol=case.tol, progress=False)
    tally = Counter(points=len(found), marked=int(found.unconverged.sum()), factorizations=found.stats.factorizations)
    unmarked = np.flatnonzero(~found.unconverged)
    for k in np.union1d(unmarked[:: 1 + len(unmarked) // 30], unmarked[-16:]):
        expected = case.expected(case.points[k])
        error = np.linalg.norm(found.values[k] - expected) / (np.linalg.norm(expected) or 1.0)
        if not error <= min(10 * case.tol, 100 * found.error_estimates[k]):
            return f"{seed}: {case.name}: at {case.points[k]}, {error:.1e} for {found.error_estimates[k]:.1e}", tally
    return "", tally


if __name__ == "__main__":
    total = Counter(wrong=0)
    with Pool(int(os.environ.get("PROCESSES", os.cpu_count()))) as pool:
        for fault, tally in pool.imap_unordered(verdict, range(*map(int, sys.argv[1:3]))):
            total.update(tally, wrong=bool(fault))
            if fault:
                print(fault, flush=True)
    print(dict(total))
    sys.exit(bool(total["wrong"]))
