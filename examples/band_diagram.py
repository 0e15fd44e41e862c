"""The bands of a square lattice of dielectric rods, from Γ to X: −Δu = ω² ε u with a Bloch phase in x."""

import numpy as np
import scipy.sparse as sp

import gpunep
from gpunep import z

n = 24
x = (np.arange(n) + 0.5) / n - 0.5
permittivity = sp.diags_array(np.where(np.hypot(x[:, None], x) < 0.2, 8.9, 1.0).ravel())


def second_difference(phase: float) -> sp.csr_array:
    forward = sp.eye_array(n, k=1) + np.exp(1j * phase) * sp.eye_array(n, k=1 - n)
    return (2 * sp.eye_array(n) - forward - forward.conj().T) * n**2


def crystal(k: float) -> gpunep.SplitProblem:
    return gpunep.SplitProblem([(sp.kronsum(second_difference(k), second_difference(0)), 1), (permittivity, -(z**2))])


wave_numbers = np.linspace(0.1, np.pi, 30)
bands = gpunep.sweep(crystal, wave_numbers, nev=5, target=0.05, region=gpunep.Interval(0.05, 8))
bands.plot("band_diagram.png")

frequencies = np.sort([result.eigenvalues.real for result in bands.results]) / (2 * np.pi)
print(f"the first gap along ΓX is from {frequencies[:, 0].max():.3f} to {frequencies[:, 1].min():.3f}")

# How the bands at X move with the rods' permittivity: ∂T/∂ε = −ω² inside the rods.
at_x = gpunep.solve(crystal(np.pi), nev=2, target=1, two_sided=True, v0=bands.results[-1])
rods = sp.diags_array(1.0 * (permittivity.diagonal() > 1))
print("dω/dε there:", at_x.derivatives([(rods, -(z**2))]).real.round(4))
