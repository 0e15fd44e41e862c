"""For which gains and delays is u' = u_xx − gain · u(t − τ) stable on (0, π)?

It is if the right half-plane holds no eigenvalue. gpunep bounds those from the matrices, so no box has to be guessed.
`critical_parameter` finds the boundary: for each gain, the delay at which the rightmost eigenvalues cross the axis.
"""

from functools import partial

import numpy as np
import scipy.sparse as sp
from matplotlib.figure import Figure

import gpunep
from gpunep import exp, z

n = 100
A = sp.diags_array([1.0, -2.0, 1.0], offsets=[-1, 0, 1], shape=(n, n)) * ((n + 1) / np.pi) ** 2
I = sp.eye_array(n)
gains, delays = np.linspace(0.75, 5.25, 7), np.linspace(0.25, 1.75, 7)


def heat(gain: float, tau: float) -> gpunep.SplitProblem:
    return gpunep.SplitProblem([(A, 1), (I, -z), (I, -gain * exp(-tau * z))])


sweeps = [gpunep.sweep(partial(heat, gain), delays, region=gpunep.HalfPlane()) for gain in gains]
assert all(result.complete for row in sweeps for result in row.results)
unstable = np.array([[len(result) for result in row.results] for row in sweeps])
print(f"{np.count_nonzero(unstable == 0)} of {unstable.size} points are stable")

figure = Figure(layout="constrained")
axes = figure.subplots()
chart = axes.pcolormesh(delays, gains, unstable, cmap="Reds")
figure.colorbar(chart, label="unstable eigenvalues", ticks=range(unstable.max() + 1))
margins = [gpunep.critical_parameter(partial(heat, gain), (0.1, 4)).parameter for gain in gains[1:]]
axes.plot(margins, gains[1:], "ko-", label="delay margin")
# The lowest mode loses stability where 1 + iω + gain · e^(−iωτ) = 0.
omega = np.linspace(0.5, 6, 100)
axes.plot((np.pi - np.arctan(omega)) / omega, np.hypot(1, omega), "k:", label="exact boundary")
axes.set(xlabel="delay τ", ylabel="gain", xlim=(0.125, 1.875), ylim=(0.375, 5.625))
axes.legend(loc="lower left")
figure.savefig("stability_chart.png")
