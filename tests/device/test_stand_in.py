"""The stand-in is as strict, and as treacherous, as CuPy."""

import numpy as np
import pytest
import scipy.sparse as sp

from tests.device_sim.state import machine


@pytest.fixture
def cupy():
    import cupy
    import cupyx

    cupy.x = cupyx
    yield cupy
    del cupy.x


def test_host_and_device_arrays_do_not_mix(cupy):
    x, host = cupy.ones(3), np.ones(3)
    for misuse in (
        lambda: x + host,
        lambda: host * x,
        lambda: np.asarray(x),
        lambda: cupy.sqrt(host),
        lambda: x.__setitem__(slice(None), host),
    ):
        with pytest.raises(TypeError):
            misuse()


def test_names_and_signatures_are_cupys(cupy):
    assert not any(hasattr(cupy, name) for name in ("block", "insert", "errstate"))
    assert not any(hasattr(cupy.x.scipy.linalg, name) for name in ("schur", "qz", "hessenberg", "sqrtm", "logm"))
    with pytest.raises(TypeError):
        cupy.cublas.gemv("N", 1.0, cupy.ones((2, 2)), cupy.ones(2), cupy.ones(2))


def test_reductions_stay_on_the_device_until_they_are_read(cupy):
    before = machine.counts["synchronizations"]
    total = cupy.ones(3).sum()
    assert total.shape == () and machine.counts["synchronizations"] == before
    assert float(total) == 3 and total and machine.counts["synchronizations"] == before + 2


def test_indexing_and_order(cupy):
    x, index = cupy.asarray(np.arange(3.0)), cupy.asarray(np.array([4, 1]))
    assert x[index].get().tolist() == [1, 1]
    x[index] += 1
    assert np.isnan(x.get()[1])
    assert not (2 * cupy.ones((3, 2), order="F")).flags.f_contiguous


def test_the_traps_of_sparse_products(cupy):
    sparse, spmv = cupy.x.scipy.sparse, cupy.x.cusparse.spmv
    real, imaginary, empty = (sparse.csr_matrix(sp.csr_matrix(c * np.array([[1.0, 2], [0, 3]]))) for c in (1, 1j, 0))
    copies = machine.counts["matrix copies"]
    real @ cupy.ones(2, complex)
    assert machine.counts["matrix copies"] == copies + 1
    assert spmv(real, cupy.asarray(np.array([1.0, 10, 100, 0]))[::2]).get().tolist() == [
        21,
        30,
    ]  # the stride is ignored
    assert spmv(imaginary, cupy.ones(2, complex), transa="H").get().tolist() == [1j, 5j]
    assert spmv(empty, cupy.ones(2), cupy.ones(2), beta=1).get().tolist() == [0, 0]
    y = cupy.zeros(2)
    spmv(imaginary, cupy.ones(2), y)
    assert y.get().tolist() == [0, 0]
    with pytest.raises(ValueError, match="F-contiguous"):
        cupy.x.cusparse.spmm(real, cupy.ones((2, 2)))
    with pytest.raises(TypeError):
        sparse.csr_matrix((np.ones(1), np.zeros(1, int), np.array([0, 1])), (1, 1))
    twice = sparse.csr_matrix(tuple(map(cupy.asarray, (np.ones(2), np.zeros(2, int), np.array([0, 2])))), (1, 1))
    values = twice.data
    assert twice.indices.dtype == np.int32 and (twice @ cupy.ones(1)).get() == 2 and twice.data is not values


def test_the_traps_of_dense_calls(cupy):
    y = cupy.zeros(2)
    cupy.cublas.gemv("N", 1.0, cupy.asarray(np.eye(2)), cupy.asarray(np.arange(4.0))[::2], 0.0, y)
    assert y.get().tolist() == [0, 1]
    with pytest.raises(AssertionError):
        cupy.cublas.gemm("N", "N", cupy.ones((2, 2)), cupy.ones((2, 2), complex))
    linalg = cupy.x.scipy.linalg
    assert linalg.lu_solve(linalg.lu_factor(cupy.asarray(np.eye(2))), cupy.ones(2) * 1j).get().tolist() == [
        0,
        0,
    ]
    with pytest.warns(RuntimeWarning, match="Singular"):
        linalg.lu_factor(cupy.zeros((2, 2)))
