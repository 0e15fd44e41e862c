"""The tiled products against NumPy's, with tiles so small that every shape has several."""

import numpy as np
import pytest

from gpunep.backends import cpu_kernels


@pytest.mark.parametrize("small_gemm", [False, True])
@pytest.mark.parametrize("seed", range(40))
def test_tiles_give_the_plain_products(monkeypatch, seed, small_gemm):
    monkeypatch.setattr(cpu_kernels, "_has_small_gemm", lambda: small_gemm)
    monkeypatch.setattr(cpu_kernels, "_PIECE_ROWS", 32)
    monkeypatch.setattr(cpu_kernels, "_INNER_PIECE_ROWS", 25)
    monkeypatch.setattr(cpu_kernels, "_BLOCK_BYTES", 4096)
    monkeypatch.setattr(cpu_kernels, "_CACHED_BYTES", 4096)
    monkeypatch.setattr(cpu_kernels, "_LEAST_ROWS", 8)
    random = np.random.default_rng(seed)
    rows, columns, few = random.choice([0, 1, 77, 300]), random.integers(1, 50), random.integers(1, 6)

    def draw(*shape):
        values = random.standard_normal(shape) + (1j * random.standard_normal(shape) if seed % 2 else 0)
        return np.asarray(values, order="C" if random.random() < 0.2 else "F")

    a, b, c, second = draw(rows, columns), draw(rows, few), draw(columns, few), draw(columns, few)
    expected, before, out = a @ c, a.copy(), draw(rows, few)
    np.testing.assert_allclose(cpu_kernels.adjoint_product(a, b), a.conj().T @ b, atol=1e-12)
    np.testing.assert_allclose(cpu_kernels.product(a, c, b), expected, atol=1e-12)
    replaced = min(columns, random.integers(1, few + 1))
    cpu_kernels.replace_last(a, c[:, :replaced], second, out)
    np.testing.assert_allclose(a, np.c_[before[:, :-replaced], expected[:, :replaced]], atol=1e-12)
    np.testing.assert_allclose(out, a @ second, atol=1e-12)
