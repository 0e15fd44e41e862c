"""Left eigenvectors give the response to a source near a resonance, with no further solve."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import spsolve

import gpunep
from gpunep import exp, z

n = 2000
h = np.pi / (n + 1)
# Diffusion with drift, so that left and right eigenvectors differ.
A = sp.diags_array([1 / h**2 + 1 / h, 10 - 2 / h**2, 1 / h**2 - 1 / h], offsets=[-1, 0, 1], shape=(n, n), format="csc")
I = sp.eye_array(n)
problem = gpunep.SplitProblem([(A, 1), (I, -z), (I, -2 * exp(-0.05 * z))])
result = gpunep.solve(problem, region=gpunep.Interval(-12, 12), two_sided=True)
print(result)

source = np.ones(n)
for distance in (1, 1e-2, 1e-4):
    point = result.eigenvalues[0] + distance
    direct = spsolve(A - (point + 2 * np.exp(-0.05 * point)) * I, source)
    difference = np.linalg.norm(result.resolvent(point, source) - direct) / np.linalg.norm(direct)
    print(f"{distance:g} from an eigenvalue, the modes give the response to {difference:.0e}")
