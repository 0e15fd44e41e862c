"""Each rank assembles only its own rows of a loaded string. Run: mpiexec -n 3 python local_rows.py"""

import numpy as np
import scipy.sparse as sp
from mpi4py import MPI

import gpunep
from gpunep import DistributedMatrix, z

n, comm = 20_000, MPI.COMM_WORLD
start, stop = n * comm.rank // comm.size, n * (comm.rank + 1) // comm.size
last = 1.0 * (np.arange(start, stop) == n - 1)


def tridiagonal(beside: float, middle: np.ndarray) -> DistributedMatrix:
    """This rank's rows have global column numbers, so their diagonal starts in column `start`."""
    rows = np.tile(np.arange(stop - start), 3)
    columns = start + rows + np.repeat([-1, 0, 1], stop - start)
    values = np.r_[np.full(stop - start, beside), middle, np.full(stop - start, beside)]
    kept = (columns >= 0) & (columns < n) & (values != 0)
    block = sp.csr_array((values[kept], (rows[kept], columns[kept])), shape=(stop - start, n))
    return DistributedMatrix.from_local_rows(block)


A = tridiagonal(-n, n * (2 - last))
B = tridiagonal(1 / (6 * n), (4 - 2 * last) / (6 * n))
problem = gpunep.SplitProblem([(A, 1), (B, -z), (tridiagonal(0, last), z / (z - 1))])
result = gpunep.solve(problem, region=gpunep.Interval(4, 130))
if comm.rank == 0:
    print(result)
    print(f"rank 0 holds rows {result.row_range} of the eigenvectors")
