"""Every kind of PETSc matrix is converted or wrapped."""

import runpy
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse as sp
from petsc4py import PETSc

from gpunep import Disk, GpunepError, SplitProblem, solve, z
from gpunep.io import read_matrix
from tests import reference

N = 24
COMPLEX = np.dtype(PETSc.ScalarType).kind == "c"
SYMMETRIC = np.diag(np.arange(1.0, N + 1)) + 0.3 * (np.eye(N, k=3) + np.eye(N, k=-3))
GENERAL = SYMMETRIC + (0.2j if COMPLEX else 0.2) * np.eye(N, k=1)


def aij(dense, comm=PETSc.COMM_WORLD, block=1):
    size, rank = comm.getSize(), comm.getRank()
    rows = sp.csr_array(dense[len(dense) * rank // size : len(dense) * (rank + 1) // size].astype(PETSc.ScalarType))
    sizes = (rows.shape[0], len(dense))
    return PETSc.Mat().createAIJ((sizes, sizes), block, csr=(rows.indptr, rows.indices, rows.data), comm=comm)


def symmetric_storage(block, comm=PETSc.COMM_WORLD):
    matrix = aij(SYMMETRIC, comm, block)
    matrix.setOption(PETSc.Mat.Option.SYMMETRIC, True)
    return matrix.convert("sbaij", PETSc.Mat())


class Product:
    def __init__(self, matrix):
        self.matrix = matrix

    def mult(self, _, x, y):
        self.matrix.mult(x, y)


def shell(dense):
    matrix = aij(dense)
    wrapper = PETSc.Mat().createPython(matrix.getSizes(), Product(matrix))
    wrapper.setUp()
    return wrapper


def nest(make_corner=aij):
    half = N // 2
    lower = np.triu(GENERAL, -2)
    lower[half:, :half] = 0
    blocks = [[aij(lower[:half, :half]), aij(lower[:half, half:])], [None, make_corner(lower[half:, half:])]]
    matrix = PETSc.Mat().createNest(blocks)
    matrix.assemble()
    return matrix, lower


KINDS = {
    "aij": lambda: (aij(GENERAL), GENERAL),
    "on each rank": lambda: (aij(GENERAL, PETSc.COMM_SELF), GENERAL),
    "baij": lambda: (aij(GENERAL, block=2).convert("baij", PETSc.Mat()), GENERAL),
    "dense": lambda: (aij(GENERAL).convert("dense", PETSc.Mat()), GENERAL),
    "sbaij": lambda: (symmetric_storage(1), SYMMETRIC),
    "sbaij in blocks": lambda: (symmetric_storage(2), SYMMETRIC),
    "transpose": lambda: (PETSc.Mat().createTranspose(aij(GENERAL)), GENERAL.T),
    "adjoint": lambda: (PETSc.Mat().createHermitianTranspose(aij(GENERAL)), GENERAL.conj().T),
    "normal": lambda: (PETSc.Mat().createNormal(aij(SYMMETRIC / 2)), SYMMETRIC @ SYMMETRIC / 4),
    "shell": lambda: (shell(GENERAL), GENERAL),
    "transpose of a shell": lambda: (PETSc.Mat().createTranspose(PETSc.Mat().createTranspose(shell(GENERAL))), GENERAL),
    "nest": nest,
    "nest with a shell": lambda: nest(shell),
}


@pytest.mark.parametrize("kind", KINDS)
def test_each_kind_gives_its_eigenvalues(kind):
    matrix, dense = KINDS[kind]()
    before, exact = matrix.getType(), np.linalg.eigvals(dense)
    result = solve(SplitProblem([(matrix, 1), (sp.eye_array(N), -z)]), region=Disk(3.1, 2.5))
    reference.assert_same(result.eigenvalues, exact[np.abs(exact - 3.1) < 2.5], rtol=1e-7)
    assert matrix.getType() == before


def test_read_matrix_gives_the_local_rows():
    matrix = symmetric_storage(1)
    np.testing.assert_array_equal(read_matrix(matrix).toarray(), SYMMETRIC[slice(*matrix.getOwnershipRange())])
    with pytest.raises(GpunepError, match="no rows to read"):
        read_matrix(shell(GENERAL))


def test_a_matrix_that_is_not_assembled_is_refused():
    for matrix in (PETSc.Mat(), PETSc.Mat().createAIJ((N, N), nnz=1)):
        with pytest.raises(GpunepError, match="not been assembled"):
            SplitProblem([(matrix, 1)])


@pytest.mark.filterwarnings("error")
def test_files_that_petsc_writes(tmp_path):
    for name, matrix in (("aij", aij(GENERAL, PETSc.COMM_SELF)), ("sbaij", symmetric_storage(2, PETSc.COMM_SELF))):
        viewer = PETSc.Viewer().createBinary(str(tmp_path / name), "w", comm=PETSc.COMM_SELF)
        matrix.view(viewer)
        viewer.destroy()
    np.testing.assert_array_equal(read_matrix(tmp_path / "aij").toarray(), GENERAL)
    with pytest.warns(UserWarning, match="SBAIJ"):
        read_matrix(tmp_path / "sbaij")


def test_the_dolfinx_example(comm):
    pytest.importorskip("dolfinx")
    result = runpy.run_path(str(Path(__file__).parents[2] / "examples" / "dolfinx_cavity.py"))["result"]
    assert result.complete and result.stats.ranks == comm.size and "mumps" in result.stats.linear_solver
    assert len(result) == 3 and np.abs(result.eigenvalues - np.pi + 1j * np.arctanh(0.2)).min() < 1e-5
