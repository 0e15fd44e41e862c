"""Acoustic modes of a unit square with one absorbing wall, from DOLFINx's matrices. Run it on any number of ranks:

    mpiexec -n 2 python examples/dolfinx_cavity.py

−Δp = ω²p, with ∂p/∂n = iωβp at x = 1 and hard walls elsewhere. The modes that are constant in y have
ω = mπ − i artanh β.
"""

import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import assemble_matrix
from mpi4py import MPI

import gpunep
from gpunep import z

beta = 0.2
square = mesh.create_unit_square(MPI.COMM_WORLD, 24, 24)
space = fem.functionspace(square, ("Lagrange", 2))
wall = mesh.locate_entities_boundary(square, 1, lambda x: np.isclose(x[0], 1))
ds = ufl.Measure("ds", square, subdomain_data=mesh.meshtags(square, 1, np.sort(wall), 1))
p, q = ufl.TrialFunction(space), ufl.TestFunction(space)
forms = ufl.inner(ufl.grad(p), ufl.grad(q)) * ufl.dx, ufl.inner(p, q) * ds(1), ufl.inner(p, q) * ufl.dx
K, C, M = (assemble_matrix(fem.form(form)) for form in forms)
for matrix in (K, C, M):
    matrix.assemble()

problem = gpunep.SplitProblem([(K, 1), (C, -1j * beta * z), (M, -(z**2))])
solver = gpunep.linear.PETSc("-pc_type lu -pc_factor_mat_solver_type mumps")
result = gpunep.solve(problem, region=gpunep.Rectangle(1, 5, -1, 0.5), linear_solver=solver)

# The rows of the eigenvectors are split as DOLFINx splits its unknowns. The wall makes them complex in any build.
mode = fem.Function(space, dtype=np.complex128)
own = result.eigenvectors[:, 0]
mode.x.array[: len(own)] = own.get() if problem.backend == "cuda" else own
mode.x.scatter_forward()
if MPI.COMM_WORLD.rank == 0:
    print(result)
    print(f"the plane wave is off by {np.abs(result.eigenvalues - np.pi + 1j * np.arctanh(beta)).min():.0e}")
