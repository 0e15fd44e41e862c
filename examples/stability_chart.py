"""For which gains and delays is u' = u_xx − gain · u(t − τ) stable on (0, π)?

An unstable eigenvalue has |λ| ≤ gain, so an empty half disc of that radius shows stability.
"""

import numpy as np
import scipy.sparse as sp
from matplotlib.figure import Figure

import gpunep
from gpunep import exp, z

n = 100
A = sp.diags_array([1.0, -2.0, 1.0], offsets=[-1, 0, 1], shape=(n, n)) * ((n + 1) / np.pi) ** 2
I = sp.eye_array(n)
gains, delays = np.linspace(0.75, 5.25, 7), np.linspace(0.25, 1.75, 7)

unstable = np.zeros((len(gains), len(delays)), int)
for i, gain in enumerate(gains):
    for j, tau in enumerate(delays):
        problem = gpunep.SplitProblem([(A, 1), (I, -z), (I, -gain * exp(-tau * z))])
        right_half = gpunep.Ring(0, 0, gain, angles=(-np.pi / 2, np.pi / 2))
        unstable[i, j] = len(gpunep.solve(problem, region=right_half, target=gain / 2))
print(f"{np.count_nonzero(unstable == 0)} of {unstable.size} points are stable")

figure = Figure(layout="constrained")
axes = figure.subplots()
chart = axes.pcolormesh(delays, gains, unstable, cmap="Reds")
figure.colorbar(chart, label="unstable eigenvalues", ticks=range(unstable.max() + 1))
# The lowest mode loses stability where 1 + iω + gain · e^(−iωτ) = 0.
omega = np.linspace(0.5, 6, 100)
axes.plot((np.pi - np.arctan(omega)) / omega, np.hypot(1, omega), "k", label="exact boundary")
axes.set(xlabel="delay τ", ylabel="gain", xlim=(0.125, 1.875), ylim=(0.375, 5.625))
axes.legend(loc="lower left")
figure.savefig("stability_chart.png")
