"""Problems whose eigenvalues are known without gpunep, and checks that use only NumPy and SciPy."""

import json
import os
from pathlib import Path

import numpy as np
import scipy.linalg
import scipy.optimize
import scipy.sparse as sp
import scipy.special

import gpunep
from gpunep import exp, z

# The limits for large n, by Chebyshev collocation and from the roots of √λ cos √λ + λ/(λ−1) sin √λ.
DELAY = np.array([16.07378468, 12.88784689, 7.83297695, 0.79619123, -8.23963268, -19.27927060, -32.32455831,
                  -47.37643730, -64.43554389, -83.50241396])  # fmt: skip
STRING = np.array([4.48202430, 24.21870139, 63.69002670, 122.90530363, 201.86111738, 300.55663181, 418.99157618,
                   557.16584281, 715.07938230])  # fmt: skip


def nearest(values, target, count):
    return np.asarray(values)[np.argsort(np.abs(np.asarray(values) - target))[:count]]


def assert_same(found, expected, atol=0.0, rtol=0.0):
    """One to one."""
    found, expected = np.asarray(found), np.asarray(expected)
    assert len(found) == len(expected), f"found {np.sort(found)}, expected {np.sort(expected)}"
    gaps = np.abs(found[:, None] - expected)
    i, j = scipy.optimize.linear_sum_assignment(gaps)
    assert (gaps[i, j] <= atol + rtol * np.abs(expected[j])).all(), f"found {found[i]}, expected {expected[j]}"


def dense(matrix):
    return matrix.toarray() if sp.issparse(matrix) else np.asarray(matrix)


def evaluate(terms, value):
    """T(value) and Σ |f| ‖A‖, for terms whose functions are numbers or callables."""
    factors = [f(complex(value)) if callable(f) else f for _, f in terms]
    matrix = sum(c * dense(A) for c, (A, _) in zip(factors, terms, strict=True))
    return matrix, sum(abs(c) * np.linalg.norm(dense(A), np.inf) for c, (A, _) in zip(factors, terms, strict=True))


def backward_errors(terms, values, vectors, adjoint=False):
    errors = []
    for value, x in zip(values, vectors.T, strict=True):
        matrix, size = evaluate(terms, value)
        errors.append(np.linalg.norm((matrix.conj().T if adjoint else matrix) @ x) / size / np.linalg.norm(x))
    return np.array(errors)


def polynomial_eigenvalues(coefficients):
    """Of Σ zᵏ coefficients[k], from the explicit companion pencil."""
    n, order = len(coefficients[0]), (len(coefficients) - 1) * len(coefficients[0])
    A, B = np.eye(order, k=n, dtype=complex), np.eye(order, dtype=complex)
    A[-n:], B[-n:, -n:] = -np.hstack(coefficients[:-1]), coefficients[-1]
    with np.errstate(all="ignore"):
        values = scipy.linalg.eigvals(A, B)
    return values[np.isfinite(values)]


def lambert_roots(a, b, tau, branches=40):
    """The roots of a − z + b e^(−τz), for each pair of entries of a and b."""
    a, b = (np.atleast_1d(part)[:, None] for part in np.broadcast_arrays(a, b))
    arguments = tau * b * np.exp(-tau * a), np.arange(-branches, branches + 1)
    values = scipy.special.lambertw(*arguments, 1e-15)
    # Beside its branch point the iteration may never reach so small a tolerance.
    values = np.where(np.isnan(values), scipy.special.lambertw(*arguments, 1e-12), values)
    return (a + values / tau).ravel()


def laplacian(n):
    return sp.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(n, n), format="csr")


def commuting_delay(n=40, skew=0.0, b=-1.5, tau=0.2):
    """A Toeplitz A with B = bI, which `skew` makes nonsymmetric. Returns terms and eigenvalues."""
    scale = (n + 1) ** 2 / np.pi**2
    A = sp.diags_array([scale + skew, 20 - 2 * scale, scale - skew], offsets=[-1, 0, 1], shape=(n, n), format="csr")
    a = 20 - 2 * scale + 2 * np.sqrt(scale**2 - skew**2) * np.cos(np.arange(1, n + 1) * np.pi / (n + 1))
    identity = sp.eye_array(n, format="csr")
    return [(A, 1), (identity, -z), (b * identity, exp(-tau * z))], lambert_roots(a[a > -500], b, tau, 5)


def string(n):
    """The loaded string, and its eigenvalues from the linearization with one more unknown."""
    A, B = n * dense(laplacian(n)), (6 * np.eye(n) - dense(laplacian(n))) / (6 * n)
    A[-1, -1], B[-1, -1], e = n, 2 / (6 * n), np.eye(n)[:, -1:]
    values = scipy.linalg.eigh(
        np.block([[A + e @ e.T, -e], [-e.T, 1]]), scipy.linalg.block_diag(B, 1), eigvals_only=True
    )
    return [(sp.csr_array(A), 1), (sp.csr_array(B), -z), (sp.csr_array(e @ e.T), z / (z - 1))], values


def delay_on_grid(n, dim, low):
    """The gallery's delay eigenvalues above `low`, by separating the variables that b does not depend on."""
    h = np.pi / (n + 1)
    x, second = h * np.arange(1, n + 1), -dense(laplacian(n)) / h**2
    b, modes, values = np.diag(-4.1 + x * (1 - np.exp(x - np.pi))), np.linalg.eigvalsh(second)[::-1][:8], []
    for shift in {1: [0.0], 2: modes, 3: (modes[:, None] + modes).ravel()}[dim]:
        for k in range(min(n, 8)):
            value = 0.0
            for _ in range(12):  # a contraction, by a factor of about 0.004
                value = np.linalg.eigvalsh(second + np.exp(-0.001 * value) * b)[-1 - k] + 20 + shift
            values.append(value)
    return np.array([value for value in values if value > low])


def nlevp_folder():
    for folder in (os.environ.get("GPUNEP_DATA"), Path(__file__).parents[2] / "shared" / "nlevp"):
        if folder and (Path(folder) / "cases.json").exists():
            return Path(folder).resolve()
    return None


def nlevp_case(folder, name):
    """(problem, region, eigenvalues, rtol, radius)."""
    case = next(case for case in json.loads((folder / "cases.json").read_text()) if case["name"] == name)
    terms = [
        (gpunep.io.read_matrix(folder / case["matrices"], term["matrix"]), term["function"]) for term in case["terms"]
    ]
    ((kind, shape),) = case["region"].items()
    if kind == "disk":
        region, radius = gpunep.Disk(complex(*shape[:2]), shape[2]), shape[2]
    elif kind == "polygon":
        region, radius = gpunep.Polygon(shape), np.ptp(np.array(shape)[:, 0]) / 2
    else:
        region, radius = getattr(gpunep, kind.title())(*shape), (shape[1] - shape[0]) / 2
    return (
        gpunep.SplitProblem(terms),
        region,
        np.array([complex(*pair) for pair in case["eigenvalues"]]),
        case["rtol"],
        radius,
    )


def on_host(array):
    return array.get() if hasattr(array, "get") else array
