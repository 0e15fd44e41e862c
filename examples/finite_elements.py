"""A steel plate with no supports and a viscoelastic layer, in SI units, from scikit-fem.

T(s) = s²M + K + s/(s + r) · gK on the layer. The plate has three rigid-body modes at s = 0, and eigenvalues accumulate
on the negative real axis, between −r and zero. The region keeps off both by starting at 100 Hz.
"""

from typing import Any

import numpy as np
from skfem import Basis, BilinearForm, ElementTriP2, ElementVector, MeshTri
from skfem.helpers import dot
from skfem.models.elasticity import lame_parameters, linear_elasticity

import gpunep
from gpunep import z


@BilinearForm
def mass(u: Any, v: Any, w: Any) -> Any:
    return 7850 * dot(u, v)


mesh = MeshTri.init_tensor(np.linspace(0, 1, 41), np.linspace(0, 0.05, 5))
element, stiffness = ElementVector(ElementTriP2()), linear_elasticity(*lame_parameters(210e9, 0.3))
whole, top = Basis(mesh, element), Basis(mesh, element, elements=lambda x: x[1] > 0.0375)
M, K, layer = mass.assemble(whole), stiffness.assemble(whole), stiffness.assemble(top)

relaxation = 2 * np.pi * 500
problem = gpunep.SplitProblem([(M, z**2), (K, 1), (layer, 0.1 * z / (z + relaxation))])
result = gpunep.solve(problem, region=gpunep.Rectangle(-1000, 100, 2 * np.pi * 100, 2 * np.pi * 2000))
for s in sorted(result.eigenvalues, key=abs):
    print(f"{s.imag / (2 * np.pi):7.1f} Hz, damping ratio {-s.real / abs(s):.4f}")
print(f"complete: {result.complete}")

# Without the layer, the lowest frequencies include those of the rigid-body modes.
free = gpunep.solve(gpunep.SplitProblem([(K, 1), (M, -z)]), nev=4)
print("undamped, Hz:", (np.sqrt(abs(free.eigenvalues)) / (2 * np.pi)).round().astype(int))
