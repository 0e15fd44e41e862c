"""Resonances of a radio-frequency gun cavity. Usage: gun.py PATH/gun.mat (from the NLEVP collection)."""

import sys

import numpy as np

import gpunep
from gpunep import sqrt, z

K, M, W1, W2 = (gpunep.io.read_matrix(sys.argv[1], name) for name in ("K", "M", "W1", "W2"))
problem = gpunep.SplitProblem([(K, 1), (M, -z), (W1, 1j * sqrt(z)), (W2, 1j * sqrt(z - 108.8774**2))])
region = gpunep.Polygon([12500 - 1j, 120500 - 1j, 120500 + 30000j, 70000 + 30000j])
result = gpunep.solve(problem, nev=10, target=65000 + 500j, region=region)

for wavenumber in np.sqrt(result.eigenvalues):
    print(f"wavenumber {wavenumber.real:9.4f}   quality factor {wavenumber.real / (2 * wavenumber.imag):9.1f}")
result.plot("gun.png")
