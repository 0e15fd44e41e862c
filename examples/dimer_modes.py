"""Four resonances of two gold-coated disks, and their fields."""

import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import Circle

import gpunep
from gpunep import gallery

n = 12_000
x, y = gallery.dimer_grid(n)
result = gpunep.solve(gallery.dimer(n), nev=4, target=4.6 - 0.1j, region=gpunep.Rectangle(3.5, 5.5, -0.6, 0))
print(result)

figure = Figure(figsize=(9, 6.4), layout="constrained")
fields = result.gather_eigenvectors().T.reshape(-1, len(y), len(x))
for axes, omega, field in zip(figure.subplots(2, 2).flat, result.eigenvalues, fields, strict=True):
    axes.pcolormesh(x, y, np.abs(field), cmap="magma")
    for center in (-1.1, 1.1):
        for radius in (0.8, 1.0):
            axes.add_patch(Circle((center, 0), radius, fill=False, color="white", lw=0.6))
    axes.set(title=f"|u| at ω = {omega.real:.3f} − {-omega.imag:.3f}i", aspect="equal")
figure.savefig("dimer_modes.png")
