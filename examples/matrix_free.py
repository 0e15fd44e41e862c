"""A delay equation on a circle, with a spectral second derivative that exists only as an FFT.

Finite differences, which are sparse, precondition it.
"""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

import gpunep

n = 512
h = 2 * np.pi / n
feedback = -1 - np.cos(h * np.arange(n))
symbol = -(np.fft.fftfreq(n, 1 / n) ** 2)
differences = sp.diags_array([1.0, 1, -2, 1, 1], offsets=[1 - n, -1, 0, 1, n - 1], shape=(n, n)).tocsr() / h**2


def operator(z: complex) -> LinearOperator:
    def product(u: np.ndarray) -> np.ndarray:
        return np.fft.ifft(symbol * np.fft.fft(u)) + (np.exp(-0.1 * z) * feedback - z) * u

    return LinearOperator((n, n), product, dtype=complex)


def preconditioner(z: complex) -> sp.sparray:
    return differences + sp.diags_array(np.exp(-0.1 * z) * feedback - z)


problem = gpunep.CallbackProblem(n, operator, preconditioner=preconditioner)
print(gpunep.solve(problem, nev=3, target=0, region=gpunep.Disk(-1, 3)))
