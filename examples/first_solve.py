"""Five eigenvalues of a heat equation with delayed feedback: T(λ) = A − λI + e^(−τλ) B."""

import numpy as np
import scipy.sparse as sp

import gpunep
from gpunep import exp, z

n, tau = 10_000, 0.001
h = np.pi / (n + 1)
x = h * np.arange(1, n + 1)
A = sp.diags_array([1 / h**2, 20 - 2 / h**2, 1 / h**2], offsets=[-1, 0, 1], shape=(n, n))
B = sp.diags_array(-4.1 + x * (1 - np.exp(x - np.pi)))

problem = gpunep.SplitProblem([(A, 1), (sp.eye_array(n), -z), (B, exp(-tau * z))])
result = gpunep.solve(problem, nev=5, target=1.0, region=gpunep.Interval(-100, 50))
print(result)
